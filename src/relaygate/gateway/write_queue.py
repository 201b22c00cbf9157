"""The one way in: every write from outside is checked here and lands at the start of a scan."""

import asyncio
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

from relaygate.adapters.contract import LOWEST_PRIORITY, Forwarder, Origin, Outcome
from relaygate.adapters.health import Health
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.retention import Retention
from relaygate.block_runtime.writes import Reason, Refused, check_access, check_overlaps, convert
from relaygate.config.problems import shown
from relaygate.gateway.audit import Audit
from relaygate.gateway.priorities import Priorities

MAX_WAITING_WRITES = 1000
MAX_MADE_BY_WRITES = 10_000
"""Points of blocks' memories. One that has been written lasts, so they could fill the memory."""


@dataclass(slots=True)
class Write:
    origin: Origin
    values: list[tuple[Point, Value | None]]
    """None releases `priority`."""
    answer: asyncio.Future[Outcome]
    priority: int | None = None
    """None from an interface that knows no priorities."""
    changed: bool = False
    overridden: Outcome = None


class WriteQueue:
    def __init__(
        self,
        program: Program,
        retention: Retention,
        priorities: Priorities,
        audit: Audit,
        flush: Callable[[], Awaitable[Outcome]],
        health: Health,
    ) -> None:
        self.forwarders: dict[Point, Forwarder] = {}
        self.waiting: deque[Write] = deque()
        self._program = program
        self._retention = retention
        self._priorities = priorities
        self._turns: defaultdict[Point, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._audit = audit
        self._flush = flush
        self._health = health
        self._finishing: set[asyncio.Task[None]] = set()
        self._is_closed = self._is_paused = False
        self._made = 0
        self._successor: tuple[WriteQueue, Mapping[Point, Point]] | None = None

    def submit(
        self,
        origin: Origin,
        values: Sequence[tuple[Point | str, object]],
        priority: int | None = None,
    ) -> asyncio.Future[Outcome]:
        answer: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        if priority is not None:
            origin = replace(origin, who=f"{origin.who} at priority {priority}".strip())
        self._enter(origin, values, answer, priority)
        return answer

    @asynccontextmanager
    async def paused(self, timeout_s: float) -> AsyncIterator[None]:
        """Nothing lands meanwhile. It first waits for the answers to what has."""
        self._is_paused = True
        try:
            if self._finishing:
                await asyncio.wait(self._finishing, timeout=timeout_s)
            yield
        finally:
            self._is_paused = False

    def pass_on_to(self, successor: "WriteQueue", heirs: Mapping[Point, Point]) -> None:
        """At a reload. What waits here, and whatever comes later, is checked anew there."""
        self._successor = successor, heirs
        while self.waiting:
            write = self.waiting.popleft()
            self._enter(write.origin, write.values, write.answer, write.priority)

    def land(self) -> list[Write]:
        """Apply waiting writes in order, up to one that would hide an earlier one from the scan."""
        landed = []
        image, memory = self._program.image, self._program.namespace.memory
        fresh: set[Point] = set()
        while self.waiting and not self._is_paused:
            write = self.waiting[0]
            changing = [
                point
                for point, value in write.values
                if self._outcome_of(write, point, value) != image.value(image.unforced(point))
            ]
            if not fresh.isdisjoint(changing):
                break
            try:
                # Only now is it known what the earlier writes and the program have left there.
                check_overlaps(self._program.namespace.memory, self._to_check(write))
            except Refused as refusal:
                self._settle(self.waiting.popleft(), refusal)
                continue
            write.changed = bool(changing)
            for point, value in write.values:
                if not point.external:
                    self._store(write, point, value)
                    fresh.update((point, *memory.overlapping(point)))
            landed.append(self.waiting.popleft())
        return landed

    def answer(self, landed: Sequence[Write]) -> None:
        """Call it after the scan that saw them."""
        for write in landed:
            points = [point for point, _ in write.values]
            needs_disk = self._retention.note_writes(points)
            if needs_disk or any(point.external for point in points):
                task = asyncio.create_task(self._finish(write, needs_disk))
                self._finishing.add(task)
                task.add_done_callback(self._finishing.discard)
            else:
                self._settle(write, write.overridden)

    async def close(self, timeout_s: float) -> None:
        """Refuse what has not landed, and wait for the answers to what has."""
        self._is_closed = True
        while self.waiting:
            self._settle(self.waiting.popleft(), Refused(Reason.BUSY, "the gateway is stopping"))
        if self._finishing:
            await asyncio.wait(self._finishing, timeout=timeout_s)

    def _enter(
        self,
        origin: Origin,
        values: Sequence[tuple[Point | str, object]],
        answer: asyncio.Future[Outcome],
        priority: int | None,
    ) -> None:
        if self._successor:
            successor, heirs = self._successor
            values = [(p if isinstance(p, str) else heirs.get(p, p.name), v) for p, v in values]
            successor._enter(origin, values, answer, priority)
            return
        try:
            checked = [self._check(origin, target, raw, priority) for target, raw in values]
            if self._is_closed:
                raise Refused(Reason.BUSY, "the gateway is stopping")
            if len(self.waiting) + len(self._finishing) >= MAX_WAITING_WRITES:
                self._health.counters["dropped"] += 1
                raise Refused(Reason.BUSY, "too many writes are waiting")
            self._make_lasting({point for point, _ in checked if point.is_lent})
        except Refused as refusal:
            self._record(origin, values, refusal, changed=False)
            if not answer.done():
                answer.set_result(refusal)
        else:
            self.waiting.append(Write(origin, checked, answer, priority))

    def _make_lasting(self, lent: set[Point]) -> None:
        if self._made + len(lent) > MAX_MADE_BY_WRITES:
            message = f"{MAX_MADE_BY_WRITES:,} undeclared components have been written by name"
            raise Refused(Reason.BUSY, message, "declare those that are needed under points:")
        self._made += len(lent)
        for point in lent:
            point.make_lasting()

    def _check(
        self, origin: Origin, target: Point | str, raw: object, priority: int | None
    ) -> tuple[Point, Value | None]:
        if not origin.may_write:
            message = f"{origin.interface} is read-only: it needs allow_write: true"
            raise Refused(Reason.NOT_ALLOWED, message)
        namespace = self._program.namespace
        if isinstance(target, Point) and target.is_lent:
            target = target.name  # It may have been taken back since it was found.
        point = namespace.find(target) if isinstance(target, str) else target
        if point is None:
            raise Refused(Reason.UNKNOWN_POINT, f"unknown point {shown(target)}")
        check_access(namespace, point)
        if priority is None:
            return point, convert(point, raw)
        if point not in self._priorities.arrays:
            raise Refused(Reason.READ_ONLY, f"{point.name} has no priorities")
        if not 1 <= priority <= LOWEST_PRIORITY:
            raise Refused(Reason.OUT_OF_RANGE, f"priorities are 1 to {LOWEST_PRIORITY}")
        return point, None if raw is None else convert(point, raw)

    def _to_check(self, write: Write) -> list[tuple[Point, Value]]:
        """What it gives, and for a release the value that this brings back."""
        values = (
            (point, self._outcome_of(write, point, None) if value is None else value)
            for point, value in write.values
        )
        return [(point, value) for point, value in values if value is not None]

    def _outcome_of(self, write: Write, point: Point, value: Value | None) -> Value | None:
        if point not in self._priorities.arrays:
            return value
        return self._priorities.outcome_of(point, write.priority or LOWEST_PRIORITY, value)

    def _store(self, write: Write, point: Point, value: Value | None) -> None:
        outcome, arrays = self._outcome_of(write, point, value), self._priorities.arrays
        assert outcome is not None
        self._program.store(point, outcome)
        if point in arrays:
            self._fill_slot(write, point, value)
        for view in self._program.namespace.memory.overlapping(point) if arrays else ():
            if view in arrays:
                write.overridden = self._priorities.absorb(view) or write.overridden
        if point.slot in self._program.image.forced and write.priority is None:
            message = f"{point.name} is forced: the write waits for its release"
            write.overridden = Refused(Reason.OVERRIDDEN, message)

    def _fill_slot(self, write: Write, point: Point, value: Value | None) -> None:
        write.changed |= self._priorities.put(point, write.priority or LOWEST_PRIORITY, value)
        if write.priority is None:
            write.overridden = self._priorities.overridden(point) or write.overridden

    async def _forward(self, write: Write, point: Point, value: Value | None) -> Outcome:
        array, image = self._priorities.arrays.get(point), self._program.image
        if array is None or point.momentary:
            return None if value is None else await self.forwarders[point](value, write.origin)
        # The array changes only once the device has agreed, so commands take turns.
        async with self._turns[point]:
            priority, holder = write.priority or LOWEST_PRIORITY, array.holder
            read = image.unforced(point)
            before = image.value(read) if image.is_good(read) else None
            decides = priority == holder if value is None else priority <= (holder or priority)
            if decides and (refusal := await self._put_in_effect(write, point, value)):
                return refusal
            if holder is None and value is not None:
                array.default = before
            elif holder == LOWEST_PRIORITY > priority and None not in (value, before):
                # The device may have changed the value since, which counts as a write at 16.
                self._priorities.put(point, LOWEST_PRIORITY, before)
            self._fill_slot(write, point, value)
        return None

    async def _put_in_effect(self, write: Write, point: Point, value: Value | None) -> Outcome:
        slots = self._priorities.arrays[point].slots
        while (outcome := self._outcome_of(write, point, value)) is not None:
            refusal = await self.forwarders[point](outcome, write.origin)
            is_misfit = value is None and refusal and refusal.reason is Reason.OUT_OF_RANGE
            below = range((write.priority or LOWEST_PRIORITY) + 1, LOWEST_PRIORITY + 1)
            uncovered = next((n for n in below if slots[n - 1] is not None), None)
            if not is_misfit or uncovered is None:
                return refusal
            # It waited under the hold, so no adapter has seen it. It must not block the release.
            self._health.note(f"priority {uncovered} of {point.name} is dropped: {refusal}")
            self._priorities.put(point, uncovered, None)
        return None

    async def _finish(self, write: Write, needs_disk: bool) -> None:
        outcome = None
        for point, value in write.values:
            if point.external and not outcome:
                outcome = await self._forward(write, point, value)
        if outcome or not needs_disk:
            self._settle(write, outcome or write.overridden)
            return
        # Recorded first, so that the value and its audit entry share a commit.
        self._record(write.origin, write.values, write.overridden, write.changed)
        outcome = await self._flush()
        if not write.answer.done():
            write.answer.set_result(write.overridden or outcome)

    def _settle(self, write: Write, outcome: Outcome) -> None:
        self._record(write.origin, write.values, outcome, write.changed)
        if not write.answer.done():
            write.answer.set_result(outcome)

    def _record(
        self,
        origin: Origin,
        values: Sequence[tuple[Point | str, object]],
        outcome: Outcome,
        changed: bool,
    ) -> None:
        self._health.counters["writes refused" if outcome else "writes taken"] += 1
        for target, value in values:
            name = target if isinstance(target, str) else target.name
            self._audit.record(self._program.tick.now, origin, name, value, outcome, changed)
