"""The PID instruction, with its parameters from HD0 on."""

import pytest

PROGRAM = "LD M0|PID D0 D1 HD0 D2"
COOLING, TUNING, TUNED, ADVANCED = 1, 1 << 7, 1 << 8, -(1 << 15)


def heat(plc, seconds, state):
    """A room with two lags, which full output takes to 1000. Returns the highest value."""
    highest = 0
    for _ in range(seconds * 2):
        state[0] += (plc["D2"] * 1000 / 4095 - state[0]) / 10
        state[1] += (state[0] - state[1]) / 40
        plc.site.stage({"plc.D1": round(state[1])})
        plc.run(500)
        highest = max(highest, state[1])
    return highest


@pytest.fixture
def plc(load):
    return load(PROGRAM, "cycle: 500ms")


def test_the_output_is_the_manuals_formula_in_its_units(plc):
    plc.set(M0=1, D0=600, D1=500, HD0=1000, HD3=250, HD4=100)
    assert plc["D2"] == 250
    plc.run(500)
    assert plc["D2"] == 250
    plc.run(3500)
    assert plc["D2"] == 250 + 250 * 4 // 10


def test_the_derivative_works_against_a_rising_value(plc):
    plc.set(M0=1, D0=600, D1=100, HD0=1000, HD3=100, HD5=80)
    plc.set(D1=210)
    plc.run(1000)
    assert plc["D2"] == 390 - 80


def test_positive_action_cools_and_advanced_mode_has_limits_and_a_filter(plc):
    plc.set(M0=1, D0=100, D1=100, HD0=500, HD2=COOLING | ADVANCED, HD3=100, HD8=75)
    plc.set(HD10=150, HD11=20, D1=500)
    outputs = [plc.run(500) or plc["D2"] for _ in range(2)]
    plc.set(D1=-2000)
    plc.run(500)
    assert [*outputs, plc["D2"]] == [100, 150, 20]


def test_outside_the_operation_zone_the_output_is_at_a_limit_and_nothing_winds_up(plc):
    plc.set(M0=1, D0=100, D1=89, HD0=500, HD3=100, HD4=50, HD6=10)
    plc.run(60_000)
    assert plc["D2"] == 4095
    plc.set(D1=90)
    plc.run(500)
    assert plc["D2"] == 10
    plc.set(D1=111)
    plc.run(500)
    assert plc["D2"] == 0


def test_a_change_within_the_dead_zone_leaves_the_output_alone(plc):
    plc.set(M0=1, D0=140, D1=122, HD0=500, HD3=100, HD7=10)
    outputs = []
    for value in (124, 135, 137):
        plc.set(D1=value)
        plc.run(500)
        outputs.append(plc["D2"])
    assert outputs == [18, 5, 5]


def test_a_bit_is_on_for_its_share_of_each_sampling_time(load):
    plc = load("LD M0|PID K1024 D1 HD0 Y0|LD Y0|INC D9")
    plc.set(M0=1, HD0=1000, HD3=100)
    plc.run(3990)
    assert plc["D9"] == 4 * 26
    plc.run(10)
    assert plc["Y0"] is True
    plc.set(M0=0)
    assert plc["Y0"] is False


def test_tuning_fills_the_registers_with_values_that_hold_the_set_point(plc):
    room = [0.0, 0.0]
    plc.set(M0=1, D0=600, HD0=500, HD2=TUNING, HD12=5)
    heat(plc, 150, room)
    assert plc["HD2"] == TUNED
    assert min(plc["HD3 HD4 HD5"]) > 0
    plc.set(D0=700)
    assert heat(plc, 300, room) < 730
    assert plc["D1"] == pytest.approx(700, abs=2)
