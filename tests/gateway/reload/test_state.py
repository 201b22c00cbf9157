"""What the program keeps through a reload."""

import asyncio
import gc
import random
import signal
import socket
import sqlite3
import weakref
from pathlib import Path
from textwrap import dedent

import pytest

from relaygate.block_runtime.succession import Succession
from relaygate.config.problems import ConfigError
from relaygate.gateway.site import load_site
from tests.block_runtime.blocks.test_cases import CASES, Bench, columns
from tests.support.gateways import TESTER
from tests.support.sites import site_from
from tests.support.waiting import until

EXAMPLES = sorted((Path(__file__).parents[3] / "examples").glob("*/site.yaml"))


def record_scans(gateway, *names):
    """After each scan, through reloads: the time that the program has run for, and the values."""
    rows, scan = [], gateway.cycle._scan

    def recording(dt):
        scan(dt)
        rows.append((dt + (rows[-1][0] if rows else 0), *map(gateway.value, names)))

    gateway.cycle._scan = recording
    return rows


async def test_a_reload_in_the_middle_of_an_on_delay_moves_neither_its_end_nor_an_output(
    start, device
):
    site = f"""
        points: {{Q1: {{from: delay}}, Q2: {{from: held}}}}
        blocks:
          delay: {{type: on_delay, trg: F1, t: 10s}}
          held: {{type: latching_relay, s: F2}}
          EXTRA
        modbus:
          devices:
            io:
              url: {device.url}
              points:
                late: {{table: coil, address: 0, from: Q1, safe: true}}
                pump: {{table: coil, address: 1, from: Q2, safe: false}}
    """
    gateway = await start(site.replace("EXTRA", ""))
    await gateway.set("F2", True)
    await gateway.set("F2", False)
    await until(lambda: device.coil[1])
    device.writes.clear()
    rows = record_scans(gateway, "F1", "Q1", "Q2")
    await gateway.set("F1", True)
    await until(lambda: gateway.value("delay.ta") >= 5000)
    await gateway.change_to(site.replace("EXTRA", "added: {type: not, in: F3}"))
    assert (gateway.value("added"), gateway.value("Q1")) == (True, False)
    await until(lambda: device.coil[0])

    began = next(time for time, trigger, _, _ in rows if trigger)
    assert all(late == (time >= began + 10_000) for time, _, late, _ in rows)
    assert all(held for *_, held in rows)
    late, pump = ([v for _, at, (v,) in device.writes if at == coil] for coil in (0, 1))
    assert (late == sorted(late), set(pump), device.connections) == (True, {1}, 1)


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.parent.name)
def test_a_program_that_is_reloaded_at_random_runs_as_one_that_is_not(file):
    steady, reloaded = (load_site(file, need_secrets=False).program for _ in range(2))
    names = list(steady.namespace.names)
    inputs = [
        point.name
        for point in steady.image.points
        if point.register and point.register.kind in ("I", "AI") and not point.driver
    ]
    chance, now = random.Random(8), 1_780_000_000_000
    for scan in range(1500):
        if scan and chance.random() < 0.01:
            successor = load_site(file, need_secrets=False).program
            assert Succession(reloaded, successor).carry_over() == []
            successor.resume(now)
            reloaded = successor
        name = chance.choice(inputs) if inputs and chance.random() < 0.1 else None
        level, now = chance.randrange(1000), now + 200
        for program in (steady, reloaded):
            if point := name and program.namespace.require(name):
                program.store(point, level > 500 if point.type == "bool" else level)
            program.scan(200, now)
        one, other = (
            {name: program.image.value(program.namespace.require(name)) for name in names}
            for program in (steady, reloaded)
        )
        assert one == other, scan


