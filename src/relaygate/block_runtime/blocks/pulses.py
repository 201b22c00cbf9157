"""Timers that make pulses, and the stopwatch."""

from typing import Annotated

from relaygate.block_runtime.block import Block, Edge, Millis, Output, Setting, When, Whole
from relaygate.block_runtime.blocks.delays import Timer
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.registers import LONG
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Between, Interval

FAMILY = "Timers"


@block("wiping_relay", reg="ta", aliases={"tl": "t"})
class WipingRelay(Timer):
    """On while `trg` is on, but for no longer than `t`.

    Pins:
        trg: Starts the pulse, and ends it early by going off.
        t: The length of the pulse.
    """

    spent: bool = False
    decided_by = (When(trg=False),)

    def step(self, tick: Tick, trg: bool, t: Millis) -> bool:
        if not trg:
            self.spent = False
            self.clear()
        elif not self.spent:
            self.spent = self.has_run(tick, t)
        return trg and not self.spent


@block("edge_wiping_relay", reg="ta")
class EdgeWipingRelay(Timer):
    """After an edge, gives `n` times a pause of `tl` and then a pulse of `th`.

    Pins:
        trg: Starts the sequence, also while it is running.
        th: The length of a pulse.
        tl: The pause before each pulse.
        n: The number of pulses.
    """

    decided_by = (When(r=True),)

    def step(
        self,
        tick: Tick,
        trg: Edge,
        th: Millis,
        tl: Millis = 0,
        n: Annotated[Whole, Between(1, 9)] = 1,
        r: bool = False,
    ) -> bool:
        if r or trg:
            self.clear()
        if r or not (trg or self.running):
            return False
        if self.has_run(tick, n * (tl + th)):
            self.clear()
            return False
        return self.ta % (tl + th) >= tl


class Oscillator(Timer):
    """The base of blocks that repeat two phases."""

    second: bool = False

    def is_in_first_phase(self, tick: Tick, en: bool, first: Millis, second: Millis) -> bool:
        if not en or first + second == 0:
            self.second = False
            self.clear()
            return False
        if self.running:
            self.ta += tick.dt
        self.running = True
        # The time left over is carried into the next phase, so that the period doesn't drift.
        if self.ta >= (second if self.second else first) + first + second:
            self.ta %= first + second
        while self.ta >= (length := second if self.second else first):
            self.ta -= length
            self.second = not self.second
        return not self.second


@block("pulse_generator", reg="ta")
class PulseGenerator(Oscillator):
    """On for `th` and off for `tl`, over and over, starting with on.

    Pins:
        th: The length of a pulse.
        tl: The length of a pause.
        inv: Inverts the output while the block is enabled.
    """

    decided_by = (When(en=False),)

    def step(self, tick: Tick, th: Millis, tl: Millis, en: bool = True, inv: bool = False) -> bool:
        return self.is_in_first_phase(tick, en, th, tl) != inv and en


@block("stopwatch", reg="")
class Stopwatch(Block):
    """Measures how long `en` has been on, in whole units of `time_base`.

    Pins:
        en: Starts from 0 when it comes on. The time stands still while it is off.
        lap: While it is on, the output stays at the time when it came on.
        time_base: The time that counts as 1, such as 10ms, 1s, 1min or 1h.
    """

    time_base: Setting[Interval] = 1000
    ta: Output[Millis] = 0
    lap_time: Millis = 0
    was_enabled: bool = False
    was_lap: bool = False
    decided_by = (When(r=True),)

    def step(self, tick: Tick, en: bool, lap: bool = False, r: bool = False) -> int:
        if self.was_enabled:
            self.ta += tick.dt
        if r or (en and not self.was_enabled):
            self.ta = 0
        if r or not (lap and self.was_lap):
            self.lap_time = self.ta
        self.was_enabled, self.was_lap = en and not r, lap
        return min(self.lap_time // self.time_base, LONG[1])
