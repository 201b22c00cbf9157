"""Points, and the image that holds their values."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias

from relaygate.block_runtime.registers import Register

Value: TypeAlias = bool | int | float | str
PointType: TypeAlias = Literal["bool", "int", "float", "text"]

ZERO: dict[PointType, Value] = {"bool": False, "int": 0, "float": 0.0, "text": ""}

# Qualities are bit patterns, so that `a | b` is the worse of two.
GOOD = 0
BAD = 1
"""Stale, or computed from something stale, or the output of a block that failed."""
UNREAD = 3
"""Never read from its device, or waiting for a point that wasn't."""

NO_SLOT = -1


class Share(Protocol):
    """The part of a block's own memory that a point shows."""

    limits: tuple[float, float]

    def spread(self) -> None:
        """Take the point's new value into the memory."""

    def overlapping(self) -> "list[Point]": ...

    def make_lasting(self) -> None: ...

    def after(self, writes: "Sequence[tuple[Point, Value]]") -> Value | None:
        """What the point would show after these. None for a float that is not finite."""


@dataclass(slots=True, eq=False)
class Point:
    """What is fixed about a point. Its value and quality are in the image, at `slot`."""

    name: str
    type: PointType
    slot: int
    initial: Value
    unit: str = ""
    description: str = ""
    minimum: float | None = None
    maximum: float | None = None
    writable: bool = False
    retain: bool = False
    driver: str | None = None
    """What gives it its value in every scan, in words."""
    external: bool = False
    """An adapter gives it its value."""
    feed: object = None
    """Where and how it is read. A reload keeps a reading only if this is the same."""
    momentary: bool = False
    """A write to it is an event, so no priority holds it."""
    parameter: bool = False
    """It holds a block's constant."""
    fallback: Value | None = None
    register: Register | None = None
    share: Share | None = None
    is_lent: bool = False
    """It was made for a reader. Unless it is watched, its slot may go to another in a later turn
    of the event loop."""

    def make_lasting(self) -> None:
        """Call it before holding on to a point that was found while the site runs."""
        if self.is_lent and self.share:
            self.share.make_lasting()

    @property
    def has_own_range(self) -> bool:
        """The site allows less than its register, or its share of a block's memory, can hold."""
        holder = self.share or self.register
        limits = self.minimum, self.maximum
        return holder is not None and self.type != "bool" and limits != holder.limits


def type_of(value: Value) -> PointType:
    if isinstance(value, bool):
        return "bool"
    if isinstance(value, int):
        return "int"
    return "float" if isinstance(value, float) else "text"


class Image:
    """The values and qualities of all points, in flat lists that the compiled scan indexes."""

    def __init__(self) -> None:
        self.points: list[Point] = []
        self.values: list[Any] = []
        self.qualities: list[int] = []
        self.changed: list[int] = []
        """Slots whose value, quality or mark changed since this was last cleared, with repeats."""
        self.unsettled = True
        """Some quality may not be good, so the next scan has to follow qualities."""
        self.forced: dict[int, Point] = {}
        """By the slot of a forced point: the stand-in that gets what its source gives it."""
        self.marked: set[int] = set()
        """Slots that are shown as forced. A device's output is, while what is sent to it is."""
        self.watched_loans: Counter[int] = Counter()
        """By the slot of a lent point: how many watch it."""

    def add(
        self,
        name: str,
        point_type: PointType,
        initial: Value | None = None,
        slot: int | None = None,
    ) -> Point:
        """`slot` is that of a lent point which has been taken back."""
        value = ZERO[point_type] if initial is None else initial
        if slot is not None:
            self.points[slot] = Point(name, point_type, slot, value)
            self.values[slot], self.qualities[slot] = value, GOOD
            return self.points[slot]
        point = Point(name, point_type, len(self.points), value)
        self.points.append(point)
        self.values.append(value)
        self.qualities.append(GOOD)
        return point

    @contextmanager
    def watching(self, slots: Iterable[int]) -> Iterator[None]:
        """None of them is taken back meanwhile."""
        loans = Counter(slot for slot in slots if self.points[slot].is_lent)
        self.watched_loans.update(loans)
        try:
            yield
        finally:
            self.watched_loans -= loans

    def value(self, point: Point) -> Value:
        value: Value = self.values[point.slot]
        return value

    def is_good(self, point: Point) -> bool:
        return self.qualities[point.slot] == GOOD

    def is_unread(self, point: Point) -> bool:
        return self.qualities[point.slot] == UNREAD

    def is_forced(self, point: Point) -> bool:
        return point.slot in self.marked

    def unforced(self, point: Point) -> Point:
        """Where to read what the point would be if it were not forced."""
        return self.forced.get(point.slot, point)

    def put(self, slot: int, value: Value) -> None:
        if slot in self.forced:
            slot = self.forced[slot].slot
        if self.values[slot] != value:
            self.values[slot] = value
            self.changed.append(slot)

    def feed(self, readings: Iterable[tuple[int, Value | None]]) -> None:
        """Take a batch of (slot, value) from outside. None means that there is no value."""
        values, qualities, changed = self.values, self.qualities, self.changed
        if self.forced:
            readings = [(self.unforced(self.points[slot]).slot, v) for slot, v in readings]
        for slot, value in readings:
            if value is None:
                self.spoil(self.points[slot])
            elif qualities[slot]:
                values[slot] = value
                self.qualify(slot, GOOD)
            elif values[slot] != value:
                values[slot] = value
                changed.append(slot)

    def spoil(self, point: Point) -> None:
        """Turn a point bad. It keeps its last value, or takes its fallback."""
        point = self.unforced(point)
        if point.fallback is not None:
            self.put(point.slot, point.fallback)
            self.qualify(point.slot, BAD)
        elif self.qualities[point.slot] == GOOD:
            self.qualify(point.slot, BAD)

    def qualify(self, slot: int, quality: int) -> None:
        if slot in self.forced:
            slot = self.forced[slot].slot
        if self.qualities[slot] != quality:
            self.qualities[slot] = quality
            self.changed.append(slot)
            self.unsettled = True
