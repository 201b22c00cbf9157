"""The order of the scan, and the loops in a program."""

from collections.abc import Iterable, Iterator, Mapping

from relaygate.block_runtime.memory import SharedMemory
from relaygate.block_runtime.operands import Operand
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.steps import Step

MAX_NAMES_IN_LOOP = 20


def order_steps(steps: list[Step]) -> list[Step]:
    """Each step after those whose outputs it reads in the same scan. Reports every loop."""
    producers = {point.slot: step for step in steps for point in (*step.outputs, *step.parts)}
    needs = {step: list(_sources(step, producers)) for step in steps}
    ordered = []
    for group in _groups(needs):
        if len(group) > 1 or group[0] in needs[group[0]]:
            _report_loop(group, needs)
        ordered += group
    return ordered


def cut_quality_loops(steps: list[Step], memory: SharedMemory) -> None:
    """Feedback passes its value round a loop but not its quality, which would never recover."""
    producers: dict[Point, list[Step]] = {}
    for step in steps:
        for point in (*step.outputs, *step.parts):
            for view in (point, *memory.overlapping(point)):
                producers.setdefault(view, []).append(step)

    def sources(operand: Operand) -> list[Step]:
        return producers.get(operand.point, []) if operand.point else []

    needs = {step: [s for operand in step.operands() for s in sources(operand)] for step in steps}
    for group in _groups(needs):
        inside = set(group)
        for step in group:
            for operand in step.operands():
                if operand.delayed and not inside.isdisjoint(sources(operand)):
                    operand.carries_quality = False


def _sources(step: Step, producers: Mapping[int, Step]) -> Iterator[Step]:
    for operand in step.operands():
        if operand.point and operand.point.slot in producers and not operand.delayed:
            yield producers[operand.point.slot]


def _groups(needs: Mapping[Step, list[Step]]) -> Iterable[list[Step]]:
    """Strongly connected components, each after those that it needs (Tarjan, without recursion)."""
    reach: dict[Step, int] = {}
    finished = len(needs)
    open_steps: list[Step] = []
    for root in needs:
        if root in reach:
            continue
        reach[root] = len(open_steps)
        path = [(root, len(open_steps), iter(needs[root]))]
        open_steps.append(root)
        while path:
            step, depth, remaining = path[-1]
            for source in remaining:
                if source not in reach:
                    reach[source] = len(open_steps)
                    path.append((source, len(open_steps), iter(needs[source])))
                    open_steps.append(source)
                    break
                reach[step] = min(reach[step], reach[source])
            else:
                path.pop()
                if reach[step] == depth:
                    group = open_steps[depth:]
                    del open_steps[depth:]
                    reach.update(dict.fromkeys(group, finished))
                    yield group
                else:
                    reach[path[-1][0]] = min(reach[path[-1][0]], reach[step])


def _report_loop(group: list[Step], needs: Mapping[Step, list[Step]]) -> None:
    members = set(group)
    visited: dict[Step, int] = {}
    step = group[0]
    while step not in visited:
        visited[step] = len(visited)
        step = next(source for source in needs[step] if source in members)
    loop = [step, *reversed(list(visited)[visited[step] :])]
    names = [member.name for member in loop]
    if len(names) > MAX_NAMES_IN_LOOP:
        names[MAX_NAMES_IN_LOOP - 1 : -1] = ["..."]
    made = {*loop[-2].outputs, *loop[-2].parts}
    closing = next(o for o in step.operands() if not o.delayed and o.point in made)
    closing.place.error(
        "a loop: " + " -> ".join(names),
        f"read the last cycle's value with 'previous {closing.name}', or go through a flag",
    )
