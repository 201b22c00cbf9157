"""Decides whether a value from outside may go into a point."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from enum import Enum

from relaygate.block_runtime.memory import SharedMemory
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.points import Point, Value
from relaygate.config import scalars
from relaygate.config.problems import Invalid, shown

MAX_TEXT_LENGTH = 1024
INT_RANGE = (-(2**63), 2**64 - 1)


class Reason(Enum):
    """Why a write failed. Each protocol turns this into its own error."""

    UNKNOWN_POINT = "unknown point"
    NOT_ALLOWED = "not allowed"
    """The interface is read-only."""
    READ_ONLY = "read-only"
    """The point is driven, or not writable."""
    WRONG_TYPE = "wrong type"
    OUT_OF_RANGE = "out of range"
    BUSY = "busy"
    DEVICE = "device failure"
    NOT_STORED = "not stored"
    OVERRIDDEN = "overridden"
    """A force or a higher priority holds the point. The value takes effect on its release."""


class Refused(Invalid):
    def __init__(self, reason: Reason, message: str, fix: str | None = None) -> None:
        super().__init__(message, fix)
        self.reason = reason


def check_access(namespace: Namespace, point: Point) -> None:
    if point.writable and point.driver and not point.register:
        return  # A block's settable output.
    if driver := namespace.driver(point):
        raise Refused(Reason.READ_ONLY, f"{point.name} is driven by {driver}")
    if not point.writable:
        raise Refused(Reason.READ_ONLY, f"{point.name} is not writable")
    for other in namespace.memory.overlapping(point) if point.register else ():
        if not other.writable:
            message = f"{point.name} shares its memory with {other.name}, which is not writable"
            raise Refused(Reason.READ_ONLY, message)


def convert(point: Point, raw: object) -> Value:
    """`raw`, which may be text as a person types it, in the point's type and within its range."""
    if point.type == "text":
        return _to_text(point, raw)
    if point.type == "bool":
        value = scalars.try_switch(raw) if isinstance(raw, str) else raw
        if isinstance(value, int | float) and value in (0, 1):
            return bool(value)
        raise _wrong_type(point, raw, "true or false")
    number = _number_from(point, raw) if isinstance(raw, str) else raw
    if isinstance(number, bool) or not isinstance(number, int | float):
        has_comma = isinstance(raw, str) and re.fullmatch(r"\s*[+-]?\d+,\d+\s*", raw)
        raise _wrong_type(point, raw, "a number without a comma" if has_comma else "a number")
    if isinstance(number, float) and not math.isfinite(number):
        raise _wrong_type(point, raw, "a finite number")
    if point.type == "int" and number != int(number):
        raise _wrong_type(point, raw, "a whole number")
    _check_range(point, number)
    return int(number) if point.type == "int" else float(number)


def check_overlaps(memory: SharedMemory, writes: Sequence[tuple[Point, Value]]) -> None:
    """Refuses values that would together put another name for their memory out of its range."""
    others = (other for point, _ in writes for other in memory.overlapping(point))
    for point in dict.fromkeys(other for other in others if other.has_own_range):
        near = {point, *memory.overlapping(point)}
        value = memory.after(point, [write for write in writes if write[0] in near])
        if not isinstance(value, int | float):
            message = f"out of range for {point.name}: it would hold no finite number"
            raise Refused(Reason.OUT_OF_RANGE, message, "write all its registers at once")
        _check_range(point, value)


def _number_from(point: Point, text: str) -> float | None:
    number = scalars.try_number(text)
    if number is None and (unit := scalars.millis_per(point.unit)):
        with suppress(Invalid):
            return scalars.parse_duration(text) / unit
    return number


def _to_text(point: Point, raw: object) -> str:
    if not isinstance(raw, str) or (not raw.isascii() and _has_surrogates(raw)):
        raise _wrong_type(point, raw, "text")
    if len(raw) > MAX_TEXT_LENGTH:
        message = f"{point.name} takes at most {MAX_TEXT_LENGTH} characters"
        raise Refused(Reason.OUT_OF_RANGE, message, "shorten the text")
    return raw


def _has_surrogates(text: str) -> bool:
    return any("\ud800" <= character <= "\udfff" for character in text)


def _check_range(point: Point, number: float) -> None:
    low, high = INT_RANGE if point.type == "int" else (-1e300, 1e300)
    low = low if point.minimum is None else point.minimum
    high = high if point.maximum is None else point.maximum
    if not low <= number <= high:
        side, limit = ("below its minimum", low) if number < low else ("above its maximum", high)
        found = number if abs(number) < 1e301 else "the value"
        message = f"out of range for {point.name}: {found} is {side} of {limit}"
        raise Refused(Reason.OUT_OF_RANGE, message, "give a value within the range")


def _wrong_type(point: Point, raw: object, wanted: str) -> Refused:
    message = f"{point.name} takes {wanted}, not {shown(raw)}"
    return Refused(Reason.WRONG_TYPE, message, f"give {wanted}")
