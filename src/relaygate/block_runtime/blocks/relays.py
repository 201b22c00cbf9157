"""Blocks that remember."""

from typing import Annotated, ClassVar, Literal

from relaygate.block_runtime.block import (
    Analog,
    Block,
    Edge,
    Output,
    Preset,
    Settable,
    Setting,
    When,
)
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import Links
from relaygate.block_runtime.registers import LONG, WORD
from relaygate.config.fields import Between, Integer, one_of

FAMILY = "Relays"


@block("latching_relay")
class LatchingRelay(Block):
    """Switches on with `s`, and stays on until `r`.

    Pins:
        s: Sets the output.
    """

    on: bool = False
    decided_by: ClassVar[tuple[When, ...]] = (
        When(r=True),
        When(s=False, on=False),
        When(r=False, on=True),
    )

    def step(self, s: bool, r: bool = False) -> bool:
        self.on = not r and (s or self.on)
        return self.on


@block("pulse_relay")
class PulseRelay(Block):
    """Changes over at each pulse.

    Pins:
        trg: Changes the output over, unless `s` or `r` is on.
        s: Sets the output.
        r: Resets the output.
        priority: With `s` and `r` both on, `rs` resets and `sr` sets.
    """

    priority: Setting[Annotated[Literal["rs", "sr"], one_of("rs", "sr")]] = "rs"
    on: bool = False
    decided_by = (
        When(r=True, priority="rs"),
        When(s=True, priority="sr"),
        When(s=True, r=False),
        When(s=False, r=True),
    )

    def step(self, trg: Edge, s: bool = False, r: bool = False) -> bool:
        if s or r:
            self.on = s and (not r or self.priority == "sr")
        elif trg:
            self.on = not self.on
        return self.on


@block("data_latch", am="value", heg="value")
class DataLatch(Preset):
    """Stores a 16-bit value at an edge.

    Pins:
        s: Stores `ax`.
        ax: The value to store.
        r: Holds the output at 0.
        start: The output until the first store or reset.
        value: The stored value, which may be made writable.
    """

    value: Settable[Annotated[Analog, Between(*WORD)]] = 0
    decided_by = (When(r=True),)

    def step(self, s: Edge, ax: Analog, r: bool = False, start: Analog = 0) -> Analog:
        if r or s or not self.started:
            self.value, self.started = self.word(0 if r else ax if s else start), True
        return self.value


class LongLatch(Block):
    """The base of the 32-bit latches.

    Pins:
        ax: The value to store.
        value: The stored value, which may be made writable.
    """

    value: Settable[Annotated[Analog, Between(*LONG)]] = 0


@block("long_data_latch", reg="value")
class LongDataLatch(LongLatch):
    """Stores a 32-bit value at an edge.

    Pins:
        s: Stores `ax`.
        r: Holds the output at 0.
    """

    decided_by = (When(r=True),)

    def step(self, s: Edge, ax: Analog, r: bool = False) -> Analog:
        if r or s:
            self.value = self.long(0 if r else ax)
        return self.value


@block("general_data_latch", reg="value")
class GeneralDataLatch(LongLatch):
    """Stores a 32-bit value, or a set one, at an edge.

    Pins:
        en: Stores the value.
        setting: If it is given, it is stored in place of `ax`.
    """

    def step(self, en: Edge, ax: Analog = 0, setting: Analog | None = None) -> Analog:
        if en:
            self.value = self.long(ax if setting is None else setting)
        return self.value


@block("shift_register")
class ShiftRegister(Block):
    """Shifts eight bits up or down, and shows them in the registers `S1.1` to `S1.8`.

    To feed it from its own bits, read them with `previous`.

    Pins:
        in: The bit that is shifted in.
        trg: Shifts by one.
        dir: Off shifts up, so that `in` becomes bit 1. On shifts down, so that it becomes bit 8.
        index: Which S registers it drives: 2 for `S2.1` to `S2.8`. With 0 it drives none.
        q: The bit that the main output shows.
        bit: The bits.
    """

    index: Setting[Annotated[Integer, Between(0, 4)]] = 1
    q: Setting[Annotated[Integer, Between(1, 8)]] = 8
    bit: Output[tuple[bool, ...]] = (False,) * 8

    def link(self, links: Links) -> None:
        if self.index:
            for number, point in enumerate(links.run("index", f"S{self.index}.1", 8), start=1):
                links.drive("index", point, f"bit{number}")

    def step(self, in_: bool, trg: Edge, dir: bool = False) -> bool:
        if trg:
            self.bit = (*self.bit[1:], in_) if dir else (in_, *self.bit[:-1])
        return self.bit[self.q - 1]
