"""Leaving out the scans that `Rest` calls needless changes nothing."""

import random
from collections.abc import Hashable
from pathlib import Path

import pytest

from relaygate.adapters.registry import full_catalog
from relaygate.block_runtime.rest import CLOCK_STEP_MS, Rest
from relaygate.gateway.site import load_site
from tests.block_runtime.blocks.test_cases import CASES, Bench, columns
from tests.support.sites import site_from

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*/site.yaml"))
CYCLE_MS = 20


class Twins:
    """One scans in every cycle. The other rests, as a gateway does."""

    def __init__(self, make, now=1_780_034_390_000):
        self.steady, self.resting = make(), make()
        self.now, self.rested = now, 0
        self._rest, self._until = Rest(self.resting), 0

    def store(self, name, value):
        self._until = 0
        for program in (self.steady, self.resting):
            program.store(program.namespace.require(name), value)

    def run(self, cycles):
        for _ in range(cycles):
            self.now += CYCLE_MS
            self.steady.scan(CYCLE_MS, self.now)
            self.steady.image.changed.clear()
            if self.now < self._until:
                self.rested += 1
            else:
                self._scan()
            assert self.resting.image.values == self.steady.image.values
            assert self.resting.image.qualities == self.steady.image.qualities

    def _scan(self):
        self.resting.scan(CYCLE_MS, self.now)
        if self.resting.image.changed:
            self.resting.image.changed.clear()
            self._rest.disturb()
        elif self._rest.has_come():
            self._until = (self.now // CLOCK_STEP_MS + 1) * CLOCK_STEP_MS


def test_every_block_does_the_same_with_rests_between_the_steps_of_its_cases():
    rested = 0
    for case in CASES:
        bench = Bench({"b": case["b"], **case.get("others", {})})
        twins = Twins(lambda text=bench.text: site_from(text).program)
        inputs = [p for p in bench.program.image.points if not p.driver and p.name != "F8"]
        inputs = [p for p in inputs if bench.program.namespace.find(p.name) is p]
        for column in columns(case):
            bench.scan({key: value for key, value in column.items() if key[0] != "="})
            for point in inputs:
                twins.store(point.name, bench.value(point.name))
            twins.run(25)
        rested += twins.rested
    assert rested > 10_000


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.parent.name)
def test_a_program_does_the_same_with_rests(file):
    twins, chance = Twins(lambda: load_site(file, need_secrets=False).program), random.Random(3)
    registers = twins.steady.namespace.registers
    inputs = [p for r, p in registers.items() if r.kind in ("I", "AI") and not p.driver]
    for _ in range(60):
        if inputs:
            point, level = chance.choice(inputs), chance.randrange(1000)
            twins.store(point.name, level > 500 if point.type == "bool" else level)
        twins.run(chance.randrange(1, 200))


def test_a_schedule_and_a_clock_in_a_text_are_on_time():
    site = """
        blocks:
          open: {type: weekly_timer, cams: {on: 06:00, off: 07:00}}
          show: {type: message_text, text: "{time}"}
    """
    twins = Twins(lambda: site_from(site).program)
    twins.run(1000)
    assert (twins.steady.image.value(twins.steady.namespace.require("open")), twins.rested > 0) == (
        True,
        True,
    )


def test_no_state_can_change_in_place_where_a_rest_would_miss_it():
    mutable = [
        (kind.name, attribute)
        for kind in full_catalog().all()
        for attribute in (*kind.state, *kind.running)
        if not isinstance(getattr(kind.cls, attribute, None), Hashable)
    ]
    assert mutable == []
