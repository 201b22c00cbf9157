"""The analog ramp."""

from typing import Annotated, Literal

from relaygate.block_runtime.block import Analog, Block, Fault, Millis, Number, Output, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.numbers import clamp
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Between

FAMILY = "Analog"

UPDATE_MS = 100
_FOR_BOTH_LEVELS = ("en", "rate", "st", "maxl", "stsp", "gain", "offset")


@block("analog_ramp")
class AnalogRamp(Block):
    """Moves a level towards one of two targets at a set rate, in steps of 100 ms.

    It starts with 100 ms at the start/stop level, `offset + stsp`. The output is
    `(level - offset) / gain`, and never negative.

    Pins:
        en: Starts the ramp. When it goes off, the output is 0 at once.
        sel: Off selects `level1`, on selects `level2`.
        st: Ramps to the start/stop level, stays there for 100 ms, and then gives 0. To start
            again, both `st` and `en` must have been off.
        level1: The first target.
        level2: The second target.
        rate: The change of level in a second.
        maxl: The highest level.
        stsp: The start/stop level, above the offset.
        gain: Divides the output. At 0, the block fails.
        offset: The level at which the output is 0.
        level: The current level.
    """

    level: Output[Analog] = 0
    exact_level: float = 0
    phase: Literal["idle", "running", "stopping", "stopped"] = "idle"
    since_update: Millis = 0
    decided_by = (
        When(en=False, needs=["st", "gain", "offset"]),
        When(sel=False, needs=["level1", *_FOR_BOTH_LEVELS]),
        When(sel=True, needs=["level2", *_FOR_BOTH_LEVELS]),
    )

    def step(
        self,
        tick: Tick,
        en: bool,
        level1: Analog,
        rate: Annotated[Number, Between(0, 1e9)],
        level2: Analog = 0,
        sel: bool = False,
        st: bool = False,
        maxl: Number | None = None,
        stsp: Number = 0,
        gain: Number = 1,
        offset: Number = 0,
    ) -> Analog:
        if gain == 0:
            raise Fault("the gain is 0")
        floor = offset + stsp
        if not en:
            self.phase = "stopped" if st and self.phase != "idle" else "idle"
        elif self.phase == "idle":
            self.phase, self.exact_level = "stopped" if st else "running", floor
            self.since_update = 0
        elif self.phase != "stopped":
            target = level2 if sel else level1
            target = max(target if maxl is None else min(target, maxl), floor)
            self._advance(tick.dt, st, target, floor, rate)
        if self.phase in ("idle", "stopped"):
            self.exact_level = offset
        self.level = self.whole(self.exact_level)
        return self.word(max((self.exact_level - offset) / gain, 0))

    def _advance(self, dt: Millis, st: bool, target: float, floor: float, rate: float) -> None:
        updates, self.since_update = divmod(self.since_update + dt, UPDATE_MS)
        if st:
            self.phase = "stopping"
        if not updates:
            return
        if self.phase == "stopping" and self.exact_level == floor:
            self.phase = "stopped"
        reach = rate * updates * UPDATE_MS / 1000
        goal = floor if self.phase == "stopping" else target
        self.exact_level = clamp(goal, self.exact_level - reach, self.exact_level + reach)
