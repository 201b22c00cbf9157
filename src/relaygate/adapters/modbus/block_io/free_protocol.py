"""The messages of `free_protocol`, on a link that it may share."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from relaygate.adapters.health import Health
from relaygate.adapters.modbus.blocks.errands import NO_ANSWER, Request, finish, serve
from relaygate.adapters.modbus.blocks.free_protocol import FreeProtocol
from relaygate.adapters.modbus.blocks.messages import MAX_MESSAGE_BYTES, Parser
from relaygate.adapters.modbus.protocol import NoAnswer
from relaygate.adapters.modbus.wire.connection import Connection, silence_s
from relaygate.adapters.modbus.wire.frames import crc
from relaygate.adapters.modbus.wire.link import NEVER, Asker, Link
from relaygate.block_runtime.points import Value


@contextmanager
def listening(
    connection: Connection, parser: Parser, found: Callable[[list[Value]], None]
) -> Iterator[None]:
    """Hands over each right message. Each listener has its own copy of what arrives."""
    buffer = bytearray()
    timer: asyncio.TimerHandle | None = None
    is_stream = connection.port.endpoint.medium != "udp"

    def look(is_quiet: bool) -> None:
        while (values := parser.take(buffer, is_quiet, crc)) is not None:
            found(values)
        if is_quiet and not (is_stream and parser.can_resume(buffer)):
            buffer.clear()

    def heard(data: bytes) -> None:
        nonlocal timer
        buffer.extend(data)
        del buffer[:-MAX_MESSAGE_BYTES]
        look(is_quiet=not is_stream)
        if timer:
            timer.cancel()
        if buffer:
            timer = asyncio.get_running_loop().call_later(silence_s(connection.port), look, True)

    connection.taps.append(heard)
    try:
        yield
    finally:
        connection.taps.remove(heard)
        if timer:
            timer.cancel()


class _FreeAsker(Asker):
    def __init__(self, block: FreeProtocol, link: Link, health: Health) -> None:
        self.timeout_s = block.timeout / 1000
        self._block = block
        self._connection = link.connection
        self._health = health
        self._errand = serve(block.errand, link.wake)

    @property
    def is_active(self) -> bool:
        return self._errand.is_wanted or self._errand.waiting is not None

    def missed(self, error: NoAnswer) -> None:
        self._health.counters["unanswered"] += 1
        self.lose(str(error))


class Sender(_FreeAsker):
    """It keeps the turn until the reply has come, if one is expected."""

    _seen: tuple[Request | None, float] = None, 0.0
    _misses = 0

    @property
    def read_due(self) -> float:
        request = self._errand.waiting
        if request is not self._seen[0]:
            self._seen = request, monotonic()
        return self._seen[1] if request else NEVER

    async def read(self) -> None:
        block, connection, request = self._block, self._connection, self._errand.waiting
        assert request
        assert block.composer
        await connection.wait_for_quiet(block.workarounds.pause / 1000, self.timeout_s)
        connection.send(block.composer.sealed(request.content, crc))
        finish(request, 0, await self._reply(block.parser) if block.parser else None)
        self.is_lost, self._misses = False, 0
        self._health.ok(f"talks to {block.url}")

    def lose(self, reason: str) -> None:
        # One missing reply is no reason to think that the connection is dead.
        self._misses += 1
        self.is_lost = self._misses > 2
        self._health.fail(reason)
        if request := self._errand.waiting:
            finish(request, NO_ANSWER)

    async def _reply(self, parser: Parser) -> list[Value]:
        connection, replies = self._connection, list[list[Value]]()
        deadline = connection.quiet_from + self.timeout_s
        silence = silence_s(connection.port)
        with listening(connection, parser, replies.append):
            while not replies and monotonic() < deadline:
                try:
                    await connection.arrival(min(deadline, monotonic() + silence))
                except NoAnswer:
                    # A device may reply and hang up, which ends its message as a silence does.
                    await asyncio.sleep(2 * silence)
                    if not replies:
                        raise
        if not replies:
            heard = f", only {len(connection.buffer)} bytes that make none"
            raise NoAnswer(
                f"no reply within {self.timeout_s:g} s" + heard * bool(connection.buffer)
            )
        return replies[0]


class Listener(_FreeAsker):
    """It sends nothing, so it needs no turn but to tell of a timeout."""

    _deadline = NEVER

    @property
    def read_due(self) -> float:
        if not self._errand.is_wanted:
            self._deadline = NEVER
        elif self._deadline == NEVER:
            self._deadline = monotonic() + self.timeout_s
        return self._deadline

    async def read(self) -> None:
        self._deadline = NEVER
        self._report(NO_ANSWER, None)

    def lose(self, reason: str) -> None:
        self._health.fail(reason)
        self._report(NO_ANSWER, None)

    def connected(self) -> None:
        self._health.ok(f"listens to {self._block.url}")

    @contextmanager
    def running(self) -> Iterator[None]:
        assert self._block.parser
        with listening(self._connection, self._block.parser, self._found):
            yield

    def _found(self, values: list[Value]) -> None:
        if self._errand.is_wanted:
            if self._errand.request:
                self._health.counters["messages overtaken within a scan"] += 1
            self._deadline = monotonic() + self.timeout_s
            self._report(0, values)

    def _report(self, error: int, values: list[Value] | None) -> None:
        if not (error and self._errand.request):
            self._errand.request = Request(None, True, error, values)
