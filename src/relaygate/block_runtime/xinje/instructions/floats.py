"""Calculating with floats. A calculation without a finite result leaves its target alone."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from relaygate.block_runtime.xinje.instructions.moves import (
    THREE_RESULTS,
    compare,
    compare_zone,
    move,
)
from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import Cells, Ref
from relaygate.block_runtime.xinje.specials import ZERO, Miscalculation
from relaygate.block_runtime.xinje.table import Family, Instruction, Parameter, source, target

_PREFIXES = {2: "E", 4: "ED"}


def _calculate(function: Callable[..., float], machine: Machine, *operands: Any) -> None:
    *sources, result = operands
    try:
        value = function(*[operand.get() for operand in sources])
        if math.isfinite(value):
            result.put(value)
            return
    except ZeroDivisionError:
        machine.miscalculated(Miscalculation.DIVISION_BY_ZERO)
        return
    except (ValueError, OverflowError):
        pass
    machine.miscalculated(Miscalculation.NOT_FINITE)


def _square_root(machine: Machine, origin: Ref, result: Cells) -> None:
    if (value := origin.get()) < 0:
        machine.miscalculated(Miscalculation.NEGATIVE_ROOT)
    else:
        _calculate(math.sqrt, machine, origin, result)
        machine.put(ZERO, value == 0)


def _reals(words: int, *names: str) -> tuple[Parameter, ...]:
    return tuple((target if name == "D" else source)(name, words, True) for name in names)


def _operation(name: str, sign: str, function: Callable[..., float]) -> list[Instruction]:
    run = partial(_calculate, function)
    return [
        Instruction(prefix + name, f"D = S1 {sign} S2", _reals(words, "S1", "S2", "D"), run)
        for words, prefix in _PREFIXES.items()
    ]


def _of_angles(function: Callable[[float], float]) -> Instruction:
    name = function.__name__
    summary = f"D = {name}(S), with angles in radians"
    return Instruction(name.upper(), summary, _reals(2, "S", "D"), partial(_calculate, function))


FAMILY = Family(
    "Floats",
    [
        *(
            Instruction(f"{prefix}MOV", "D = S", _reals(words, "S", "D"), move)
            for words, prefix in _PREFIXES.items()
        ),
        *(
            Instruction(
                f"{prefix}CMP", "As `CMP`", (*_reals(words, "S1", "S2"), THREE_RESULTS), compare
            )
            for words, prefix in _PREFIXES.items()
        ),
        Instruction("EZCP", "As `ZCP`", (*_reals(2, "S1", "S2", "S"), THREE_RESULTS), compare_zone),
        *_operation("ADD", "+", operator.add),
        *_operation("SUB", "-", operator.sub),
        *_operation("MUL", "*", operator.mul),
        *_operation("DIV", "/", operator.truediv),
        Instruction(
            "ESQR", "D is the root of S, with the zero flag", _reals(2, "S", "D"), _square_root
        ),
        *map(_of_angles, (math.sin, math.cos, math.tan, math.asin, math.acos, math.atan)),
    ],
)
