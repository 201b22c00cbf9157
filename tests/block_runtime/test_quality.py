"""Stale is not zero."""

import pytest

from tests.support.logic import Rig


def test_a_lost_point_keeps_its_value_and_turns_all_that_follows_it_bad():
    rig = Rig("""
points: {Q1: {from: high}, copy: {from: Q1}, other: {from: I1}}
blocks: {high: {type: analog_threshold, ax: io.level, on: 5}}""")
    rig.feed("io.level", 9)
    assert rig["copy"] == (True, "good")
    rig.feed("io.level", None)
    assert [rig[n] for n in ("io.level", "copy", "other")] == [(9, "bad"), (1, "bad"), (0, "good")]
    rig.feed("io.level", 9)
    assert rig["copy"] == (True, "good")
    assert not rig.image.unsettled


def test_a_block_waits_for_its_first_reading_and_does_not_act_on_zero():
    rig = Rig("""
blocks:
  low: {type: analog_threshold, ax: io.level, on: -1, off: 100}
  dry: {type: latching_relay, s: low}""")
    rig.scan(5)
    assert rig["dry"] == "unread"
    rig.feed("io.level", 500)
    assert rig["dry"] == (False, "good")


def test_an_unread_value_is_not_trusted_through_a_flag_in_the_first_scan():
    assert Rig("points: {F1: {from: io.full}, Q1: {from: not F1}}")["Q1"] == "unread"


def test_a_gate_that_one_good_input_decides_is_good():
    rig = Rig("""
blocks:
  alarm: {type: or, in: [io.full, not io.full.good]}
  pump: {type: and, in: [not io.full, io.full.good]}
  open: {type: and, in: [io.full, hi]}""")
    assert [rig[n] for n in ("alarm", "pump", "open")] == [(1, "good"), (0, "good"), "unread"]
    rig.feed("io.full", False)
    assert [rig[n] for n in ("alarm", "pump", "open")] == [(0, "good"), (1, "good"), (0, "good")]


def test_a_fallback_lets_the_logic_run_without_the_device():
    rig = Rig("blocks: {double: {type: analog_amplifier, ax: io.flow, gain: 2}}")
    rig.feed("io.flow", None)
    assert rig["double"] == (14, "bad")
    rig.feed("io.flow", 3)
    assert rig["double"] == (6, "good")


def test_bad_quality_does_not_stick_in_a_feedback_loop():
    rig = Rig("points: {Q1: {from: toggle}}\nblocks: {toggle: {type: xor, in: [Q1, io.full]}}")
    for value, quality in [(False, "good"), (None, "bad"), (False, "good")]:
        rig.feed("io.full", value)
        assert rig["Q1"] == (False, quality)


def test_overlapping_memory_has_the_quality_of_what_drives_it():
    rig = Rig("points: {VW0: {from: io.level}}\nblocks: {low: {type: gt, i1: 10, i2: VB1}}")
    assert [rig["low"], rig["AF1"]] == ["unread", "unread"]
    for value, quality in [(3, "good"), (None, "bad"), (3, "good")]:
        rig.feed("io.level", value)
        assert (rig["low"], rig["VB2"]) == ((True, quality), (0, "good"))


def test_bad_quality_does_not_stick_in_a_loop_through_overlapping_memory():
    rig = Rig("points: {VW0: {from: b}}\nblocks: {b: {type: mul, i1: VB0, i2: io.level}}")
    for value, quality in [(1, "good"), (None, "bad"), (1, "good")]:
        rig.feed("io.level", value)
        assert rig["VB0"] == (0, quality)


@pytest.mark.parametrize("kind", ["pi", "pid"])
def test_a_controller_does_not_integrate_the_error_of_a_lost_sensor(kind):
    rig = Rig(f"blocks: {{valve: {{type: {kind}, pv: io.level, sp: 30, kc: 1, ti: 1s}}}}")
    rig.feed("io.level", 20)
    rig.scan(100)
    assert rig["valve"] == (20, "good")
    rig.feed("io.level", None)
    rig.scan(1000)
    assert rig["valve"] == (20, "bad")
    rig.feed("io.level", 20)
    rig.scan(100)
    assert rig["valve"] == (30, "good")


def test_a_controller_can_go_on_with_a_spare_sensor():
    rig = Rig("""
blocks:
  either: {type: select, a: io.flow, b: io.level, sel: io.level.good}
  valve: {type: pi, pv: either, sp: 30, kc: 1, ti: 1s, hold_if_bad: false}""")
    for name, value in (("io.flow", 20), ("io.level", 20), ("io.level", None)):
        rig.feed(name, value)
    rig.scan(200)
    assert rig["valve"] == (30, "bad")


def test_tuning_does_not_stay_at_full_output_on_a_lost_sensor():
    rig = Rig("blocks: {valve: {type: pid, pv: io.level, sp: 30, kc: 1, mq: 50, tune: true}}")
    for value, shown in ((20, (1000, "good")), (None, (50, "bad")), (20, (1000, "good"))):
        rig.feed("io.level", value)
        assert rig["valve"] == shown
