"""The basic functions."""

from collections.abc import Sequence
from functools import reduce
from operator import and_, or_, xor
from typing import Annotated, Any

from relaygate.block_runtime.block import Block, Logic, Setting, Transient, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.points import UNREAD, PointType
from relaygate.config.fields import Between, Items, Switch

FAMILY = "Gates"

ALL_BITS = 0xFFFF_FFFF
ONE_OFF = (When(in_=False, ignores_bad=True),)
ONE_ON = (When(in_=True, ignores_bad=True),)


class Gate(Block):
    """A gate.

    Pins:
        in: The inputs, up to 64.
    """


class BitwiseGate(Gate):
    """A gate that also takes integers.

    Pins:
        in: The inputs, up to 64. If all are integers, it works on each of their 32 bits.
    """

    bitwise: Transient[bool] = False
    joint = ""

    def adapt(self, types: Sequence[PointType]) -> PointType:
        self.bitwise = "int" in types
        return "int" if self.bitwise else "bool"

    def inline(self, *arguments: Any) -> str | None:
        return None if self.bitwise else self.joint.join(arguments[0])

    def bits(self, value: int) -> int:
        return value & ALL_BITS if self.bitwise else value


@block("and")
class And(BitwiseGate):
    """On while all inputs are on."""

    decided_by = ONE_OFF
    joint = " and "

    def step(self, in_: tuple[Logic, ...]) -> Logic:
        return self.bits(reduce(and_, in_))


@block("and_edge")
class AndEdge(Gate):
    """On for the one cycle in which the last of its inputs comes on."""

    all_on: bool = False
    decided_by = ONE_OFF

    def step(self, in_: tuple[bool, ...]) -> bool:
        before, self.all_on = self.all_on, all(in_)
        return self.all_on and not before


@block("nand")
class Nand(Gate):
    """Off while all inputs are on."""

    decided_by = ONE_OFF

    def inline(self, *arguments: Any) -> str:
        return f"not ({' and '.join(arguments[0])})"

    def step(self, in_: tuple[bool, ...]) -> bool:
        return not all(in_)


@block("nand_edge")
class NandEdge(Gate):
    """On for one cycle when an input goes off after all were on."""

    all_on: bool = False
    decided_by = ONE_OFF

    def step(self, in_: tuple[bool, ...]) -> bool:
        before, self.all_on = self.all_on, all(in_)
        return before and not self.all_on


@block("or")
class Or(BitwiseGate):
    """On while any input is on."""

    decided_by = ONE_ON
    joint = " or "

    def step(self, in_: tuple[Logic, ...]) -> Logic:
        return self.bits(reduce(or_, in_))


@block("nor")
class Nor(Gate):
    """On while all inputs are off."""

    decided_by = ONE_ON

    def inline(self, *arguments: Any) -> str:
        return f"not ({' or '.join(arguments[0])})"

    def step(self, in_: tuple[bool, ...]) -> bool:
        return not any(in_)


@block("xor")
class Xor(BitwiseGate):
    """On while two inputs differ. With more, on while an odd number are on."""

    joint = " ^ "

    def step(self, in_: tuple[Logic, ...]) -> Logic:
        return self.bits(reduce(xor, in_))


@block("not")
class Not(BitwiseGate):
    """On while its input is off. Any digital pin also takes `not NAME`.

    Pins:
        in: The input. Of an integer, all 32 bits are inverted.
    """

    def inline(self, *arguments: Any) -> str | None:
        return None if self.bitwise else f"not {arguments[0][0]}"

    def step(self, in_: Annotated[tuple[Logic, ...], Between(1, 1)]) -> Logic:
        return ~in_[0] & ALL_BITS if self.bitwise else not in_[0]


@block("boolean")
class Boolean(Block):
    """Looks its inputs up in a truth table.

    Pins:
        in: Up to four inputs. The first is the most significant bit of the row number.
        table: The output for each row, from all inputs off to all on: 2, 4, 8 or 16 values.
            A table of 16 fits any number of inputs, with the missing ones off.
        invert: Inverts the table.
    """

    table: Setting[Items[Switch]]
    invert: Setting[Switch] = False

    def deciding_inputs(self, values: Sequence[bool], qualities: Sequence[int]) -> list[int]:
        """The best inputs that leave only rows with one and the same output."""
        inputs = range(len(values))
        read = [n for n in inputs if qualities[n] != UNREAD]
        for known in ([n for n in read if not qualities[n]], read):
            outputs = {
                output
                for row, output in enumerate(self.table)
                if all(row >> (inputs[-1] - n) & 1 == values[n] for n in known)
            }
            if len(outputs) == 1:
                return known
        return list(inputs)

    decided_by = (When(find_needs=deciding_inputs, ignores_bad=True),)

    def link(self, links: Links) -> None:
        rows = 2 ** len(links.step.arguments["in"])
        if len(self.table) not in (rows, 16):
            raise BadSetting("table", f"the table has {len(self.table)} rows", f"give {rows}")
        self.table = self.table[:: len(self.table) // rows]

    def step(self, in_: Annotated[tuple[bool, ...], Between(1, 4)]) -> bool:
        row = 0
        for value in in_:
            row = 2 * row + value
        return self.table[row] != self.invert
