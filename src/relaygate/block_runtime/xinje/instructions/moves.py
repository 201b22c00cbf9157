"""Comparing, moving and clearing data."""

from dataclasses import replace
from typing import Any

from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import Cells, Ref
from relaygate.block_runtime.xinje.specials import Miscalculation
from relaygate.block_runtime.xinje.table import (
    ALL_WIDTHS,
    UP_TO_32,
    Family,
    Instruction,
    Parameter,
    coil,
    count,
    in_widths,
    one_to_one,
    source,
    target,
)

THREE_RESULTS = coil().times(3)
ANY_COUNT = count(0, 32767)


def move(_: Machine, origin: Ref, destination: Cells) -> None:
    destination.put(origin.get())


def move_block(_: Machine, origin: Cells, destination: Cells, items: Ref) -> None:
    """All is read before any is written, so the two may overlap."""
    destination.put_many(origin.get_many(items.get()))


def show_order(left: Any, right: Any, results: Cells) -> None:
    results.put_many([left > right, left == right, left < right])


def compare(_: Machine, left: Ref, right: Ref, results: Cells) -> None:
    show_order(left.get(), right.get(), results)


def compare_zone(_: Machine, bottom: Ref, top: Ref, tested: Ref, results: Cells) -> None:
    low, value = bottom.get(), tested.get()
    high = max(low, top.get())
    results.put_many([value < low, low <= value <= high, value > high])


def _fill(_: Machine, origin: Ref, destination: Cells, items: Ref) -> None:
    destination.put_many([origin.get()] * min(items.get(), destination.component.area.size))


def _zone(machine: Machine, first: Cells, last: Cells) -> range | None:
    """The positions from one end to the other. It is empty if they are reversed."""
    start, end = first.position(), last.position()
    if start is None or end is None:
        return None
    if start > end:
        machine.miscalculated(Miscalculation.REVERSED_ZONE)
        return range(start, start)
    return range(start, end + last.stride)


def _set_zone(machine: Machine, first: Cells, last: Cells) -> None:
    first.put_many([True] * len(_zone(machine, first, last) or ()))


def _reset_zone(machine: Machine, first: Cells, last: Cells) -> None:
    zone = _zone(machine, first, last)
    if zone is None:
        return
    cells = range(first.base + zone.start, first.base + max(zone.stop, zone.start + first.stride))
    machine.clear(cells)
    if first.component.is_bit:
        machine.clear_values(cells)


def _swap_bytes(_: Machine, word: Cells) -> None:
    value = word.get()
    word.put(value << 8 | value >> 8 & 0xFF)


def _exchange(_: Machine, first: Cells, second: Cells) -> None:
    # Either may be the other's offset.
    one, other = first.shifted(0), second.shifted(0)
    if one and other:
        values = one.get(), other.get()
        one.put(values[1])
        other.put(values[0])


def _block_move(name: str, origin: Parameter, destination: Parameter) -> Instruction:
    parameters = (origin.counted(), destination.counted(), ANY_COUNT)
    return Instruction(name, "Copies n words or bits from S on to D on", parameters, move_block)


def _flash(words: int) -> Parameter:
    return replace(target(words=words), kinds=("FD",))


FAMILY = Family(
    "Moving data",
    [
        *in_widths(
            "CMP",
            ALL_WIDTHS,
            "D is S1 > S2, D+1 is S1 = S2, and D+2 is S1 < S2",
            lambda words: (source("S1", words), source("S2", words), THREE_RESULTS),
            compare,
        ),
        *in_widths(
            "ZCP",
            UP_TO_32,
            "D is S < S1, D+1 is S1 <= S <= S2, and D+2 is S > S2",
            lambda words: (
                source("S1", words),
                source("S2", words),
                source("S", words),
                THREE_RESULTS,
            ),
            compare_zone,
        ),
        *in_widths(
            "MOV",
            ALL_WIDTHS,
            "D = S. Into an FD, only as the condition rises",
            one_to_one,
            move,
            may_write_flash=True,
        ),
        _block_move("BMOV", source().or_bit(), target().or_bit()),
        _block_move("PMOV", source().or_bit(), target().or_bit()),
        *in_widths(
            "FMOV",
            UP_TO_32,
            "Fills n values from D on with S",
            lambda words: (
                source(words=words),
                target(words=words).counted(),
                count(0, 700_000, "n", words),
            ),
            _fill,
        ),
        *in_widths(
            "FWRT",
            ALL_WIDTHS,
            "Writes S to a flash register",
            lambda words: (source(words=words), _flash(words)),
            move,
            may_write_flash=True,
        ),
        *in_widths(
            "FWRT",
            ALL_WIDTHS,
            "Writes n values from S on to flash registers",
            lambda words: (source(words=words).counted(), _flash(words).counted(), ANY_COUNT),
            move_block,
            may_write_flash=True,
        ),
        Instruction(
            "MSET", "Switches D1 to D2 on", (coil("D1"), coil("D2")), _set_zone, is_zone=True
        ),
        Instruction(
            "ZRST",
            "Clears D1 to D2",
            (target("D1").or_bit(), target("D2").or_bit()),
            _reset_zone,
            is_zone=True,
        ),
        Instruction("SWAP", "Exchanges the two bytes of D", (target(),), _swap_bytes),
        *in_widths(
            "XCH",
            UP_TO_32,
            "Exchanges D1 and D2",
            lambda words: (target("D1", words), target("D2", words)),
            _exchange,
        ),
    ],
)
