"""Rounding and saturation, as the relay does them."""

import math
import struct

MAX_FLOAT32 = 3.4028234663852886e38
_FLOAT32 = struct.Struct("<f")

# 0.29 * 50 is 14.499999999999998 in binary floating point, and has to round as 14.5 does.
_HALF = 0.5 + 1e-9


def nearest(value: float) -> int:
    """The nearest whole number, with halves away from zero."""
    if type(value) is int:
        return value
    return int(value + _HALF) if value >= 0 else -int(_HALF - value)


def finite(value: float) -> float:
    if not math.isfinite(value):
        raise OverflowError("the result is too large")
    return float(value)


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def shortest_float32(value: float) -> float:
    """21.1 rather than 21.100000381469727: the shortest decimal with the same 32 bits."""
    for digits in (".7g", ".8g"):
        short = float(format(value, digits))
        if abs(short) <= MAX_FLOAT32 and _FLOAT32.unpack(_FLOAT32.pack(short))[0] == value:
            return short
    return value
