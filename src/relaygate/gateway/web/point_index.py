"""The names of a program's points, for searching. It holds no point, so it keeps no site alive."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal, NamedTuple, TypeAlias

from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.points import NO_SLOT, Point
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.writes import Refused, check_access
from relaygate.gateway.web.slices import Work

Show: TypeAlias = Literal["all", "published", "writable", "bad"]

BATCH = 200


class Batch(NamedTuple):
    """Each point has a line in each text. Lists would cost the garbage collector a cycle."""

    names: str
    words: str
    slots: "array[int]"
    writable: bytes


@dataclass
class PointIndex:
    published: list[Batch]
    others: list[Batch]

    def search(self, text: str, show: Show, qualities: list[int]) -> Iterator[list[str]]:
        """The names whose words hold every word of `text`, in batches that may be empty."""
        wanted = text.casefold().split()
        for batch in self.published + ([] if show == "published" else self.others):
            rows = list(range(len(batch.slots)))
            if show == "writable":
                rows = [row for row in rows if batch.writable[row]]
            elif show == "bad":
                slots = batch.slots
                rows = [row for row in rows if slots[row] != NO_SLOT and qualities[slots[row]]]
            if not all(word in batch.words for word in wanted):
                rows = []
            names, words = (batch.names.split("\n"), batch.words.split("\n")) if rows else ([], [])
            for word in wanted:
                rows = [row for row in rows if word in words[row]]
            yield [names[row] for row in rows]


def index_points(program: Program) -> Work[PointIndex]:
    namespace = program.namespace
    published = yield from _in_batches(namespace, namespace.published.items())
    return PointIndex(published, (yield from _in_batches(namespace, _unpublished(namespace))))


def _unpublished(namespace: Namespace) -> Iterator[tuple[str, Point | None]]:
    """Those that are published are None, so that skipping them is work that can be paused."""
    # A register, or a component of an instruction list, comes into being when it is first asked
    # for. That may happen during a pause, and ends an iteration. Names are only ever appended.
    done = 0
    while done < (size := len(namespace.names)):
        for name, point in islice(namespace.names.items(), done, None):
            yield name, None if name in namespace.published else point
            done += 1
            if len(namespace.names) != size:
                break
    yield from _sketched(namespace, done)
    for name, point in namespace.built_in.items():
        is_new = namespace.find(name) is point and name not in namespace.published
        yield name, point if is_new else None
    for register, point in list(namespace.registers.items()):
        is_new = point.name == str(register) and point.name not in namespace.published
        yield point.name, point if is_new else None


def _sketched(namespace: Namespace, listed: int) -> Iterator[tuple[str, Point | None]]:
    """What the instruction lists name, unless it is among the first `listed` names."""
    seen = set(islice(namespace.names, listed)) if namespace.sketches else set()
    for sketches in namespace.sketches:
        for point in sketches():
            yield point.name, None if point.name in seen else point
            seen.add(point.name)


def _in_batches(
    namespace: Namespace, entries: Iterable[tuple[str, Point | None]]
) -> Work[list[Batch]]:
    batches, rest = [], iter(entries)
    while taken := list(islice(rest, BATCH)):
        points = {name: point for name, point in taken if point}
        lines = (f"{name} {p.register or ''} {p.description}" for name, p in points.items())
        if points:
            batches.append(
                Batch(
                    "\n".join(points),
                    "\n".join(line.replace("\n", " ") for line in lines).casefold(),
                    array("l", (point.slot for point in points.values())),
                    bytes(is_writable(namespace, point) for point in points.values()),
                )
            )
        yield
    return batches


def is_writable(namespace: Namespace, point: Point) -> bool:
    if not point.writable:
        return False
    try:
        check_access(namespace, point)
    except Refused:
        return False
    return True
