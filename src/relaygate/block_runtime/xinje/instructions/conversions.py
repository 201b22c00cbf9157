"""From one form of a number to another."""

import math
from collections.abc import Callable
from functools import partial
from string import hexdigits

from relaygate.block_runtime.xinje.instructions.moves import ANY_COUNT, move, move_block
from relaygate.block_runtime.xinje.machine import Machine, to_bcd
from relaygate.block_runtime.xinje.references import (
    Cells,
    Ref,
    read_bytes,
    words_for_bytes,
    write_bytes,
)
from relaygate.block_runtime.xinje.specials import CARRY, ZERO, Miscalculation
from relaygate.block_runtime.xinje.table import (
    UP_TO_32,
    Family,
    Instruction,
    count,
    in_widths,
    one_to_one,
    source,
    target,
)

MAX_CHARACTERS = 256
_INTEGER, _FLOAT = False, True


def _truncate(machine: Machine, origin: Ref, result: Cells) -> None:
    value = origin.get()
    if not math.isfinite(value):
        machine.miscalculated(Miscalculation.NOT_FINITE)
        return
    half = 1 << (result.bits - 1)
    whole = max(-half, min(int(value), half - 1))
    result.put(whole)
    machine.put(ZERO, whole == 0)
    machine.put(CARRY, whole != int(value))


def _from_bcd(machine: Machine, origin: Ref, result: Cells) -> None:
    digits = f"{origin.get() & 0xFFFF:x}"
    if digits.isdecimal():
        result.put(int(digits))
    else:
        machine.miscalculated(Miscalculation.NOT_A_DIGIT)


def _to_bcd(machine: Machine, origin: Ref, result: Cells) -> None:
    if 0 <= (value := origin.get()) <= 9999:
        result.put(to_bcd(value))
    else:
        machine.miscalculated(Miscalculation.NOT_A_DIGIT)


def _count_within(machine: Machine, operand: Ref, highest: int) -> int:
    """0 if there is nothing to do."""
    value: int = operand.get()
    if 0 <= value <= highest:
        return value
    machine.miscalculated(Miscalculation.COUNT_OUT_OF_RANGE)
    return 0


def _words_for_digits(digits: int) -> int:
    return (digits + 3) // 4


def _to_ascii(machine: Machine, origin: Ref, result: Cells, length: Ref) -> None:
    if size := _count_within(machine, length, MAX_CHARACTERS):
        value = origin.get() & 0xFFFF
        if isinstance(origin, Cells):
            value = int.from_bytes(read_bytes(origin, words_for_bytes(size)), "little")
        write_bytes(result, f"{value:0{size}X}"[-size:].encode())


def _from_ascii(machine: Machine, origin: Cells, result: Cells, length: Ref) -> None:
    if size := _count_within(machine, length, MAX_CHARACTERS):
        text = read_bytes(origin, size).decode("latin-1")
        if set(text) <= set(hexdigits):
            write_bytes(result, int(text, 16).to_bytes(2 * _words_for_digits(size), "little"))
        else:
            machine.miscalculated(Miscalculation.NOT_A_DIGIT)


def _decode(machine: Machine, origin: Ref, result: Cells, width: Ref) -> None:
    is_bits = result.component.is_bit
    if bits := _count_within(machine, width, 16 if is_bits else 4):
        chosen = origin.get() % (1 << bits)
        if not is_bits:
            result.put(1 << chosen)
        else:
            result.put_many([index == chosen for index in range(1 << bits)])


def _encode(
    pick: Callable[[list[int]], int], machine: Machine, origin: Cells, result: Cells, width: Ref
) -> None:
    is_bits = origin.component.is_bit
    if bits := _count_within(machine, width, 16 if is_bits else 4):
        if is_bits:
            row = origin.get_many(1 << bits)
        else:
            row = [origin.get() >> index & 1 for index in range(1 << bits)]
        if found := [index for index, is_on in enumerate(row) if is_on]:
            result.put(pick(found))


