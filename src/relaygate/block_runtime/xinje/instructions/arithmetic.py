"""Calculating with integers. A result that does not fit wraps round."""

import operator
from collections.abc import Callable
from functools import partial

from relaygate.block_runtime.xinje.machine import Machine, signed
from relaygate.block_runtime.xinje.references import Cells, Ref
from relaygate.block_runtime.xinje.specials import BORROW, CARRY, ZERO, Miscalculation
from relaygate.block_runtime.xinje.table import (
    ALL_WIDTHS,
    UP_TO_32,
    Family,
    Parameter,
    count,
    in_widths,
    one_to_one,
    source,
    target,
)

_FLAGS = ", with the zero, borrow and carry flags"


def _put_with_flags(machine: Machine, exact: int, result: Cells) -> None:
    value = signed(exact, result.bits)
    result.put(value)
    machine.put(ZERO, value == 0)
    machine.put(BORROW, exact < value)
    machine.put(CARRY, exact > value)


def _add(sign: int, machine: Machine, left: Ref, right: Ref, result: Cells) -> None:
    _put_with_flags(machine, left.get() + sign * right.get(), result)


def _add_to(sign: int, machine: Machine, result: Cells, right: Ref) -> None:
    _add(sign, machine, result, right, result)


def _count(step: int, machine: Machine, result: Cells) -> None:
    _put_with_flags(machine, result.get() + step, result)


def _combine(
    function: Callable[[int, int], int], _: Machine, left: Ref, right: Ref, result: Cells
) -> None:
    result.put(function(left.get(), right.get()))


def _quotient(dividend: int, divisor: int) -> int:
    """Towards zero, where Python's goes down."""
    return abs(dividend) // abs(divisor) * (1 if (dividend < 0) == (divisor < 0) else -1)


def _divide(machine: Machine, left: Ref, right: Ref, results: Cells) -> None:
    dividend, divisor = left.get(), right.get()
    if divisor:
        quotient = _quotient(dividend, divisor)
        results.put_many([quotient, dividend - quotient * divisor])
    else:
        machine.miscalculated(Miscalculation.DIVISION_BY_ZERO)


def _mean(machine: Machine, first: Cells, result: Cells, items: Ref) -> None:
    wanted = items.get()
    values = first.get_many(wanted)
    if values and len(values) == wanted:
        result.put(_quotient(sum(values), wanted))
    else:
        machine.miscalculated(Miscalculation.COUNT_OUT_OF_RANGE)


def _invert(_: Machine, origin: Ref, result: Cells) -> None:
    result.put(~origin.get())


def _negate(_: Machine, result: Cells) -> None:
    result.put(-result.get())


def _two(words: int) -> tuple[Parameter, ...]:
    return source("S1", words), source("S2", words)


def _three(words: int) -> tuple[Parameter, ...]:
    return (*_two(words), target(words=words))


def _onto(words: int) -> tuple[Parameter, ...]:
    return target(words=words), source(words=words)


def _alone(words: int) -> tuple[Parameter, ...]:
    return (target(words=words),)


FAMILY = Family(
    "Integer arithmetic",
    [
        *in_widths("ADD", ALL_WIDTHS, f"D = S1 + S2{_FLAGS}", _three, partial(_add, 1)),
        *in_widths("ADD", ALL_WIDTHS, f"D = D + S{_FLAGS}", _onto, partial(_add_to, 1)),
        *in_widths("SUB", ALL_WIDTHS, f"D = S1 - S2{_FLAGS}", _three, partial(_add, -1)),
        *in_widths("SUB", ALL_WIDTHS, f"D = D - S{_FLAGS}", _onto, partial(_add_to, -1)),
        *in_widths(
            "MUL",
            ALL_WIDTHS,
            "D = S1 * S2. D is twice as wide, up to 64 bits",
            lambda words: (*_two(words), target(words=min(2 * words, 4))),
            partial(_combine, operator.mul),
        ),
        *in_widths(
            "DIV",
            ALL_WIDTHS,
            "D = S1 / S2, towards zero. The remainder follows D",
            lambda words: (*_two(words), target(words=words).times(2)),
            _divide,
        ),
        *in_widths("INC", ALL_WIDTHS, f"D = D + 1{_FLAGS}", _alone, partial(_count, 1)),
        *in_widths("DEC", ALL_WIDTHS, f"D = D - 1{_FLAGS}", _alone, partial(_count, -1)),
        *in_widths(
            "MEAN",
            UP_TO_32,
            "D is the mean of n values from S on, towards zero",
            lambda words: (source(words=words).counted(), target(words=words), count(1, 32767)),
            _mean,
        ),
        *in_widths("WAND", UP_TO_32, "D = S1 and S2", _three, partial(_combine, operator.and_)),
        *in_widths("WOR", UP_TO_32, "D = S1 or S2", _three, partial(_combine, operator.or_)),
        *in_widths("WXOR", UP_TO_32, "D = S1 xor S2", _three, partial(_combine, operator.xor)),
        *in_widths("CML", UP_TO_32, "D is S with each bit inverted", one_to_one, _invert),
        *in_widths("NEG", UP_TO_32, "D = -D", _alone, _negate),
    ],
)
