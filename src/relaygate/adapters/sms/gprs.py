"""The modem's data link, with Quectel's commands.

Each connection is joined to one end of a socket pair, and the caller has the other as streams.
"""

import asyncio
import socket
import time
from contextlib import suppress
from functools import partial

from relaygate.adapters.adjustable import Adjustable, check_host
from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.health import Health
from relaygate.adapters.progress import Work
from relaygate.adapters.sms.at import Notice, quoted
from relaygate.adapters.sms.channel import Channel, ModemError
from relaygate.adapters.sms.gprs_connection import CONTEXT, REFUSED, Connection
from relaygate.adapters.sms.modem import LOST, REGISTERED, Modem, wait_for
from relaygate.config.problems import Invalid

CONNECT_IDS = range(12)
ACTIVATE_TIMEOUT_S = 150.0
DEACTIVATE_TIMEOUT_S = 40.0
REGISTRATION_WAIT_S = 3.0
"""For a modem that is only being set up again."""
FIRST_RETRY_S = 2.0
LONGEST_RETRY_S = 60.0
POLLS_PER_CHECK = 2
MAX_FAILED_CONNECTIONS = 3
"""In a row. The modem may call a link active that the network has long dropped."""
PAIR_BUFFER_BYTES = 8192
PART = "gprs link"


