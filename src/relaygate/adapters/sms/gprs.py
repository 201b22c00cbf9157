"""TCP through the modem's own stack, with Quectel's commands in buffer access mode.

In that mode data moves only in answer to a command, so texts and calls go on in between. Each
connection is joined to one end of a socket pair, and the caller has the other as ordinary streams.
"""

import asyncio
import socket
import time
from contextlib import suppress
from dataclasses import dataclass, field

from relaygate.adapters.adjustable import Adjustable, check_host
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.sms.at import Notice, quoted
from relaygate.adapters.sms.channel import Channel, ModemError
from relaygate.adapters.sms.modem import LOST, REGISTERED, Modem, wait_for
from relaygate.config.problems import Invalid

CONTEXT = 1
CONNECT_IDS = range(12)
MAX_SEND_BYTES = 1460
MAX_READ_BYTES = 1500
ACTIVATE_TIMEOUT_S = 150.0
DEACTIVATE_TIMEOUT_S = 40.0
CLOSE_TIMEOUT_S = 15.0
BUFFER_FULL_RETRY_S = 0.2
BUFFER_FULL_PATIENCE_S = 90.0
PAIR_BUFFER_BYTES = 8192
_OPEN_ERRORS = {
    "563": "the connection's number is in use",
    "565": "the host name is not found",
    "566": "the connection is refused",
    "569": "no answer in time",
}


@dataclass
class Connection:
    number: int
    channel: Channel
    verdict: str | None = None
    """The code of +QIOPEN."""
    news: asyncio.Event = field(default_factory=asyncio.Event)
    is_closed_by_peer: bool = False
    is_broken: bool = False
    moved_at: float = field(default_factory=time.monotonic)


