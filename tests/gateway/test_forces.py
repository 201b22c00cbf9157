import asyncio
import json
import sqlite3
from dataclasses import replace

import pytest

from relaygate.block_runtime.writes import Reason
from tests.support.gateways import TESTER
from tests.support.processes import RELAYGATE, Child, free_port
from tests.support.waiting import until

HOUR = 3_600_000
SITE = """
    points:
      Q1: {from: high}
      AF1: {from: limit}
      limit: {initial: 500, max: 1000, writable: true, retain: true}
    blocks:
      high: {type: analog_threshold, ax: AF5, on: limit, off: 100}
      count: {type: up_down_counter, cnt: F1, on: 2, retain: true}
"""


async def force(gateway, name, value, duration_ms=HOUR):
    assert await gateway.forces.force(TESTER, name, value, duration_ms) is None
    await gateway.scans(2)


async def release(gateway, name):
    assert await gateway.forces.release(TESTER, name) is None
    await gateway.scans(2)


async def test_a_forced_output_is_followed_while_its_block_runs_on_underneath(start):
    gateway, changes = await start(SITE), []
    await force(gateway, "high", True)
    await force(gateway, "count.value", 70)
    with gateway.watch([gateway.program.namespace.require("high")], changes.append):
        for value in (True, False):
            await gateway.set("F1", value)
    assert (gateway.value("Q1"), gateway.value("count.value"), changes) == (True, 70, [])
    assert [(f.name, f.underlying) for f in gateway.forces.active()] == [
        ("high", False),
        ("count.value", 1),
    ]
    await release(gateway, "high")
    await release(gateway, "count.value")
    assert (gateway.value("Q1"), gateway.value("count.value")) == (False, 1)


async def test_a_write_waits_under_a_force_and_only_it_is_retained(start):
    gateway = await start(SITE)
    await force(gateway, "limit", 258)
    assert (await gateway.write(TESTER, [("limit", 600)])).reason is Reason.OVERRIDDEN
    assert [gateway.value(name) for name in ("limit", "VB0", "VB1")] == [258, 2, 1]
    await gateway.stop()
    gateway = await start(SITE)
    assert (gateway.value("limit"), gateway.forces.active()) == (600, [])


async def test_a_force_expires_and_all_is_audited(start):
    gateway = await start(SITE)
    await force(gateway, "Q1", True, 30)
    await until(lambda: not gateway.forces.active() and not gateway.value("Q1"))
    await gateway.stop()
    rows = sqlite3.connect(gateway.data_dir / "state.db").execute("SELECT origin, value FROM audit")
    assert list(rows) == [
        ("test forced for 30ms", "true"),
        ("gateway (the force has expired), released", "false"),
    ]


async def test_a_force_that_a_reload_ends_is_audited_at_its_time(start):
    gateway = await start(SITE)
    await force(gateway, "limit", 5)
    await gateway.change_to("points: {other: {type: int}}")
    await gateway.stop()
    audit = sqlite3.connect(gateway.data_dir / "state.db").execute("SELECT time, origin FROM audit")
    (forced, _), (ended, origin), (reloaded, _) = audit
    assert "the site has changed" in origin and forced <= ended <= reloaded


async def test_a_forced_input_is_good_without_its_device_and_a_forced_output_reaches_it(
    start, stopped_device
):
    device = stopped_device
    gateway = await start(f"""
        points: {{Q1: {{from: io.run}}}}
        modbus:
          devices:
            io:
              url: {device.url}
              poll: 20ms
              points:
                run: {{table: discrete, address: 0}}
                pump: {{table: coil, address: 0, from: Q1}}
    """)
    await force(gateway, "io.run", True)
    assert (gateway.value("Q1"), gateway.is_good("Q1")) == (True, True)
    await release(gateway, "io.run")
    assert not gateway.is_good("Q1")
    await force(gateway, "io.run", True)
    await device.start()
    await until(lambda: device.coil[0] and gateway.forces.active()[0].underlying is False)
    await force(gateway, "io.pump", False)
    await until(lambda: not device.coil[0] and not gateway.value("io.pump"))
    await release(gateway, "io.pump")
    await until(lambda: device.coil[0])


async def test_forces_last_through_a_reload_unless_their_point_is_gone(start):
    gateway = await start(SITE)
    for name, value in (("Q1", True), ("limit", 7), ("count", True)):
        await force(gateway, name, value)
    await gateway.change_to(SITE.replace("count:", "tally:"))
    assert (gateway.value("Q1"), gateway.value("AF1")) == (True, 7)
    assert [force.name for force in gateway.forces.active()] == ["Q1", "limit"]
    await release(gateway, "limit")
    assert gateway.value("AF1") == 500


