"""The PID instruction: the XG's parameter registers in front of the `pid` block."""

from dataclasses import replace
from datetime import UTC
from typing import NamedTuple

from relaygate.block_runtime.blocks.controllers import Pid
from relaygate.block_runtime.numbers import clamp, nearest
from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.xinje.components import Component
from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import Cells, Ref
from relaygate.block_runtime.xinje.table import Driven, Family, Instruction, Role, source, target

REGISTERS = 70
USUAL_SAMPLE_MS = 100
USUAL_TOP = 4095
COOLS, TUNES, IS_TUNED, WITHOUT_D, ONLY_P, IS_ADVANCED = (1 << n for n in (0, 7, 8, 13, 14, 15))
TI_UNIT_MS, TD_UNIT_MS = 100, 10


class Parameters(NamedTuple):
    """The registers from S3 on."""

    sample_low: int
    sample_high: int
    mode: int
    kp_percent: int
    ti: int
    td: int
    zone: int
    dead_zone: int
    filter_percent: int
    derivative_gain: int
    upper: int
    lower: int
    tune_band: int

    @property
    def sample_ms(self) -> int:
        return ((self.sample_high & 0xFFFF) << 16 | self.sample_low & 0xFFFF) or USUAL_SAMPLE_MS

    @property
    def limits(self) -> tuple[int, int]:
        if self.mode & IS_ADVANCED and self.lower < self.upper:
            return self.lower, self.upper
        return 0, USUAL_TOP


class Loop(Driven):
    kept = ("controller", "seen_at", "waited", "filtered", "accepted", "output")
    controller: Pid | None = None
    """None while the condition is off."""
    seen_at = waited = output = 0
    filtered = accepted = 0.0

    def __init__(
        self, machine: Machine, setpoint: Ref, measured: Ref, registers: Cells, result: Cells
    ) -> None:
        self._machine = machine
        self._setpoint, self._measured = setpoint, measured
        self._registers, self._result = registers, result
        self._tick = Tick(UTC)

    def drive(self, is_on: bool) -> None:
        is_switching = self._result.component.is_bit
        if not is_on:
            if self.controller and is_switching:
                self._result.put(False)
            self.controller = None
            return
        given = Parameters(*self._registers.get_exactly(len(Parameters._fields)))
        self.waited += self._machine.clock - self.seen_at
        self.seen_at = self._machine.clock
        if self.controller is None:
            self.controller, self.waited = Pid(), 0
            self.filtered = self.accepted = self._measured.get()
            self._sample(self.controller, given, 0)
        elif self.waited >= given.sample_ms:
            dt, self.waited = self.waited, self.waited % given.sample_ms
            self._sample(self.controller, given, dt - self.waited)
        if is_switching:
            self._result.put(self.waited * given.limits[1] < self.output * given.sample_ms)
        else:
            self._result.put(self.output)

    def leave_behind(self) -> Component | None:
        result = self._result.component
        return result if self.controller and result.is_bit else None

    def _sample(self, controller: Pid, given: Parameters, dt: int) -> None:
        share = clamp(given.filter_percent, 0, 99) / 100 if given.mode & IS_ADVANCED else 0
        self.filtered = share * self.filtered + (1 - share) * self._measured.get()
        controller.dir = "down" if given.mode & COOLS else "up"
        controller.sample, self._tick.dt = dt or 1, dt
        setpoint, (low, high) = self._setpoint.get(), given.limits
        error, is_tuning = controller.toward(setpoint - self.filtered), bool(given.mode & TUNES)
        if is_tuning or abs(self.filtered - self.accepted) >= given.dead_zone:
            self.accepted = self.filtered
        elif dt and abs(error) < given.dead_zone:
            return
        if not is_tuning and 0 < given.zone < abs(error):
            # The controller rests, so that its integral has not wound up when the zone is reached.
            controller.last_value, self.output = self.accepted, high if error > 0 else low
            return
        output = controller.step(
            self._tick,
            self.accepted,
            setpoint,
            kc=max(given.kp_percent, 0) / 100,
            ti=max(given.ti, 0) * TI_UNIT_MS,
            td=max(given.td, 0) * TD_UNIT_MS,
            out_min=low,
            out_max=high,
            tune=is_tuning,
            tune_band=max(given.tune_band, 0),
        )
        self.output = nearest(output)
        if is_tuning:
            self._registers.put_many(list(_after_tuning(controller, given)))


def _after_tuning(controller: Pid, given: Parameters) -> Parameters:
    if not controller.tuned:
        return given._replace(mode=given.mode & ~IS_TUNED)
    # From here on the registers decide, and the program may start another test at once.
    controller.tuned, controller.tuned_from = False, None

    def register(value: float, is_left_out: int = 0) -> int:
        return 0 if is_left_out else nearest(clamp(value, 1, 32767))

    return given._replace(
        mode=given.mode & ~TUNES | IS_TUNED,
        kp_percent=register(controller.tuned_kc * 100),
        ti=register(controller.tuned_ti / TI_UNIT_MS, given.mode & ONLY_P),
        td=register(controller.tuned_td / TD_UNIT_MS, given.mode & (ONLY_P | WITHOUT_D)),
    )


FAMILY = Family(
    "PID",
    [
        Instruction(
            "PID",
            "Controls PV towards SV with the parameters from S3 on. D is a value or a switch",
            (
                source("SV"),
                source("PV"),
                replace(target("S3").times(REGISTERS), kinds=("D", "HD")),
                target().or_bit(),
            ),
            Loop,
            Role.DRIVEN,
            fits_sequence=False,
        )
    ],
)
