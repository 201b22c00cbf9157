"""Blocks that step through a sequence."""

import re
from typing import Annotated

from pydantic import Field

from relaygate.block_runtime.block import (
    Analog,
    Block,
    Edge,
    Millis,
    Number,
    Output,
    Setting,
    Unit,
    When,
)
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Between, Integer, Items, parsed_by
from relaygate.config.problems import Invalid, shown

FAMILY = "Control"


def _parse_pattern(text: str) -> tuple[bool, ...]:
    digits = text.replace(" ", "")
    if not re.fullmatch("[01]{1,8}", digits):
        raise Invalid(f"{shown(text)} is not a pattern", "write a 0 or 1 for each output: 1010")
    return tuple(digit == "1" for digit in digits.ljust(8, "0"))


Patterns = Items[Annotated[tuple[bool, ...], parsed_by(_parse_pattern)]]


@block("pump_management")
class PumpManagement(Block):
    """Runs as many pumps as inputs are on, in turn. The main output is the number that run.

    The next pump starts after those that run, and the one that has run longest stops first.

    Pins:
        in: Up to four demands, such as level switches.
        pumps: How many pumps there are.
        out: The pumps.
        pilot: The pump that has run longest, or that starts next.
    """

    pumps: Setting[Annotated[Integer, Between(2, 4)]] = 4
    out: Output[tuple[bool, ...]] = (False,) * 4
    pilot: Output[int] = 1

    def step(self, in_: Annotated[tuple[bool, ...], Between(1, 4)]) -> int:
        wanted = min(sum(in_), self.pumps)
        first = (self.pilot - 1 + max(sum(self.out) - wanted, 0)) % self.pumps
        self.pilot = first + 1
        self.out = tuple(n < self.pumps and (n - first) % self.pumps < wanted for n in range(4))
        return wanted


@block("defrost", aliases={"validation": "en"})
class Defrost(Block):
    """Switches on for `duration` once the temperature has been below `min` for a total of `t`.

    Pins:
        en: While it is off, the output is off and the times stand still.
        temperature: In hundredths of a degree Celsius.
        t: The cold time that calls for defrosting.
        duration: The longest that defrosting lasts.
        min: The time counts below this, in °C.
        max: Defrosting ends early above this, in °C.
        on: Starts defrosting now.
        off: Ends defrosting, with priority.
        time: The cold time so far, or while defrosting the time of that, in minutes.
    """

    time: Output[Annotated[int, Unit("min")]] = 0
    elapsed: Millis = 0
    counting: bool = False
    defrosting: bool = False
    decided_by = (When(en=False, defrosting=False),)

    def step(
        self,
        tick: Tick,
        temperature: Analog,
        t: Millis,
        duration: Millis,
        min: Number = 0,
        max: Number = 10,
        on: Edge = False,
        off: bool = False,
        en: bool = True,
    ) -> bool:
        if self.counting:
            self.elapsed += tick.dt
        if self.defrosting:
            if off or temperature > 100 * max or self.elapsed >= duration:
                self.defrosting, self.elapsed = False, 0
        elif en and not off and (on or self.elapsed >= t):
            self.defrosting, self.elapsed = True, 0
        self.counting = en and (self.defrosting or temperature < 100 * min)
        self.time = self.elapsed // 60_000
        return self.defrosting and en


@block("cam_control")
class CamControl(Block):
    """A drum of eight cams that turns a step at a time. The main output is its position.

    Pins:
        forward: One step on, with priority over `reverse`. After the last step comes the first.
        reverse: One step back.
        r: Holds it at position 0.
        steps: Up to 50 patterns like `10100000`, with a digit for each output from `out1`.
        out: The cams.
        position: The step, from 0.
    """

    steps: Setting[Annotated[Patterns, Field(min_length=1, max_length=50)]]
    out: Output[tuple[bool, ...]] = (False,) * 8
    position: Output[int] = 0
    decided_by = (When(r=True),)

    def step(self, forward: Edge = False, reverse: Edge = False, r: bool = False) -> int:
        move = 1 if forward else -1 if reverse else 0
        self.position = 0 if r else (self.position + move) % len(self.steps)
        self.out = self.steps[self.position]
        return self.position


@block("angular_cam", aliases={"validation": "en"})
class AngularCam(Block):
    """Two cams on a shaft whose turn is divided into equal steps. The main output is `out1`.

    Pins:
        angle: In degrees. 360 is 0 again.
        en: While it is off, the outputs are off.
        steps: 2 to 72 patterns like `10`, with a digit for `out1` and one for `out2`.
        out: The cams.
    """

    steps: Setting[Annotated[Patterns, Field(min_length=2, max_length=72)]]
    out: Output[tuple[bool, ...]] = (False,) * 2
    decided_by = (When(en=False),)

    def link(self, links: Links) -> None:
        if any(any(pattern[2:]) for pattern in self.steps):
            raise BadSetting("steps", "there are only two outputs", "write patterns like 10")

    def step(self, angle: Analog, en: bool = True) -> bool:
        count = len(self.steps)
        self.out = self.steps[int(angle * count // 360) % count][:2] if en else (False, False)
        return self.out[0]
