"""The special relays and registers that mean something without the hardware."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

from relaygate.block_runtime.xinje.components import AREAS, Component
from relaygate.config.problems import Invalid

SM, SD = AREAS["SM"].base, AREAS["SD"].base

ALWAYS_ON, FIRST_SCAN, LATER_SCANS, STOPPED_BY_FAULT = SM, SM + 2, SM + 3, SM + 4
PULSES = ((SM + 11, 10), (SM + 12, 100), (SM + 13, 1000), (SM + 14, 60_000))
"""Each with its period in ms."""
ZERO, BORROW, CARRY = SM + 20, SM + 21, SM + 22
CLEAR_RETENTIVE, OUTPUTS_OFF = SM + 32, SM + 34
CLEARED_KINDS = ("HM", "HS", "HT", "HTD", "HC", "HCD", "HD")
FLOW_RUNS, LAST_FLOW = SM + 40, SD + 40
SCAN_TIME, SHORTEST_SCAN, LONGEST_SCAN, CLOCK = SD + 10, SD + 11, SD + 12, SD + 13
CLOCK_CELLS = range(CLOCK, CLOCK + 7)
OFFSET_FILL = SD + 412
CALCULATION_ERROR, OFFSET_ERROR, CLOCK_ERROR = 409, 410, 415
"""Each is the number of a relay, and of the register that says more."""
FIRST_SEQUENCE, MAX_SEQUENCES = 300, 100
PORT_NUMBERS = range(6)


def port_specials(port: int) -> int:
    """The number of a COM port's first relay and first register."""
    return 140 + 10 * port


class Miscalculation(IntEnum):
    """The codes in SD409. The last is not the XG's."""

    DIVISION_BY_ZERO = 1
    REVERSED_ZONE = 2
    COUNT_OUT_OF_RANGE = 3
    NOT_A_DIGIT = 4
    NEGATIVE_ROOT = 7
    NOT_FINITE = 8


class Special(NamedTuple):
    kind: str
    numbers: range
    meaning: str
    may_be_written: bool = False


def _one(kind: str, number: int, meaning: str, may_be_written: bool = False) -> Special:
    return Special(kind, range(number, number + 1), meaning, may_be_written)


def _of_ports(kind: str, step: int, meaning: str, may_be_written: bool = True) -> Special:
    numbers = range(port_specials(0) + step, port_specials(len(PORT_NUMBERS)), 10)
    return Special(kind, numbers, f"COM0 to COM5: {meaning}", may_be_written)


_SEQUENCES = range(FIRST_SEQUENCE, FIRST_SEQUENCE + MAX_SEQUENCES)
SPECIALS = (
    _one("SM", 0, "On while the program runs"),
    _one("SM", 1, "Always off"),
    _one("SM", 2, "On in the first scan"),
    _one("SM", 3, "Off in the first scan"),
    _one("SM", 4, "The watchdog has stopped the program"),
    Special("SM", range(11, 15), "Pulses of 10 ms, 100 ms, 1 s and 1 min, off for the first half"),
    _one("SM", 20, "Zero", True),
    _one("SM", 21, "Borrow", True),
    _one("SM", 22, "Carry", True),
    _one("SM", 32, "Clears HM, HS, HT, HC and HD at the end of each scan in which it is on", True),
    _one("SM", 34, "The site sees every Y as off", True),
    _one("SM", 40, "A flow ran in the last scan"),
    _of_ports("SM", 0, "a Modbus request is waiting or under way", False),
    _of_ports("SM", 2, "a `SEND` is waiting or under way", False),
    _of_ports("SM", 3, "an `RCV` has ended. The program resets it"),
    Special("SM", _SEQUENCES, "Sequence block 1 to 100 is running or paused"),
    _one("SM", 409, "A calculation failed. The program resets it", True),
    _one("SM", 410, "An offset led out of its kind's range. The program resets it", True),
    _one("SM", 415, "The clock was given no valid date. The program resets it", True),
    Special("SD", range(10, 13), "The last, shortest and longest time between scans, in 0.1 ms"),
    Special(
        "SD",
        range(13, 20),
        "Second, minute, hour, day, month, year and weekday, in BCD. Writing sets the clock",
        True,
    ),
    _one("SD", 40, "The number of the last flow that ran"),
    _of_ports("SD", 0, "the result of the last Modbus request"),
    _of_ports("SD", 2, "the result of the last `SEND`"),
    _of_ports("SD", 3, "the result of the last `RCV`"),
    _of_ports("SD", 4, "the number of bytes that it took"),
    Special("SD", _SEQUENCES, "The item that sequence block 1 to 100 is at, from 1"),
    _one(
        "SD",
        409,
        "Why the calculation failed: 1 division by zero, 2 a zone's ends are reversed, 3 a count"
        " or a port's parameter is out of range, 4 not a digit, 7 a negative root,"
        " 8 a float is not finite",
        True,
    ),
    _one("SD", 410, "The number of the register that held the offset", True),
    Special("SD", range(412, 414), "What is read where an offset leads out of range", True),
    _one("SD", 415, "3 after an invalid date", True),
)
_BY_ADDRESS = {AREAS[s.kind].base + number: s for s in SPECIALS for number in s.numbers}


def check_specials(component: Component, cells: Iterable[int], writes: bool) -> None:
    area = component.area
    for address in cells if area.base in (SM, SD) else ():
        name = area.spell(address - area.base)
        if address not in _BY_ADDRESS:
            fix = "docs/instruction-set.md lists the special relays and registers that exist"
            raise Invalid(f"{name} has no meaning without the XG's hardware", fix)
        if writes and not _BY_ADDRESS[address].may_be_written:
            raise Invalid(f"{name} is read-only", "write to an M or a D instead")
