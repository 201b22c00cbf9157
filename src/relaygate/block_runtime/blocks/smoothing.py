"""Blocks that sum up an analog value over time."""

import math
from typing import Annotated

from relaygate.block_runtime.block import (
    Analog,
    Block,
    Millis,
    Number,
    Output,
    Setting,
    When,
    Whole,
)
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Between, Switch

FAMILY = "Analog"


@block("analog_filter")
class AnalogFilter(Block):
    """The mean of a value over the last `sn` scans, or over as many as there have been.

    Pins:
        ax: The value.
        sn: The number of samples, one from each scan.
    """

    samples: tuple[float, ...] = ()

    def step(self, ax: Analog, sn: Annotated[Whole, Between(1, 256)] = 8) -> Analog:
        self.samples = (*self.samples, ax)[-sn:]
        return self.word(math.fsum(self.samples) / len(self.samples))


@block("max_min")
class MaxMin(Block):
    """Records the lowest and the highest of a value, and gives one of them.

    Pins:
        en: Records while it is on. While it is off, the output holds or is reset.
        ax: The value.
        mode: 0 gives the minimum, 1 the maximum, 2 what `s1` selects, and 3 the value itself.
        s1: In mode 2, off selects the minimum and on the maximum.
        reset: While `en` is off, the output is 0 and the records are forgotten.
        lower: The output is never below this while the block is enabled.
        upper: The output is never above this while the block is enabled.
        min: The lowest value.
        max: The highest value.
    """

    reset: Setting[Switch] = False
    min: Output[Analog] = 0
    max: Output[Analog] = 0
    has_records: bool = False
    result: float = 0
    decided_by = (When(en=False),)

    def step(
        self,
        ax: Analog,
        en: bool = True,
        mode: Annotated[Whole, Between(0, 3)] = 2,
        s1: bool = False,
        lower: Number | None = None,
        upper: Number | None = None,
    ) -> Analog:
        if not en:
            if self.reset:
                self.min = self.max = self.result = 0
                self.has_records = False
            return self.result
        value = self.word(ax)
        self.min = min(self.min, value) if self.has_records else value
        self.max = max(self.max, value) if self.has_records else value
        self.has_records = True
        chosen = (self.min, self.max, self.max if s1 else self.min, value)[mode]
        chosen = chosen if lower is None else max(chosen, lower)
        self.result = self.word(chosen if upper is None else min(chosen, upper))
        return self.result


@block("average")
class Average(Block):
    """Takes `sn` samples evenly over `st`, gives their mean at the end, and starts again.

    Pins:
        en: Samples while it is on. While it is off, the output holds.
        ax: The value.
        st: The sampling time.
        sn: The number of samples. If they are closer than the scans, a scan counts for several.
    """

    elapsed: Millis = 0
    running: bool = False
    taken: int = 0
    total: float = 0
    result: float = 0
    decided_by = (When(r=True), When(en=False, needs=["r"]))

    def step(
        self,
        tick: Tick,
        ax: Analog,
        st: Millis,
        sn: Annotated[Whole, Between(1, 32767)] = 100,
        en: bool = True,
        r: bool = False,
    ) -> Analog:
        if r:
            self.result = 0
        if r or not en:
            self.elapsed, self.taken, self.total, self.running = 0, 0, 0, False
            return self.result
        if self.running:
            self.elapsed += tick.dt
        self.running = True
        due = sn if self.elapsed >= st else self.elapsed * sn // st
        if due > self.taken:
            self.total += ax * (due - self.taken)
            self.taken = due
        if self.elapsed >= st:
            self.result = self.word(self.total / self.taken)
            self.elapsed, self.taken, self.total = self.elapsed % (st or 1), 0, 0
        return self.result
