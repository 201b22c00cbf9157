"""A formula as a block."""

from collections.abc import Sequence
from typing import Annotated

from relaygate.block_runtime.block import (
    Analog,
    Block,
    Fault,
    Kind,
    Linked,
    Setting,
    Transient,
    When,
)
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.formula import Formula
from relaygate.block_runtime.formula_terms import NO_RESULT, Qualities, Values
from relaygate.block_runtime.links import Links
from relaygate.block_runtime.numbers import finite
from relaygate.block_runtime.points import PointType
from relaygate.block_runtime.writes import INT_RANGE
from relaygate.config.fields import parsed_by

FAMILY = "Math"


@block("expression", aliases={"expr": "expression"})
class Expression(Block):
    """Calculates a formula over points, such as `max(t1, t2) * 1.8 + 32` or `x > 80 and not Q1`.

    - Operators: `+ - * / // % **`, `& | << >>`, `== != < <= > >=`, `and or not`, `a if c else b`.
    - Functions: `abs min max clamp round floor ceil sqrt exp log log10 sin cos tan`, in radians.
    - Points: `io.level`, `previous total`, `level.good`, and `{pump-1}` for a name with a hyphen.

    The result is digital after a comparison, a float after `/`, `**` or a float operand, and
    otherwise an integer of up to 64 bits. If there is no result, as after a division by zero, the
    block fails: it keeps its last value and turns bad.

    `and`, `or` and `if` need only the side that decides, in any order: `high or io.float` is on and
    good while `io.float` is, even if `high` is bad or has never been read.

    Pins:
        expression: The formula, of up to 1,000 characters. Inside `{ }`, quote one that has commas.
    """

    expression: Setting[Annotated[Formula, parsed_by(Formula)]]
    result_type: Transient[PointType] = "bool"
    has_choices: Transient[bool] = False
    qualities: Transient[tuple[int, ...]] = ()

    def deciding_points(self, values: Values, qualities: Qualities) -> frozenset[int]:
        return self.expression.decide(values, qualities).needs

    decided_by = (When(has_choices=True, find_needs=deciding_points, ignores_bad=True),)
    doubts = "values"

    def link(self, links: Links) -> None:
        self.has_choices = self.expression.has_choices
        for operand in self.expression.operands:
            links.read("expression", operand, Kind.ANALOG)

    def adapt(self, types: Sequence[PointType]) -> PointType:
        # With errors elsewhere in the site, the block may not have been linked.
        if hasattr(self, "expression") and len(types) == len(self.expression.operands):
            self.result_type = self.expression.type(types)
        return self.result_type

    def step(self, values: Linked) -> Analog:
        try:
            result: float = self.expression.evaluate(values)
        except NO_RESULT as error:
            # The error may be in a side that does not count, as with an unread divisor.
            decision = (
                self.expression.decide(values, self.qualities) if any(self.qualities) else None
            )
            if decision is None or decision.value is None:
                raise Fault(f"no result: {error}") from None
            result = decision.value
        if self.result_type == "bool":
            return bool(result)
        if self.result_type == "float":
            return finite(result)
        if not INT_RANGE[0] <= result <= INT_RANGE[1]:
            raise Fault("the result does not fit 64 bits")
        return int(result)
