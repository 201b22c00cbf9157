import asyncio
import sqlite3
from contextlib import closing
from textwrap import dedent
from unittest.mock import AsyncMock

import pytest

from relaygate.adapters.bacnet.bridge import Bridge
from relaygate.adapters.contract import Origin
from relaygate.block_runtime.writes import Reason
from relaygate.gateway import write_queue
from relaygate.gateway.cli import main
from tests.support.gateways import TESTER
from tests.support.waiting import until

SITE = """
    points:
      limit: {type: int, min: 0, max: 1000, writable: true, retain: true}
      gain: {type: float, writable: true}
      note: {type: text, writable: true}
      fixed: {type: int}
      Q1: {from: I1}
      AF1: {from: AI1}
    blocks:
      pulses: {type: up_down_counter, cnt: F1, writable: [value], retain: true}
      delay: {type: on_delay, trg: F2, t: 5s, writable: [t]}
"""


def rows(gateway, query):
    with closing(sqlite3.connect(gateway.data_dir / "state.db")) as connection:
        return connection.execute(query).fetchall()


@pytest.mark.parametrize(
    ("name", "written", "value"),
    [
        ("limit", "750", 750),
        ("limit", 750.0, 750),
        ("gain", "21.5", 21.5),
        ("note", "ON", "ON"),
        ("q02", "ON", True),
        ("AQ1", -5, -5),
        ("VB9", 255, 255),
        ("delay.t", "2s", 2000),
        ("pulses.value", 41, 41),
    ],
)
async def test_a_write_lands(start, name, written, value):
    gateway = await start(SITE)
    await gateway.set(name, written)
    await gateway.scans(2)
    assert (gateway.value(name), type(gateway.value(name))) == (value, type(value))


@pytest.mark.parametrize(
    ("name", "written", "reason"),
    [
        ("nothing", 1, Reason.UNKNOWN_POINT),
        ("fixed", 1, Reason.READ_ONLY),
        ("I1", 1, Reason.READ_ONLY),
        ("Q1", 1, Reason.READ_ONLY),
        ("VB1", 1, Reason.READ_ONLY),
        ("pulses", 1, Reason.READ_ONLY),
        ("pulses.start", 1, Reason.READ_ONLY),
        ("limit", "21.5", Reason.WRONG_TYPE),
        ("limit", True, Reason.WRONG_TYPE),
        ("gain", float("nan"), Reason.WRONG_TYPE),
        ("note", "\ud800", Reason.WRONG_TYPE),
        ("F1", 2, Reason.WRONG_TYPE),
        ("limit", 1001, Reason.OUT_OF_RANGE),
        ("gain", 10**400, Reason.OUT_OF_RANGE),
        ("AF2", 32768, Reason.OUT_OF_RANGE),
        ("delay.t", -1, Reason.OUT_OF_RANGE),
        ("note", "x" * 1025, Reason.OUT_OF_RANGE),
    ],
)
async def test_a_write_is_refused_with_its_reason(start, name, written, reason):
    gateway = await start(SITE)
    assert (await gateway.write(TESTER, [(name, written)])).reason is reason


async def test_a_read_only_interface_writes_nothing(start):
    gateway = await start(SITE)
    assert (await gateway.write(Origin("mqtt"), [("F1", 1)])).reason is Reason.NOT_ALLOWED


async def test_several_values_land_whole_or_not_at_all(start):
    gateway = await start(SITE)
    assert await gateway.write(TESTER, [("limit", 5), ("fixed", 5)])
    await gateway.scans(2)
    assert gateway.value("limit") == 0


async def test_an_on_and_an_off_within_one_cycle_are_seen_by_two_scans(start):
    gateway = await start(SITE)
    await asyncio.gather(*(gateway.write(TESTER, [("F1", value)]) for value in [1, 0] * 5))
    assert (gateway.value("pulses.value"), gateway.value("F1")) == (5, False)


async def test_the_queue_is_bounded_and_counts_what_it_refuses(start, monkeypatch):
    monkeypatch.setattr(write_queue, "MAX_WAITING_WRITES", 3)
    gateway = await start(SITE)
    outcomes = await asyncio.gather(*(gateway.write(TESTER, [("AF2", n)]) for n in range(5)))
    assert [outcome and outcome.reason for outcome in outcomes] == [None] * 3 + [Reason.BUSY] * 2
    assert gateway.status()["parts"]["gateway"]["counters"]["dropped"] == 2


async def test_a_retained_write_is_on_disk_when_it_is_answered(start):
    gateway = await start(SITE)
    await gateway.set("limit", 7)
    assert rows(gateway, "SELECT record FROM retained WHERE name = 'limit'") == [('{"value": 7}',)]
    await gateway.set("pulses.value", 9)
    assert '"value": 9' in rows(gateway, "SELECT record FROM retained WHERE name = 'pulses'")[0][0]


