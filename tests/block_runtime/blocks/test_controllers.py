"""The controllers against the heated room of examples/heated-room."""

import math
import shutil
from pathlib import Path

import pytest

from relaygate.block_runtime.blocks.controllers import PARAMETER_SETS
from tests.support.sites import simulate

ROOM = Path(__file__).parents[3] / "examples/heated-room/room.yaml"
MINUTE = 60_000


@pytest.fixture
def heated(tmp_path):
    shutil.copy(ROOM, tmp_path)

    def build(controller):
        text = f"""
            cycle: 500ms
            macros: {{room: room.yaml}}
            points: {{outside: {{initial: 5.0}}}}
            blocks:
              room: {{type: room, power: previous b, outside: outside, retain: true}}
              b: {{{controller}, pv: room, sp: 21}}
        """
        return simulate(text, path=tmp_path / "site.yaml")

    return build


def temperatures(simulator, minutes):
    return [(simulator.run(MINUTE), simulator.get("room"))[1] for _ in range(minutes)]


@pytest.mark.parametrize(
    "controller", ["type: pi, kc: 100, ti: 10min", "type: pid, kc: 200, ti: 8min, td: 1min"]
)
def test_it_settles_the_room_without_winding_up_and_again_after_a_cold_snap(heated, controller):
    simulator = heated(controller)
    warming = temperatures(simulator, 90)
    assert max(warming) < 22
    assert warming[-20:] == pytest.approx([21] * 20, abs=0.05)
    simulator.set({"outside": -5})
    assert temperatures(simulator, 90)[-20:] == pytest.approx([21] * 20, abs=0.05)


def test_auto_tuning_finds_values_that_settle_the_room_and_that_last(heated):
    simulator = heated("type: pid, kc: 1, tune: F1, tune_band: 0.05, out_max: 800, writable: [kc]")
    simulator.set({"F1": 1})
    outputs = set()
    while not simulator.get("b.tuned"):
        assert simulator.elapsed < 120 * MINUTE
        outputs.add(simulator.get("b"))
        simulator.run(500)
    assert outputs == {0, 800}
    simulator.power_cut(1000)
    simulator.set({"F1": 0, "outside": -2})
    assert not simulator.get("b.tuned")
    assert temperatures(simulator, 90)[-20:] == pytest.approx([21] * 20, abs=0.05)

    simulator.set({"b.kc": 2, "outside": -10})
    assert temperatures(simulator, 60)[-1] < 18


def test_tuning_that_is_abandoned_or_cannot_reach_the_set_point_finds_nothing(heated):
    simulator = heated("type: pid, kc: 1, tune: F1, out_max: 100")
    simulator.set({"F1": 1})
    simulator.run(120 * MINUTE)
    assert (simulator.get("b"), simulator.get("b.tuned")) == (100, False)
    simulator.set({"F1": 0})
    assert simulator.get("b.tuned_kc") == 0


@pytest.mark.parametrize(
    ("name", "kc", "ti_s"),
    [
        ("temperature_fast", 0.5, 30),
        ("temperature_slow", 1.0, 120),
        ("pressure_1", 3.0, 5),
        ("pressure_2", 1.2, 12),
        ("full_level_1", 1.0, 1),
        ("full_level_2", 0.7, 20),
    ],
)
def test_the_manuals_parameter_sets(name, kc, ti_s):
    assert name in PARAMETER_SETS
    simulator = simulate(
        f"cycle: 100ms\nblocks: {{b: {{type: pi, pv: 0, sp: 100, parameter_set: {name}}}}}"
    )
    simulator.run(400)
    assert simulator.get("b") == round(100 * kc)
    simulator.run(ti_s * 1000 - 400)
    assert simulator.get("b") == round(200 * kc)


def outputs_at_a_fixed_error(controller, after_ms):
    simulator = simulate(f"cycle: 500ms\nblocks: {{b: {{{controller}, pv: 0.0, sp: 10}}}}")
    first = simulator.get("b")
    simulator.run(after_ms)
    return first, pytest.approx(simulator.get("b"))


@pytest.mark.parametrize("kind", ["pi", "pid"])
@pytest.mark.parametrize(
    ("keys", "outputs"),
    [
        ("kc: 0, ti: 10min", (0, 100)),
        ("kc: 2, ti: 99min59s", (20, 20)),
        ("kc: 2, ti: 100min", (20, 40)),
    ],
)
def test_no_gain_leaves_the_integral_and_the_longest_time_leaves_the_gain(kind, keys, outputs):
    assert outputs_at_a_fixed_error(f"type: {kind}, {keys}", 100 * MINUTE) == outputs


def test_the_derivative_of_a_step_is_filtered_as_the_reference_says():
    simulator = simulate("""
        points: {x: {initial: 0.0}}
        blocks: {b: {type: pid, pv: x, sp: 0, kc: 1, td: 8s, sample: 10ms, dir: down}}
    """)
    simulator.run(10)
    simulator.set({"x": 1})
    simulator.run(10)
    assert simulator.get("b") == pytest.approx(1 + 8, rel=0.02)
    simulator.run(1000)
    assert simulator.get("b") == pytest.approx(1 + 8 / math.e, rel=0.02)
