"""The relay's four operations."""

import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Annotated, Any, Literal

from relaygate.block_runtime.block import (
    Analog,
    Block,
    Kind,
    Linked,
    Output,
    Setting,
    Transient,
    When,
)
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.registers import LONG, WORD
from relaygate.config.fields import Switch, Text, one_of, spelled

FAMILY = "Math"

_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    # A fraction keeps 1 / 3 * 3 at exactly 1 until the result is rounded.
    "/": lambda a, b: a / b if float in (type(a), type(b)) else Fraction(a, b),
}
Operator = Annotated[
    Literal["+", "-", "*", "/"],
    spelled({"add": "+", "sub": "-", "mul": "*", "x": "*", "div": "/"}),
]
Priority = Annotated[Literal["h", "m", "l"], spelled({"high": "h", "medium": "m", "low": "l"})]


class Calculation(Block):
    """The base of blocks that can fail to give a result. An error doesn't turn them bad.

    Pins:
        en: While it is off, the result is 0 or is held.
        hold: Holds the last result while `en` is off.
        v1: The first operand.
        v2: The second operand.
        operator: `"+"`, `"-"`, `"*"` or `"/"`; or without quotes, add, sub, mul or div.
        zero_division: The last calculation divided by zero.
        overflow: The last result did not fit.
    """

    hold: Setting[Switch] = False
    zero_division: Output[bool] = False
    overflow: Output[bool] = False
    result: float = 0
    decided_by = (When(en=False),)

    def rest(self) -> float:
        self.zero_division = self.overflow = False
        if not self.hold:
            self.result = self.whole(0)
        return self.result

    def settle(self, exact: Any, low: int, high: int, undefined: int) -> float:
        """Round and saturate. `exact` is None after a division by zero."""
        self.zero_division = exact is None
        rounded = self.whole(undefined if exact is None else exact)
        self.overflow = not (self.floats or low <= rounded <= high)
        self.result = min(max(rounded, low), high) if self.overflow else rounded
        return self.result


def _apply(sign: str, left: Any, right: Any) -> Any:
    if left is None or right is None or (sign == "/" and right == 0):
        return None
    return _OPERATIONS[sign](left, right)


@block("analog_math")
class AnalogMath(Calculation):
    """Calculates `v1 operator1 v2 operator2 v3 operator3 v4`, and rounds only the result.

    A result past 16 bits is saturated, and a division by zero gives 32767.

    Pins:
        v3: The third operand. Without it, the calculation ends at `v2`.
        v4: The fourth operand.
        operator1, operator2, operator3: `"+"`, `"-"`, `"*"` or `"/"`; or without quotes, add, sub,
            mul or div.
        priority1, priority2, priority3: The order of the operations: one `h`, one `m` and one `l`.
            Without them, multiplying and dividing come first.
    """

    operator1: Setting[Operator] = "+"
    operator2: Setting[Operator] = "+"
    operator3: Setting[Operator] = "+"
    priority1: Setting[Priority | None] = None
    priority2: Setting[Priority | None] = None
    priority3: Setting[Priority | None] = None
    plan: Transient[list[tuple[int, str]]] = []
    """(the position of the left operand among those that remain, the operator)"""

    def link(self, links: Links) -> None:
        if links.is_given("v4") and not links.is_given("v3"):
            raise BadSetting("v4", "there is a v4 but no v3", "add v3")
        count = 1 + links.is_given("v3") + links.is_given("v4")
        signs = (self.operator1, self.operator2, self.operator3)[:count]
        given = [p for p in (self.priority1, self.priority2, self.priority3)[:count] if p]
        if given and len(set(given)) != count:
            fix = "give each operator its own of h, m and l"
            raise BadSetting("priority1", "the priorities don't settle the order", fix)
        ranks = ["hml".index(p) for p in given] or [sign in "+-" for sign in signs]
        remaining = list(range(count))
        for index in sorted(remaining, key=lambda index: ranks[index]):
            self.plan.append((remaining.index(index), signs[index]))
            remaining.remove(index)

    def step(
        self,
        v1: Analog,
        v2: Analog,
        v3: Analog | None = None,
        v4: Analog | None = None,
        en: bool = True,
    ) -> Analog:
        if not en:
            return self.rest()
        operands = [v1, v2, v3, v4]
        for at, sign in self.plan:
            operands[at : at + 2] = [_apply(sign, operands[at], operands[at + 1])]
        return self.settle(operands[0], *WORD, undefined=WORD[1])


@block("long_math", reg="", m="q")
class LongMath(Calculation):
    """One operation on two 32-bit values, rounded.

    A division by zero gives 0, and a result that doesn't fit gives -2,147,483,648. The main output
    is the result; the hardware's digital output is `.q`.

    Pins:
        q: The same as `en`.
    """

    operator: Setting[Operator] = "+"
    q: Output[bool] = False

    def step(self, v1: Analog, v2: Analog, en: bool = True) -> Analog:
        self.q = en
        if not en:
            return self.rest()
        self.settle(_apply(self.operator, v1, v2), *LONG, undefined=0)
        if self.overflow:
            self.result = LONG[0]
        return self.result


@block("math_error", aliases={"block": "fb"})
class MathError(Block):
    """Switches on when an `analog_math`, `long_math` or `arithmetic` block has an error.

    Pins:
        fb: The block to watch. Without it, the output stays off.
        error: The error to detect.
        auto_reset: The output goes off when the error does, without waiting for `r`.
    """

    fb: Setting[Text] = ""
    error: Setting[
        Annotated[
            Literal["zero_division", "overflow", "either"],
            one_of("zero_division", "overflow", "either"),
        ]
    ] = "either"
    auto_reset: Setting[Switch] = False
    on: bool = False
    decided_by = (When(r=True), When(en=False, needs=["r"]))

    def link(self, links: Links) -> None:
        if not self.fb:
            return
        links.point("fb", self.fb)
        if not links.is_point("fb", f"{self.fb}.zero_division"):
            fix = "name an analog_math, long_math or arithmetic block"
            raise BadSetting("fb", f"{self.fb} has no errors to detect", fix)
        for error in ("zero_division", "overflow"):
            if self.error in (error, "either"):
                links.read("fb", f"{self.fb}.{error}", Kind.DIGITAL)

    def step(self, errors: Linked, en: bool = True, r: bool = False) -> bool:
        self.on = not r and ((en and any(errors)) or (self.on and not self.auto_reset))
        return self.on


@block("arithmetic", reg="")
class Arithmetic(Calculation):
    """One operation on two 32-bit values, rounded and saturated, with a status.

    A division by zero gives 0.

    Pins:
        unsigned: The result runs from 0 to 4,294,967,295, and a negative operand counts as the
            unsigned number with the same 32 bits.
        status: 0 for no error, 1 for a division by zero, 2 for an overflow.
    """

    operator: Setting[Operator] = "+"
    unsigned: Setting[Switch] = False
    status: Output[int] = 0

    def step(self, v1: Analog, v2: Analog, en: bool = True) -> Analog:
        if not en:
            self.rest()
        elif self.unsigned and not self.floats:
            v1, v2 = (value % 2**32 if value < 0 else value for value in (v1, v2))
            self.settle(_apply(self.operator, v1, v2), 0, 2**32 - 1, undefined=0)
        else:
            self.settle(_apply(self.operator, v1, v2), *LONG, undefined=0)
        self.status = self.zero_division + 2 * self.overflow
        return self.result
