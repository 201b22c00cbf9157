"""Timers for lights."""

from relaygate.block_runtime.block import Millis, When
from relaygate.block_runtime.blocks.delays import Timer
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.tick import Tick

FAMILY = "Timers"


class Light(Timer):
    """An off delay that warns before it ends.

    Pins:
        t: The off delay.
        ti: How long before the end the warning comes.
        til: How long the output is off as a warning.
    """

    on: bool = False

    def run_out(self, tick: Tick, t: Millis, ti: Millis, til: Millis) -> bool:
        if self.on and self.has_run(tick, t):
            self.on = False
            self.clear()
        return self.on and not t - ti <= self.ta < t - ti + til


@block("stairway_switch", reg="ta")
class StairwaySwitch(Light):
    """Switches on with `trg`, and off `t` after its release, with a blink as a warning.

    Pins:
        trg: The push button. Pressing it again restarts the time.
    """

    decided_by = (When(trg=True), When(trg=False, on=False))

    def step(self, tick: Tick, trg: bool, t: Millis, ti: Millis = 0, til: Millis = 0) -> bool:
        if trg:
            self.on = True
            self.clear()
        return trg or self.run_out(tick, t, ti, til)


@block("multifunction_switch", reg="ta")
class MultifunctionSwitch(Light):
    """A short press switches on for `t`, a long one for good, and any further press switches off.

    Pins:
        trg: The push button.
        tl: How long to hold the button for permanent light.
    """

    held: Millis = 0
    pressed: bool = False
    decided_by = (When(r=True),)

    def step(
        self,
        tick: Tick,
        trg: bool,
        t: Millis,
        tl: Millis,
        ti: Millis = 0,
        til: Millis = 0,
        r: bool = False,
    ) -> bool:
        if r or (trg and not self.pressed):
            self.on, self.held = not (r or self.on), 0
            self.clear()
        elif self.pressed and self.on:
            self.held = min(self.held + tick.dt, tl)
        self.pressed = trg
        if trg or self.held >= tl:
            return self.on
        return self.run_out(tick, t, ti, til)
