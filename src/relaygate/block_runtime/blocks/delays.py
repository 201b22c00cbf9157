"""Timers that delay an edge.

A time counts from the scan that sees its trigger, so no timer ends early.
"""

import random

from relaygate.block_runtime.block import Block, Edge, Millis, Settable, Transient, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import Links
from relaygate.block_runtime.tick import Tick

FAMILY = "Timers"


class Timer(Block):
    """The base of blocks that run one time."""

    ta: Settable[Millis] = 0
    running: bool = False

    def has_run(self, tick: Tick, t: Millis) -> bool:
        """Start the time or go on with it, and tell whether it has reached `t`."""
        if self.running:
            self.ta = min(self.ta + tick.dt, t)
        self.running = True
        return self.ta >= t

    def clear(self) -> None:
        self.ta, self.running = 0, False


@block("on_delay", reg="ta")
class OnDelay(Timer):
    """Switches on once `trg` has been on for `t`, and off with `trg`.

    Pins:
        trg: Starts the delay, and must stay on.
        t: The delay.
    """

    on: bool = False
    decided_by = (When(trg=False),)

    def step(self, tick: Tick, trg: bool, t: Millis) -> bool:
        if not trg:
            self.ta, self.running, self.on = 0, False, False
        elif not self.on:
            self.on = self.has_run(tick, t)
        return self.on


@block("off_delay", reg="ta")
class OffDelay(Timer):
    """Switches on with `trg`, and off once `trg` has been off for `t`.

    Pins:
        trg: Switches on at once. The delay starts when it goes off.
        t: The delay.
    """

    on: bool = False
    decided_by = (When(r=True), When(trg=True, needs=["r"]), When(trg=False, on=False))

    def step(self, tick: Tick, trg: bool, t: Millis, r: bool = False) -> bool:
        if r or trg:
            self.ta, self.running, self.on = 0, False, not r
        elif self.on and self.has_run(tick, t):
            self.ta, self.running, self.on = 0, False, False
        return self.on


class Follower(Timer):
    """The base of blocks whose output follows an input in both directions."""

    on: bool = False

    def follow(self, tick: Tick, wanted: bool, t: Millis) -> bool:
        if wanted == self.on or self.has_run(tick, t):
            self.on = wanted
            self.clear()
        return self.on


@block("on_off_delay", reg="ta")
class OnOffDelay(Follower):
    """Switches on once `trg` has been on for `th`, and off once it has been off for `tl`.

    Pins:
        trg: The signal to follow.
        th: The on delay.
        tl: The off delay.
    """

    decided_by = (
        When(trg=True, on=True),
        When(trg=False, on=False),
        When(trg=True, needs=["th"]),
        When(trg=False, needs=["tl"]),
    )

    def step(self, tick: Tick, trg: bool, th: Millis, tl: Millis) -> bool:
        return self.follow(tick, trg, th if trg else tl)


@block("retentive_on_delay", reg="ta")
class RetentiveOnDelay(Timer):
    """Switches on `t` after a pulse, and stays on until `r`. Further pulses change nothing.

    Pins:
        trg: Starts the delay.
        t: The delay.
    """

    on: bool = False
    decided_by = (When(r=True), When(r=False, on=True))

    def step(self, tick: Tick, trg: Edge, t: Millis, r: bool = False) -> bool:
        if r:
            self.on = False
            self.clear()
        elif not self.on and (trg or self.running):
            self.on = self.has_run(tick, t)
        return self.on


@block("random_delay", reg="ta")
class RandomDelay(Follower):
    """An on and off delay whose times are drawn anew at each edge.

    The draw depends on the block's name and the clock, so a scenario gives the same result each
    time.

    Pins:
        en: The signal to follow.
        th: The longest on delay.
        tl: The longest off delay.
    """

    drawn: Millis = 0
    name: Transient[str] = ""
    decided_by = (
        When(en=True, on=True),
        When(en=False, on=False),
        When(en=True, needs=["th"]),
        When(en=False, needs=["tl"]),
    )

    def link(self, links: Links) -> None:
        self.name = links.step.name

    def step(self, tick: Tick, en: bool, th: Millis, tl: Millis) -> bool:
        if en != self.on and not self.running:
            self.drawn = random.Random(f"{self.name} {tick.now}").randint(0, th if en else tl)
        return self.follow(tick, en, self.drawn)