@pytest.mark.parametrize(
    ("name", "value", "duration_ms", "reason"),
    [
        ("nothing", 1, HOUR, "unknown point"),
        ("limit", 1001, HOUR, "above its maximum"),
        ("Q1", "maybe", HOUR, "true or false"),
        ("high.off", 1, HOUR, "is a constant"),
        ("Q1", 1, 25 * HOUR, "up to 24h"),
        ("Q1", 1, 0, "up to 24h"),
    ],
)
async def test_a_force_that_does_not_fit_is_refused(start, name, value, duration_ms, reason):
    gateway = await start(SITE)
    assert reason in (await gateway.forces.force(TESTER, name, value, duration_ms)).message
    reader = replace(TESTER, may_write=False)
    assert (await gateway.forces.force(reader, "Q1", 1, HOUR)).reason is Reason.NOT_ALLOWED
    assert gateway.forces.active() == []


async def test_the_commands_force_show_and_release(installed):
    await installed.start(SITE)
    assert await installed.ask("force", "Q1", "on", "--for", "1h") == (0, "")
    assert await installed.ask("get", "Q1") == (0, "Q1 = true (forced)\n")
    assert "forced   Q1 = true by command line" in (await installed.ask("status"))[1]
    assert await installed.ask("release", "--all") == (0, "")
    assert await installed.ask("release", "Q1") == (2, "relaygate: error: Q1 is not forced\n")


async def test_watch_follows_changes_through_a_reload_and_ends_with_the_gateway(installed):
    await installed.start(SITE)
    watch = Child(installed.site_file.with_name("watch.log"))
    await watch.spawn(RELAYGATE, "watch", "AF1", "--json", "--site", installed.site_file)

    def values():
        lines = [line for line in watch.log.split("\n")[:-1] if line.startswith("{")]
        return [json.loads(line)["points"]["AF1"]["value"] for line in lines]

    await until(values)
    await installed.ask("set", "limit", 7)
    installed.site_file.write_text("points: {other: {initial: 1}, AF1: {initial: 9}}")
    await installed.ask("reload")
    await installed.ask("set", "AF1", 10)
    await until(lambda: values() == [500, 7, 9, 10])
    assert (await installed.ask("watch", "nothing"))[0] == 2
    await installed.terminate()
    assert (await asyncio.wait_for(watch.process.wait(), 30), "stopped" in watch.log) == (1, True)


@pytest.mark.parametrize("name", ["io.speed", "AQ1", "well.level"])
@pytest.mark.parametrize(("safe", "left"), [(", safe: 3", 3), ("", 40)])
async def test_the_end_of_a_force_does_not_leave_an_output_whose_source_is_unread(
    start, device, name, safe, left
):
    site = f"""
        points: {{AQ1: {{from: well.level}}}}
        modbus:
          devices:
            well:
              url: tcp://127.0.0.1:{free_port()}
              points: {{level: {{table: input, address: 0}}}}
            io:
              url: {device.url}
              points: {{speed: {{table: holding, address: 0, from: AQ1{safe}}}}}
    """
    device.holding[0] = 40
    gateway = await start(site)
    await until(lambda: gateway.is_good("io.speed"))
    await force(gateway, name, 900)
    await until(lambda: device.holding[0] == 900)
    await gateway.change_to(site)
    await release(gateway, name)
    await until(lambda: device.holding[0] == left)


async def test_a_forced_value_gets_into_no_other_name_for_its_bytes(start):
    site = "points: {AF1: {initial: 5}}"
    gateway = await start(site)
    await force(gateway, "VW0", 0x0102)
    await gateway.set("VB1", 1)
    await gateway.change_to(site)
    assert (gateway.value("VW0"), gateway.value("AF1")) == (0x0102, 261)
    await release(gateway, "VW0")
    assert gateway.value("VW0") == 0x0501


async def test_a_reload_ends_a_force_that_would_land_on_something_else(start, device):
    site = f"""
        points: {{pump: {{register: Q1}}, fan: {{register: Q2}}}}
        modbus:
          devices: {{io: {{url: "{device.url}", points: {{p: {{table: coil, address: 0 }}}}}}}}
    """
    gateway = await start(site)
    await force(gateway, "pump", True)
    await force(gateway, "io.p", True)
    swapped = site.replace("Q1", "X").replace("Q2", "Q1").replace("X", "Q2")
    await gateway.change_to(swapped.replace("0 }", "0, from: F1}"))
    assert (gateway.forces.active(), gateway.value("fan")) == ([], False)
