"""Blocks that follow the site's clock.

Their state comes from the time alone, so it is right after a start or a jump of the clock.
"""

import re
from calendar import monthrange
from collections.abc import Iterator
from datetime import UTC, date, datetime, time
from functools import partial
from typing import Annotated, NamedTuple

from pydantic import Field

from relaygate.block_runtime.block import Block, Kind, Linked, Setting, Transient
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.schedule import (
    EVERY_DAY,
    Cam,
    Stretch,
    instant,
    parse_days,
    stretch_at,
    try_days,
)
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Between, Items, Real, Section, Switch, Text, parsed_by
from relaygate.config.problems import Invalid, shown
from relaygate.config.scalars import parse_time_of_day

FAMILY = "Calendar"

MAX_CAMS = 32
PULSE_WINDOW_MS = 60_000
SUNRISE_ELEVATION = -0.833
"""Degrees of the sun's centre when its upper edge, lifted by refraction, is on the horizon."""
SUN_CHECK_MS = 10_000
_NO_STRETCH = Stretch(0, 0, False)


class Calendar(Block):
    """The base of blocks that may give a pulse in place of an interval."""

    pulsed_at: int = 0

    def pulse_for(self, tick: Tick, due: int) -> bool:
        """On for one scan within the minute from `due`. A jump past that minute skips it."""
        if self.pulsed_at == due or not 0 <= tick.now - due < PULSE_WINDOW_MS + tick.dt:
            return False
        self.pulsed_at = due
        return True


class Weekly(Block):
    """The base of weekly schedules."""

    plan: Transient[tuple[Cam, ...]] = ()
    stretch: Transient[Stretch] = _NO_STRETCH

    def current(self, tick: Tick) -> Stretch:
        if not self.stretch.start <= tick.now < self.stretch.end:
            self.stretch = stretch_at(self.plan, tick.now, tick.zone)
        return self.stretch


class CamSettings(Section):
    days: Items[Text] = ["daily"]
    on: Text | None = None
    off: Text | None = None


class _Live(NamedTuple):
    """A part of a cam that comes from a point."""

    position: int
    name: str

    def days(self, values: tuple[int, ...]) -> frozenset[int]:
        bits = values[self.position]
        days = frozenset(day for day in EVERY_DAY if bits >> (day + 1) % 7 & 1)
        if bits and not days:
            raise Invalid(f"{self.name} is {bits}, which names no day (Sunday is 1, Saturday 64)")
        return days

    def time_of_day(self, values: tuple[int, ...]) -> time:
        hour, minute = divmod(value := values[self.position], 100)
        if not (0 <= hour < 24 and minute < 60):
            raise Invalid(f"{self.name} is {value}, which is not a time (21:05 is 2105)")
        return time(hour, minute)


