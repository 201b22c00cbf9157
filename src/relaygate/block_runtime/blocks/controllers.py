"""Closed-loop controllers."""

from typing import Annotated, Literal

from relaygate.block_runtime.block import (
    Analog,
    Block,
    Millis,
    Number,
    Output,
    Setting,
    Transient,
    When,
)
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.numbers import clamp
from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.tuning import RelayTest, Tuning
from relaygate.config.fields import Between, Interval, Switch, spelled

FAMILY = "Control"

PARAMETER_SETS = {
    "temperature_fast": (0.5, 30_000),
    "temperature_slow": (1.0, 120_000),
    "pressure_1": (3.0, 5000),
    "pressure_2": (1.2, 12_000),
    "full_level_1": (1.0, 1000),
    "full_level_2": (0.7, 20_000),
}
DERIVATIVE_FILTER = 8
"""The derivative is smoothed over this fraction of `td`, or noise would drive the output."""
NO_INTEGRAL_MS = (99 * 60 + 59) * 1000
"""The relay's longest integral time, 99:59 min, which it takes as none."""

Gain = Annotated[Number, Between(0, 1e6)]
ParameterSet = Annotated[
    Literal[
        "temperature_fast",
        "temperature_slow",
        "pressure_1",
        "pressure_2",
        "full_level_1",
        "full_level_2",
    ],
    spelled({name.replace("_", " "): name for name in PARAMETER_SETS}),
]
Direction = Annotated[
    Literal["up", "down"],
    spelled({"+": "up", "upwards": "up", "-": "down", "downwards": "down"}),
]
_ALIASES = {"am": "auto", "a_m": "auto", "a/m": "auto"}


class Controller(Block):
    """What `pi` and `pid` share.

    Pins:
        pv: The process value. While it is bad, the integral stands still. For a fixed output then,
            give `auto: NAME.good` and `mq`.
        sp: The set-point.
        auto: The manual's A/M. On is automatic; off is manual, with `mq` as the output.
        r: Holds the output at 0.
        mq: The output in manual mode.
        kc: The gain: output for each unit of error. At 0 only the integral acts, with a gain of 1.
        ti: The integral time. `0s` switches the integral off, and so does the manual's 99:59,
            written `99min59s`.
        parameter_set: Gives `kc` and `ti` where they are not given: `temperature_fast` 0.5 and 30
            s, `temperature_slow` 1 and 120 s, `pressure_1` 3 and 5 s, `pressure_2` 1.2 and 12 s,
            `full_level_1` 1 and 1 s, `full_level_2` 0.7 and 20 s.
        dir: `up` if more output raises the process value, as in heating; else `down`.
        min: The actual process value is kept above this. It is no limit on the output.
        max: The actual process value is kept below this.
        gain: The actual process value is `pv * gain + offset`.
        sample: The time from one calculation to the next.
        hold_if_bad: Off goes on integrating. That is for a `pv` which is of use though it is bad,
            such as a choice between two sensors, or a result of an instruction list.
    """

    parameter_set: Setting[ParameterSet | None] = None
    dir: Setting[Direction] = "up"
    sample: Setting[Interval] = 500
    hold_if_bad: Setting[Switch] = True
    output: float = 0
    integral: float = 0
    since_sample: Millis = 0
    is_automatic: bool = False
    has_run: bool = False
    doubts = "pv"
    qualities: Transient[tuple[int, ...]] = ()

    def link(self, links: Links) -> None:
        if not (self.parameter_set or links.is_given("kc")):
            raise BadSetting("kc", "the controller has no gain", "add 'kc' or 'parameter_set'")

    def settings(self, kc: float | None, ti: Millis | None) -> tuple[float, Millis]:
        set_kc, set_ti = PARAMETER_SETS.get(self.parameter_set or "", (1.0, 0))
        return set_kc if kc is None else kc, set_ti if ti is None else ti

    def toward(self, difference: float) -> float:
        """Positive where more output is needed."""
        return difference if self.dir == "up" else -difference

    def manual(self, output: float) -> float:
        self.output, self.is_automatic, self.has_run = output, False, True
        return self.word(output)

    def sample_time(self, tick: Tick) -> Millis:
        """The time since the last calculation if one is due, else 0."""
        self.since_sample += tick.dt
        due = self.since_sample - self.since_sample % self.sample
        self.since_sample -= due
        return due

    def control(self, direct: float, increase: float, low: float, high: float) -> None:
        """Add `increase` to the integral, but no further than brings the output to a limit."""
        if self.hold_if_bad and any(self.qualities):
            increase = 0  # A stale error would wind the output to a limit.
        at_low, at_high = min(low - direct, self.integral), max(high - direct, self.integral)
        self.integral = clamp(self.integral + increase, at_low, at_high)
        self.output = clamp(direct + self.integral, low, high)


def _integrates(ti: Millis) -> bool:
    return ti not in (0, NO_INTEGRAL_MS)


def _increase(kc: float, error: float, dt: Millis, ti: Millis) -> float:
    """Of the integral, in one sample."""
    return (kc or 1) * error * dt / ti if _integrates(ti) else 0


def _limited(value: float, low: float | None, high: float | None) -> float:
    return clamp(value, value if low is None else low, value if high is None else high)


