"""Blocks that shape an analog value."""

from relaygate.block_runtime.block import Analog, Block, Millis, Number, Output, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.tick import Tick

FAMILY = "Analog"


@block("analog_amplifier")
class AnalogAmplifier(Block):
    """Scales a value. With an integer input, the result is rounded and kept within 16 bits.

    Pins:
        ax: The value to scale.
    """

    def step(self, ax: Analog, gain: Number = 1, offset: Number = 0) -> Analog:
        return self.word(ax * gain + offset)


@block("analog_multiplexer")
class AnalogMultiplexer(Block):
    """Gives one of four values, or 0 while it is disabled.

    Pins:
        s1: Adds 2 to the number of the value.
        s2: Adds 1 to the number of the value.
        v1: With both selectors off.
        v2: With `s2` on.
        v3: With `s1` on.
        v4: With both on.
    """

    decided_by = (
        When(en=False),
        When(s1=False, s2=False, needs=["en", "v1"]),
        When(s1=False, s2=True, needs=["en", "v2"]),
        When(s1=True, s2=False, needs=["en", "v3"]),
        When(s1=True, s2=True, needs=["en", "v4"]),
    )

    def step(
        self,
        en: bool = True,
        s1: bool = False,
        s2: bool = False,
        v1: Analog = 0,
        v2: Analog = 0,
        v3: Analog = 0,
        v4: Analog = 0,
    ) -> Analog:
        return self.word((v1, v2, v3, v4)[2 * s1 + s2] if en else 0)


@block("pwm", reg="ta")
class Pwm(Block):
    """On for the share of each period that a value has of its range.

    The share is read all through the period, but each period has at most one pulse.

    Pins:
        ax: The value.
        pt: The period.
        min: The actual value at which it is never on.
        max: The actual value at which it is always on.
        ta: The time into the period, in ms.
    """

    ta: Output[Millis] = 0
    running: bool = False
    on: bool = False
    decided_by = (When(en=False),)

    def step(
        self,
        tick: Tick,
        ax: Analog,
        pt: Millis,
        en: bool = True,
        min: Number = 0,
        max: Number = 1000,
        gain: Number = 1,
        offset: Number = 0,
    ) -> bool:
        if not en or pt == 0 or max == min:
            self.ta, self.running, self.on = 0, False, False
            return False
        elapsed = self.ta + tick.dt if self.running else pt
        self.ta, self.running = elapsed % pt, True
        share = (self.whole(ax * gain + offset) - min) / (max - min)
        self.on = (self.on or elapsed >= pt or share >= 1) and self.ta < share * pt - 1e-6
        return self.on
