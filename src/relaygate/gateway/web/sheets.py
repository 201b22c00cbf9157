"""Divides a program into sheets that can each be taken in, keeping together what is wired."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from relaygate.block_runtime.program import Program
from relaygate.gateway.web.slices import Work

SHEET_SIZE = 40


@dataclass
class Sheets:
    """Steps are known by their place in `Program.steps`."""

    sheets: list[list[int]] = field(default_factory=list)
    sheet_of: dict[int, int] = field(default_factory=dict)
    driver: dict[int, int] = field(default_factory=dict)
    """By a point's slot."""
    readers: dict[int, tuple[int, ...]] = field(default_factory=dict)
    """By a point's slot, up to a sheet of them."""
    # Tuples of numbers, which the garbage collector doesn't have to walk.
    sources: dict[int, tuple[int, ...]] = field(default_factory=dict)

    def steps_at(self, slot: int) -> tuple[int, ...]:
        """The step that drives a point, or else those that read it."""
        return (self.driver[slot],) if slot in self.driver else self.readers.get(slot, ())

    def around(self, program: Program, slot: int) -> list[int]:
        """What a point depends on and what depends on it, nearest first."""
        found = dict.fromkeys(self.steps_at(slot))
        directions = (True, False) if slot in self.driver else (False,)
        waiting = deque((step, upstream) for step in found for upstream in directions)
        while waiting:
            step, upstream = waiting.popleft()
            outputs = (*program.steps[step].outputs, *program.steps[step].parts)
            readers = (one for point in outputs for one in self.readers.get(point.slot, ()))
            for other in self.sources[step] if upstream else readers:
                if len(found) >= SHEET_SIZE:
                    return sorted(found)
                if other not in found:
                    found[other] = None
                    waiting.append((other, upstream))
        return sorted(found)


def divide_into_sheets(program: Program) -> Work[Sheets]:
    result = Sheets()
    yield from _trace_wires(program, result)
    for network in (yield from _networks(result.sources)):
        # A network that fits on one sheet is never cut.
        if not result.sheets or len(result.sheets[-1]) + len(network) > SHEET_SIZE:
            result.sheets.append([])
        for step in network:
            if len(result.sheets[-1]) == SHEET_SIZE:
                result.sheets.append([])
            result.sheets[-1].append(step)
            result.sheet_of[step] = len(result.sheets) - 1
            yield
    return result


def _trace_wires(program: Program, result: Sheets) -> Work[None]:
    find, shown = program.namespace.find, []
    for number, step in enumerate(program.steps):
        # A wire to a point without a name only prepares a value for an adapter. One that commands
        # a device's point has that point's name, and stands for it.
        outputs = [find(step.outputs[0].name)] if step.is_wire else [*step.outputs, *step.parts]
        if outputs[0] and outputs[0].driver:
            shown.append(number)
            result.driver.update((point.slot, number) for point in outputs if point)
        yield
    for number in shown:
        slots = dict.fromkeys(o.point.slot for o in program.steps[number].operands() if o.point)
        result.sources[number] = tuple(result.driver[s] for s in slots if s in result.driver)
        for slot in slots:
            if len(readers := result.readers.get(slot, ())) < SHEET_SIZE:
                result.readers[slot] = (*readers, number)
        yield


def _networks(sources: dict[int, tuple[int, ...]]) -> Work[list[list[int]]]:
    """The groups of steps that are wired together, each step right after those that feed it."""
    leaders: dict[int, int] = {}
    is_read: set[int] = set()

    def leader(step: int) -> int:
        while (above := leaders.get(step, step)) != step:
            leaders[step] = step = leaders.get(above, above)
        return step

    for step, own in sources.items():
        for source in own:
            leaders[leader(step)] = leader(source)
        is_read.update(source for source in own if source != step)
        yield
    networks: dict[int, list[int]] = {}
    seen: set[int] = set()
    # First from the ends. What is left then are loops.
    for from_ends in (True, False):
        for start in sources:
            if start not in seen and not (from_ends and start in is_read):
                for finished in _depth_first(start, sources, seen):
                    if finished is not None:
                        networks.setdefault(leader(finished), []).append(finished)
                    yield
            yield
    return list(networks.values())


def _depth_first(
    start: int, sources: dict[int, tuple[int, ...]], seen: set[int]
) -> Iterator[int | None]:
    """Yields each step after its sources, and None on the way down, which may be long."""
    seen.add(start)
    path = [start]
    while path:
        source = next((one for one in sources[path[-1]] if one not in seen), None)
        if source is None:
            yield path.pop()
        else:
            seen.add(source)
            path.append(source)
            yield None
