"""The messages of `free_protocol`, on a link that it may share."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.modbus.block_io.askers import BlockAsker, Setup
from relaygate.adapters.modbus.blocks.errands import NO_ANSWER, Request
from relaygate.adapters.modbus.blocks.free_protocol import FreeProtocol
from relaygate.adapters.modbus.blocks.messages import MAX_MESSAGE_BYTES, Parser
from relaygate.adapters.modbus.ports import Use
from relaygate.adapters.modbus.protocol import NoAnswer
from relaygate.adapters.modbus.serving.tcp_frames import quoted
from relaygate.adapters.modbus.wire.client import MIN_CONNECT_TIMEOUT_S
from relaygate.adapters.modbus.wire.connection import Connection, silence_s
from relaygate.adapters.modbus.wire.frames import crc
from relaygate.block_runtime.points import Value

SILENCE_LIMIT_S = 5.0
"""After its timeout, for the part of a block that only receives. One lost message is no failure."""


@contextmanager
def listening(
    connection: Connection, parser: Parser, timeout_s: float, found: Callable[[list[Value]], None]
) -> Iterator[None]:
    """Hands over each right message. Each listener has its own copy of what arrives."""
    buffer = bytearray()
    timer: asyncio.TimerHandle | None = None
    is_stream = connection.port.endpoint.medium != "udp"
    silence, heard_at = silence_s(connection.port), 0.0

    def look(is_quiet: bool) -> None:
        while (values := parser.take(buffer, is_quiet, crc)) is not None:
            found(values)
        if is_quiet and not (is_stream and parser.can_resume(buffer)):
            buffer.clear()

    def heard(data: bytes) -> None:
        nonlocal timer, heard_at
        # A message that was cut short would take its last values from the next one.
        gap_s, is_reopened = monotonic() - heard_at, connection.opened_at > heard_at
        if is_reopened or (gap_s > silence and (gap_s > timeout_s or parser.starts_message(data))):
            look(is_quiet=True)
            buffer.clear()
        heard_at = monotonic()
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


class _FreeAsker(BlockAsker):
    def __init__(self, block: FreeProtocol, setup: Setup) -> None:
        self._block = block
        self._connection = setup.link.connection
        super().__init__(block.errand, block.timeout, 1, setup)

    @property
    def is_active(self) -> bool:
        return self._errand.is_wanted or self._errand.waiting is not None

    def missed(self, error: NoAnswer) -> None:
        self.lose(str(error))


class Sender(_FreeAsker):
    """It keeps the turn until the reply has come, if one is expected."""

    def __init__(self, block: FreeProtocol, setup: Setup) -> None:
        super().__init__(block, setup)
        self._misses = 0
        self._asked: Request | None = None
        self._not_before = self._repeat_not_before = 0.0
        self._backoff = Backoff(self.timeout_s, 12 * self.timeout_s)

    @property
    def is_in_doubt(self) -> bool:
        return self._misses > 0

    @property
    def read_due(self) -> float:
        repeat_at = self._repeat_not_before if self._block.is_repeat else 0.0
        return max(self._waits_since, self._not_before, repeat_at)

    async def read(self) -> None:
        block, connection, request = self._block, self._connection, self._errand.waiting
        assert request
        assert block.composer
        self._asked = request
        if connection.is_about_to_close:
            # The peer's close could cross the message.
            connection.close_to_reopen()
            await connection.open(max(MIN_CONNECT_TIMEOUT_S, self.timeout_s))
        await connection.wait_for_quiet(block.workarounds.pause / 1000, self.timeout_s)
        connection.send(block.composer.sealed(request.content, crc))
        self._succeed(request, await self._reply(block.parser) if block.parser else ())
        self.is_lost, self._misses, self._repeat_not_before = False, 0, 0.0
        self._backoff.reset()
        self._health.ok(f"talks to {block.url}")

    def missed(self, error: NoAnswer) -> None:
        self._health.counters["unanswered"] += 1
        self._miss(self._asked, str(error))
        others = [asker for asker in self._link.askers if asker is not self]
        if others and self._connection.is_open and self._block.parser:
            # A silent peer must not take all of a shared line's time.
            self._repeat_not_before = monotonic() + self._backoff.next_delay()
            for other in others:
                if isinstance(other, Sender):
                    # Nothing in a late reply says that it is not for the next block.
                    other._not_before = monotonic() + self.timeout_s

    def lose(self, reason: str) -> None:
        self._miss(self._errand.waiting, reason)

    def _miss(self, request: Request | None, reason: str) -> None:
        # One missing reply is no reason to think that the connection is dead.
        self._misses += 1
        self.is_lost = self._misses > 2
        self._fail(request, NO_ANSWER, reason)

    async def _reply(self, parser: Parser) -> list[Value]:
        connection, replies = self._connection, list[list[Value]]()
        deadline = connection.quiet_from + self.timeout_s
        silence = silence_s(connection.port)
        with listening(connection, parser, self.timeout_s, replies.append):
            while not replies and monotonic() < deadline:
                try:
                    await connection.arrival(min(deadline, monotonic() + silence))
                except NoAnswer:
                    # A device may reply and hang up, which ends its message as a silence does.
                    await asyncio.sleep(2 * silence)
                    if not replies:
                        raise
        if not replies:
            raise NoAnswer(f"no reply within {self.timeout_s:g} s{_only(connection.buffer)}")
        self._link.bus.worked_at = monotonic()
        return replies[0]


class Listener(_FreeAsker):
    """It sends nothing, so it needs no turn."""

    what_waits = "messages"

    def __init__(self, block: FreeProtocol, setup: Setup) -> None:
        super().__init__(block, setup)
        self._last_heard = b""

    def lose(self, reason: str) -> None:
        self._health.fail(reason)
        self._targets.spoil()
        self._report_timeout()

    def connected(self) -> None:
        self._health.ok(f"listens to {self._block.url}")

    @contextmanager
    def running(self) -> Iterator[None]:
        assert self._block.parser
        self._connection.taps.append(self._heard)
        try:
            with (
                super().running(),
                listening(self._connection, self._block.parser, self.timeout_s, self._found),
            ):
                yield
        finally:
            self._connection.taps.remove(self._heard)

    def _limit_s(self) -> float:
        return self.timeout_s + SILENCE_LIMIT_S

    def _count_waiting(self) -> int:
        return int(self._errand.is_wanted and not self._block.sporadic)

    def _woken(self) -> None:
        self._expect(self.timeout_s if self._errand.is_wanted else None)
        if self._count_waiting():
            self._begin_reading()
        self._link.wake()

    def _heard(self, data: bytes) -> None:
        self._last_heard = data

    def _found(self, values: list[Value]) -> None:
        if self._errand.is_wanted:
            if self._errand.request:
                self._health.counters["messages overtaken within a scan"] += 1
            self._last_heard, self._link.bus.worked_at = b"", monotonic()
            self._errand.request = Request(None, True)
            self._targets.store(values)
            self._expect(self.timeout_s)
            self._work.done()

    def _overdue(self) -> None:
        if not self._block.sporadic:
            self._targets.spoil()
        self._note_cause()
        self._report_timeout()

    def _stalled(self) -> None:
        self._note_cause()
        port = self._connection.port
        # Opening a serial port again resets some devices, and a client comes back by itself.
        if port.endpoint.medium == "tcp" and port.use is Use.ASKING:
            super()._stalled()

    def _note_cause(self) -> None:
        self._work.failed(f"no message from {self._block.url}{_only(self._last_heard)}")

    def _report_timeout(self) -> None:
        if self._errand.request:
            self._expect(self.timeout_s)  # The block has yet to see the last message.
        else:
            self._errand.request = Request(None, True, NO_ANSWER)


def _only(heard: bytes | bytearray) -> str:
    return f", only {len(heard)} bytes that make none: {quoted(heard)}" if heard else ""
