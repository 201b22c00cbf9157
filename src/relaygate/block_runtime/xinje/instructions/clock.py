"""The site's clock, and times of day in three registers."""

from datetime import datetime
from functools import partial

from relaygate.block_runtime.xinje.instructions.moves import THREE_RESULTS, show_order
from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import Cells, Ref
from relaygate.block_runtime.xinje.specials import (
    BORROW,
    CARRY,
    CLOCK_CELLS,
    CLOCK_ERROR,
    ZERO,
    Miscalculation,
)
from relaygate.block_runtime.xinje.table import Family, Instruction, source, target

DAY_S = 86_400
_ILLEGAL_DATE = 3


def clock_parts(now: datetime) -> list[int]:
    """The week starts with Sunday as 0."""
    weekday = now.isoweekday() % 7
    return [now.year % 100, now.month, now.day, now.hour, now.minute, now.second, weekday]


def _read_clock(machine: Machine, result: Cells) -> None:
    result.put_many(clock_parts(machine.tick.local))


def _write_clock(machine: Machine, origin: Cells) -> None:
    _set_clock(machine, origin.get_exactly(6))


def set_clock_from_specials(machine: Machine) -> None:
    digits = [f"{machine.get(address) & 0xFFFF:x}" for address in reversed(CLOCK_CELLS[:6])]
    _set_clock(machine, [int(part) if part.isdecimal() else -1 for part in digits])


def _set_clock(machine: Machine, parts: list[int]) -> None:
    tick = machine.tick
    year, month, day, hour, minute, second = parts
    year += 2000 if 0 <= year < 100 else 0
    try:
        wanted = datetime(
            year, month, day, hour, minute, second, 0, tick.zone, fold=tick.local.fold
        )
    except ValueError:
        wanted = None
    if wanted is None or not 2000 <= year < 2100:
        machine.flag(CLOCK_ERROR, _ILLEGAL_DATE)
    elif offset := tick.clock_offset:
        # The fraction of the second runs on, so that writing the time that it is changes nothing.
        shift = (int(wanted.timestamp()) - tick.now // 1000) * 1000
        tick.store(offset, machine.image.values[offset.slot] + shift)


def _seconds(time: Cells) -> int:
    hours, minutes, seconds = map(int, time.get_exactly(3))
    return 3600 * hours + 60 * minutes + seconds


def _split(seconds: int) -> list[int]:
    return [seconds // 3600, seconds // 60 % 60, seconds % 60]


def _add_times(sign: int, machine: Machine, left: Cells, right: Cells, result: Cells) -> None:
    days, seconds = divmod(_seconds(left) + sign * _seconds(right), DAY_S)
    result.put_many(_split(seconds))
    machine.put(ZERO, seconds == 0)
    machine.put(CARRY if sign > 0 else BORROW, days != 0)


def _to_seconds(_: Machine, time: Cells, result: Cells) -> None:
    result.put(_seconds(time))


def _from_seconds(machine: Machine, origin: Ref, result: Cells) -> None:
    if 0 <= (seconds := origin.get()) < 32768 * 3600:
        result.put_many(_split(seconds))
    else:
        machine.miscalculated(Miscalculation.COUNT_OUT_OF_RANGE)


def _compare(_: Machine, first: Ref, second: Ref, third: Ref, other: Cells, results: Cells) -> None:
    show_order([first.get(), second.get(), third.get()], other.get_exactly(3), results)


_TWO_TIMES = (source("S1").times(3), source("S2").times(3), target().times(3))
_COMPARED = (source("S1"), source("S2"), source("S3"), source("S4").times(3), THREE_RESULTS)
FAMILY = Family(
    "Clock",
    [
        Instruction(
            "TRD",
            "Reads year, month, day, hour, minute, second and weekday into D on",
            (target().times(7),),
            _read_clock,
        ),
        Instruction(
            "TWR",
            "Sets the site's clock from S on, in the order of `TRD`",
            (source().times(6),),
            _write_clock,
        ),
        Instruction(
            "TADD",
            "Adds two times of hour, minute and second, with the zero and carry flags",
            _TWO_TIMES,
            partial(_add_times, 1),
        ),
        Instruction(
            "TSUB",
            "Subtracts such a time from another, with the zero and borrow flags",
            _TWO_TIMES,
            partial(_add_times, -1),
        ),
        Instruction(
            "HTOS",
            "Converts hour, minute and second to 32-bit seconds",
            (source().times(3), target(words=2)),
            _to_seconds,
        ),
        Instruction(
            "STOH",
            "Converts 32-bit seconds to hour, minute and second",
            (source(words=2), target().times(3)),
            _from_seconds,
        ),
        Instruction(
            "TCMP", "As `CMP`, of the time S1:S2:S3 and that from S4 on", _COMPARED, _compare
        ),
        Instruction(
            "DACMP", "As `CMP`, of the date S1-S2-S3 and that from S4 on", _COMPARED, _compare
        ),
    ],
)
