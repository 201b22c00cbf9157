"""The points that have never been read, and the logic that waits for each."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

from relaygate.block_runtime.deciding import awaited
from relaygate.block_runtime.memory import span
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.operands import Operand
from relaygate.block_runtime.points import GOOD, UNREAD, Image, Point
from relaygate.block_runtime.steps import Step

MAX_NAMES = 100_000
MIN_NAMES_EACH = 20
"""Thousands of points can each hold the same thousands of blocks. Then only the nearest count."""


class Waiting:
    """It takes no part in the scan, and keeps nothing once all that logic reads has been read."""

    def __init__(self, namespace: Namespace, steps: list[Step]) -> None:
        self.held: dict[str, list[str]] = {}
        """By unread point: the blocks, points and outputs that wait for it, the nearest first."""
        self.since: dict[str, float] = {}
        """When each of those points began to hold something, on the clock of whoever reports it."""
        self._namespace = namespace
        self._image = namespace.image
        self._steps = steps
        self._readers: dict[Point, list[Step]] = {}
        self._sources: list[Point] = []
        self._is_unchanged: Callable[[], bool] = lambda: False

    def spread_unread(self, shared_sources: list[Point], spare_decided: bool) -> None:
        """Before a program's first scan: mark what will wait, so no delayed read trusts it."""
        qualities, readers = self._image.qualities, dict[Point, list[Step]]()
        for step in self._steps:
            for operand in step.operands():
                if operand.point and operand.has_quality:
                    readers.setdefault(operand.point, []).append(step)
        read = dict.fromkeys((*readers, *shared_sources))
        pending = [point for point in read if qualities[point.slot] == UNREAD]
        self._sources = [point for point in pending if point.external]
        self._readers = readers if self._sources else {}
        marked: set[Step] = set()
        while pending:
            source = pending.pop()
            if views := _views(self._namespace, source):
                self._namespace.memory.spread_quality(source)
                pending += views
            for step in readers.get(source, ()):
                if step not in marked and not (spare_decided and self._is_decided_already(step)):
                    marked.add(step)
                    for point in (*step.outputs, *step.parts):
                        qualities[point.slot] = UNREAD
                        pending.append(point)

    @property
    def is_outdated(self) -> bool:
        """It looks only at what the last search looked at."""
        return bool(self._sources) and not self._is_unchanged()

    def update(self) -> None:
        if self.is_outdated:
            for _ in self.search():
                pass

    def search(self) -> Iterator[None]:
        """Bring `held` up to date. It yields after each bit of work, and scans may run then."""
        image = self._image
        self._sources = [p for p in self._sources if image.is_unread(image.unforced(p))]
        search, held = _Search(self._namespace, self._readers), {}
        limit = max(MAX_NAMES // (len(self._sources) or 1), MIN_NAMES_EACH)
        for source in self._sources:
            names: dict[str, None] = {}
            for step in search.held_by(source):
                names[search.name_of(step)] = None
                yield
                if len(names) >= limit:
                    break
            if names:
                held[source.name] = list(names)
            yield
        self.held, self._is_unchanged = held, search.unchanged_test()
        if not self._sources:
            self._readers = {}

    def _is_decided_already(self, step: Step) -> bool:
        """What the first scan has yet to compute cannot decide anything."""
        if not step.block.decided_by:
            return False
        operands = list(step.operands())
        values, qualities = _inputs(operands, self._image)
        is_unread = [quality == UNREAD for quality in qualities]
        for position, operand in enumerate(operands):
            if operand.point and (operand.point.share or self._namespace.driver(operand.point)):
                qualities[position] = UNREAD
        return not any(is_unread[position] for position in awaited(step, values, qualities))


class _Search:
    """Follows unread points through the program, and notes what its findings rest on."""

    def __init__(self, namespace: Namespace, readers: dict[Point, list[Step]]) -> None:
        self._namespace = namespace
        self._image = namespace.image
        self._readers = readers
        self._commands = set(namespace.commands.values())
        self._awaited: dict[Step, set[Point | None]] = {}
        self._forced = set(self._image.forced)
        self._qualities: dict[int, int] = {}
        self._values: dict[int, object] = {}

    def held_by(self, source: Point) -> Iterator[Step]:
        pending, seen = deque([source]), set[Step]()
        while pending:
            if not self._is_unread(point := pending.popleft()):
                continue
            pending += _views(self._namespace, point)
            for step in self._readers.get(point, ()):
                if step not in seen and point in self._awaited_by(step):
                    seen.add(step)
                    pending += (*step.outputs, *step.parts)
                    yield step

    def name_of(self, step: Step) -> str:
        """A wire to a point with no name, such as a device's `enable`, goes by its key."""
        point, names = step.outputs[0], self._namespace.names
        if not step.is_wire:
            return step.name
        if point.register or point in self._commands or point is names.get(point.name):
            return point.name
        return ".".join(map(str, step.place.keys))

    def unchanged_test(self) -> Callable[[], bool]:
        image, forced = self._image, self._forced
        qualities = _same_as(self._qualities, image.qualities)
        values = _same_as(self._values, image.values)
        return lambda: qualities() and values() and image.forced.keys() == forced

    def _is_unread(self, point: Point) -> bool:
        return self._qualities.setdefault(point.slot, self._image.qualities[point.slot]) == UNREAD

    def _awaited_by(self, step: Step) -> set[Point | None]:
        if step not in self._awaited:
            waits = self._is_unread(self._image.unforced(step.outputs[0]))
            self._awaited[step] = self._needed_points(step) if waits else set()
        return self._awaited[step]

    def _needed_points(self, step: Step) -> set[Point | None]:
        operands = list(step.operands())
        unread = {o.point for o in operands if _quality(o, self._image) == UNREAD}
        if len(unread) < 2 or not step.block.decided_by:
            return unread
        # A selector that moves from one unread input to another changes no quality.
        for operand in operands:
            if operand.point and not operand.is_fixed and not self._is_unread(operand.point):
                self._values.setdefault(operand.point.slot, self._image.value(operand.point))
        return {operands[p].point for p in awaited(step, *_inputs(operands, self._image))}


def _views(namespace: Namespace, source: Point) -> list[Point]:
    """The other names for its bytes of V memory, which have its quality."""
    if not (span(source.register) and (source.driver or source.external)):
        return []
    return [p for p in namespace.memory.overlapping(source) if not (p.driver or p.external)]


def _inputs(operands: list[Operand], image: Image) -> tuple[list[Any], list[int]]:
    return [_value(o, image) for o in operands], [_quality(o, image) for o in operands]


def _value(operand: Operand, image: Image) -> Any:
    if operand.is_fixed or operand.point is None:
        return operand.constant
    value = image.is_good(operand.point) if operand.reads_quality else image.value(operand.point)
    return not value if operand.negated else value


def _quality(operand: Operand, image: Image) -> int:
    return image.qualities[operand.point.slot] if operand.point and operand.has_quality else GOOD


def _same_as(seen: dict[int, Any], current: Sequence[Any]) -> Callable[[], bool]:
    """Whether those slots still hold what was seen. It takes no step of Python for each."""
    if not seen:
        return lambda: True
    pick = itemgetter(*seen)
    before = pick(seen)
    return lambda: bool(pick(current) == before)
