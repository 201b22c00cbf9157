"""Numbers, switches and durations from the text that people type."""

import math
import re
from datetime import time
from fractions import Fraction

from relaygate.config.problems import Invalid, shown

MILLIS_PER = {"ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "d": 86_400_000}
MAX_DURATION_MS = 36_500 * MILLIS_PER["d"]

_UNIT_SPELLINGS = {
    spelling: MILLIS_PER[unit]
    for unit, spellings in {
        "ms": "ms msec",
        "s": "s sec secs second seconds",
        "min": "m min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
    }.items()
    for spelling in spellings.split()
}
_SWITCH_WORDS = {
    **dict.fromkeys(("1", "true", "on", "yes", "hi"), True),
    **dict.fromkeys(("0", "false", "off", "no", "lo"), False),
}
_INTEGER = re.compile(r"[+-]?(?:\d{1,20}|0([xX][0-9a-fA-F]{1,16}|[bB][01]{1,64}))", re.ASCII)
_DECIMAL = re.compile(r"[+-]?(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:[eE][+-]?\d{1,3})?", re.ASCII)
_DURATION_PART = re.compile(r"\s*(\d{1,15}(?:\.\d{1,9})?|\.\d{1,9})\s*([a-z]+)\s*", re.ASCII)
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?", re.ASCII)
_BYTES_PER = {"kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30}


def as_text(raw: object) -> str:
    if not isinstance(raw, str):
        raise Invalid(
            f"expected one value, found {shown(raw)}", "quote text that starts with { or ["
        )
    return raw


def _trimmed(raw: object) -> str:
    text = as_text(raw).strip()
    if not text:
        raise Invalid("the value is missing", "give one, or remove the key")
    return text


def try_number(text: str) -> int | float | None:
    """The number that `text` spells, if it does. A leading zero doesn't make it octal."""
    text = text.strip().replace("\u2212", "-")
    if match := _INTEGER.fullmatch(text):
        return int(text, 0 if match[1] else 10)
    if _DECIMAL.fullmatch(text) and math.isfinite(value := float(text)):
        return value
    return None


def try_switch(text: str) -> bool | None:
    return _SWITCH_WORDS.get(text.strip().lower())


def parse_number(raw: object) -> int | float:
    text = _trimmed(raw)
    number = try_number(text)
    if number is None:
        fix = "write a number such as 12, -0.5 or 0x1F"
        if "," in text:
            fix = "use a decimal point, and no thousands separator"
        raise Invalid(f"{shown(text)} is not a number", fix)
    return number


def parse_integer(raw: object) -> int:
    number = parse_number(raw)
    if number != int(number):
        raise Invalid(f"{shown(raw)} is not a whole number", "remove the decimals")
    return int(number)


def parse_switch(raw: object) -> bool:
    value = try_switch(_trimmed(raw))
    if value is None:
        raise Invalid(f"{shown(raw)} is neither true nor false", "write true or false")
    return value


def millis_per(unit: str) -> int | None:
    """The length of a unit of time, if `unit` is one."""
    return _UNIT_SPELLINGS.get(unit.lower())


def parse_duration(raw: object) -> int:
    """Milliseconds from `10ms`, `4.9s` or `1h 30min`."""
    written = _trimmed(raw)
    text = written.lower().replace("\xa0", " ")
    if try_number(text) is not None and not text.startswith("-"):
        raise Invalid(f"the duration {shown(written)} has no unit", "add ms, s, min, h or d")
    total, position = Fraction(0), 0
    while position < len(text):
        part = _DURATION_PART.match(text, position)
        if not part or part[2] not in _UNIT_SPELLINGS or position > 100:
            fix = "write it like 500ms, 4.5s, 10min, 1h30min or 2d"
            raise Invalid(f"{shown(written)} is not a duration", fix)
        total += Fraction(part[1]) * _UNIT_SPELLINGS[part[2]]
        position = part.end()
    if total.denominator != 1:
        raise Invalid(f"{shown(written)} is finer than a millisecond", "round it to whole ms")
    if total > MAX_DURATION_MS:
        raise Invalid(f"{shown(written)} is longer than the limit of 100 years", "check the unit")
    return int(total)


def format_duration(millis: int) -> str:
    """The inverse of `parse_duration`."""
    text = ""
    for unit in ("d", "h", "min"):
        count, millis = divmod(millis, MILLIS_PER[unit])
        if count:
            text += f"{count}{unit}"
    if millis >= 1000 or not (millis or text):
        return f"{text}{millis / 1000:g}s"
    return f"{text}{millis}ms" if millis else text


def parse_size(text: str) -> int:
    """Bytes."""
    match = re.fullmatch(r"(\d{1,9}(?:\.\d{1,9})?)\s*([a-z]+)", text.strip().lower(), re.ASCII)
    if not match or match[2] not in _BYTES_PER:
        raise Invalid(f"{shown(text)} is not a size", "write it like 500kB, 100MB or 1GiB")
    return int(float(match[1]) * _BYTES_PER[match[2]])


def parse_time_of_day(raw: object) -> time:
    """`06:30` or `06:30:15`. `24:00` is midnight."""
    match = _TIME_OF_DAY.fullmatch(_trimmed(raw))
    if match:
        hour, minute, second = (int(part or 0) for part in match.groups())
        if (hour < 24 and minute < 60 and second < 60) or (hour, minute, second) == (24, 0, 0):
            return time(hour % 24, minute, second)
    raise Invalid(f"{shown(raw)} is not a time of day", "write it like 06:30 or 18:45:30")
