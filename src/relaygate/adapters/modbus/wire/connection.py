"""One connection over a serial port, TCP or UDP, as bytes."""

import asyncio
import math
import socket
from collections.abc import Callable
from time import monotonic
from typing import Any

from relaygate.adapters.health import explain
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.protocol import Disconnected
from relaygate.adapters.modbus.wire.closing import ClosingHabit
from relaygate.adapters.modbus.wire.line import character_s, frame_gap_s, line_of, silence_s
from relaygate.adapters.open_files import outside_reserve
from relaygate.adapters.serial_port import connect_serial
from relaygate.adapters.threads import in_own_thread

__all__ = ["frame_gap_s", "line_of", "silence_s"]

MAX_BUFFERED = 8192
MAX_LOOK_UP_S = 30.0
"""Added to the timeout of an opening, for the name server or the port's driver."""
LISTEN_AGAIN_S = (0.02, 0.05, 0.15)
"""A device with one socket refuses connections for a moment after it has closed one."""
_KEEP_ALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 4}


def keep_alive(tcp: Any) -> None:
    """Have the kernel notice a peer that has gone without a word."""
    tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEP_ALIVE.items():
        if hasattr(socket, name):
            tcp.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


async def connect_tcp(host: str, port: int, timeout_s: float) -> socket.socket:
    opened = await in_own_thread(
        lambda: outside_reserve(socket.create_connection((host, port), timeout_s))
    )
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    keep_alive(opened)
    return opened


class Echo:
    """Takes what was sent out of what is heard."""

    def __init__(self) -> None:
        self.expected = b""
        self._heard = b""

    def expect(self, sent: bytes) -> None:
        self.expected, self._heard = sent, b""

    def filter(self, data: bytes) -> bytes:
        if not self.expected:
            return data
        self._heard = (self._heard + data)[-MAX_BUFFERED:]
        _, echo, rest = self._heard.partition(self.expected)
        if echo:
            self.expect(b"")
        return rest

    def give_up(self) -> bytes:
        """What was held back. An echo that has not begun is still expected."""
        heard = self._heard
        if not self.expected.startswith(heard):
            self.expect(b"")
            return heard
        return b""


