"""ALP's operators. Its integers are unsigned and 32 bits wide; with a float input they are REAL."""

import math

from relaygate.block_runtime.block import Analog, Block, Fault, Output, When, Whole
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.numbers import finite, nearest

FAMILY = "ALP"

ALL_BITS = 0xFFFF_FFFF
_X_AND_N = {"i1": "x", "i2": "n"}


class Binary(Block):
    """The base of operators with two inputs.

    Pins:
        i1: The first operand.
        i2: The second operand.
    """


class Wrapping(Binary):
    """The base of operators whose integer result can be out of range.

    Pins:
        overflow: The integer result was outside 0 to 4,294,967,295, and has wrapped round.
    """

    overflow: Output[bool] = False

    def wrapped(self, value: float) -> float:
        if self.floats:
            return finite(value)
        self.overflow = not 0 <= value <= ALL_BITS
        return int(value) & ALL_BITS


@block("add")
class Add(Wrapping):
    """`i1 + i2`. Integers wrap round at 32 bits."""

    def step(self, i1: Analog, i2: Analog) -> Analog:
        return self.wrapped(i1 + i2)


@block("sub")
class Sub(Wrapping):
    """`i1 - i2`. Integers have no sign, so 2 - 3 is 4,294,967,295."""

    def step(self, i1: Analog, i2: Analog) -> Analog:
        return self.wrapped(i1 - i2)


@block("mul")
class Mul(Wrapping):
    """`i1 * i2`. Integers wrap round at 32 bits."""

    def step(self, i1: Analog, i2: Analog) -> Analog:
        return self.wrapped(i1 * i2)


@block("div")
class Div(Wrapping):
    """`i1 / i2`. Integers are rounded down, and give 4,294,967,295 for a divisor of 0.

    With floats, a divisor of 0 makes the block fail.
    """

    def step(self, i1: Analog, i2: Analog) -> Analog:
        if self.floats:
            if i2 == 0:
                raise Fault("division by zero")
            return self.wrapped(i1 / i2)
        return self.wrapped(i1 // i2 if i2 else ALL_BITS)


@block("mod")
class Mod(Binary):
    """The remainder of `i1 / i2`. A divisor of 0 makes the block fail."""

    def step(self, i1: Analog, i2: Analog) -> Analog:
        if i2 == 0:
            raise Fault("division by zero")
        return self.whole(i1 % i2)


@block("pow")
class Pow(Binary):
    """`i1` to the power of `i2`, as a float. The block fails if there is no such number."""

    def step(self, i1: Analog, i2: Analog) -> float:
        try:
            return math.pow(i1, i2)
        except (ValueError, OverflowError):
            raise Fault(f"there is no float for {i1} to the power of {i2}") from None


class Unary(Block):
    """The base of operators with one input.

    Pins:
        i: The value.
    """


@block("abs", aliases={"i1": "i"})
class Abs(Unary):
    """The value without its sign."""

    def step(self, i: Analog) -> Analog:
        return abs(i)


@block("eq")
class Eq(Binary):
    """On while `i1` equals `i2`."""

    def step(self, i1: Analog, i2: Analog) -> bool:
        return i1 == i2


@block("gt")
class Gt(Binary):
    """On while `i1` is greater than `i2`."""

    def step(self, i1: Analog, i2: Analog) -> bool:
        return i1 > i2


@block("sel")
class Sel(Block):
    """Gives one of two values.

    Pins:
        i1: Selects.
        i2: The output while `i1` is off.
        i3: The output while `i1` is on.
    """

    decided_by = (When(i1=False, needs=["i2"]), When(i1=True, needs=["i3"]))

    def step(self, i1: bool, i2: Analog, i3: Analog) -> Analog:
        return self.whole(i3 if i1 else i2)


class Bits(Block):
    """The base of operators on the 32 bits of an integer.

    Pins:
        x: The integer.
        n: The number of the bit, from 0, or of places to shift.
    """


def _bit(n: int) -> int:
    return 1 << n if 0 <= n < 32 else 0


@block("shl", aliases=_X_AND_N)
class Shl(Bits):
    """Shifts `x` left by `n` places, within 32 bits."""

    def step(self, x: Whole, n: Whole) -> int:
        return x * _bit(n) & ALL_BITS


@block("shr", aliases=_X_AND_N)
class Shr(Bits):
    """Shifts `x` right by `n` places, filling with zeros."""

    def step(self, x: Whole, n: Whole) -> int:
        return (x & ALL_BITS) >> n if _bit(n) else 0


@block("extract", aliases=_X_AND_N)
class Extract(Bits):
    """Bit `n` of `x`."""

    def step(self, x: Whole, n: Whole) -> bool:
        return bool(x & _bit(n))


@block("putbit", aliases=_X_AND_N)
class PutBit(Bits):
    """`x` with bit `n` set to `b`.

    Pins:
        b: The new bit.
    """

    def step(self, x: Whole, n: Whole, b: bool) -> int:
        return (x | _bit(n) if b else x & ~_bit(n)) & ALL_BITS


@block("dc32")
class Dc32(Unary):
    """The integer in which only the bit that the low five bits of `i` name is set."""

    def step(self, i: Whole) -> int:
        return 1 << (i & 31)


@block("cd32")
class Cd32(Unary):
    """The number of the highest bit that is set in `i`, or 0 if none is."""

    def step(self, i: Whole) -> int:
        return max((i & ALL_BITS).bit_length() - 1, 0)


@block("to_bool")
class ToBool(Unary):
    """On while the value is not 0."""

    def step(self, i: Analog) -> bool:
        return i != 0


@block("to_int")
class ToInt(Unary):
    """The nearest integer, with its sign. The block fails past 64 bits."""

    def step(self, i: Analog) -> int:
        if not -(2**63) <= i < 2**64:
            raise Fault(f"{i} does not fit 64 bits")
        return nearest(i)


@block("to_real")
class ToReal(Unary):
    """The value as a float, so that the blocks after it compute in floats.

    ALP's REAL has 32 bits: about 7 digits, up to 3.4e38. A float here has 64 bits: about 15 digits.
    So the last digits of a result can differ from ALP's, `eq` can tell apart two values that are
    equal there, and a sum goes on growing past 16,777,216, where adding 1 changes no REAL.
    """

    def step(self, i: Analog) -> float:
        return float(i)
