"""What a running instruction list works on."""

from typing import TYPE_CHECKING, Any

from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.xinje.components import AREAS, VALUE_AREAS, component_at
from relaygate.block_runtime.xinje.specials import CALCULATION_ERROR, SD, SM, Miscalculation

if TYPE_CHECKING:
    from relaygate.block_runtime.points import Image
    from relaygate.block_runtime.xinje.com_ports import ComPort
    from relaygate.block_runtime.xinje.instructions.timers import Timer
    from relaygate.block_runtime.xinje.sequences import Sequence


class Runaway(Exception):
    """The scan cannot be finished."""


class Machine:
    """A cell holds a bool or a signed word. One that is missing has never been anything but 0."""

    tick: Tick

    def __init__(self, image: "Image") -> None:
        self.image = image
        self.cells: dict[int, Any] = {}
        self.changed: set[int] = set()
        self.clock = 0
        """The milliseconds for which the program has run."""
        self.allowance = 0
        """The steps that this scan may still take."""
        self.has_run_a_flow = False
        self.running_timers: dict[int, Timer] = {}
        """By contact: the instruction that drove it last."""
        self.timer_rests: dict[int, int] = {}
        """By contact: the milliseconds that don't make a whole unit yet."""
        self.long_counters: set[int] = set()
        """The contacts of those whose value takes two registers."""
        self.sequences: dict[int, Sequence] = {}
        self.ports: dict[int, ComPort] = {}

    def get(self, address: int) -> int:
        value: int = self.cells.get(address, 0)
        return value

    def put(self, address: int, value: int) -> None:
        if self.cells.get(address, 0) != value:
            self.cells[address] = value
            self.changed.add(address)

    def clear(self, addresses: range) -> None:
        for address in self._in_use(self.cells, addresses):
            self.zero(address)

    def clear_values(self, contacts: range) -> None:
        """If these are timers or counters."""
        area = component_at(contacts.start).area
        if area in VALUE_AREAS:
            shift, is_long = VALUE_AREAS[area].base - area.base, contacts[-1] in self.long_counters
            self.clear(range(contacts.start + shift, contacts.stop + shift + is_long))
            for contact in self._in_use(self.timer_rests, contacts):
                del self.timer_rests[contact]

    def _in_use(self, values: dict[int, Any], addresses: range) -> list[int]:
        """It takes no longer than the values that exist, however wide the range."""
        fewer = addresses if len(addresses) < len(values) else values
        self.spend(len(fewer) // 8)
        return [address for address in fewer if address in addresses and values.get(address)]

    def clear_kind(self, kind: str) -> None:
        area = AREAS[kind]
        self.clear(range(area.base, area.base + area.size))

    def zero(self, address: int) -> None:
        self.put(address, False if self.cells.get(address) is True else 0)

    def spend(self, steps: int) -> None:
        self.allowance -= steps
        if self.allowance < 0:
            raise Runaway("the scan took more steps than 'watchdog' allows")

    def flag(self, number: int, detail: int) -> None:
        self.put(SM + number, True)
        self.put(SD + number, signed(detail, 16))

    def miscalculated(self, code: Miscalculation) -> None:
        self.flag(CALCULATION_ERROR, code.value)


def signed(value: int, bits: int) -> int:
    """The low bits of `value`, as two's complement."""
    half = 1 << (bits - 1)
    return ((value + half) & (2 * half - 1)) - half


def to_bcd(value: int) -> int:
    return int(str(value), 16)
