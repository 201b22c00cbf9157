"""Reading and writing over IP, with rusty-bacnet as the BMS."""

import asyncio
import sqlite3
from contextlib import closing

import pytest
from rusty_bacnet import BacnetProtocolError, PropertyValue

from tests.support.bacnet import commission, ip_client, large_site, oid, prop, refusal, typed
from tests.support.captures import FAULTS, RAW_IPV4, UdpTap, tshark
from tests.support.gateways import TESTER
from tests.support.waiting import until

FAULT, OUT_OF_SERVICE = 1, 3
SITE = """
    name: well
    points:
      level: {from: AF1, unit: cm, description: Füllstand}
      setpoint: {initial: 20.0, min: 5, max: 21.3, unit: °C, writable: true, retain: true}
      speed: {type: int, writable: true}
      mode: {initial: auto, writable: true}
      huge: {type: float, writable: true}
      Q1: {from: F1}
    bacnet:
      device: 1234
      location: Yard
      IP
      allow_write: true
      objects:
        AI1: level
        AI2: huge
        AO1: {point: setpoint, name: Set point, cov_increment: 0.5}
        AV1: {point: speed, unit: rpm}
        AV2: F3
        BI1: not Q1
        BO1: {point: Q1, states: [Stopped, Running]}
        BV1: F1
        MSI1: {point: F1, name: switch, states: [Open, Shut]}
        MSO1: {point: speed, name: fan, states: {0: Off, 700: Low, 1400: High}}
        MSV1: {point: mode, states: [auto, hand]}
        MSV2: {point: AF2, states: [One, Two]}
"""
LABELS = ["AI1", "AI2", "AO1", "AV1", "AV2", "BI1", "BO1", "BV1", "MSI1", "MSO1", "MSV1", "MSV2"]


@pytest.fixture
async def tap(port):
    transport, protocol = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: UdpTap(port), local_addr=("127.0.0.1", 0)
    )
    yield protocol
    transport.close()


async def test_a_bms_commissions_500_objects_in_traffic_that_tshark_accepts(
    serve, connect, tap, tmp_path
):
    gateway = await serve(large_site("IP"))
    bms = await connect(ip_client(), tap.address)
    await commission(bms, gateway)
    await bms.subscribe("AV5", confirmed=True, lifetime=600)
    await bms.subscribe("BV5")
    await gateway.set("AF5", 12)
    await gateway.set("F5", 1)
    await until(lambda: (bms.notified("AV5"), bms.notified("BV5")) == ([0, 12], [0, 1]))
    await bms.read_all("DEV1234")
    cut = tap.packets[-1][:-3]
    faults = await tshark(tmp_path, RAW_IPV4, [*tap.packets, cut], f"{FAULTS} or not bacapp")
    assert [int(line.split()[0]) for line in faults] == [len(tap.packets) + 1]


async def test_every_type_of_object_describes_its_point(serve, connect, tap, tmp_path):
    await serve(SITE)
    bms = await connect(ip_client(), tap.address)
    expected = [
        ("DEV4194303", "object_identifier", oid("DEV1234")),
        ("DEV1234", "object_name", "well"),
        ("DEV1234", "location", "Yard"),
        ("AI1", "object_name", "level"),
        ("AI1", "description", "Füllstand"),
        ("AI1", "units", 118),
        ("AO1", "object_name", "Set point"),
        ("AO1", "units", 62),
        ("AO1", "min_pres_value", 5),
        ("AO1", "relinquish_default", 20),
        ("AO1", "cov_increment", 0.5),
        ("AV1", "units", 104),
        ("BI1", "present_value", 1),
        ("BO1", "inactive_text", "Stopped"),
        ("BO1", "active_text", "Running"),
        ("BO1", "priority_array", [None] * 16),
        ("MSO1", "number_of_states", 3),
        ("MSO1", "state_text", ["Off", "Low", "High"]),
    ]
    assert [(*row[:2], await bms.read(*row[:2])) for row in expected] == expected
    identity = {prop(f"object_{name}") for name in ("identifier", "name", "type")}
    for label in ["DEV1234", *LABELS]:
        everything = set(await bms.read_all(label))
        required, optional = [set(await bms.read_all(label, n)) for n in ("required", "optional")]
        assert (required | optional, required & optional) == (everything, set())
        listed = await bms.read(label, "property_list")
        assert sorted(listed) == sorted(each.to_raw() for each in everything - identity)
    assert await refusal(bms.read("AI1", "priority_array")) == "unknown_property"
    assert await refusal(bms.read("AI1", "present_value", 1)) == "property_is_not_an_array"
    assert await refusal(bms.read("AO1", "priority_array", 17)) == "invalid_array_index"
    wanted = [(oid(label), [(prop("units"), None)]) for label in ("AI9", "BV1", "AI1")]
    found = await bms.call("read_property_multiple", wanted)
    assert [bool(each["results"][0]["error"]) for each in found] == [True, True, False]
    assert await tshark(tmp_path, RAW_IPV4, tap.packets, f"{FAULTS} or not bacapp") == []


