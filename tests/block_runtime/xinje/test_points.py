"""Components among the site's other points."""

import pytest

from relaygate.block_runtime.retention import Retention
from relaygate.block_runtime.writes import Reason, check_overlaps
from relaygate.block_runtime.xinje.windows import Window
from tests.support.gateways import TESTER
from tests.support.instruction_lists import BLOCK, mistakes, write_program
from tests.support.sites import site_from
from tests.support.waiting import until

DEVICE = """
    modbus:
      devices:
        io:
          url: tcp://127.0.0.1:1
          points: {start: {table: discrete, address: 0}}
    points: {plc.X0: {from: io.start}}
"""


def test_a_signal_passes_through_blocks_and_the_program_in_one_scan(load):
    plc = load(
        "LD X0|OUT Y0|ADD ID0 K1 QD0",
        """
        blocks:
          after: {type: not, in: plc.Y0}
          twice: {type: analog_amplifier, ax: plc.QD0, gain: 2}
          plc: {type: instruction_list, file: plc.il}
          before: {type: not, in: I1}
        points: {plc.X0: {from: before}, plc.ID0: {from: AI1}}
        """,
    )
    plc.site.set({"I1": 1, "AI1": 20})
    assert plc.site.get("after") is True
    plc.site.set({"I1": 0})
    assert [plc.site.get("after"), plc.site.get("twice")] == [False, 42]


def test_a_way_from_an_output_back_to_an_input_needs_previous(load, tmp_path):
    (found,) = mistakes(tmp_path, "LDI X0|OUT Y0", "points: {plc.X0: {from: plc.Y0}}")
    assert "a loop" in found
    assert "previous" in found
    plc = load("LDI X0|OUT Y0", "points: {plc.X0: {from: previous plc.Y0}}")
    assert [plc.scan() or plc["Y0"] for _ in range(3)] == [True, False, True]


def test_a_setting_that_the_program_only_reads_may_feed_its_inputs(load):
    plc = load("LD X0|OUT Y0", "points: {plc.X0: {from: plc.M5}}")
    plc.set(M5=1)
    assert plc["Y0"] is True


def test_the_forms_of_a_register_stay_in_step(load):
    plc = load("LD SM0|EMUL D0 K2 D2")
    plc.set({"D0.float32": 21.1})
    assert plc["D0.float32 D2.float32 D3 d2.UINT16 D3.14"] == [21.1, 42.2, 0x4228, 0xCCCD, True]
    plc.set({"D1.15": True})
    assert plc["D2.float32"] == -42.2


def test_a_float_that_is_no_number_keeps_its_last_value_and_is_bad(load):
    plc = load("LD X0|MOV H7FC0 D1")
    plc.set({"D0.float32": 1.5})
    plc.set(X0=1)
    assert plc["D0.float32 D0.float32.good D1.good"] == [1.5, False, True]


def test_a_source_that_does_not_fit_its_register_saturates_and_turns_bad(load):
    site = "points: {wide: {type: int}, plc.D0: {from: wide}, plc.D2.int32: {from: wide}}"
    plc = load("LD SM0|MOV D0 D10|DMOV D2 D12", site)
    plc.site.set({"wide": 70000})
    assert plc["D10 D0.good D12.int32 D3"] == [32767, False, 70000, 1]
    assert "70000 does not fit plc.D0" in plc.fault


def test_a_component_has_one_source(tmp_path):
    site = "points: {plc.D0.int32: {from: AI1}, plc.D1: {from: AI2}, plc.M7: {from: I1}}"
    zone, overlap = mistakes(tmp_path, "LD X0|ZRST M0 M9", site)
    assert zone.startswith("2:1 ZRST writes plc.M7, which is driven by I1")
    assert "plc.D1 is already driven by AI1, through plc.D0.int32" in overlap


def test_the_site_and_the_program_may_each_have_a_bit_of_one_register(load):
    plc = load("LD D0.0|OUT D0.1", "points: {plc.D0.0: {from: I1}}")
    plc.site.set({"I1": 1})
    assert plc["D0"] == 3


def test_an_offset_cannot_overwrite_a_driven_component_for_good(load):
    plc = load("LD SM0|MOV D5 D20|MOV K9 D0[D30]", "points: {plc.D5: {from: 3}}")
    plc.set(D30=5)
    plc.scan()
    assert plc["D5 D20"] == [3, 3]