def test_every_case_of_every_block_survives_a_reload_before_each_scan():
    for case in CASES:
        steady, reloaded = (Bench({"b": case["b"], **case.get("others", {})}) for _ in range(2))
        for column in columns(case):
            values = []
            for bench in (steady, reloaded):
                bench.scan({key: value for key, value in column.items() if key[0] != "="})
                values.append([bench.value(name) for name in steady.program.namespace.names])
            assert values[0] == values[1], case["name"]
            old, reloaded.program = reloaded.program, site_from(reloaded.text).program
            Succession(old, reloaded.program).carry_over()
            reloaded.program.resume(old.tick.now)


async def test_a_bad_site_is_refused_and_shown_while_the_old_one_runs_on(start, monkeypatch):
    gateway = await start("points: {Q1: {from: F1}}")
    with pytest.raises(ConfigError, match=r"site.yaml:1:21: error: unknown point 'nowhere'"):
        await gateway.change_to("points: {Q1: {from: nowhere}}")
    with pytest.raises(ConfigError, match="the file is empty"):
        await gateway.change_to("")
    with pytest.raises(ConfigError, match="there is no file"):
        await gateway.change_to(f"macros: {{m: {'x' * 300}}}")
    with monkeypatch.context() as patch, pytest.raises(ConfigError, match="ZeroDivisionError"):
        patch.setattr("relaygate.gateway.site.build_site", lambda document: 1 / 0)
        await gateway.change_to("name: sound")
    gateway.site.path.unlink()
    with pytest.raises(ConfigError, match=r"site.yaml:1:1: error"):
        await gateway.reload(TESTER)
    await gateway.set("F1", True)
    assert (gateway.value("Q1"), gateway.parts["site file"].state) == (True, "failed")
    await gateway.change_to("points: {Q1: {from: not F1}}")
    assert (gateway.value("Q1"), gateway.parts["site file"].state) == (False, "ok")


async def test_edges_and_the_start_up_flag_do_not_fire_again(start):
    site = """
        blocks:
          edges: {type: up_down_counter, cnt: F1, on: 9}
          starts: {type: up_down_counter, cnt: F8, on: 9}
    """
    gateway = await start(site)
    await gateway.set("F1", True)
    await gateway.change_to(site)
    await gateway.scans(3)
    assert (gateway.value("edges.value"), gateway.value("starts.value")) == (1, 1)


async def test_a_block_of_another_type_or_name_starts_anew(start):
    gateway = await start("""
        blocks: {a: {type: latching_relay, s: F1}, b: {type: latching_relay, s: F1}}
    """)
    await gateway.set("F1", True)
    await gateway.set("F1", False)
    await gateway.change_to(
        "blocks: {a: {type: rs, s: F1, r: F2}, c: {type: latching_relay, s: F1}}"
    )
    assert (gateway.value("a"), gateway.value("c")) == (False, False)


async def test_written_values_stay_and_edited_ones_are_taken_up(start, caplog):
    site = """
        points:
          written: {initial: 1, writable: true}
          untouched: {initial: 1, writable: true}
          narrowed: {initial: 0, max: 90, writable: true}
        blocks:
          a: {type: on_delay, trg: F1, t: 1s, writable: [t]}
          b: {type: on_delay, trg: F1, t: 7s, writable: [t]}
    """
    gateway = await start(site)
    for name in ("written", "narrowed", "a.t", "b.t", "VW20", "AF200"):
        await gateway.set(name, 50)
    await gateway.change_to(site.replace(" 1", " 2").replace("90", "10"))
    values = {name: gateway.value(name) for name in ("written", "untouched", "narrowed", "a.t")}
    assert values == {"written": 50, "untouched": 2, "narrowed": 0, "a.t": 2000}
    assert [gateway.value(name) for name in ("b.t", "VB21", "AF200")] == [50, 50, 50]
    assert "the value of narrowed is not kept: out of range" in caplog.text


async def test_an_output_that_loses_its_source_does_not_stay_on(start):
    gateway = await start("points: {Q1: {from: hi}, AF2: {from: 300}}")
    assert gateway.value("VB3") == 1
    await gateway.change_to("name: bare")
    assert [gateway.value(name) for name in ("Q1", "AF2", "VB3")] == [False, 0, 0]


