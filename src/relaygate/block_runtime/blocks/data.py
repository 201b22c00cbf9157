"""Comparing, converting and routing values."""

import operator
from collections.abc import Callable, Sequence
from typing import Annotated, Literal

from relaygate.block_runtime.block import (
    Analog,
    Block,
    Edge,
    Fault,
    Output,
    Running,
    Setting,
    Transient,
    When,
    Whole,
)
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.numbers import nearest
from relaygate.block_runtime.points import UNREAD, Point
from relaygate.block_runtime.registers import V_BYTES
from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.writes import convert
from relaygate.config.fields import Between, Integer, Switch, Text, spelled
from relaygate.config.problems import Invalid

FAMILY = "Data"

_COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    name: getattr(operator, name) for name in ("gt", "ge", "eq", "ne", "le", "lt")
}
_SIGNS = {
    ">": "gt",
    ">=": "ge",
    "=": "eq",
    "==": "eq",
    "!=": "ne",
    "<>": "ne",
    "<=": "le",
    "<": "lt",
}
Comparison = Annotated[Literal["gt", "ge", "eq", "ne", "le", "lt"], spelled(_SIGNS)]
_VALUE = {"value": "ax", "validation": "en"}


@block("compare", aliases={"value1": "v1", "value2": "v2"})
class Compare(Block):
    """Compares two values.

    Pins:
        v1: The value on the left.
        v2: The value on the right.
        operator: gt, ge, eq, ne, le or lt; or in quotes, `">"`, `">="`, `"="`, `"!="`, `"<="` or
            `"<"`.
        en: While it is off, the output holds.
    """

    operator: Setting[Comparison]
    on: bool = False
    decided_by = (When(en=False),)

    def step(self, v1: Analog = 0, v2: Analog = 0, en: bool = True) -> bool:
        if en:
            self.on = _COMPARISONS[self.operator](v1, v2)
        return self.on


@block("multi_compare", aliases=_VALUE)
class MultiCompare(Block):
    """Switches on the one of eight outputs that a value selects. The main output is on with any.

    Pins:
        ax: The value.
        n: The value that selects `out1`. `n + 7` selects `out8`.
        en: While it is off, the outputs hold.
        out: On while the value is theirs.
    """

    out: Output[tuple[bool, ...]] = (False,) * 8
    decided_by = (When(en=False),)

    def step(self, ax: Analog, n: Whole = 0, en: bool = True) -> bool:
        if en:
            self.out = tuple(ax == n + index for index in range(8))
        return any(self.out)


@block("compare_zone", aliases=_VALUE)
class CompareZone(Block):
    """Tells whether a value is between two limits, both included.

    Pins:
        ax: The value.
        min: The lower limit. If it is above `max`, no value is in the zone.
        max: The upper limit.
        en: While it is off, the output holds.
        in_zone: The output inside the zone. Outside, it is the opposite.
    """

    in_zone: Setting[Switch] = True
    on: bool = False
    decided_by = (When(en=False),)

    def step(self, ax: Analog, min: Analog, max: Analog, en: bool = True) -> bool:
        if en:
            self.on = (min <= ax <= max) == self.in_zone
        return self.on


@block("word_to_bits", aliases=_VALUE)
class WordToBits(Block):
    """Splits a value into its low 16 bits. The main output is on while it does so.

    Pins:
        ax: The value. A negative one counts in two's complement.
        en: While it is off, the bits hold.
        r: Holds all outputs off.
        bit: The bits, from the least significant.
    """

    bit: Output[tuple[bool, ...]] = (False,) * 16
    decided_by = (When(r=True), When(en=False, needs=["r"]))

    def step(self, ax: Whole, en: bool = True, r: bool = False) -> bool:
        if en or r:
            self.bit = tuple(not r and bool(ax >> n & 1) for n in range(16))
        return en and not r


@block("bits_to_word")
class BitsToWord(Block):
    """Joins up to 16 bits to a signed word, as an AF register holds it.

    Pins:
        in: The bits, from the least significant. The 16th makes the word negative.
        en: While it is off, the output holds.
    """

    value: int = 0
    decided_by = (When(r=True), When(en=False, needs=["r"]))

    def step(
        self, in_: Annotated[tuple[bool, ...], Between(1, 16)], en: bool = True, r: bool = False
    ) -> int:
        if en or r:
            unsigned = 0 if r else sum(bit << n for n, bit in enumerate(in_))
            self.value = unsigned - 2 * (unsigned & 0x8000)
        return self.value