@block("weekly_timer", always_retain=True)
class WeeklyTimer(Weekly, Calendar):
    """Switches at times of day, on days of the week.

    The last switching decides, and of two at the same time that of the later cam. An `off` that is
    not after its `on` is on the next day. A time that the clocks repeat counts the first time. One
    that they skip counts as they land, and a cam that they skip whole then runs for its full
    length.

    Pins:
        cams: A list like `{days: [mon, tue], on: 06:30, off: 08:00}`. Days may also be `mon-fri`,
            `weekend` or `daily`. A cam may have only `on` or only `off`. Each of the three may be
            a point: days as bits from Sunday in bit 0, and 21:05 as 2105. While a point holds no
            valid time, its cam is left out, and the status says so.
        pulse: Gives one scan at each `on`, in place of the interval.
    """

    cams: Setting[Annotated[Items[CamSettings], Field(min_length=1, max_length=MAX_CAMS)]]
    pulse: Setting[Switch] = False
    parts: Transient[list[list[object]]] = []
    planned_for: Transient[tuple[float, ...] | None] = None
    warning: Transient[str] = ""

    def link(self, links: Links) -> None:
        for index, cam in enumerate(self.cams):
            place = links.place / "cams" / index
            if cam.on is None and cam.off is None:
                place.error("the cam has no time", "add 'on: 06:30', 'off: 08:00' or both")
            parts = []
            for key in ("days", "on", "off"):
                try:
                    parts.append(self._part(links, getattr(cam, key)))
                except Invalid as error:
                    (place / key).reject(error)
            self.parts.append(parts)

    def describe(self) -> list[str]:
        return [
            ", ".join(cam.days)
            + ":"
            + "".join(f" {key} at {at}" for key, at in (("on", cam.on), ("off", cam.off)) if at)
            for cam in self.cams
        ]

    def step(self, tick: Tick, values: Linked) -> bool:
        if values != self.planned_for:
            self.planned_for, self.stretch = values, _NO_STRETCH
            self._make_plan(values)
        stretch = self.current(tick)
        return stretch.is_on and (not self.pulse or self.pulse_for(tick, stretch.start))

    def _make_plan(self, values: tuple[int, ...]) -> None:
        """A cam is left out whole, because its `on` without its `off` would never end."""
        cams, problems = [], []
        for number, parts in enumerate(self.parts, start=1):
            try:
                cams.append(self._cam(parts, values))
            except Invalid as error:
                problems.append(f"cam {number} is left out: {error.message}")
        self.plan, self.warning = tuple(cams), "; ".join(problems)

    @staticmethod
    def _part(links: Links, written: list[str] | str | None) -> object:
        if isinstance(written, list):
            if len(written) != 1 or try_days(written[0]) or not links.is_point("cams", written[0]):
                return parse_days(written)
            written = written[0]
        if written is None or not written[:1].isalpha():
            return None if written is None else parse_time_of_day(written)
        operand = links.read("cams", links.point("cams", written), Kind.WHOLE)
        return _Live(len(links.step.arguments["values"]) - 1, operand.name)

    @staticmethod
    def _cam(parts: list[object], values: tuple[int, ...]) -> Cam:
        days, on, off = parts
        if isinstance(days, _Live):
            days = days.days(values)
        if isinstance(on, _Live):
            on = on.time_of_day(values)
        if isinstance(off, _Live):
            off = off.time_of_day(values)
        return Cam(days, on, off)  # type: ignore[arg-type]


class Day(NamedTuple):
    """A date with parts left open."""

    year: int | None
    month: int | None
    day: int | None

    def __str__(self) -> str:
        return "-".join("**" if part is None else f"{part:02}" for part in self)

    def on(self, year: int, month: int) -> date:
        """A day that the month doesn't have is its last."""
        return date(year, month, min(self.day or 1, monthrange(year, month)[1]))


_DAY = re.compile(r"(?:(\d{4}|\*+)-)?(?:(\d\d?|\*+)-)?(\d\d?|\*+)", re.ASCII)


def _parse_day(text: str) -> Day:
    text = text.strip()
    match = _DAY.fullmatch(f"{text}-*-*" if re.fullmatch(r"\d{4}", text) else text)
    if match:
        year, month, day = (
            int(part) if (part or "").isdigit() else None for part in match.groups()
        )
        if month is None or 1 <= month <= 12:
            last = monthrange(2000, month or 1)[1]
            if (day is None or 1 <= day <= last) and (year is None or 1970 <= year <= 2999):
                return Day(year, month, day)
    raise Invalid(f"{shown(text)} is not a date", "write it like 2026-06-01, 06-01 or 2026-**-01")