async def test_a_written_value_outlasts_a_new_initial_even_if_it_was_the_old_one(start):
    site = (
        "points: {x: {initial: %d, writable: true, retain: true}, y: {initial: %d, retain: true}}"
    )
    gateway = await start(site % (1, 1))
    await gateway.set("x", 1)
    await gateway.stop()
    gateway = await start(site % (2, 2))
    assert (gateway.value("x"), gateway.value("y")) == (1, 2)


async def test_writes_are_audited_with_their_origin_but_idle_repeats_are_not(start, caplog):
    gateway = await start(SITE)
    panel = Origin("modbus", "127.0.0.1", may_write=True)
    for name, value in [("F2", 1), ("F2", 1), ("F2", 1), ("Q1", 1), ("F2", 0)]:
        await gateway.write(panel, [(name, value)])
    await gateway.stop()
    assert rows(gateway, "SELECT origin, point, value, refusal FROM audit") == [
        ("modbus 127.0.0.1", "F2", "true", None),
        ("modbus 127.0.0.1", "Q1", "1", "Q1 is driven by I1"),
        ("modbus 127.0.0.1", "F2", "false", None),
    ]
    assert "F2 = true from modbus 127.0.0.1" in caplog.messages


async def test_a_write_that_the_stop_overtakes_is_answered(start):
    gateway = await start(SITE)
    answer = gateway.write(TESTER, [("F1", 1)])
    await gateway.stop()
    assert (await answer).reason is Reason.BUSY


@pytest.fixture
def commandable(start, monkeypatch):
    """Like `start`, with priority arrays for the named points. No BACnet process is run."""
    monkeypatch.setattr(Bridge, "run", AsyncMock())

    def start_with(site, *names):
        objects = ", ".join(f"AV{n}: {name}" for n, name in enumerate(names))
        section = f"bacnet: {{device: 1, allow_write: true, objects: {{{objects}}}}}"
        return start(f"{dedent(site)}\n{section}")

    return start_with


def command(gateway, name, priority, value):
    return gateway.command(TESTER, gateway.program.namespace.require(name), priority, value)


async def test_write_at_8_write_at_16_release_8_gives_the_value_at_16(commandable):
    gateway = await commandable(SITE, "gain")
    assert await command(gateway, "gain", 8, 80) is None
    refusal = await gateway.write(TESTER, [("gain", 16), ("F1", 1)])
    assert (refusal.reason, gateway.value("gain"), gateway.value("F1")) == (
        Reason.OVERRIDDEN,
        80,
        1,
    )
    assert await command(gateway, "gain", 12, 12) is None
    for priority, value in [(12, 80), (8, 16), (16, 0)]:
        assert await command(gateway, "gain", priority, None) is None
        assert gateway.value("gain") == value


async def test_a_release_may_not_put_an_overlapping_name_out_of_its_range(commandable):
    site = "points: {limit: {register: AF1, min: 0, max: 300}}"
    gateway = await commandable(site, "VB0")
    await gateway.set("VB0", 200)
    assert await command(gateway, "VB0", 8, 10) is None
    await gateway.set("VB1", 1)
    refusal = await command(gateway, "VB0", 8, None)
    assert "limit: 456 is above its maximum" in refusal.message and gateway.value("limit") == 266
    await gateway.set("VB1", 0)
    assert await command(gateway, "VB0", 8, None) is None and gateway.value("limit") == 200


async def test_a_hold_is_released_from_the_command_line(commandable, capsys):
    gateway = await commandable(SITE, "gain")
    for priority in (3, 8, 12, 16):
        await command(gateway, "gain", priority, priority)

    async def release(*flags):
        words = ["release", "gain", "--data-dir", str(gateway.data_dir), *flags]
        status = await asyncio.to_thread(main, words)
        return status, "".join(capsys.readouterr()).splitlines()[0], gateway.value("gain")

    assert await release("--priority", "3") == (0, "released gain at priority 3", 8)
    assert await release("--priority", "3") == (
        2,
        "relaygate: error: gain is not held at priority 3",
        8,
    )
    assert await release() == (0, "released gain at priority 8, 12", 16)
    assert await release() == (2, "relaygate: error: gain is not forced", 16)
    await gateway.flush()
    assert ("released at priority 8",) in rows(gateway, "SELECT substr(origin, -22) FROM audit")


async def test_a_command_is_checked_like_any_write(commandable):
    gateway = await commandable(SITE, "limit")
    commands = [("limit", 8, 1001), ("limit", 0, 1), ("limit", 17, 1), ("gain", 8, 1)]
    reasons = [(await command(gateway, *each)).reason for each in commands]
    assert reasons == [Reason.OUT_OF_RANGE] * 3 + [Reason.READ_ONLY]
    assert (await gateway.write(TESTER, [("limit", None)])).reason is Reason.WRONG_TYPE