def test_the_program_waits_for_inputs_that_have_never_been_read(tmp_path):
    write_program(tmp_path, "LD SM2|INC D0|LDI X0|OUT Y0")
    program = site_from(BLOCK + DEVICE.replace("\n    ", "\n"), tmp_path / "site.yaml").program
    image, point = program.image, program.namespace.require
    program.scan(10, 0)
    assert image.is_unread(point("plc.Y0"))
    assert (image.value(point("plc.Y0")), image.is_good(point("plc.HD0"))) == (False, True)
    image.feed([(point("io.start").slot, False)])
    program.scan(10, 0)
    assert [image.value(point(name)) for name in ("plc.Y0", "plc.D0")] == [True, 1]
    assert image.is_good(point("plc.Y0"))


def test_what_the_program_writes_is_bad_while_an_input_is_and_its_settings_are_not(load):
    plc = load("LD X0|OUT Y0|TMR T0 HD0 K100", DEVICE)
    plc.site.set({"io.start": 1})
    plc.site.set({"io.online": 0})
    plc.run(1000)
    assert plc["Y0 TD0 Y0.good TD0.good X0.good HD0.good"] == [True, 10, False, False, False, True]
    plc.site.set({"io.online": 1})
    assert plc["Y0.good TD0.good"] == [True, True]


def test_each_instance_of_a_macro_has_a_memory_of_its_own(load):
    plc = load(
        "LD X0|CNT HC0 D0|LD HC0|OUT Y0",
        """
        macros:
          batch:
            inputs: [pulse]
            parameters: {size: 2}
            blocks:
              plc: {type: instruction_list, file: plc.il, inputs: {X0: not pulse, D0: size}}
            outputs: {full: plc.Y0}
        blocks:
          small: {type: batch, pulse: I1}
          large: {type: batch, pulse: I1, size: 5}
        """,
    )
    for level in (0, 1, 0, 1):
        plc.site.set({"I1": level})
    plc.site.power_cut(10)
    assert [plc.site.get(name) for name in ("small", "large", "large.plc.HCD0")] == [True, False, 2]


def test_only_what_is_used_takes_memory(load):
    plc = load("LD X0|MOV D699999 D0[D1]|ZRST M0 M699999|FMOV K0 D100 K30000")
    plc.set(X0=1)
    (step,) = plc.site.program.blocks
    assert len(step.block.installed.machine.cells) < 30
    assert len(plc.site.program.image.points) < 10


def test_the_scan_that_first_fills_a_retentive_table_has_no_points_to_make(load):
    plc = load("LD SM0|FMOV K7 HD0 K300|FMOV K0 HD1000 K300|ZRST HM0 HM999")
    made = len(plc.site.program.image.points)
    plc.scan()
    assert 300 < made == len(plc.site.program.image.points) < 310
    plc.site.power_cut(10)
    assert plc["HD299"] == 7


def test_a_scan_touches_only_the_points_that_change(load, monkeypatch):
    declared = ", ".join(f"plc.M{n}: " for n in range(300))
    plc = load("|".join(f"LD X{n % 2}|OUT M{n}" for n in range(300)), f"points: {{{declared}}}")
    plc.scan()
    shown = []
    monkeypatch.setattr(Window, "show", lambda window: shown.append(window.point.name))
    plc.run(100)
    assert shown == []
    plc.set(X1=1)
    assert set(shown) == {"plc.X1", *(f"plc.M{n}" for n in range(1, 300, 2))}


def test_only_a_retentive_component_that_has_changed_is_stored_again(tmp_path):
    write_program(tmp_path, "LD SM0|MOV K5 HD0|INC D0|LD> D0 K2|MOV K6 HD100[D9]")
    program = site_from(BLOCK, tmp_path / "site.yaml").program
    retention, stored = Retention(program), []
    for _ in range(4):
        program.scan(10, 0)
        stored.append(
            {n: r for (kind, n), r in retention.take_changes().items() if kind == "point"}
        )
    assert stored == [{"plc.HD0": {"value": 5}}, {}, {"plc.HD100": {"value": 6}}, {}]


def test_the_site_decides_start_values_and_what_else_is_retained(load):
    site = (
        "points: {plc.HD0.float32: {initial: 2.5}, plc.D0: {retain: true}, plc.HD9: {retain: no}}"
    )
    plc = load("LD X0|OUT Y0", site)
    assert plc["HD0.float32"] == 2.5
    plc.set({"HD0.float32": 0, "D0": 4, "HD9": 4})
    plc.site.power_cut(10)
    assert plc["HD0.float32 D0 HD9"] == [0, 4, 0]


def test_retain_false_on_the_block_keeps_nothing(load):
    plc = load("LDP M0|INC HD0", BLOCK.replace("plc.il", "plc.il, retain: false"))
    plc.pulse("M0")
    plc.site.power_cut(10)
    assert plc["HD0"] == 0