class Gprs(Service):
    """The `Carrier` called modem."""

    name = "gprs"

    def __init__(self, modem: Modem) -> None:
        self._modem = modem
        self._connections: dict[int, Connection] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._attached_to: str | None = None
        """The APN."""
        self._wants_link = True
        self._next_try_at = 0.0
        self._attaching = asyncio.Lock()
        self._stirred = asyncio.Event()
        modem.listeners.append(self._noticed)

    def follow(self, current: Adjustable, host: Host) -> None:
        self._current = current
        self._host = host
        current.on_change = self._stirred.set
        if self._attached_to is not None or self._next_try_at:
            host.health("gprs link")

    async def run(self) -> None:
        try:
            while True:
                if self._current["POWCONNECT"] == "1" and self._wants_link:
                    with suppress(OSError):
                        await self.attach()
                await wait_for(self._stirred, 6 * self._modem.settings.poll / 1000)
        finally:
            for task in self._tasks:
                task.cancel()

    async def attach(self) -> None:
        self._wants_link = True
        async with self._attaching:
            channel, apn = self._modem.channel, self._current["APN"]
            if channel and self._attached_to == apn:
                return
            if not channel or not self._modem.is_registered:
                raise ModemError("the modem is not on a network")
            health, started = self._host.health("gprs link"), time.monotonic()
            if started < self._next_try_at:
                raise ModemError(health.last_error)
            try:
                await self._activate(channel, apn)
            except ModemError as error:
                health.fail(f"cannot attach to {apn or 'the network'}: {error}")
                raise ModemError(health.last_error) from None
            else:
                self._attached_to = apn
                health.ok(f"attached to {apn or 'the network'}")
            finally:
                # Activating holds up every other command, so texts get as long again.
                if self._attached_to != apn:
                    self._next_try_at = 2 * time.monotonic() - started

    async def detach(self) -> None:
        self._wants_link = False
        async with self._attaching:
            self._break_all()
            if channel := self._modem.channel:
                with suppress(ModemError):
                    await channel.ask(f"AT+QIDEACT={CONTEXT}", at_least_s=DEACTIVATE_TIMEOUT_S)

    async def open_stream(
        self, host: str, port: int, timeout_s: float
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        give_up_at = asyncio.get_running_loop().time() + timeout_s
        current = self._current
        host = current["DOMAIN" if current["IPORDOMAIN"] == "1" else "TADR"] or host
        try:
            address = f"{quoted(check_host(host))},{int(current['TPORT'] or port)}"
        except Invalid as error:
            raise ModemError(error.message) from None
        # A caller that gives up must not undo an activation that is slow but will succeed.
        attaching = asyncio.create_task(self.attach())
        self._own(attaching)
        async with asyncio.timeout_at(give_up_at):
            await asyncio.shield(attaching)
        channel = self._modem.channel
        number = next((n for n in CONNECT_IDS if n not in self._connections), None)
        if channel is None or number is None:
            raise ModemError("the modem has no free connection")
        connection = self._connections[number] = Connection(number, channel)
        try:
            async with asyncio.timeout_at(give_up_at):
                await self._open(connection, address)
        except BaseException:
            self._own(asyncio.create_task(self._close(connection)))
            raise
        ours, theirs = socket.socketpair()
        theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, PAIR_BUFFER_BYTES)
        ours.setblocking(False)
        self._own(asyncio.create_task(self._carry(connection, ours)))
        return await asyncio.open_connection(sock=theirs)

    def _own(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, OSError):
            self._host.health("gprs link").fail(f"a connection failed: {error}", error)

    def _noticed(self, notice: Notice) -> None:
        first, second = [*notice.values, "", ""][:2]
        if notice.name == REGISTERED:
            self._stirred.set()
        elif notice.name == LOST or (notice.name, first) == ("+QIURC", "pdpdeact"):
            if self._attached_to is not None:
                self._host.health("gprs link").fail("the link is lost")
            self._break_all()
            self._stirred.set()
        for connection in self._connections.values():
            if notice.name == "+QIOPEN" and first == str(connection.number):
                connection.verdict = second
                connection.news.set()
            elif notice.name == "+QIURC" and second == str(connection.number):
                connection.is_closed_by_peer |= first == "closed"
                connection.news.set()

    def _break_all(self) -> None:
        self._attached_to = None
        for connection in self._connections.values():
            connection.is_broken = True
            connection.news.set()

    async def _activate(self, channel: Channel, apn: str) -> None:
        if not (await channel.ask("AT+QIACT?")).ok:
            raise ModemError("the modem does not have Quectel's TCP commands")
        self._break_all()
        # This also closes what an earlier run has left open, and is due after a pdpdeact.
        await channel.ask(f"AT+QIDEACT={CONTEXT}", at_least_s=DEACTIVATE_TIMEOUT_S)
        await channel.ask("AT+QISDE=0")
        if apn:
            settings = self._modem.settings.gprs
            password = settings.password.get_secret_value() if settings.password else ""
            login = (
                f"{quoted(settings.username)},{quoted(password)},{3 if settings.username else 0}"
            )
            await channel.require(f"AT+QICSGP={CONTEXT},1,{quoted(apn)},{login}")
        await channel.require(f"AT+QIACT={CONTEXT}", ACTIVATE_TIMEOUT_S)

    async def _open(self, connection: Connection, address: str) -> None:
        command = f'AT+QIOPEN={CONTEXT},{connection.number},"TCP",{address},0,0'
        reply = await connection.channel.ask(command)
        while reply.ok and connection.verdict is None and not connection.is_broken:
            await wait_for(connection.news, None)
        if connection.is_broken:
            raise ModemError("the link is lost")
        if connection.verdict != "0":
            active = (await connection.channel.ask("AT+QIACT?")).rows
            if [str(CONTEXT), "1"] not in [row[:2] for row in active]:
                self._break_all()
            code = connection.verdict or reply.result
            raise ModemError(_OPEN_ERRORS.get(code, f"the modem cannot connect: {code}"))

    async def _close(self, connection: Connection) -> None:
        with suppress(ModemError):
            await connection.channel.ask(f"AT+QICLOSE={connection.number}", b"", CLOSE_TIMEOUT_S)
        del self._connections[connection.number]

    async def _carry(self, connection: Connection, pair: socket.socket) -> None:
        up = asyncio.create_task(self._upload(connection, pair))
        down = asyncio.create_task(self._download(connection, pair))
        try:
            await asyncio.wait((up, down), return_when=asyncio.FIRST_COMPLETED)
        finally:
            up.cancel()
            down.cancel()
            await asyncio.wait((up, down))
            pair.close()
        await self._close(connection)

    async def _upload(self, connection: Connection, pair: socket.socket) -> None:
        """Returns when the caller has closed its end, and all that it wrote is with the modem."""
        with suppress(OSError):
            while data := await asyncio.get_running_loop().sock_recv(pair, MAX_SEND_BYTES):
                if not await self._send(connection, data):
                    # What the server sent before it closed is still to be read.
                    connection.is_closed_by_peer = True
                    connection.news.set()
                    await asyncio.Future()

    @staticmethod
    async def _send(connection: Connection, data: bytes) -> bool:
        give_up_at = time.monotonic() + BUFFER_FULL_PATIENCE_S
        while not connection.is_broken and time.monotonic() < give_up_at:
            reply = await connection.channel.ask(f"AT+QISEND={connection.number},{len(data)}", data)
            if reply.result != "SEND FAIL":
                connection.moved_at = time.monotonic()
                return reply.ok
            await asyncio.sleep(BUFFER_FULL_RETRY_S)
        return False

    async def _download(self, connection: Connection, pair: socket.socket) -> None:
        """Returns when nothing more will come. The next notice comes only once all is read."""
        command = f"AT+QIRD={connection.number},{MAX_READ_BYTES}"
        with suppress(OSError):
            while not connection.is_broken:
                was_closed = connection.is_closed_by_peer
                reply = await connection.channel.require(command)
                if reply.data:
                    connection.moved_at = time.monotonic()
                    # If the caller has closed, what it wrote before that must still go out.
                    with suppress(ConnectionError):
                        await asyncio.get_running_loop().sock_sendall(pair, reply.data)
                elif was_closed or self._is_idle(connection):
                    return
                else:
                    await wait_for(connection.news, self._modem.settings.poll / 1000)

    def _is_idle(self, connection: Connection) -> bool:
        limit_s = self._current["TIMEOUT"]
        return bool(limit_s) and time.monotonic() - connection.moved_at > float(limit_s)
