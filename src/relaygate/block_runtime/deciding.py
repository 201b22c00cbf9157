"""Which inputs decide a step's result, from its block's `decided_by`.

Inputs go by their position in `Step.operands()`.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple, TypeAlias

from relaygate.block_runtime.block import Block, FindNeeds, When
from relaygate.block_runtime.operands import Operand
from relaygate.block_runtime.points import BAD, GOOD, UNREAD
from relaygate.block_runtime.steps import Step

Inputs: TypeAlias = tuple[Any, ...]


class Case(NamedTuple):
    """A `When` for one step, less what is settled when the site is loaded."""

    inputs: list[tuple[int, bool]]
    """The digital inputs that it tests, and the value that each must have."""
    state: list[tuple[str, bool | str]]
    needs: set[int]
    """The inputs whose qualities count, the tested ones included."""
    find_needs: FindNeeds | None
    ignores_bad: bool
    feedback: set[int]
    """The numbers that come round a loop, without their quality. One may stem from a bad input."""

    def quality_finder(self, block: Block) -> Callable[[Inputs, Inputs], int]:
        """For the scan: (values, qualities) -> that of the result. Its cost follows change."""
        last: tuple[Inputs, Inputs] | None = None
        quality = GOOD

        def find(values: Inputs, qualities: Inputs) -> int:
            nonlocal last, quality
            if (values, qualities) != last:
                last, needs = (values, qualities), self.all_needs(block, values, qualities)
                ignores_bad = self.ignores_bad and needs.isdisjoint(self.feedback)
                quality = BAD if BAD in qualities and not ignores_bad else GOOD
                for position in needs:
                    quality |= qualities[position]
            return quality

        return find

    def all_needs(self, block: Block, values: Sequence[Any], qualities: Sequence[int]) -> set[int]:
        found = self.find_needs(block, values, qualities) if self.find_needs else ()
        return self.needs.union(found)


def cases_of(step: Step) -> list[Case]:
    """Those that can spare the step an input. Most steps have none."""
    if not step.block.decided_by:
        return []
    operands = list(step.operands())
    carried = {position for position, operand in enumerate(operands) if operand.has_quality}
    if not carried:
        return []
    positions, start = {}, 0
    for pin, of_pin in step.arguments.items():
        positions[pin] = range(start, start := start + len(of_pin))
    cases = (c for when in step.block.decided_by for c in _cases(when, step, operands, positions))
    return [c._replace(needs=c.needs & carried) for c in cases if not carried <= c.needs]


def awaited(step: Step, values: Sequence[Any], qualities: Sequence[int]) -> Collection[int]:
    """The unread inputs that the step cannot do without."""
    fewest = unread = {position for position, quality in enumerate(qualities) if quality == UNREAD}
    for case in cases_of(step):
        applies = all(p not in unread and bool(values[p]) == on for p, on in case.inputs)
        if applies and all(getattr(step.block, name) == value for name, value in case.state):
            fewest = min(fewest, unread & case.all_needs(step.block, values, qualities), key=len)
    return fewest


def _cases(
    when: When, step: Step, operands: list[Operand], positions: dict[str, range]
) -> Iterator[Case]:
    choices, state = [], []
    for name, wanted in when.tests.items():
        if name in positions:
            on = bool(wanted)
            choices.append([(p, on) for p in positions[name] if _can_be(operands[p], on)])
        elif name in step.type.state:
            state.append((name, wanted))
        elif getattr(step.block, name) != wanted:
            return
    needs = {position for pin in when.needs for position in positions.get(pin, ())}
    feedback = {p for p, o in enumerate(operands) if not o.carries_quality and o.type != "bool"}
    for chosen in product(*choices):
        inputs = [(position, on) for position, on in chosen if not operands[position].is_fixed]
        tested = {position for position, _ in inputs}
        yield Case(inputs, state, needs | tested, when.find_needs, when.ignores_bad, feedback)


def _can_be(operand: Operand, on: bool) -> bool:
    """An integer is off if all its bits are, but no integer counts as on."""
    if on and operand.type != "bool":
        return False
    return not operand.is_fixed or bool(operand.constant) == on