async def test_a_wide_name_for_v_memory_wipes_none_of_its_neighbours(start):
    wide = "blocks: {a: {type: analog_amplifier, ax: VD0}, b: {type: analog_amplifier, ax: VD4}}"
    gateway = await start(f"{wide}\npoints: {{AF1: {{from: 7}}}}")
    await gateway.set("AF2", 123)
    await gateway.change_to(f"{wide}\npoints: {{limit: {{register: VW6, initial: 800}}}}")
    assert [gateway.value(name) for name in ("AF1", "AF2", "limit")] == [0, 123, 800]


async def test_a_block_keeps_its_state_when_it_goes_from_floats_to_integers(start):
    site = "blocks: {b: {type: data_latch, s: F1, ax: AF1, start: 0.5}}"
    gateway = await start(site)
    for name, value in (("AF1", 200), ("F1", True), ("F1", False)):
        await gateway.set(name, value)
    await gateway.change_to(site.replace("0.5", "1"))
    assert repr(gateway.value("b")) == "200"


async def test_a_file_that_is_made_at_each_start_is_not_emptied_by_an_edit(start):
    site = (
        "blocks: {w: {type: memory_write, trg: F1, file: a, start: AF1, mode: create, size: 900}}"
    )
    gateway = await start(site)
    for size in ("900", "5000"):
        await gateway.change_to(site.replace("900", size))
        await gateway.set("F1", True)
        await gateway.set("F1", False)
        await until(lambda: gateway.value("w"))
    assert len((gateway.data_dir / "files/a").read_text().splitlines()) == 2


async def test_an_output_holds_while_its_new_input_is_unread(start, stopped_device):
    gateway = await start("points: {Q1: {from: hi}}")
    await gateway.change_to(f"""
        points: {{Q1: {{from: io.a}}}}
        modbus:
          devices:
            io: {{url: "{stopped_device.url}", points: {{a: {{table: coil, address: 0}}}}}}
    """)
    assert (gateway.value("Q1"), gateway.is_good("Q1")) == (True, False)
    await stopped_device.start()
    await until(lambda: gateway.is_good("Q1") and not gateway.value("Q1"))


async def test_a_point_that_becomes_retained_keeps_its_value_over_a_restart(start):
    gateway = await start("points: {x: {initial: 1, writable: true}}")
    await gateway.set("x", 5)
    retained = "points: {x: {initial: 1, writable: true, retain: true}}"
    await gateway.change_to(retained)
    await gateway.stop()
    assert (await start(retained)).value("x") == 5


async def test_no_write_is_lost_or_misdirected_by_reloads(start):
    """Each site puts the points in other slots, and the writer holds on to the first site's."""
    site = "points: {PADx: {initial: 0, writable: true, retain: true}}"
    gateway = await start(site.replace("PAD", ""))
    first_host, point = gateway.host, gateway.program.namespace.require("x")

    async def reload_often():
        for count in range(1, 6):
            pads = "".join(f"pad{n}: {{initial: 0, writable: true}}, " for n in range(count))
            await gateway.change_to(site.replace("PAD", pads))

    reloading, value = asyncio.create_task(reload_often()), 0
    while not reloading.done():
        value += 3
        answers = [first_host.write(TESTER, [(point, value - back)]) for back in (2, 1, 0)]
        assert await asyncio.gather(*answers) == [None] * 3
        assert gateway.value("x") == value
    await reloading
    assert [gateway.value(f"pad{n}") for n in range(5)] == [0] * 5
    await gateway.change_to("name: without")
    assert "unknown point" in (await first_host.write(TESTER, [(point, 1)])).message


async def test_a_new_cycle_time_takes_effect_and_timers_go_on(start):
    site = "cycle: 10ms\nblocks: {t: {type: on_delay, trg: hi, t: 1h}}"
    gateway = await start(site)
    await gateway.change_to(site.replace("10ms", "70ms"))
    before, rows = gateway.value("t.ta"), record_scans(gateway, "t.ta")
    await gateway.scans(3)
    assert all(time % 70 == 0 and elapsed == before + time for time, elapsed in rows)