def _to_gray(_: Machine, origin: Ref, result: Cells) -> None:
    value = origin.get() % (1 << origin.bits)
    result.put(value ^ value >> 1)


def _from_gray(_: Machine, origin: Ref, result: Cells) -> None:
    gray, value = origin.get() % (1 << origin.bits), 0
    while gray:
        value ^= gray
        gray >>= 1
    result.put(value)


def _conversion(
    name: str, origin: tuple[int, bool], result: tuple[int, bool], is_batch: bool = False
) -> Instruction:
    """Each side is its number of words, and whether it is a float."""
    sides = [f"{16 * w}-bit {'float' if real else 'integer'}" for w, real in (origin, result)]
    first, second = source("S", *origin), target("D", *result)
    if is_batch:
        summary = "Converts n {}s from S on to {}s".format(*sides)
        return Instruction(
            name, summary, (first.counted(), second.counted(), ANY_COUNT), move_block
        )
    summary = "Converts a {} to a {}".format(*sides)
    if first.is_float and not second.is_float:
        summary += ", towards zero, with the zero and carry flags"
        return Instruction(name, summary, (first, second), _truncate)
    return Instruction(name, summary, (first, second), move)


def _encoder(name: str, end: str, pick: Callable[[list[int]], int]) -> Instruction:
    summary = f"D is the number of the {end} bit that is on, among 2^n from S on"
    parameters = (source().or_bit().times(1), target(), count(0, 16))
    return Instruction(name, summary, parameters, partial(_encode, pick))


FAMILY = Family(
    "Conversions",
    [
        _conversion("WTD", (1, _INTEGER), (2, _INTEGER)),
        _conversion("DWTD", (2, _INTEGER), (4, _INTEGER)),
        _conversion("BDWTD", (2, _INTEGER), (4, _INTEGER), is_batch=True),
        _conversion("FLT", (1, _INTEGER), (2, _FLOAT)),
        _conversion("DFLT", (2, _INTEGER), (2, _FLOAT)),
        _conversion("FLTD", (4, _INTEGER), (2, _FLOAT)),
        _conversion("DFLTD", (2, _INTEGER), (4, _FLOAT)),
        _conversion("QFLTD", (4, _INTEGER), (4, _FLOAT)),
        _conversion("INT", (2, _FLOAT), (1, _INTEGER)),
        _conversion("DINT", (2, _FLOAT), (2, _INTEGER)),
        _conversion("DINTD", (4, _FLOAT), (2, _INTEGER)),
        _conversion("QINTD", (4, _FLOAT), (4, _INTEGER)),
        _conversion("ECON", (2, _FLOAT), (4, _FLOAT)),
        _conversion("BECON", (2, _FLOAT), (4, _FLOAT), is_batch=True),
        Instruction("BIN", "Converts four BCD digits to an integer", one_to_one(1), _from_bcd),
        Instruction("BCD", "Converts 0 to 9999 to BCD", one_to_one(1), _to_bcd),
        Instruction(
            "ASCI",
            "Writes the lowest n hexadecimal digits from S on as characters, two to a word",
            (source(), target().counted(words_for_bytes), count(0, MAX_CHARACTERS)),
            _to_ascii,
        ),
        Instruction(
            "HEX",
            "Reads n characters from S on as a hexadecimal number",
            (
                source().counted(words_for_bytes),
                target().counted(_words_for_digits),
                count(0, MAX_CHARACTERS),
            ),
            _from_ascii,
        ),
        Instruction(
            "DECO",
            "Of 2^n bits from D on, switches on the one that the low n bits of S number",
            (source(), target().or_bit().counted(lambda bits: 1 << bits), count(0, 16)),
            _decode,
        ),
        _encoder("ENCO", "highest", max),
        _encoder("ENCOL", "lowest", min),
        *in_widths("GRY", UP_TO_32, "Converts to Gray code", one_to_one, _to_gray),
        *in_widths("GBIN", UP_TO_32, "Converts from Gray code", one_to_one, _from_gray),
    ],
)