async def test_values_are_mapped_both_ways_and_misfits_show_as_faults(serve, bms):
    gateway = await serve(SITE)
    await bms.write("AO1", 21.3)  # As a REAL it is a little less.
    await bms.write("MSO1", 3)
    await bms.write("MSV1", 2)
    await bms.write("MSV2", 2)
    await bms.write("AV2", 1)
    await bms.write("BV1", 1)
    names = ("setpoint", "speed", "mode", "AF2", "F3")
    assert [gateway.value(name) for name in names] == [21.3, 1400, "hand", 2, True]
    await bms.shows("MSI1", 2)
    await bms.shows("BI1", 0)
    assert await bms.read("AV1", "priority_array", 16) == 1400

    await gateway.set("speed", 5)
    await bms.shows("MSO1", 9, "reliability")
    assert (await bms.read("MSO1"), await bms.bits("MSO1", "status_flags")) == (3, {FAULT})
    await gateway.set("huge", 1e39)
    await bms.shows("AI2", 2, "reliability")


async def test_every_type_returns_to_its_default_when_all_is_released(serve, bms):
    """The multi-state objects' points start with a value that is none of their states."""
    states = "states: [Off, Low, High]"
    gateway = await serve(f"""
        points: {{text: {{type: text, writable: true}}, two: {{initial: 2, writable: true}}}}
        bacnet:
          device: 1234
          IP
          allow_write: true
          objects:
            {{AO1: AF1, AV1: AF2, BO1: F1, BV1: F2, MSO1: {{point: AF3, {states}}},
             MSV1: {{point: AF4, {states}}}, MSV2: {{point: text, {states}}},
             MSV3: {{point: two, {states}}}, MSV4: {{point: AF5, states: {{5: A, 6: B, 7: C}}}}}}
    """)
    defaults = dict.fromkeys(["AO1", "AV1", "BO1", "BV1"], 0) | {"MSV3": 2}
    for label, default in (defaults | dict.fromkeys(["MSO1", "MSV1", "MSV2", "MSV4"], 1)).items():
        command = 1 if label[0] == "B" else 3
        await bms.subscribe(label)
        await until(lambda label=label: bms.notified(label))
        for value, priority in [(command, 8), (command, 16), (None, 8), (None, 16)]:
            await bms.write(label, value, priority)
        shown = [await bms.read(label, name) for name in ("present_value", "relinquish_default")]
        assert shown == [default, default], label
        heard = [default, command, default]
        await until(lambda label=label, heard=heard: bms.notified(label) == heard)
    await bms.write("MSV1", 3, 8)
    await gateway.write(TESTER, [("AF4", 99)])
    await bms.write("MSV1", None, 8)
    assert (await bms.read("MSV1"), await bms.read("MSV1", "reliability")) == (1, 9)


async def test_what_is_not_a_command_is_refused_with_its_reason(serve, bms):
    gateway = await serve(SITE)
    text, real = PropertyValue.character_string("x"), PropertyValue.real
    cases = [
        (("AI2", 1), "write_access_denied"),
        (("BO1", 1), "write_access_denied"),
        (("BO1", None, 8), "write_access_denied"),
        (("AO1", 22), "value_out_of_range"),
        (("AO1", float("nan")), "value_out_of_range"),
        (("AV1", 1.5), "value_out_of_range"),
        (("BV1", 2), "value_out_of_range"),
        (("MSO1", 0), "value_out_of_range"),
        (("MSO1", 4), "value_out_of_range"),
        (("AO1", text), "invalid_data_type"),
        (("BV1", real(1)), "invalid_data_type"),
        (("AO1", real(1), None, "active_text"), "unknown_property"),
        (("AO9", 1), "unknown_object"),
    ]
    assert [(write, await refusal(bms.write(*write))) for write, _ in cases] == cases
    for label in ("DEV1234", "AO1", "BV1", "MSV1"):
        for each in await bms.read_all(label):
            if each not in (prop("present_value"), prop("out_of_service")):
                write = bms.call("write_property", oid(label), each, text)
                assert await refusal(write) == "write_access_denied"
    await gateway.stop()
    with closing(sqlite3.connect(gateway.data_dir / "state.db")) as connection:
        origin, *entry = connection.execute("SELECT origin, point, refusal FROM audit").fetchone()
    assert origin.startswith("bacnet 127.0.0.1:") and origin.endswith(" at priority 16")
    assert entry == ["Q1", "Q1 is driven by F1"]


