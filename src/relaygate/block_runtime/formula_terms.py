"""The parts of a formula. Each can be evaluated plainly, or from the points that decide it."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from relaygate.block_runtime.points import GOOD, UNREAD, PointType, Value, type_of

Values: TypeAlias = Sequence[Any]
Qualities: TypeAlias = Sequence[int]
Types: TypeAlias = Sequence[PointType]
Operation: TypeAlias = tuple[Callable[..., Any], PointType | None]
"""The type of its result is fixed, or None for a number as wide as its operands."""

NO_RESULT = (ArithmeticError, ValueError)
_NONE = frozenset[int]()


class Decision(NamedTuple):
    value: Any
    """None if the quality is unread, or there is an error."""
    quality: int
    needs: frozenset[int]
    """The positions of the points that decided it, or that it waits for."""
    error: Exception | None = None


@dataclass(frozen=True)
class Term:
    evaluate: Callable[[Values], Any]
    decide: Callable[[Values, Qualities], Decision]
    type: Callable[[Types], PointType]
    """Its type, given those of the formula's points."""


def constant(value: Value) -> Term:
    decision = Decision(value, GOOD, _NONE)
    return Term(lambda _: value, lambda *_: decision, lambda _: type_of(value))


def point(position: int) -> Term:
    pick, needs = operator.itemgetter(position), frozenset([position])

    def decide(values: Values, qualities: Qualities) -> Decision:
        quality = qualities[position]
        return Decision(None if quality == UNREAD else values[position], quality, needs)

    return Term(pick, decide, pick)


def applied(operation: Operation, terms: list[Term]) -> Term:
    function, fixed_type = operation
    evaluators = [term.evaluate for term in terms]

    def type_for(types: Types) -> PointType:
        return fixed_type or ("float" if any(t.type(types) == "float" for t in terms) else "int")

    def decide(values: Values, qualities: Qualities) -> Decision:
        return _from_all(function, [term.decide(values, qualities) for term in terms])

    if len(terms) == 2:
        left, right = evaluators
        return Term(lambda values: function(left(values), right(values)), decide, type_for)
    return Term(lambda values: function(*[each(values) for each in evaluators]), decide, type_for)


def compared(tests: list[Callable[..., Any]], terms: list[Term]) -> Term:
    # Each side once: in `a < (b < c < d) < e`, twice would double the work at every level.
    def evaluate(values: Values) -> bool:
        sides = [term.evaluate(values) for term in terms]
        return all(test(sides[n], sides[n + 1]) for n, test in enumerate(tests))

    def decide(values: Values, qualities: Qualities) -> Decision:
        sides = [term.decide(values, qualities) for term in terms]
        if len(tests) == 1:
            return _from_all(tests[0], sides)
        if failed := [side for side in sides if side.error and side.quality == GOOD]:
            return failed[0]
        return _from_any(False, [_from_all(test, sides[n : n + 2]) for n, test in enumerate(tests)])

    return Term(evaluate, decide, lambda _: "bool")


def joined(decisive: bool, terms: list[Term]) -> Term:
    """One term with the value `decisive` settles it: true for `or`, and false for `and`."""
    join = any if decisive else all
    return Term(
        lambda values: join(term.evaluate(values) for term in terms),
        lambda values, qualities: _from_any(decisive, [t.decide(values, qualities) for t in terms]),
        lambda _: "bool",
    )


def chosen(test: Term, then: Term, otherwise: Term) -> Term:
    def type_for(types: Types) -> PointType:
        return max(
            then.type(types), otherwise.type(types), key=("bool", "int", "float", "text").index
        )

    def decide(values: Values, qualities: Qualities) -> Decision:
        choice = test.decide(values, qualities)
        if choice.quality == UNREAD:
            sides = [choice, then.decide(values, qualities), otherwise.decide(values, qualities)]
            return Decision(None, UNREAD, _NONE.union(*(side.needs for side in sides)))
        side = then if choice.value else otherwise
        return _from_all(lambda _, value: value, [choice, side.decide(values, qualities)])

    return Term(lambda v: (then if test.evaluate(v) else otherwise).evaluate(v), decide, type_for)


def _from_all(function: Callable[..., Any], parts: list[Decision]) -> Decision:
    quality, needs, error = GOOD, _NONE, None
    for part in parts:
        quality, needs, error = quality | part.quality, needs | part.needs, error or part.error
    if quality == UNREAD:
        return Decision(None, quality, needs)
    if error:
        return Decision(None, quality, needs, error)
    try:
        return Decision(function(*[part.value for part in parts]), quality, needs)
    except NO_RESULT as raised:
        return Decision(None, quality, needs, raised)


def _from_any(decisive: bool, parts: list[Decision]) -> Decision:
    # A plain evaluation would end at an error in good values, so what follows one cannot decide.
    last = next((n for n, p in enumerate(parts) if p.error and p.quality == GOOD), len(parts))
    parts = parts[: last + 1]
    deciding = [part for part in parts if part.value is not None and bool(part.value) == decisive]
    if deciding:
        return min(deciding, key=lambda part: part.quality)._replace(value=decisive)
    return _from_all(lambda *_: not decisive, parts)
