"""Blocks that count pulses or time."""

from typing import Annotated

from relaygate.block_runtime.block import (
    Block,
    Edge,
    Millis,
    Output,
    Preset,
    Settable,
    Setting,
    Unit,
    When,
    Whole,
)
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Between, Switch

FAMILY = "Counters"

MAX_COUNT = 99_999_999
Count = Annotated[Whole, Between(0, MAX_COUNT)]
MAX_OPERATING_S = 99_999 * 3600
Seconds = Annotated[int, Unit("s"), Between(0, MAX_OPERATING_S)]


def counts_as_on(was_on: bool, count: int, on: int, off: int) -> bool:
    """Hysteresis if `on` is at or above `off`, else the window from `on` up to `off`."""
    if on < off:
        return on <= count < off
    return count >= on or (was_on and count >= off)


@block("up_down_counter", reg="value")
class UpDownCounter(Preset):
    """Counts pulses up or down, between 0 and 99,999,999, and switches at two thresholds.

    If `on` is at or above `off`, it switches on when the count reaches `on`, and off when the count
    falls below `off`. Otherwise it is on from `on` up to, but not including, `off`.

    Pins:
        cnt: Counts one.
        dir: Off counts up, on counts down.
        r: Holds the output off and the count at `start`.
        on: The on threshold. Without it the output stays off.
        off: The off threshold. Without it, it is the same as `on`.
        start: The count at the start and after a reset.
        value: The count.
    """

    value: Settable[Count] = 0
    is_on: bool = False
    decided_by = (When(r=True, needs=["start"]),)

    def step(
        self,
        cnt: Edge,
        dir: bool = False,
        r: bool = False,
        on: Count | None = None,
        off: Count | None = None,
        start: Count = 0,
    ) -> bool:
        if r or not self.started:
            self.value, self.started, self.is_on = start, True, False
            if r:
                return False
        if cnt:
            self.value = max(self.value - 1, 0) if dir else min(self.value + 1, MAX_COUNT)
        if on is not None:
            self.is_on = counts_as_on(self.is_on, self.value, on, on if off is None else off)
        return self.is_on


@block("hours_counter", always_retain=True, reg="ot")
class HoursCounter(Preset):
    """Counts operating time, up to 99,999 h, and switches on when maintenance is due.

    Pins:
        en: The time counts while it is on.
        r: Maintenance is done: holds the output off and the time to go at `mi`.
        ral: Does the same, and also holds the operating time at 0.
        mi: The maintenance interval. Without it the output stays off.
        ot: The operating time. As a key, a duration to start from; as an output, in seconds.
        mn: The time to go, in seconds.
        off_with_en: The output is also off while `en` is off.
    """

    off_with_en: Setting[Switch] = False
    ot: Settable[Seconds] = 0
    mn: Output[Seconds] = 0
    part_of_second: Millis = 0
    since_service: Millis = 0
    counting: bool = False
    decided_by = (When(ral=True, needs=["mi"]),)

    def step(
        self,
        tick: Tick,
        en: bool,
        mi: Millis | None = None,
        r: bool = False,
        ral: bool = False,
        ot: Millis = 0,
    ) -> bool:
        if not self.started:
            self.ot, self.started = min(ot // 1000, MAX_OPERATING_S), True
        if self.counting:
            self.since_service += tick.dt
            seconds, self.part_of_second = divmod(self.part_of_second + tick.dt, 1000)
            self.ot = min(self.ot + seconds, MAX_OPERATING_S)
        self.counting = en
        if ral:
            self.ot = self.part_of_second = 0
        if r or ral:
            self.since_service = 0
        if mi is None:
            return False
        self.mn = min(-(-max(mi - self.since_service, 0) // 1000), MAX_OPERATING_S)
        return self.mn == 0 and not (r or ral) and (en or not self.off_with_en)


@block("frequency_trigger", heg="value", aliases={"gt": "g_t"})
class FrequencyTrigger(Block):
    """Counts pulses during each gate time, and switches on that number as `up_down_counter` does.

    A pulse and the pause after it must each last a scan, or a poll if they come from a device.

    Pins:
        fre: The pulses.
        g_t: The gate time.
        on: The on threshold, in pulses for each gate time.
        off: The off threshold. Without it, it is the same as `on`.
        value: The pulses in the last gate time.
    """

    value: Output[int] = 0
    pulses: int = 0
    elapsed: Millis = 0
    started: bool = False
    is_on: bool = False

    def step(
        self, tick: Tick, fre: Edge, on: Count, off: Count | None = None, g_t: Millis = 1000
    ) -> bool:
        if self.started:
            self.elapsed += tick.dt
        self.started = True
        if self.elapsed >= g_t:
            self.value, self.pulses = self.pulses, 0
            self.elapsed %= g_t or 1
            self.is_on = counts_as_on(self.is_on, self.value, on, on if off is None else off)
        self.pulses += fre
        return self.is_on
