"""ALP's triggers and counters."""

from typing import Annotated

from relaygate.block_runtime.block import Block, Edge, Settable, When, Whole
from relaygate.block_runtime.blocks.relays import LatchingRelay
from relaygate.block_runtime.declaration import block
from relaygate.config.fields import Between

FAMILY = "ALP"

MAX_COUNT = 65_535
Count = Annotated[Whole, Between(0, MAX_COUNT)]


@block("rs")
class Rs(LatchingRelay):
    """Switches on with `s` and off with `r`. With both on, it is off."""


@block("sr")
class Sr(LatchingRelay):
    """Switches on with `s` and off with `r`. With both on, it is on.

    Pins:
        r: Resets the output, unless `s` is on.
    """

    decided_by = (
        When(s=True),
        When(s=False, r=True),
        When(s=False, on=False),
        When(r=False, on=True),
    )

    def step(self, s: bool, r: bool = False) -> bool:
        self.on = s or (self.on and not r)
        return self.on


@block("rtrig")
class Rtrig(Block):
    """On for one scan when the input comes on.

    Pins:
        i: The input.
    """

    def step(self, i: Edge) -> bool:
        return i


@block("ftrig")
class Ftrig(Block):
    """On for one scan when the input goes off.

    Pins:
        i: The input.
    """

    was_on: bool = False

    def step(self, i: bool) -> bool:
        fell, self.was_on = self.was_on and not i, i
        return fell


@block("dtrig")
class Dtrig(Block):
    """Takes the value of `d` at each edge of `c`.

    Pins:
        d: The data.
        c: The clock.
        s: Sets the output, whatever `c` and `d` do.
    """

    on: bool = False
    decided_by = (When(r=True), When(s=True, needs=["r"]))

    def step(self, d: bool, c: Edge, s: bool = False, r: bool = False) -> bool:
        self.on = not r and (s or (d if c else self.on))
        return self.on


class ThresholdCounter(Block):
    """The base of the counters that switch.

    Pins:
        c: Counts one.
        n: The threshold.
        value: The count.
    """

    value: Settable[Annotated[int, Between(0, MAX_COUNT + 1)]] = 0


@block("ct", reg="value")
class Ct(ThresholdCounter):
    """On for one scan when the count exceeds `n`, and so at every `n + 1` pulses."""

    def step(self, c: Edge, n: Count) -> bool:
        self.value += c
        exceeded = self.value > n
        if exceeded:
            self.value = 0
        return exceeded


@block("ctn", reg="value")
class Ctn(Block):
    """Counts up and down between 0 and 65,535. The main output is the count.

    Pins:
        u: Counts up, with priority over `d`.
        d: Counts down.
        r: Holds the count at `n`.
        n: The count after a reset.
        value: The count, which may be made writable.
    """

    value: Settable[Count] = 0
    decided_by = (When(r=True, needs=["n"]),)

    def step(self, u: Edge = False, d: Edge = False, r: bool = False, n: Count = 0) -> int:
        change = 1 if u else -1 if d else 0
        self.value = n if r else min(max(self.value + change, 0), MAX_COUNT)
        return self.value


@block("ctu", reg="value")
class Ctu(ThresholdCounter):
    """Switches on when the count exceeds `n`, and so at pulse `n + 1`, and stays on until `r`."""

    on: bool = False
    decided_by = (When(r=True),)

    def step(self, c: Edge, n: Count, r: bool = False) -> bool:
        self.value = 0 if r else min(self.value + c, MAX_COUNT + 1)
        self.on = not r and (self.on or self.value > n)
        return self.on
