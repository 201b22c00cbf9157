"""Priority arrays: who holds a commandable point, and what it returns to when they let go.

Only the points that an adapter asks for have one. Whatever else changes such a point counts as a
write at the lowest priority: another interface, a block, or a write to overlapping memory.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

from relaygate.adapters.contract import LOWEST_PRIORITY, Outcome, PriorityArray
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.retention import Key, Record
from relaygate.block_runtime.writes import Reason, Refused, check_overlaps, convert
from relaygate.config.problems import Invalid

RECORD_KIND = "priorities"


class Priorities:
    def __init__(self, program: Program) -> None:
        self.arrays: dict[Point, PriorityArray] = {}
        self.stored: Mapping[Key, Record] = {}
        """What is on disk, until it has been restored."""
        self.followers: list[Callable[[Point], None]] = []
        """They hear of a change to any array."""
        self._program = program
        self._listeners: dict[Point, list[Callable[[Point], None]]] = {}
        self._local_slots: set[int] = set()
        self._unsaved: dict[Point, None] = {}

    def add(
        self, points: Iterable[Point], changed: Callable[[Point], None]
    ) -> Mapping[Point, PriorityArray]:
        for point in points:
            if point not in self.arrays:
                self.arrays[point] = PriorityArray(None if point.external else point.initial)
            self._listeners.setdefault(point, []).append(changed)
            if not point.external:
                self._local_slots.add(point.slot)
        return self.arrays

    def held_at(self, point: Point) -> int | None:
        """The priority that keeps an ordinary write from taking effect."""
        holder = self.arrays[point].holder if point in self.arrays else None
        return None if holder == LOWEST_PRIORITY else holder

    def restore(self) -> list[str]:
        """Call it after `add`, before the first scan. Returns a sentence for each misfit."""
        return self._restore_all({})

    def take_over(self, old: "Priorities", heirs: Mapping[Point, Point]) -> list[str]:
        """As `restore`, at a reload: the commands that stand are kept, retained or not."""
        standing = {heirs[point]: old._record(point) for point in old.arrays if point in heirs}
        standing = {point: record for point, record in standing.items() if point in self.arrays}
        for point, record in standing.items():
            on_disk = self.stored.get((RECORD_KIND, point.name), {})
            if self._is_retained(point) and on_disk.get("slots", {}) != record["slots"]:
                self._unsaved[point] = None
        for point, array in old.arrays.items():
            if point in heirs and heirs[point] not in self.arrays:
                self._end_holds(heirs[point], array)
        return self._restore_all(standing)

    def _end_holds(self, point: Point, array: PriorityArray) -> None:
        """Nobody could release them any more."""
        if point.writable and not point.external and array.holder not in (None, LOWEST_PRIORITY):
            written = array.slots[-1]
            with suppress(Invalid):
                value = point.initial if written is None else convert(point, written)
                check_overlaps(self._program.namespace.memory, [(point, value)])
                self._program.store(point, value)

    def _restore_all(self, standing: Mapping[Point, Record]) -> list[str]:
        misfits = []
        stored = {name: kept for (kind, name), kept in self.stored.items() if kind == RECORD_KIND}
        self.stored = {}
        for point in self._program.image.points if stored else ():
            record = None if point in standing else stored.get(point.name)
            if record is not None and record.get("slots") != {} and self._is_retained(point):
                misfits += self._restore(point, record)
        for point, record in standing.items():
            misfits += self._restore(point, record) if record["slots"] else ()
        for point in self.arrays:
            if not point.external:
                self.absorb(point)
        return misfits

    def outcome_of(self, point: Point, priority: int, value: Value | None) -> Value | None:
        """What the point would be after this command. None leaves a device's point as it is."""
        array = self.arrays[point]
        slots = list(array.slots)
        slots[priority - 1] = value
        return next((slot for slot in slots if slot is not None), array.default)

    def put(self, point: Point, priority: int, value: Value | None) -> bool:
        """Fill a slot, or empty it. The caller sees to the point. Returns whether it changed."""
        array = self.arrays[point]
        if array.slots[priority - 1] == value:
            return False
        array.slots[priority - 1] = value
        if point.external and array.holder is None:
            array.default = None
        if self._is_retained(point):
            self._unsaved[point] = None
        for changed in (*self._listeners[point], *self.followers):
            changed(point)
        return True

    def overridden(self, point: Point) -> Outcome:
        """The answer to a write at the lowest priority."""
        holder = self.arrays[point].holder
        if holder is None or holder == LOWEST_PRIORITY:
            return None
        message = f"{point.name} is held at priority {holder}: the write waits for its release"
        return Refused(Reason.OVERRIDDEN, message)

    def absorb(self, point: Point) -> Outcome:
        """Take a value that has reached the point by another way as a write at 16."""
        array, image = self.arrays[point], self._program.image
        value = image.value(image.unforced(point))
        if value == array.value:
            return None
        self.put(point, LOWEST_PRIORITY, value)
        if (refusal := self.overridden(point)) and array.value is not None:
            self._program.store(point, array.value)
        return refusal

    def after_scan(self) -> None:
        image = self._program.image
        if self._local_slots and image.changed:
            for slot in self._local_slots.intersection(image.changed):
                self.absorb(image.points[slot])

    def take_changes(self) -> dict[Key, Record]:
        changes = {(RECORD_KIND, point.name): self._record(point) for point in self._unsaved}
        self._unsaved.clear()
        return changes

    def _is_retained(self, point: Point) -> bool:
        views = (point, *self._program.namespace.memory.overlapping(point))
        return point in self._program.retained_outputs or any(view.retain for view in views)

    def _record(self, point: Point) -> Record:
        array = self.arrays.get(point) or PriorityArray(None)
        slots = {str(n): value for n, value in enumerate(array.slots, 1) if value is not None}
        return {"slots": slots, "default": array.default}

    def _restore(self, point: Point, record: Record) -> list[str]:
        array, slots = self.arrays.get(point), record.get("slots")
        if array is None:
            cause = "nothing commands it now"
        elif not isinstance(slots, dict):
            cause = "they are damaged"
        elif point.parameter and record.get("default") != point.initial:
            cause = "the site file has been given a new value since"
        else:
            return self._restore_slots(point, array, record)
        # Erased, or an old hold would come back with a later edit of the site.
        self._unsaved[point] = None
        return [f"the retained priorities of {point.name} are not used: {cause}"]

    def _restore_slots(self, point: Point, array: PriorityArray, record: Record) -> list[str]:
        misfits = []
        for priority in range(1, LOWEST_PRIORITY + 1):
            try:
                if (raw := record["slots"].get(str(priority))) is not None:
                    array.slots[priority - 1] = convert(point, raw)
                    if point.external and record.get("default") is not None:
                        array.default = convert(point, record["default"])
            except Invalid as error:
                self._unsaved[point] = None
                misfits.append(f"retained priority {priority} of {point.name} is not used: {error}")
        if not point.external and array.holder and array.value is not None:
            self._program.store(point, array.value)
        return misfits