@block("yearly_timer", always_retain=True)
class YearlyTimer(Calendar):
    """Switches on at the midnight that starts one date, and off at the one that starts another.

    A repeating interval runs from the year of `on`, and the last one ends in the year of `off`. A
    day that a month doesn't have is that month's last.

    Pins:
        on: `2026-06-01`; or `06-01` for every year; or with `monthly`, `2026-**-01` or just `1`.
        off: The same for the day on which it goes off. With `pulse`, only its year counts.
        yearly: Repeats each year. It does so anyway if `on` has no year.
        monthly: Repeats each month, and ignores the dates' months.
        pulse: Gives one scan at each `on`, in place of the interval.
    """

    on: Setting[Annotated[Day, parsed_by(_parse_day)]]
    off: Setting[Annotated[Day, parsed_by(_parse_day)]] = Day(None, None, None)
    yearly: Setting[Switch] = False
    monthly: Setting[Switch] = False
    pulse: Setting[Switch] = False
    today: Transient[date | None] = None
    is_on: Transient[bool] = False
    midnight: Transient[int] = 0

    def link(self, links: Links) -> None:
        self.yearly = self.yearly or self.on.year is None
        for key, day in (("on", self.on), ("off", self.off))[: 1 if self.pulse else 2]:
            is_whole = day.day and (self.monthly or (day.month and (self.yearly or day.year)))
            if not is_whole:
                fix = "give a date like 2026-06-01, or set 'monthly', 'yearly' or 'pulse'"
                raise BadSetting(key, f"'{key}' is not a whole date", fix)
        is_once = not (self.yearly or self.monthly or self.pulse)
        if (self.on.year or 0) > (self.off.year or 9999) or (is_once and self.off <= self.on):
            raise BadSetting("off", "'off' is not after 'on'", "check the dates")

    def describe(self) -> list[str]:
        repeat = ", monthly" if self.monthly else ", yearly" if self.yearly else ""
        return [f"on at {self.on}" + ("" if self.pulse else f" off at {self.off}") + repeat]

    def step(self, tick: Tick) -> bool:
        if (today := tick.local.date()) != self.today:
            self.today, self.midnight = today, instant(today, time(0), tick.zone)
            self.is_on = any(
                start == today if self.pulse else start <= today < end
                for start, end in self._intervals(today.year)
            )
        return self.is_on and (not self.pulse or self.pulse_for(tick, self.midnight))

    def _intervals(self, this_year: int) -> Iterator[tuple[date, date]]:
        on, off = self.on, self.on if self.pulse else self.off
        if not (self.yearly or self.monthly):
            yield on.on(on.year or 1, on.month or 1), off.on(off.year or 1, off.month or 1)
            return
        for year in (this_year - 1, this_year):
            for month in range(1, 13) if self.monthly else [on.month or 1]:
                if self.monthly:
                    wraps = not self.pulse and (off.day or 1) <= (on.day or 1)
                    end_year, end_month = divmod(12 * year + month - 1 + wraps, 12)
                    end = off.on(end_year, end_month + 1)
                else:
                    end = off.on(year + (not self.pulse and off[1:] <= on[1:]), off.month or 1)
                if year >= (on.year or year) and end.year <= (self.off.year or end.year):
                    yield on.on(year, month), end


@block("astronomical_clock")
class AstronomicalClock(Block):
    """On from sunrise to sunset, and so all through a polar day and never in a polar night.

    Pins:
        latitude: Degrees north. South is negative.
        longitude: Degrees east. West is negative.
    """

    latitude: Setting[Annotated[Real, Between(-90, 90)]]
    longitude: Setting[Annotated[Real, Between(-180, 180)]]
    checked: Transient[int | None] = None
    is_day: Transient[bool] = False

    def link(self, links: Links) -> None:
        # Imported here, so that neither a site without this block nor a scan waits for it.
        from astral import Observer, sun

        observer = Observer(self.latitude, self.longitude)
        self._elevation = partial(sun.elevation, observer, with_refraction=False)

    def step(self, tick: Tick) -> bool:
        if (period := tick.now // SUN_CHECK_MS) != self.checked:
            when = datetime.fromtimestamp(period * SUN_CHECK_MS / 1000, UTC)
            self.checked, self.is_day = period, self._elevation(when) > SUNRISE_ELEVATION
        return self.is_day