class Gprs(Service):
    """The `Carrier` called modem. A link that has been asked for is kept up until `detach`."""

    name = "gprs"

    def __init__(self, modem: Modem) -> None:
        self._modem = modem
        self._connections: dict[int, Connection] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._attached_to: str | None = None
        """The APN."""
        self._is_asked_for: bool | None = None
        """None until the first `attach` or `detach`."""
        self._has_stack = True
        self._failed_connections = 0
        self._next_try_at = 0.0
        self._work: Work | None = None
        self._attaching = asyncio.Lock()
        self._registered = asyncio.Event()
        self._stirred = asyncio.Event()
        modem.listeners.append(self._noticed)

    def follow(self, current: Adjustable, host: Host) -> None:
        self._current = current
        self._host = host
        current.on_change = self._stirred.set
        if self._work:
            host.health(PART)
        self._stirred.set()

    async def run(self) -> None:
        backoff = Backoff(FIRST_RETRY_S, LONGEST_RETRY_S)
        try:
            while True:
                delay_s = None
                try:
                    if self._is_wanted:
                        await self._check_link()
                        await self._bring_up()
                        backoff.reset()
                        delay_s = POLLS_PER_CHECK * self._modem.settings.poll / 1000
                    elif self._work:
                        self._health.ok("not needed")
                except OSError:
                    delay_s = backoff.next_delay()
                await wait_for(self._stirred, delay_s)
        finally:
            for task in self._tasks:
                task.cancel()

    async def attach(self) -> None:
        was_wanted, self._is_asked_for = self._is_wanted, True
        try:
            await self._bring_up()
        finally:
            if not was_wanted:
                self._stirred.set()

    async def detach(self) -> None:
        self._is_asked_for = False
        async with self._attaching:
            self._break_all()
            self._stirred.set()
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
        connection = self._connections[number] = Connection(number, channel, self._sent)
        try:
            async with asyncio.timeout_at(give_up_at):
                await connection.open(address)
        except BaseException as error:
            if isinstance(error, OSError):
                is_answer = connection.verdict == REFUSED
                self._failed_connections = 0 if is_answer else self._failed_connections + 1
            self._own(asyncio.create_task(self._close(connection)))
            raise
        self._failed_connections = 0
        ours, theirs = socket.socketpair()
        theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, PAIR_BUFFER_BYTES)
        ours.setblocking(False)
        self._own(asyncio.create_task(self._carry(connection, ours)))
        return await asyncio.open_connection(sock=theirs)

    @property
    def _is_wanted(self) -> bool:
        if self._is_asked_for is None:
            return self._current["POWCONNECT"] == "1"
        return self._is_asked_for

    @property
    def _health(self) -> Health:
        return self._host.health(PART)

    def _count_waiting(self) -> int:
        is_due = self._is_wanted and self._has_stack and self._attached_to is None
        return is_due + sum(one.is_sending for one in self._connections.values())

    def _sent(self, cause: str) -> None:
        if self._work and cause:
            self._work.failed(cause)
        elif self._work:
            self._work.done()

    async def _bring_up(self) -> None:
        """Raises `ModemError`."""
        self._work = self._work or self._modem.track("transfers", self._count_waiting, self._health)
        if not self._modem.is_registered:
            self._registered.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(REGISTRATION_WAIT_S):
                    await self._registered.wait()
        async with self._attaching:
            channel, apn = self._modem.channel, self._current["APN"]
            if (channel and self._attached_to == apn) or not self._is_wanted:
                return
            if not channel or not self._modem.is_registered:
                raise ModemError("the modem is not on a network")
            if (started := time.monotonic()) < self._next_try_at:
                raise ModemError(self._health.last_error)
            try:
                await self._activate(channel, apn)
            except ModemError as error:
                reason = f"cannot attach to {apn or 'the network'}: {error}"
                self._health.fail(reason)
                self._work.failed(reason)
                raise ModemError(reason) from None
            else:
                self._attached_to, self._failed_connections = apn, 0
                self._work.done()
                self._health.ok(f"attached to {apn or 'the network'}")
            finally:
                # Activating holds up every other command, so texts get as long again.
                if self._attached_to != apn:
                    self._next_try_at = 2 * time.monotonic() - started

    async def _check_link(self) -> None:
        """The notice of a lost link does not always come."""
        async with self._attaching:
            if self._attached_to is None or not (channel := self._modem.channel):
                return
            is_in_use = any(one.verdict in (None, "0") for one in self._connections.values())
            if self._failed_connections >= MAX_FAILED_CONNECTIONS and not is_in_use:
                self._health.counters["attached anew"] += 1
                self._break_all()
            elif (reply := await channel.ask("AT+QIACT?")).ok and not any(
                row[:2] == [str(CONTEXT), "1"] for row in reply.rows
            ):
                self._lose("the modem no longer has it active")

    def _own(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, OSError):
            self._health.fail(f"a connection failed: {error}", error)

    def _noticed(self, notice: Notice) -> None:
        if notice.name == REGISTERED:
            self._registered.set()
            self._stirred.set()
        elif notice.name == LOST:
            self._lose("the modem is being set up again")
        elif notice.name == "+QIURC" and notice.values[:1] == ["pdpdeact"]:
            self._lose("the network has ended it (pdpdeact)")
        for connection in self._connections.values():
            connection.noticed(notice)

    def _lose(self, cause: str) -> None:
        if self._attached_to is not None:
            self._health.fail(f"the link is lost: {cause}")
            self._stirred.set()
        self._break_all()

    def _break_all(self) -> None:
        self._attached_to = None
        for connection in self._connections.values():
            connection.break_off()

    async def _activate(self, channel: Channel, apn: str) -> None:
        self._has_stack = (await channel.ask("AT+QIACT?")).ok
        if not self._has_stack:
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

    async def _carry(self, connection: Connection, pair: socket.socket) -> None:
        poll_s = self._modem.settings.poll / 1000
        await connection.carry(pair, poll_s, partial(self._is_idle, connection))
        if connection.is_stuck:
            self._failed_connections = MAX_FAILED_CONNECTIONS
        await self._close(connection)

    async def _close(self, connection: Connection) -> None:
        await connection.close()
        del self._connections[connection.number]
        if connection.verdict != "0" or connection.is_stuck:
            self._stirred.set()  # To have the link checked.

    def _is_idle(self, connection: Connection) -> bool:
        limit_s = self._current["TIMEOUT"]
        return bool(limit_s) and time.monotonic() - connection.moved_at > float(limit_s)