@block("select", aliases={"selection": "sel"})
class Select(Block):
    """Gives one of two values. The manual calls it Multiplexing.

    Pins:
        a: The output while `sel` is off.
        b: The output while `sel` is on.
        sel: Selects.
    """

    decided_by = (When(sel=False, needs=["a"]), When(sel=True, needs=["b"]))

    def step(self, a: Analog = 0, b: Analog = 0, sel: bool = False) -> Analog:
        return self.whole(b if sel else a)


@block("multiplexer", aliases={"validation": "en"})
class Multiplexer(Block):
    """At an edge, copies the input that an address selects to the output.

    Pins:
        en: Copies, if the address is one of this block's.
        address: Selects the input.
        in: Up to four values.
        base: The address of the first input.
    """

    value: float = 0

    def addressed_input(self, values: Sequence[float], qualities: Sequence[int]) -> range:
        inputs = range(1, len(values) - 2)  # After `en`, and before `address` and `base`.
        if UNREAD in qualities[-2:]:
            return inputs
        index = nearest(values[-2]) - nearest(values[-1])
        return inputs[index : index + 1] if index >= 0 else range(0)

    decided_by = (When(needs=["en", "address", "base"], find_needs=addressed_input),)

    def step(
        self,
        en: Edge,
        in_: Annotated[tuple[Analog, ...], Between(1, 4)],
        address: Whole = 0,
        base: Whole = 0,
    ) -> Analog:
        if en and 0 <= (index := address - base) < 4:
            self.value = self.whole(in_[index] if index < len(in_) else 0)
        return self.value


@block("demultiplexer", aliases=_VALUE)
class Demultiplexer(Block):
    """At an edge, copies a value to the output that an address selects. The main output is `out1`.

    Pins:
        en: Copies, if the address is one of this block's.
        ax: The value.
        address: Selects the output.
        base: The address of `out1`.
        out: Each keeps the last value that was copied to it.
    """

    out: Output[tuple[Analog, ...]] = (0,) * 4

    def step(self, en: Edge, ax: Analog = 0, address: Whole = 0, base: Whole = 0) -> Analog:
        if en:
            outputs = enumerate(self.out, start=base)
            self.out = tuple(self.whole(ax) if at == address else kept for at, kept in outputs)
        return self.out[0]


def as_stored(point: Point, value: float) -> float:
    """A register takes a number as signed or as unsigned, whichever gives the same bits."""
    if point.register and point.type == "int":
        low, high = point.register.limits
        count = high - low + 1
        if -count // 2 <= value < count:
            return (value - low) % count + low
    return value


@block("data_initialize")
class DataInitialize(Block):
    """At an edge, stores one value in a run of registers. The main output is on for that scan.

    Pins:
        trg: Stores the value. Other blocks see it in the next scan.
        start: The first register, such as `AF1` or `VB10`. Words in V memory don't overlap.
        count: The number of registers.
        value: Signed or unsigned: 65535 in an AF is -1. The block fails if it fits neither way.
    """

    start: Setting[Text]
    count: Setting[Annotated[Integer, Between(1, V_BYTES)]] = 1
    targets: Transient[list[Point]] = []
    problem: Running[str] = ""

    def link(self, links: Links) -> None:
        run = links.run("start", self.start, self.count)
        self.targets = [links.target("start", point) for point in run]
        if isinstance(value := links.constant("value"), int | float):
            try:
                convert(run[0], as_stored(run[0], value))
            except Invalid as error:
                raise BadSetting("value", error.message, error.fix) from None

    def step(self, tick: Tick, trg: Edge, value: Analog = 0) -> bool:
        if trg:
            try:
                checked = [convert(point, as_stored(point, +value)) for point in self.targets]
            except Invalid as error:
                self.problem = error.message
            else:
                self.problem = ""
                for point, fitted in zip(self.targets, checked, strict=True):
                    tick.store(point, fitted)
        if self.problem:
            raise Fault(self.problem, False)
        return trg