class Connection:
    """What arrives gathers in `buffer`, and is shown to the `taps`."""

    def __init__(self, port: Port, on_close: Callable[[], None] = lambda: None) -> None:
        self.port = port
        self.buffer = bytearray()
        self.taps: list[Callable[[bytes], None]] = []
        self.echo = Echo()
        self.has_echo = port.echo
        self.opened_at = 0.0
        self.quiet_from = 0.0
        """When the last byte arrived, or the last one sent will have left."""
        self.character_s = self.frame_gap_s = 0.0
        self.patience_s = math.inf
        """No answer is awaited for longer than this, whatever its deadline."""
        self.is_interrupted = False
        """It has ended, and not by the peer's habit."""
        self.may_reopen = False
        """It worked until it ended, so a new one is worth trying at once."""
        self._why_closed = ""
        self._habit = ClosingHabit()
        self._sent_by = 0.0
        self._on_close = on_close
        self._transport: Any = None
        self._receiver: Receiver | None = None
        self._arrival: asyncio.Future[None] | None = None

    @property
    def is_open(self) -> bool:
        return self._transport is not None

    @property
    def is_about_to_close(self) -> bool:
        """It has carried as many replies as the last one, which the peer then closed."""
        return self._habit.exchanges >= self._habit.usual_exchanges

    async def open(self, timeout_s: float) -> None:
        """Raises `Disconnected`."""
        port, receiver = self.port, Receiver(self)
        self._receiver = receiver
        try:
            async with asyncio.timeout(timeout_s + MAX_LOOK_UP_S):
                transport = await self._open_patiently(receiver, timeout_s)
        except OSError as error:
            self.may_reopen = False
            verb = "open" if port.endpoint.path else "connect to"
            raise Disconnected(f"cannot {verb} {port.endpoint}: {explain(error)}") from None
        if self._receiver is not receiver:
            transport.abort()
            raise Disconnected(f"the connection to {port.endpoint} was closed")
        self._transport, self.opened_at, self.has_echo = transport, monotonic(), port.echo
        self.character_s, self.frame_gap_s = character_s(port), frame_gap_s(port)
        self.may_reopen = False
        self._habit.opened(self.opened_at)

    def close(self) -> None:
        self._end("was closed", is_interrupted=True, may_reopen=False)

    def close_to_reopen(self) -> None:
        """Nothing says that the peer has restarted."""
        if self.is_open:
            self._end("was closed", is_interrupted=False, may_reopen=True)

    def _end(self, why: str, is_interrupted: bool, may_reopen: bool) -> None:
        transport, self._transport, self._receiver = self._transport, None, None
        self.may_reopen = may_reopen
        if transport:
            self._why_closed, self.is_interrupted = why, is_interrupted
            if not transport.is_closing():
                transport.abort()
            self.stop_waiting()
            self._on_close()

    async def wait_for_quiet(self, pause_s: float, longest_s: float) -> None:
        """Until there has been no traffic for `pause_s`. A noisy line is used after `longest_s`."""
        pause_s = max(pause_s, self.frame_gap_s)
        latest = monotonic() + pause_s + longest_s
        while (left := min(self.quiet_from + pause_s, latest) - monotonic()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(left)

    def send(self, data: bytes) -> None:
        """What was heard before is no answer to this, and is dropped. Raises `Disconnected`."""
        self.check_open()
        if self._transport.get_write_buffer_size() > MAX_BUFFERED:
            self.close()
            raise Disconnected(f"{self.port.endpoint} takes no more data")
        self.buffer.clear()
        if self.has_echo:
            self.echo.expect(data)
        self._write(data)
        self.port.sent += len(data)
        self._sent_by = self.quiet_from = monotonic() + len(data) * self.character_s
        self._habit.sent(self._sent_by)

    async def arrival(self, deadline: float) -> bool:
        """Wait for more bytes. False if the deadline came first. Raises `Disconnected`."""
        self.check_open()
        loop, before = asyncio.get_running_loop(), self.port.received
        if (left := min(deadline, self._sent_by + self.patience_s) - monotonic()) > 0:
            self._arrival = loop.create_future()
            timer = loop.call_later(left, self.stop_waiting)
            try:
                await self._arrival
            finally:
                timer.cancel()
        if self.port.received != before:
            return True
        self.check_open()
        return False

    def check_open(self) -> None:
        if not self.is_open:
            why = self._why_closed or "was closed"
            raise Disconnected(f"the connection to {self.port.endpoint} {why}")

    def received(self, receiver: "Receiver", data: bytes) -> None:
        if receiver is not self._receiver:
            return
        self.port.received += len(data)
        self.quiet_from = monotonic()
        self._habit.heard(self.quiet_from)
        if data := self.echo.filter(data):
            self.buffer += data
            del self.buffer[:-MAX_BUFFERED]
            for tap in self.taps:
                tap(data)
        self.stop_waiting()

    def lost(self, receiver: "Receiver", error: Exception | None) -> None:
        if receiver is not self._receiver:
            return
        why = f"was lost: {explain(error)}" if error else "was closed by the other end"
        if self.port.endpoint.medium == "tcp":
            now, habit = monotonic(), self._habit
            may_reopen = self.is_open and not habit.was_turned_away(now)
            self._end(why, self.is_open and not habit.explains_close(now), may_reopen)
        else:
            self._end(why, is_interrupted=True, may_reopen=False)

    async def _open_patiently(self, receiver: "Receiver", timeout_s: float) -> Any:
        await asyncio.sleep(0)  # A transport that has just been aborted lets go of its port.
        closes_after_each = self.may_reopen and self._habit.usual_exchanges == 1
        for pause_s in LISTEN_AGAIN_S if closes_after_each else ():
            try:
                return await self._open(receiver, timeout_s)
            except ConnectionRefusedError:
                await asyncio.sleep(pause_s)
        return await self._open(receiver, timeout_s)

    async def _open(self, receiver: "Receiver", timeout_s: float) -> Any:
        endpoint, loop = self.port.endpoint, asyncio.get_running_loop()
        if endpoint.medium == "serial":
            return await connect_serial(line_of(self.port), receiver)
        if endpoint.medium == "udp":
            opened = await in_own_thread(lambda: _connect_udp(endpoint.host, endpoint.port))
            return (await loop.create_datagram_endpoint(lambda: receiver, sock=opened))[0]
        opened = await connect_tcp(endpoint.host, endpoint.port, timeout_s)
        return (await loop.create_connection(lambda: receiver, sock=opened))[0]

    def _write(self, data: bytes) -> None:
        if self.port.endpoint.medium == "udp":
            self._transport.sendto(data)
        else:
            self._transport.write(data)

    def stop_waiting(self) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)


class Receiver(asyncio.Protocol, asyncio.DatagramProtocol):
    """Stands for one opening, so that the last words of an earlier one are not heard."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def data_received(self, data: bytes) -> None:
        self._connection.received(self, data)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self._connection.received(self, data)

    def error_received(self, exc: Exception) -> None:
        self._connection.lost(self, exc)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connection.lost(self, exc)


def _connect_udp(host: str, port: int) -> socket.socket:
    # Names such as localhost give IPv6 first, and UDP cannot tell that nobody listens there.
    found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    family, kind, number, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    opened = outside_reserve(socket.socket(family, kind, number))
    try:
        opened.connect(address)
    except OSError:
        opened.close()
        raise
    return opened
