"""A program that is replaced between two scans."""

import pytest

from relaygate.block_runtime.succession import Succession
from tests.support.gateways import TESTER
from tests.support.instruction_lists import BLOCK, site_with, write_program
from tests.support.sites import site_from

EVERYTHING = """
    LD SM2|INC D0|SET S0
    LDP X0|INC D1|LD X0|CNT C0 K5|PLS M0|LD M0|INC D2
    STL S0|OUT Y0|TMR T0 K10 K100|LD T0|SET S1|STLE
    STL S1|OUT Y1|STLE
    LDP X0|SBLOCK|INC D3|WAIT K8 K100|INC D4|SBLOCKE
    LD X0|MOV K500 D50|MOV K10 D103|MOV K5 D104|PID D50 D51 D100 D52
"""
SHOWN = "D0 D1 D2 D3 D4 CD0 Y0 Y1 TD0 SM300 D52"


@pytest.fixture
def reload(tmp_path):
    def reload(plc, program, rest=""):
        write_program(tmp_path, program)
        old, new = plc.site.program, site_from(site_with(rest), tmp_path / "site.yaml").program
        assert Succession(old, new).carry_over() == []
        new.resume(old.tick.now)
        plc.site.program = new

    return reload


def test_reloading_an_unchanged_file_at_any_scan_changes_nothing(load, reload):
    steady, reloaded = load(EVERYTHING), load(EVERYTHING)
    for plc in (steady, reloaded):
        plc.set(X0=1)
    for _ in range(22):
        reload(reloaded, EVERYTHING)
        assert reloaded[SHOWN] == steady[SHOWN]
        for plc in (steady, reloaded):
            plc.run(50)
        assert reloaded[SHOWN] == steady[SHOWN]
    assert steady[SHOWN][:-1] == [1, 1, 1, 1, 1, 1, False, True, 0, False]
    assert steady["D52"] > 50


def test_an_edit_keeps_the_memory_and_the_timers_and_makes_up_no_edge(load, reload):
    plc = load("LD X0|TMR T0 K10 K100|MOV K7 D900[D1]|LDP X0|INC D0")
    plc.set(X0=1)
    plc.run(500)
    reload(plc, "LD SM2|INC D5|LDP X0|INC D0|LDP X0|INC D2|LD X0|CNT C0 K1|TMR T0 K6 K100")
    plc.scan()
    plc.run(100)
    assert plc["T0 D900 D0 D2 CD0 D5"] == [True, 7, 1, 0, 0, 0]


def test_a_coil_that_an_edit_leaves_without_a_running_rung_goes_off(load, reload):
    plc = load("LD SM0|OUT Y0|OUT Y1|OUT Y2|SET Y3|SET S1|TMR T0 K0 K1")
    assert plc["Y0 Y1 Y2 Y3 T0"] == [True] * 5
    reload(plc, "STL S0|OUT Y1|STLE|STL S1|OUT Y2|STLE")
    assert plc["Y0 Y1 Y2 Y3 T0"] == [False, False, True, True, False]


def test_the_switch_of_a_pid_that_an_edit_removes_goes_off(load, reload):
    plc = load("LD SM0|MOV K1000 D103|PID K4000 D0 D100 Y0")
    assert plc["Y0"] is True
    reload(plc, "LD SM0|OUT M0")
    assert plc["Y0"] is False


def test_a_flow_that_an_edit_adds_has_its_pulses_when_it_first_opens(load, reload):
    plc = load("LD X0|SET S0")
    plc.scan()
    reload(plc, "LD X0|SET S0|STL S0|PLS M0|CNT C0 K5|LDP S0|INC D0|STLE")
    plc.set(X0=1)
    assert plc["M0 CD0 D0"] == [True, 1, 1]


def test_a_sequence_block_with_other_items_is_idle(load, reload):
    plc = load("LDP X0|SBLOCK|WAIT K1 K100|INC D0|SBLOCKE")
    plc.set(X0=1)
    reload(plc, "LDP X0|SBLOCK|INC D1|WAIT K1 K100|INC D0|SBLOCKE")
    plc.run(500)
    assert plc["SM300 D0 D1"] == [False, 0, 0]


def test_an_input_that_loses_its_source_goes_off_and_an_edited_start_value_wins(load, reload):
    before = "points: {plc.X0: {from: hi}, plc.D0: {initial: 1}, plc.D1: {initial: 1}}"
    plc = load("LD X0|OUT Y0", before)
    plc.set(D1=5)
    reload(plc, "LD X0|OUT Y0", "points: {plc.D0: {initial: 2}, plc.D1: {initial: 2}}")
    plc.scan()
    assert plc["Y0 D0 D1"] == [False, 2, 5]


def test_a_program_that_the_watchdog_stopped_runs_again_once_it_is_mended(load, reload):
    plc = load("LD SM0|OUT Y0|P0|LD SM0|CJ P0")
    assert plc["Y0 SM4"] == [False, True]
    reload(plc, "LD SM0|OUT Y0")
    plc.scan()
    assert plc["Y0 Y0.good SM4"] == [True, True, False]


def test_a_program_that_the_watchdog_stopped_starts_afresh_at_a_reload(load, reload):
    plc = load("LD SM0|SET Y0|INC HD0|P0|LD SM0|CJ P0")
    plc.scan()
    reload(plc, "LD X0|SET Y0|LD SM2|SET S0")
    plc.scan()
    assert plc["Y0 S0 HD0"] == [False, True, 1]


async def test_a_gateway_reloads_the_file_and_keeps_what_was_written_and_forced(start, tmp_path):
    write_program(tmp_path, "LD SM0|ADD D0 HD0 D1")
    gateway = await start(BLOCK)
    await gateway.set("plc.D0", 2)
    await gateway.set("plc.HD0", 3)
    await gateway.forces.force(TESTER, "plc.D7", 10, 60_000)
    write_program(tmp_path, "LD SM0|ADD D0 HD0 D1|ADD D1 D7|MOV D1 HD1")
    await gateway.change_to(BLOCK)
    assert gateway.value("plc.D1") == 15
    await gateway.stop()
    write_program(tmp_path, "")
    again = await start(BLOCK)
    assert [again.value(f"plc.{name}") for name in ("D0", "HD0", "HD1")] == [0, 3, 15]