async def test_a_stop_during_a_reload_waits_for_no_cycle(start):
    gateway = await start("cycle: 1min")
    reloading = asyncio.create_task(gateway.change_to("cycle: 1min\nname: next"))
    await until(lambda: gateway._next_scan)
    async with asyncio.timeout(30):
        await gateway.stop()
        await reloading


async def test_the_old_program_is_let_go(start, broker, device, modem):
    site = f"""
        blocks:
          a: {{type: message_output, trg: F1, to: duty}}
          s: {{type: mqtt_subscribe, topic: t, to: VB0}}
          p: {{type: mqtt_publish, topic: u, payload: x}}
          r: {{type: modbus_read, en: hi, url: "{device.url}", table: coil, address: 0,
              registers: F5}}
        contacts: {{duty: {{phone: +447700900123}}}}
        sms: {{port: modem}}
        email: {{url: "smtp://127.0.0.1:{device.port}", sender: a@example.org}}
        mqtt: {{url: "{broker.url}"}}
        modbus:
          devices: {{io: {{url: "{device.url}", points: {{a: {{table: coil, address: 0}}}}}}}}
    """
    gateway = await start(site)
    await until(lambda: gateway.value("sms.online") and gateway.value("p") and gateway.value("r"))
    programs = []
    for _ in range(3):
        programs.append(weakref.ref(gateway.program))
        await gateway.change_to(site)

    def are_gone():
        gc.collect()
        return not any(program() for program in programs)

    await until(are_gone)


async def test_the_command_and_sighup_reload_and_are_audited(installed):
    await installed.start("points: {x: {initial: 1}}")
    installed.site_file.write_text("points: {x: {initial: 2}}")
    assert await installed.ask("reload") == (0, "reloaded\n")
    assert await installed.get("x") == 2
    installed.site_file.write_text("points: {x: {initial: 3, writeable: true}}")
    status, output = await installed.ask("reload")
    assert (status, "site.yaml:1:26: error: unknown key" in output) == (2, True)
    assert "not reloaded, so the last good site runs on" in (await installed.ask("status"))[1]
    installed.site_file.write_text("points: {x: {initial: 4}}")
    installed.process.send_signal(signal.SIGHUP)
    await until(lambda: "recovered, reloaded" in installed.log)
    assert (await installed.get("x"), await installed.terminate()) == (4, 0)
    rows = sqlite3.connect(installed.data_dir / "state.db").execute(
        "SELECT substr(origin, 1, 7), refusal IS NULL FROM audit WHERE point = '(site)'"
    )
    assert list(rows) == [("command", 1), ("command", 0), ("signal ", 1)]


async def test_the_command_tells_of_state_left_behind_and_of_a_port_that_is_taken(installed):
    site = """
        points: {limit: {initial: 1, retain: true}, kept: {initial: 1, retain: true}}
        blocks: {hours: {type: hours_counter, en: F1}, late: {type: on_delay, trg: F1, t: 1s}}
    """
    await installed.start(site)
    with socket.create_server(("127.0.0.1", 0)) as other:
        server = f"modbus: {{servers: [{{url: 'tcp://127.0.0.1:{other.getsockname()[1]}'}}]}}"
        renamed = site.replace("limit", "top").replace("hours:", "run:").replace("late", "slow")
        installed.site_file.write_text(dedent(renamed) + server)
        status, output = await installed.ask("reload")
    assert (status, "nothing takes over the state of limit, hours\n" in output) == (0, True), output
    assert "has failed: " in output
    assert "already in use" in output


async def test_a_written_parameter_that_is_left_behind_is_warned_of(start):
    site = "blocks: {late: {type: on_delay, trg: F1, t: 1s, writable: [t]}}"
    gateway = await start(site)
    await gateway.set("late.t", "9s")
    gateway.site.path.write_text(site.replace("late", "slow"))
    (warning,) = await gateway.reload(TESTER)
    assert warning.message == "nothing takes over the state of late.t"