def test_en_stops_the_program_and_starts_it_afresh(load):
    site = BLOCK.replace("plc.il", "plc.il, en: not I1")
    plc = load("LD SM2|INC HD0|SET S0|STL S0|OUT Y0|TMR T0 D5 K100|STLE", site)
    plc.set(D5=10)
    plc.run(500)
    plc.site.set({"I1": 1})
    plc.run(500)
    assert [plc.site.get("plc"), *plc["Y0 TD0 S0 HD0 D5"]] == [False, False, 0, False, 1, 10]
    plc.site.set({"I1": 0})
    plc.run(200)
    assert plc["Y0 TD0 HD0"] == [True, 2, 2]


def test_a_stop_puts_start_values_back_but_switches_no_output_on(load):
    site = BLOCK.replace("plc.il", "plc.il, en: not I1")
    site += "points: {plc.D5: {initial: 50}, plc.HD0: {initial: 1}, plc.Y0: {initial: true}}"
    plc = load("LD SM0|MOV K7 D100[D1]|MOV K7 HD0|OUT Y0", site)
    plc.set(D5=60)
    plc.site.set({"I1": 1})
    assert plc["D5 D100 HD0 Y0"] == [50, 0, 7, False]


@pytest.mark.parametrize(
    ("program", "reason"),
    [
        ("P0|LD X0|CJ P0", "plc.il:3: stopped: the scan took more steps than 'watchdog' allows"),
        ("LD X0|FOR K32767|FOR K32767|NEXT|NEXT", "more steps"),
        ("LD X0|FOR K9000|QMOV DM0 DM64|NEXT", "more steps"),
        ("LD X0|FOR K9|FMOV K1 D0 K30000|NEXT", "more steps"),
        ("LD X0|CALL P0|FEND|P0|LD SM0|CALL P0|SRET", "nested deeper than the limit of 10"),
        ("LD X0|CALL P0|FEND|P0|LD SM0|FEND|SRET", "a subroutine ended without SRET"),
    ],
)
def test_the_watchdog_stops_the_program_until_it_is_started_again(load, program, reason):
    plc = load(f"LD SM0|OUT Y0|{program}", BLOCK.replace("plc.il", "plc.il, en: not I1"))
    assert plc["Y0"] is True
    plc.pulse("X0")
    assert reason in plc.fault
    assert [plc.site.get("plc"), *plc["good Y0 Y0.good SM4"]] == [False, False, False, False, True]
    plc.site.set({"I1": 1})
    plc.site.set({"I1": 0})
    assert [plc.fault, *plc["good Y0 Y0.good SM4"]] == ["", True, True, True, False]


async def test_a_runaway_loop_leaves_the_gateway_and_the_other_blocks_running(start, tmp_path):
    write_program(tmp_path, "P0|LD SM0|CJ P0")
    gateway = await start(BLOCK.replace("}}", "}, lamp: {type: not, in: F1}}"))
    await until(lambda: gateway.health("block plc").state == "failed")
    assert "plc.il:1: stopped" in gateway.health("block plc").last_error
    await gateway.set("F1", True)
    assert (gateway.value("lamp"), gateway.is_good("lamp")) == (False, True)


async def test_memory_takes_writes_and_inputs_coils_and_specials_only_if_the_site_says(
    start, tmp_path
):
    write_program(tmp_path, "LD X0|OUT Y0|OUT M1|SET M2|TMR T0 K1 K1|LD M3|OUT M3")
    site = "points: {plc.X1: {writable: true}, plc.M3: {writable: true}, plc.M4: {from: I1}}"
    gateway = await start(BLOCK + site)
    for name in ("X1", "M0", "M2", "M3", "Y1", "S5", "D0", "D1.2", "TD0", "HD7", "FD0", "DM16"):
        await gateway.set(f"plc.{name}", 1)
    assert gateway.value("plc.M3") is True
    for name in ("X0", "ID0", "Y0", "M1", "M4", "T0", "SM34", "DM0", "DY0"):
        refusal = await gateway.write(TESTER, [(f"plc.{name}", 1)])
        assert (name, refusal.reason) == (name, Reason.READ_ONLY)
    assert (await gateway.write(TESTER, [("plc.D0", 32768)])).reason is Reason.OUT_OF_RANGE
    assert (await gateway.write(TESTER, [("plc.X8", 1)])).reason is Reason.UNKNOWN_POINT


