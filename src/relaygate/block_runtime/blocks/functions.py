"""Roots, angles and humidity."""

import math

from relaygate.block_runtime.block import Analog, Block, Fault, Number, Output, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.numbers import clamp

FAMILY = "Math"

PSYCHROMETER_CONSTANT = 0.00066
"""Per kelvin, for a ventilated wet bulb."""


class Function(Block):
    """The base of blocks that hold their result while they are disabled.

    Pins:
        en: While it is off, the outputs hold.
    """

    result: float = 0
    decided_by = (When(en=False),)


def _saturation_hpa(celsius: float) -> float:
    """The pressure of saturated water vapour, by Magnus's formula."""
    if not -100 <= celsius <= 200:
        raise Fault(f"a temperature of {celsius} °C is outside -100 to 200")
    return 6.112 * math.exp(17.67 * celsius / (celsius + 243.5))


@block("square_root")
class SquareRoot(Function):
    """100 times the square root: 20000 gives 14142. A negative value gives 0.

    Pins:
        ax: The value.
    """

    def step(self, ax: Analog, en: bool = True) -> Analog:
        if en:
            self.result = self.word(100 * math.sqrt(max(ax, 0)))
        return self.result


@block("sin_cos")
class SinCos(Block):
    """10,000 times the sine and the cosine. The main output is the sine.

    Pins:
        angle: In tenths of a degree. Unlike on the hardware, it may be outside 0 to 900.
        en: While it is off, the outputs hold.
        sin: The sine.
        cos: The cosine.
    """

    sin: Output[Analog] = 0
    cos: Output[Analog] = 0
    decided_by = (When(en=False),)

    def step(self, angle: Analog, en: bool = True) -> Analog:
        if en:
            radians = math.radians(angle % 3600 / 10)
            self.sin = self.word(10_000 * math.sin(radians))
            self.cos = self.word(10_000 * math.cos(radians))
        return self.sin


@block("rh_math")
class RhMath(Block):
    """Relative humidity in percent, from a dry and a wet bulb.

    Pins:
        ax: The dry temperature, in °C. Outside -100 to 200, the block fails.
        ay: The wet temperature, in °C.
        pressure: The air pressure, in kPa.
    """

    def step(self, ax: Analog, ay: Analog, pressure: Number = 101.3) -> Analog:
        depression = PSYCHROMETER_CONSTANT * (1 + 0.00115 * ay) * 10 * pressure * (ax - ay)
        vapour_hpa = _saturation_hpa(ay) - depression
        return self.word(clamp(100 * vapour_hpa / _saturation_hpa(ax), 0, 100))


@block("absolute_humidity")
class AbsoluteHumidity(Function):
    """Grams of water in a cubic metre of air.

    Pins:
        t: The temperature, in °C. Outside -100 to 200, the block fails.
        rh: The relative humidity, in percent.
    """

    def step(self, t: Analog, rh: Analog, en: bool = True) -> Analog:
        if en:
            self.result = self.word(_saturation_hpa(t) * rh * 2.1674 / (273.15 + t))
        return self.result
