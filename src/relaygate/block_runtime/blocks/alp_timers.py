"""ALP's timers, which are those of IEC 61131-3, and its clocks."""

from relaygate.block_runtime.block import Edge, Millis, Setting, When
from relaygate.block_runtime.blocks.calendar import Weekly
from relaygate.block_runtime.blocks.delays import Follower, Timer
from relaygate.block_runtime.blocks.pulses import Oscillator
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.schedule import EVERY_DAY, Cam, parse_days
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Items, Text, TimeOfDay
from relaygate.config.problems import Invalid

FAMILY = "ALP"


@block("ton", reg="ta")
class Ton(Follower):
    """Switches on once `i` has been on for `t`, and off with `i`.

    Pins:
        i: The input.
        t: The delay.
    """

    decided_by = (When(i=False),)

    def step(self, tick: Tick, i: bool, t: Millis) -> bool:
        return self.follow(tick, i, t if i else 0)


@block("tof", reg="ta")
class Tof(Follower):
    """On while `i` is on, and for `t` after that.

    Pins:
        i: The input.
        t: The delay.
    """

    decided_by = (When(i=True), When(i=False, on=False))

    def step(self, tick: Tick, i: bool, t: Millis) -> bool:
        return self.follow(tick, i, 0 if i else t)


@block("tp", reg="ta")
class Tp(Timer):
    """Gives a pulse of `t` at an edge, whatever the input does in the meantime.

    Pins:
        i: Starts the pulse.
        t: Its length.
    """

    def step(self, tick: Tick, i: Edge, t: Millis) -> bool:
        if (i or self.running) and self.has_run(tick, t):
            self.clear()
        return self.running


@block("blink", reg="ta")
class Blink(Oscillator):
    """Off for `tl` and on for `th`, over and over, starting with off.

    Pins:
        i: Runs while it is on.
        th: The length of a pulse.
        tl: The length of a pause.
    """

    decided_by = (When(i=False),)

    def step(self, tick: Tick, th: Millis, tl: Millis, i: bool = True) -> bool:
        return not self.is_in_first_phase(tick, i, tl, th) and i and th > 0


@block("clock")
class Clock(Weekly):
    """On each day from `th` to `tl`, with the rules of `weekly_timer`.

    Pins:
        th: The time of day at which it switches on.
        tl: The time at which it switches off. If that is not after `th`, it is on the next day.
    """

    th: Setting[TimeOfDay]
    tl: Setting[TimeOfDay]

    def link(self, links: Links) -> None:
        self.plan = (Cam(EVERY_DAY, self.th, self.tl),)

    def step(self, tick: Tick) -> bool:
        return self.current(tick).is_on


@block("clockw", aliases={"weekday": "days"})
class ClockW(Clock):
    """A `clock` for some days of the week.

    Pins:
        days: The days on which it switches on, such as `[mon, wed]` or `mon-fri`.
    """

    days: Setting[Items[Text]]

    def link(self, links: Links) -> None:
        try:
            self.plan = (Cam(parse_days(self.days), self.th, self.tl),)
        except Invalid as error:
            raise BadSetting("days", error.message, error.fix) from None