async def test_another_name_is_no_way_round_a_range_or_a_read_only_component(start, tmp_path):
    write_program(tmp_path, "LD X0|OUT Y0")
    site = """points:
      plc.D0: {max: 300}
      plc.D2.int32: {writable: false}
      plc.D4.0: {writable: false}
      plc.D6.float32: {max: 10}
      plc.M3: {writable: false}
      Q1: {from: plc.D0.1}
    """
    gateway = await start(BLOCK + site)
    for name in ("D0.uint16", "D0.1", "D0.int32", "D3", "D2.5", "D4", "D6.int32", "DM0"):
        refusal = await gateway.write(TESTER, [(f"plc.{name}", 1)])
        assert (name, refusal and refusal.reason) == (name, Reason.READ_ONLY)
    for name in ("D0", "D4.1", "D6", "D6.float32", "M4"):
        await gateway.set(f"plc.{name}", 1)


async def test_a_range_holds_for_what_writes_to_its_parts_make_together(start, tmp_path):
    write_program(tmp_path, "END")
    site = "points: {plc.D0.int32: {max: 100000}, plc.D2.uint16: {max: 50000}, plc.DM0: {max: 2}}"
    gateway = await start(BLOCK + site)
    # Each of the first two is in range while the other still waits.
    writes = [("D1", 1), ("D0", -1), ("D0", 5), ("D2", -1), ("D2", -20000), ("M1", 1), ("M0", 1)]
    answers = [gateway.write(TESTER, [(f"plc.{name}", value)]) for name, value in writes]
    refusals = [await answer for answer in answers]
    assert [index for index, refusal in enumerate(refusals) if refusal] == [1, 3, 6]
    assert refusals[1].reason is Reason.OUT_OF_RANGE
    assert "plc.D0.int32: 131071 is above its maximum" in refusals[1].message
    values = [gateway.value(f"plc.{name}") for name in ("D0.int32", "D2.uint16", "DM0")]
    assert values == [65541, 45536, 2]


async def test_an_answered_write_to_a_retentive_register_outlasts_a_kill(installed, tmp_path):
    write_program(tmp_path, "LD SM2|ADD HD10 HD4000 D0")
    await installed.start(BLOCK)
    for name, value in (("plc.HD10", 7), ("plc.HD4000.int32", 65540)):
        assert (await installed.ask("set", name, value))[0] == 0
    await installed.kill()
    await installed.start()
    assert [await installed.get("plc.D0"), await installed.get("plc.HD4001")] == [11, 1]


async def test_a_force_is_seen_by_the_program_and_leaves_no_trace(start, tmp_path):
    write_program(tmp_path, "LD X0|AND M0|OUT Y0|LD X1|OUT Y1")
    gateway = await start(BLOCK + "points: {plc.X0: {from: I1}}")
    for name in ("plc.X0", "plc.M0", "plc.Y1"):
        assert await gateway.forces.force(TESTER, name, True, 60_000) is None
    await gateway.scans(3)
    assert [gateway.value(f"plc.{name}") for name in ("Y0", "Y1")] == [True, True]
    for name in ("plc.M0", "plc.Y1"):
        await gateway.forces.release(TESTER, name)
    await gateway.scans(2)
    assert [gateway.value(f"plc.{name}") for name in ("M0", "Y0", "Y1")] == [False] * 3


async def test_a_release_leaves_no_bit_on_that_the_program_has_off(start, tmp_path):
    write_program(tmp_path, "STL S0|OUT Y0|STLE|LD SM2|SET Y1|LD M0|RST Y1")
    gateway = await start(BLOCK)
    await gateway.scans(1)
    for name, value in (("plc.Y0", True), ("plc.Y1", False)):
        assert await gateway.forces.force(TESTER, name, value, 60_000) is None
    await gateway.set("plc.M0", 1)
    await gateway.set("plc.M0", 0)
    for name in ("plc.Y0", "plc.Y1"):
        await gateway.forces.release(TESTER, name)
    await gateway.scans(2)
    assert [gateway.value("plc.Y0"), gateway.value("plc.Y1")] == [False, False]


def test_setting_the_seconds_in_a_repeated_hour_stays_in_that_hour(load):
    plc = load("LDP M0|MOV H0 SD13", "timezone: Europe/London", "2026-10-25 01:59:59")
    plc.run(3000)
    plc.pulse("M0")
    assert plc.site.program.tick.local.isoformat() == "2026-10-25T01:00:00+00:00"


def test_a_range_is_tried_with_only_the_writes_that_touch_it(load, monkeypatch):
    namespace, tried = load("END", "points: {plc.D0.int32: {max: 9}}").site.program.namespace, []
    monkeypatch.setattr(Window, "_put", lambda window, *_: tried.append(window.point.name))
    check_overlaps(namespace.memory, [(namespace.require(f"plc.D{n}"), 0) for n in range(99)])
    assert tried == ["plc.D0", "plc.D1"]