async def test_a_command_and_its_release_within_one_cycle_are_seen_by_two_scans(commandable):
    gateway = await commandable(SITE, "F1")
    await asyncio.gather(*(command(gateway, "F1", 8, value) for value in [1, None] * 3))
    assert gateway.value("pulses.value") == 3


async def test_neither_a_block_nor_overlapping_memory_gets_past_a_hold(commandable):
    gateway = await commandable(SITE, "pulses.value", "AF2")
    await command(gateway, "pulses.value", 8, 5)
    await command(gateway, "AF2", 8, 1)
    await gateway.set("F1", 1)
    assert (await gateway.write(TESTER, [("VB3", 1)])).reason is Reason.OVERRIDDEN
    assert [gateway.value(name) for name in ("pulses.value", "AF2", "VB3")] == [5, 1, 0]
    await command(gateway, "pulses.value", 8, None)
    await command(gateway, "AF2", 8, None)
    assert [gateway.value(name) for name in ("pulses.value", "AF2")] == [6, 257]


async def test_only_a_retained_array_is_on_disk_when_the_write_is_answered(commandable):
    gateway = await commandable(SITE, "limit", "gain")
    await command(gateway, "gain", 3, 3)
    await command(gateway, "limit", 3, 3)
    await command(gateway, "limit", 9, 9)  # Changes the array alone.
    assert rows(gateway, "SELECT name, record FROM retained WHERE kind = 'priorities'") == [
        ("limit", '{"slots": {"3": 3, "9": 9}, "default": 0}')
    ]
    await gateway.stop()
    gateway = await commandable(SITE, "limit", "gain")
    assert (gateway.value("limit"), gateway.value("gain")) == (3, 0)
    await command(gateway, "limit", 3, None)
    assert gateway.value("limit") == 9


async def test_a_value_retained_before_bacnet_came_stands_at_16(start, commandable):
    gateway = await start(SITE)
    await gateway.set("limit", 7)
    await gateway.stop()
    assert rows(gateway, "SELECT kind FROM retained") == [("block",), ("point",)]
    gateway = await commandable(SITE, "limit")
    await command(gateway, "limit", 8, 80)
    await command(gateway, "limit", 8, None)
    assert gateway.value("limit") == 7


async def test_holds_that_no_longer_fit_the_site_are_dropped_for_good(start, commandable, caplog):
    gateway = await commandable(SITE, "limit", "delay.t")
    for each in [("limit", 4, 900), ("limit", 8, 80), ("delay.t", 8, 1000)]:
        await command(gateway, *each)
    await gateway.stop()
    gateway = await commandable(SITE.replace("1000", "500").replace("5s", "6s"), "limit", "delay.t")
    assert (gateway.value("limit"), gateway.value("delay.t")) == (80, 6000)
    assert "retained priority 4 of limit is not used" in caplog.text
    await gateway.stop()
    await (await start(SITE)).stop()
    assert "priorities of limit are not used: nothing commands it now" in caplog.text
    gateway = await commandable(SITE, "limit")
    await gateway.set("limit", 1)


async def test_a_devices_point_gets_what_is_in_effect_and_then_what_it_had(commandable, device):
    device.holding[0] = 42
    points = "{x: {table: holding, address: 0, writable: true}}"
    site = f'modbus: {{devices: {{io: {{url: "{device.url}", poll: 20ms, points: {points}}}}}}}'
    gateway = await commandable(site, "io.x")
    await until(lambda: gateway.value("io.x") == 42)
    await command(gateway, "io.x", 8, 80)
    assert (await gateway.write(TESTER, [("io.x", 16)])).reason is Reason.OVERRIDDEN
    await command(gateway, "io.x", 9, 70_000)  # Found not to fit only when its turn comes.
    device.absent.add(("holding", 0))
    assert (await command(gateway, "io.x", 4, 4)).reason is Reason.DEVICE
    device.absent.clear()
    for priority in (12, 8, 16, 16):
        assert await command(gateway, "io.x", priority, None) is None
    assert [values for _, _, values in device.writes] == [[80], [16], [42]]


async def test_another_name_for_v_memory_is_no_way_round_a_range_or_a_read_only_point(start):
    gateway = await start("""
        points:
          limit: {register: AF1, initial: 200, min: 100, max: 300}
          fixed: {register: AF3, initial: 7, writable: false}
    """)
    assert (await gateway.write(TESTER, [("VB1", 1)])).reason is Reason.OUT_OF_RANGE
    assert (await gateway.write(TESTER, [("VD2", 0)])).reason is Reason.READ_ONLY
    assert await gateway.write(TESTER, [("VB1", 1), ("VB0", 44), ("VW2", 5)]) is None
    assert (gateway.value("limit"), gateway.value("fixed")) == (300, 7)


async def test_a_decimal_comma_is_named_and_not_guessed_at(start):
    refusal = await (await start(SITE)).write(TESTER, [("gain", "1,500")])
    assert refusal.message == "gain takes a number without a comma, not '1,500'"
