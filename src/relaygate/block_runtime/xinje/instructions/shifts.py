"""Shifting the bits of a value, and rows of bits or words."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import Cells, Ref
from relaygate.block_runtime.xinje.specials import CARRY, Miscalculation
from relaygate.block_runtime.xinje.table import (
    UP_TO_32,
    Family,
    Instruction,
    Parameter,
    coil,
    contact,
    count,
    in_widths,
    source,
    target,
)

Shift = Callable[[int, int, int], tuple[int, int]]
"""(a signed value, places, its bits) -> (the result, the last bit that left it)"""


def _left(value: int, places: int, bits: int) -> tuple[int, int]:
    moved = value << min(places, bits + 1)
    return moved, moved >> bits & 1


def _right(value: int, places: int, _: int) -> tuple[int, int]:
    return value >> places, value >> (places - 1) & 1


def _right_unsigned(value: int, places: int, bits: int) -> tuple[int, int]:
    return _right(value % (1 << bits), places, bits)


def _rotate_left(value: int, places: int, bits: int) -> tuple[int, int]:
    moved = value % (1 << bits) << places % bits
    moved |= moved >> bits
    return moved, moved & 1


def _rotate_right(value: int, places: int, bits: int) -> tuple[int, int]:
    moved, _ = _rotate_left(value, -places, bits)
    return moved, moved >> (bits - 1) & 1


def _shift(shift: Shift, machine: Machine, value: Cells, places: Ref) -> None:
    if places.get() > 0:
        result, last_out = shift(value.get(), places.get(), value.bits)
        value.put(result)
        machine.put(CARRY, bool(last_out))


def _shift_row(
    is_left: bool, limit: int, machine: Machine, origin: Cells, row: Cells, length: Ref, by: Ref
) -> None:
    size, places = length.get(), by.get()
    if not 0 < places <= size <= limit:
        machine.miscalculated(Miscalculation.COUNT_OUT_OF_RANGE)
        return
    new, old = origin.get_exactly(places), row.get_exactly(size)
    row.put_many(new + old[:-places] if is_left else old[places:] + new)


def _of_value(name: str, summary: str, shift: Shift) -> list[Instruction]:
    return in_widths(
        name,
        UP_TO_32,
        f"{summary}. The last bit out is the carry",
        lambda words: (target(words=words), count(0, 32767)),
        partial(_shift, shift),
    )


def _of_row(name: str, origin: Parameter, row: Parameter, limit: int) -> Instruction:
    is_left = name.endswith("L")
    summary = "Moves the n1 {} from D on {} by n2, and fills the gap from S on".format(
        "bits" if origin.takes_bit else "words", "up" if is_left else "down"
    )
    places = replace(count(1, limit, "n2"), is_count=False)
    parameters = (origin.times(1), row.counted(), count(1, limit, "n1"), places)
    return Instruction(name, summary, parameters, partial(_shift_row, is_left, limit))


FAMILY = Family(
    "Shifts",
    [
        *_of_value("SHL", "Shifts D left by n", _left),
        *_of_value("LSL", "Shifts D left by n", _left),
        *_of_value("SHR", "Shifts D right by n, and keeps its sign", _right),
        *_of_value("LSR", "Shifts D right by n, and fills with 0", _right_unsigned),
        *_of_value("ROL", "Rotates D left by n", _rotate_left),
        *_of_value("ROR", "Rotates D right by n", _rotate_right),
        _of_row("SFTL", contact(), coil(), 1024),
        _of_row("SFTR", contact(), coil(), 1024),
        _of_row("WSFL", source(), target(), 512),
        _of_row("WSFR", source(), target(), 512),
    ],
)