async def test_without_allow_write_nothing_is_written(serve, bms):
    gateway = await serve(SITE.replace("allow_write: true", ""))
    assert await refusal(bms.write("BV1", 1)) == "write_access_denied"
    assert await refusal(bms.out_of_service("AI1", True)) == "write_access_denied"
    assert await refusal(bms.read("BV1", "priority_array")) == "unknown_property"
    assert gateway.value("F1") is False


async def test_write_property_multiple_stops_at_the_first_failure_and_names_it(serve, bms):
    gateway = await serve(SITE)

    def writes(*pairs):
        return [(oid(o), [(prop("present_value"), typed(o, v), 8, None)]) for o, v in pairs]

    await bms.call("write_property_multiple", writes(("AV1", 3), ("AO1", 6)))
    with pytest.raises(BacnetProtocolError) as caught:
        await bms.call("write_property_multiple", writes(("AV1", 4), ("AO1", 99), ("BV1", 1)))
    assert caught.value.first_failed_write_attempt["object_identifier"] == oid("AO1")
    assert [gateway.value(name) for name in ("speed", "setpoint", "F1")] == [4, 6, False]


async def test_mqtt_is_told_of_a_hold_that_survives_a_restart_and_an_edit(serve, bms, broker):
    site = f'{SITE}    mqtt: {{url: "{broker.url}", allow_write: true}}'
    seen = await broker.subscribe()
    gateway = await serve(site)
    await until(lambda: seen.texts("relaygate/well/status") == ["online"])
    await bms.write("AO1", 8, 8)
    await broker.publish("relaygate/well/points/setpoint/set", "16")
    (reply,) = await until(lambda: seen.json("relaygate/well/reply"))
    assert not reply["ok"] and "held at priority 8" in reply["reason"]
    revision = await bms.read("DEV1234", "database_revision")
    await gateway.stop()

    gateway = await serve(site.replace("AI1: level", "AO0: AQ1"))
    assert await bms.read("DEV1234", "database_revision") != revision
    assert await bms.read("AO1", "priority_array") == [None] * 7 + [8] + [None] * 7 + [16]
    await bms.write("AO1", None, 8)
    assert gateway.value("setpoint") == 16


async def test_a_lost_device_shows_in_reliability_and_status_flags(serve, bms, stopped_device):
    device = stopped_device
    await serve(f"""
        modbus:
          devices:
            io:
              url: {device.url}
              poll: 20ms
              points: {{level: {{table: holding, address: 0, writable: true}}}}
        points: {{copy: {{from: io.level}}}}
        bacnet:
          device: 1234
          IP
          allow_write: true
          objects: {{AV1: io.level, AI1: copy, BI1: io.level.good}}
    """)
    assert [await bms.read(label, "reliability") for label in ("AV1", "AI1", "BI1")] == [12, 7, 0]
    device.holding[0] = 42
    await device.start()
    await bms.shows("AI1", 42)
    assert (await bms.read("BI1"), await bms.bits("AV1", "status_flags")) == (1, set())
    await device.stop()
    await bms.shows("AV1", 12, "reliability")
    assert (await bms.read("AV1"), await bms.bits("AV1", "status_flags")) == (42, {FAULT})
    assert await refusal(bms.write("AV1", 1, 8)) == "operational_problem"


async def test_out_of_service_parts_an_object_from_its_point(serve, bms):
    gateway = await serve(SITE)
    await bms.out_of_service("AI1", True)
    await gateway.set("AF1", 300)
    await gateway.scans(3)
    assert (await bms.read("AI1"), await bms.bits("AI1", "status_flags")) == (0, {OUT_OF_SERVICE})
    await bms.write("AI1", 999)
    await bms.write("AI1", PropertyValue.enumerated(4), name="reliability")
    assert (await bms.read("AI1"), gateway.value("level")) == (999, 300)
    assert await bms.bits("AI1", "status_flags") == {FAULT, OUT_OF_SERVICE}
    await bms.out_of_service("AI1", False)
    assert (await bms.read("AI1"), await bms.bits("AI1", "status_flags")) == (300, set())

    await bms.write("AO1", 8, 8)
    await bms.out_of_service("AO1", True)
    await bms.write("AO1", None, 8)
    await bms.write("AO1", 12, 12)
    await bms.write("AO1", 10, 10)
    assert await refusal(bms.write("AO1", 99, 9)) == "value_out_of_range"
    assert (await bms.read("AO1"), gateway.value("setpoint")) == (10, 8)
    point, passed = gateway.program.namespace.require("setpoint"), []
    with gateway.watch([point], lambda _: passed.append(gateway.value("setpoint"))):
        await bms.out_of_service("AO1", False)
    assert passed == [10]
    assert (await bms.read("AO1", "priority_array"))[7:12] == [None, None, 10, None, 12]