@block("pi", always_retain=True, aliases=_ALIASES)
class Pi(Controller):
    """A proportional and integral controller, with an output from 0 to 1000.

    The output is `kc * (e + sum of e * dt / ti)`, with `e = sp - pv`. Automatic mode starts with
    `mq` as the integral, and the integral stops where the output reaches a limit.
    """

    decided_by = (When(r=True), When(auto=False, needs=["r", "mq"]))

    def step(
        self,
        tick: Tick,
        pv: Analog,
        sp: Number,
        auto: bool = True,
        r: bool = False,
        mq: Number = 0,
        kc: Gain | None = None,
        ti: Millis | None = None,
        min: Number | None = None,
        max: Number | None = None,
        gain: Number = 1,
        offset: Number = 0,
    ) -> Analog:
        if r or not auto:
            return self.manual(0 if r else clamp(mq, 0, 1000))
        kc, ti = self.settings(kc, ti)
        error = self.toward(sp - _limited(pv * gain + offset, min, max))
        if not self.is_automatic:
            self.is_automatic, self.integral, self.since_sample = True, clamp(mq, 0, 1000), 0
            self.control(kc * error, 0, 0, 1000)
        elif dt := self.sample_time(tick):
            self.control(kc * error, _increase(kc, error, dt, ti), 0, 1000)
        return self.word(self.output)


@block("pid", always_retain=True, aliases={**_ALIASES, "e": "auto", "kp": "kc"})
class Pid(Controller):
    """A `pi` with a derivative, limits, a bumpless change to automatic, and auto-tuning.

    The derivative acts on the process value, so a new set-point gives no kick. It passes through a
    first-order filter with a time constant of `td / 8`. So a step in the process value moves the
    output by at most `8 * kc` times that step, besides the proportional part, and then fades.

    From manual, it goes on from the output that it had, unless it has no integral. For ALP's PID,
    set `out_max: 100`; its E is `auto`, and its safe state is `mq`.

    While `tune` is on, the output switches between its limits as the process value crosses the
    set-point. After three full swings, `.tuned` comes on and the controller goes on with what it
    has found, by Tyreus and Luyben's rule. Those values stay in use until `kc`, `ti` or `td` is
    changed. If the limits cannot carry the process across the set-point, tuning never ends.

    Pins:
        td: The derivative time.
        out_min: The lowest output in automatic mode.
        out_max: The highest output in automatic mode.
        tune: Starts auto-tuning in automatic mode. Switching it off early abandons that. While
            `pv` is bad the output is `mq`, and then tuning starts again.
        tune_band: How far past the set-point the tuning switches. Set it above the noise.
        tuned: On from the end of tuning until `tune` goes off.
        tuned_kc: The gain that tuning found.
        tuned_ti: The integral time that it found, in ms.
        tuned_td: The derivative time that it found, in ms.
    """

    tuned: Output[bool] = False
    tuned_kc: Output[float] = 0.0
    tuned_ti: Output[Millis] = 0
    tuned_td: Output[Millis] = 0
    tuned_from: tuple[float, int, int] | None = None
    test: RelayTest | None = None
    last_value: float = 0
    slope: float = 0
    decided_by = (When(r=True, needs=["tune"]), When(auto=False, needs=["r", "mq", "tune"]))

    def step(
        self,
        tick: Tick,
        pv: Analog,
        sp: Number,
        auto: bool = True,
        r: bool = False,
        mq: Number = 0,
        kc: Gain | None = None,
        ti: Millis | None = None,
        td: Millis = 0,
        out_min: Number = 0,
        out_max: Number = 1000,
        tune: bool = False,
        tune_band: Gain = 0,
        min: Number | None = None,
        max: Number | None = None,
        gain: Number = 1,
        offset: Number = 0,
    ) -> Analog:
        if not tune or r or not auto:
            self.test, self.tuned = None, self.tuned and tune
        if r or not auto:
            return self.manual(0 if r else mq)
        value = _limited(pv * gain + offset, min, max)
        error, given = self.toward(sp - value), (*self.settings(kc, ti), td)
        if tune and not self.tuned:
            if self.hold_if_bad and any(self.qualities):
                self.test = None  # It would stay at a limit, and count that time into a swing.
                return self.manual(mq)
            return self._tune(tick, error, tune_band, out_min, out_max, given)
        if self.tuned_from != given:
            self.tuned_from = None
        kc, ti, td = (self.tuned_kc, self.tuned_ti, self.tuned_td) if self.tuned_from else given
        if not self.is_automatic:
            is_bumpless = self.has_run and _integrates(ti)
            self.integral = self.output - kc * error if is_bumpless else mq
            self.is_automatic, self.since_sample, self.last_value, self.slope = True, 0, value, 0
            self.control(kc * error, 0, out_min, out_max)
        elif dt := self.sample_time(tick):
            change = self.toward(self.last_value - value) / dt
            self.slope += (change - self.slope) * dt / (dt + td / DERIVATIVE_FILTER)
            self.last_value = value
            increase = _increase(kc, error, dt, ti)
            self.control(kc * (error + td * self.slope), increase, out_min, out_max)
        return self.word(self.output)

    def _tune(
        self,
        tick: Tick,
        error: float,
        band: float,
        low: float,
        high: float,
        given: tuple[float, int, int],
    ) -> float:
        result = (self.test or RelayTest()).after(tick.dt, error, band, high - low)
        if isinstance(result, Tuning):
            self.tuned_kc, self.tuned_ti, self.tuned_td = float(f"{result.kc:.4g}"), *result[1:3]
            self.test, self.tuned, self.tuned_from = None, True, given
            return self.manual(low + result.mean_share * (high - low))
        self.test = result
        return self.manual(high if result.is_high else low)
