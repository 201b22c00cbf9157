"""Blocks that switch on an analog value."""

from relaygate.block_runtime.block import Analog, Block, Number, Output, Setting, When
from relaygate.block_runtime.declaration import block
from relaygate.config.fields import Switch

FAMILY = "Analog"


class Threshold(Block):
    """The switching rule that the analog triggers share.

    Pins:
        ax: The value to watch.
        on: The on threshold.
        off: The off threshold. Without it, it is the same as `on`.
        value: The actual value that is compared.
    """

    value: Output[Analog] = 0
    is_on: bool = False

    def switch(self, value: float, on: float, off: float | None) -> bool:
        self.value = value
        if off is None:
            self.is_on = value > on
        elif on >= off:
            self.is_on = value > on or (self.is_on and value > off)
        else:
            self.is_on = on <= value < off
        return self.is_on


@block("analog_threshold", am="value")
class AnalogThreshold(Threshold):
    """Switches on an analog value, with hysteresis or inside a window.

    If `on` is at or above `off`, it switches on above `on`, and off at or below `off`. Otherwise it
    is on from `on` up to, but not including, `off`.

    Pins:
        below: Mirrors all that, for a low limit: with `on: 5, off: 8` it switches on below 5, and
            off at or above 8.
    """

    below: Setting[Switch] = False

    def describe(self) -> list[str]:
        return ["a low limit: it switches on below 'on'"] if self.below else []

    def step(
        self,
        ax: Analog,
        on: Number,
        off: Number | None = None,
        gain: Number = 1,
        offset: Number = 0,
    ) -> bool:
        value = self.whole(ax * gain + offset)
        if not self.below:
            return self.switch(value, on, off)
        self.switch(-value, -on, None if off is None else -off)
        self.value = value
        return self.is_on


@block("analog_comparator", am="value")
class AnalogComparator(Threshold):
    """Switches on the difference of two values, by the rule of `analog_threshold`.

    Pins:
        ax: The first value.
        ay: The value that is subtracted from it, after both have had the gain and the offset.
    """

    def step(
        self,
        ax: Analog,
        ay: Analog,
        on: Number,
        off: Number | None = None,
        gain: Number = 1,
        offset: Number = 0,
    ) -> bool:
        difference = self.whole(ax * gain + offset) - self.whole(ay * gain + offset)
        return self.switch(difference, on, off)


@block("analog_differential", am="value")
class AnalogDifferential(Threshold):
    """An `analog_threshold` whose off threshold is `on + delta`.

    Pins:
        delta: Negative for hysteresis, positive for a window.
    """

    def step(
        self, ax: Analog, on: Number, delta: Number, gain: Number = 1, offset: Number = 0
    ) -> bool:
        return self.switch(self.whole(ax * gain + offset), on, on + delta)


@block("analog_watchdog", am="value")
class AnalogWatchdog(Block):
    """Remembers a value when `en` comes on, and is on while the value is too far from that.

    Pins:
        en: Stores the value as it comes on. The output is off while it is off.
        ax: The value to watch.
        delta: How far the value may go either way.
        delta1: How far it may go up, if that differs.
        delta2: How far it may go down, if that differs.
        value: The actual value.
        aen: The stored value.
    """

    value: Output[Analog] = 0
    aen: Output[Analog] = 0
    watching: bool = False
    decided_by = (When(en=False, needs=["ax", "gain", "offset"]),)

    def step(
        self,
        en: bool,
        ax: Analog,
        delta: Number = 0,
        delta1: Number | None = None,
        delta2: Number | None = None,
        gain: Number = 1,
        offset: Number = 0,
    ) -> bool:
        self.value = self.whole(ax * gain + offset)
        if en and not self.watching:
            self.aen = self.value
        self.watching = en
        up, down = (abs(delta if limit is None else limit) for limit in (delta1, delta2))
        return en and not self.aen - down <= self.value <= self.aen + up
