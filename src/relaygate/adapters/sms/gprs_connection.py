"""One TCP connection through the modem's own stack, in Quectel's buffer access mode.

In that mode data moves only in answer to a command, so texts and calls go on in between.
"""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import suppress

from relaygate.adapters.sms.at import Notice
from relaygate.adapters.sms.channel import Channel, ModemError
from relaygate.adapters.sms.errors import in_words
from relaygate.adapters.sms.modem import wait_for

CONTEXT = 1
MAX_SEND_BYTES = 1460
MAX_READ_BYTES = 1500
CLOSE_TIMEOUT_S = 15.0
BUFFER_FULL_RETRY_S = 0.2
BUFFER_FULL_PATIENCE_S = 90.0
REFUSED = "566"
_OPEN_ERRORS = {
    "563": "the connection's number is in use",
    "565": "the host name is not found",
    REFUSED: "the connection is refused",
    "569": "no answer in time",
}


class Connection:
    def __init__(self, number: int, channel: Channel, sent: Callable[[str], None]) -> None:
        """`sent` hears of each try to send: nothing for a success, or else the cause."""
        self.number = number
        self.verdict: str | None = None
        """The code of +QIOPEN."""
        self.is_sending = False
        self.is_stuck = False
        """It has ended because the modem took no more data."""
        self.moved_at = time.monotonic()
        self._channel = channel
        self._sent = sent
        self._news = asyncio.Event()
        self._is_closed_by_peer = False
        self._is_broken = False

    def noticed(self, notice: Notice) -> None:
        first, second = [*notice.values, "", ""][:2]
        if notice.name == "+QIOPEN" and first == str(self.number):
            self.verdict = second
            self._news.set()
        elif notice.name == "+QIURC" and second == str(self.number):
            self._is_closed_by_peer |= first == "closed"
            self._news.set()

    def break_off(self) -> None:
        self._is_broken = True
        self._news.set()

    async def open(self, address: str) -> None:
        """Raises `ModemError`."""
        reply = await self._channel.ask(f'AT+QIOPEN={CONTEXT},{self.number},"TCP",{address},0,0')
        while reply.ok and self.verdict is None and not self._is_broken:
            await wait_for(self._news, None)
        if self._is_broken:
            raise ModemError("the link is lost")
        if self.verdict != "0":
            code = self.verdict or in_words(reply)
            raise ModemError(_OPEN_ERRORS.get(code, f"the modem cannot connect: {code}"))

    async def close(self) -> None:
        with suppress(ModemError):
            await self._channel.ask(f"AT+QICLOSE={self.number}", at_least_s=CLOSE_TIMEOUT_S)

    async def carry(self, pair: socket.socket, poll_s: float, is_idle: Callable[[], bool]) -> None:
        """Move data to and from one end of a socket pair, until either side closes."""
        up = asyncio.create_task(self._upload(pair))
        down = asyncio.create_task(self._download(pair, poll_s, is_idle))
        try:
            await asyncio.wait((up, down), return_when=asyncio.FIRST_COMPLETED)
        finally:
            up.cancel()
            down.cancel()
            await asyncio.wait((up, down))
            pair.close()

    async def _upload(self, pair: socket.socket) -> None:
        """Returns when the caller has closed its end, and all that it wrote is with the modem."""
        with suppress(OSError):
            while data := await asyncio.get_running_loop().sock_recv(pair, MAX_SEND_BYTES):
                self.is_sending = True
                try:
                    is_sent = await self._send(data)
                finally:
                    self.is_sending = False
                if not is_sent:
                    # What the server sent before it closed is still to be read.
                    self._is_closed_by_peer = True
                    self._news.set()
                    await asyncio.Future()

    async def _send(self, data: bytes) -> bool:
        give_up_at = time.monotonic() + BUFFER_FULL_PATIENCE_S
        while not self._is_broken and time.monotonic() < give_up_at:
            reply = await self._channel.ask(f"AT+QISEND={self.number},{len(data)}", data)
            if reply.result != "SEND FAIL":
                self.moved_at = time.monotonic()
                self._sent("" if reply.ok else in_words(reply))
                return reply.ok
            self._sent("SEND FAIL (the modem's buffer stays full)")
            await asyncio.sleep(BUFFER_FULL_RETRY_S)
        self.is_stuck = not self._is_broken
        return False

    async def _download(
        self, pair: socket.socket, poll_s: float, is_idle: Callable[[], bool]
    ) -> None:
        """Returns when nothing more will come. The next notice comes only once all is read."""
        with suppress(OSError):
            while not self._is_broken:
                was_closed = self._is_closed_by_peer
                reply = await self._channel.require(f"AT+QIRD={self.number},{MAX_READ_BYTES}")
                if reply.data:
                    self.moved_at = time.monotonic()
                    # If the caller has closed, what it wrote before that must still go out.
                    with suppress(ConnectionError):
                        await asyncio.get_running_loop().sock_sendall(pair, reply.data)
                elif was_closed or is_idle():
                    return
                else:
                    await wait_for(self._news, poll_s)
