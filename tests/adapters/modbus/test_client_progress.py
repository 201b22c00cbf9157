"""Values are good only while they are read on time, and a device is ok only while work is done."""

import asyncio

import pytest

from relaygate.adapters.modbus.polling import limits
from relaygate.adapters.modbus.wire.client import Client
from relaygate.adapters.modbus.wire.turns import MAX_WRITES_IN_A_ROW, Turns
from tests.support.gateways import TESTER
from tests.support.modbus_site import polling
from tests.support.sites import site_from
from tests.support.waiting import until

X = "x: {table: input, address: 0}"
Y = "y: {table: input, address: 100}"
SET = "set: {table: holding, address: 0, writable: true}"
UNCHECKED = "out: {table: holding, address: 9, from: 5, read_back: false}"
COUNTING = """blocks:
  tick: {type: expression, expression: (previous tick + 1) % 1000}"""


def units(url, count, keys, points=X):
    entries = (
        f"u{n}: {{url: '{url}', unit_id: {n}, {keys}, points: {{{points}}}}}"
        for n in range(1, count + 1)
    )
    return f"modbus: {{devices: {{{', '.join(entries)}}}}}"


def test_the_limits_at_default_settings_are_those_of_the_docs():
    (plan,) = site_from(units("tcp://x", 1, "retries: 1")).adapters[0].plan.devices
    assert (limits.wait_limit_s(plan, 1), limits.age_limit_s(plan, 1)) == (6, 8)


@pytest.mark.usefixtures("short_limits")
@pytest.mark.parametrize("is_reloaded", [False, True])
async def test_all_turns_bad_and_writes_are_answered_when_polling_hangs_without_an_error(
    misbehaving, start, monkeypatch, is_reloaded
):
    device, names = await misbehaving(), ["io.x", "io.out"]
    site = polling(device.url, X, SET, UNCHECKED, timeout="100ms")
    gateway = await start(site)
    await until(lambda: all(map(gateway.is_good, names)))
    flowing, read = asyncio.Event(), Client.read
    hung = []

    async def hang(*arguments):
        hung.append(True)
        await flowing.wait()
        return await read(*arguments)

    monkeypatch.setattr(Client, "read", hang)
    await until(lambda: hung)
    if is_reloaded:
        await gateway.change_to(site)
    assert "none has been done" in (await gateway.write(TESTER, [("io.set", 1)])).message
    await until(lambda: not any(map(gateway.is_good, names)))
    await until(lambda: not (gateway.value("io.online") and gateway.is_good("io.online")))
    assert gateway.parts["modbus io"].state == "failed"
    flowing.set()
    await until(lambda: all(map(gateway.is_good, names)) and gateway.value("io.online"))
    await until(lambda: gateway.parts["modbus io"].state == "ok")
    assert device.written(0) == []


@pytest.mark.usefixtures("short_limits")
@pytest.mark.parametrize(("fault", "words"), [("illegal", "exception 2"), ("busy", "device busy")])
async def test_a_device_none_of_whose_reads_work_fails_and_gets_a_new_connection(
    misbehaving, start, fault, words
):
    device = await misbehaving()
    device.always(fault)
    gateway = await start(polling(device.url, X, Y, timeout="100ms"))
    health = gateway.parts["modbus io"]
    await until(lambda: health.state == "failed" and words in health.last_error)
    await until(lambda: device.connections > 1)
    device.always(None)
    await until(lambda: health.state == "ok" and not health.warnings and gateway.is_good("io.y"))


@pytest.mark.usefixtures("short_limits")
@pytest.mark.parametrize(("fault", "words"), [("illegal", "exception 2"), ("drop request", "no r")])
async def test_an_output_that_cannot_be_written_fails_its_device_though_others_work(
    misbehaving, start, fault, words
):
    device = await misbehaving()
    device.fault = lambda request: fault if request.address == 9 else None
    busy = "busy: {table: holding, address: 50, from: tick}"
    gateway = await start(polling(device.url, X, UNCHECKED, busy, timeout="100ms", rest=COUNTING))
    health = gateway.parts["modbus io"]
    await until(lambda: f"cannot write io.out: {words}" in health.last_error)
    await until(lambda: health.state == "failed" and gateway.is_good("io.x"))
    assert not gateway.is_good("io.out")
    device.always(None)
    await until(lambda: health.state == "ok" and gateway.is_good("io.out") and not health.warnings)


async def test_a_refused_point_and_an_output_that_does_not_stick_are_warnings(misbehaving, start):
    device = await misbehaving()
    device.fault = lambda request: "illegal" if request.address == 100 else device.holding.clear()
    gateway = await start(polling(device.url, X, Y, "out: {table: holding, address: 9, from: 5}"))
    await until(lambda: len(device.requests) > 20)
    status = gateway.status()["parts"]["modbus io"]
    assert (status["state"], device.written(9)) == ("ok", [5, 5])
    assert status["warnings"] == [
        "cannot read io.y at input 100: exception 2 (illegal data address)",
        "io.out does not keep its value: 5 is written, and 0 read back",
    ]


async def test_an_ignored_read_starves_no_other_while_an_output_keeps_changing(misbehaving, start):
    device = await misbehaving()
    device.fault = lambda request: "drop request" if request.address == 100 else None
    busy = "busy: {table: holding, address: 50, from: tick, read_back: false}"
    last = "z: {table: input, address: 200}"
    gateway = await start(polling(device.url, X, Y, last, busy, timeout="100ms", rest=COUNTING))
    await until(lambda: gateway.is_good("io.z"))


async def test_a_device_with_nothing_to_poll_takes_writes_again_after_a_loss(start, stopped_device):
    point = "set: {table: holding, address: 0, writable: true, read_back: false}"
    gateway = await start(polling(stopped_device.url, point))
    await until(lambda: gateway.parts["modbus io"].state == "failed")
    await stopped_device.start()
    await until(lambda: gateway.parts["modbus io"].state == "ok")
    await gateway.set("io.set", 3)
    assert (stopped_device.holding[0], gateway.value("io.online")) == (3, True)


async def test_a_line_that_is_too_busy_says_so_and_its_values_stay_good(misbehaving, start):
    device = await misbehaving("rtu")
    gateway = await start(units(device.url, 6, "poll: 20ms, workarounds: {pause: 50ms}"))
    health = gateway.parts["modbus u6"]
    await until(lambda: health.warnings)
    assert "and not every 20ms: rtu://" in health.warnings["slow"]
    assert (health.state, gateway.is_good("u6.x")) == ("ok", True)


async def test_values_that_a_slow_device_cannot_give_in_time_turn_bad_with_the_cause(
    misbehaving, start, monkeypatch
):
    monkeypatch.setattr(limits, "age_limit_s", lambda *_: 0.3)
    monkeypatch.setattr(limits, "LONGEST_FOR_SLOW_LINE_S", 0.3)
    device = await misbehaving()
    device.timeout_s = 0.3
    device.always("slow")
    points = [f"p{n}: {{table: input, address: {50 * n}}}" for n in range(6)]
    gateway = await start(polling(device.url, *points))
    health = gateway.parts["modbus io"]
    await until(lambda: f"not read within 0.3 s: {device.url} is too busy" in health.last_error)
    device.always(None)
    await until(lambda: health.state == "ok" and gateway.is_good("io.p0"))


async def test_values_of_a_line_that_is_only_slow_stay_good(misbehaving, start, monkeypatch):
    monkeypatch.setattr(limits, "age_limit_s", lambda *_: 1)
    monkeypatch.setattr(limits, "wait_limit_s", lambda *_: 1)
    device = await misbehaving()
    answer = device.answer
    device.answer = lambda request, end: device.later(0.15, answer, request, end)
    gateway = await start(units(device.url, 14, "poll: 20ms, timeout: 5s"))
    await until(lambda: len(device.requests) > 16)
    assert not any(gateway.parts[f"modbus u{n}"].counters for n in range(1, 15))
    assert all(gateway.is_good(f"u{n}.x") for n in range(1, 15))


@pytest.mark.parametrize("scheme", ["tcp", "rtu"])
async def test_dead_units_do_not_make_their_neighbours_values_flicker(misbehaving, start, scheme):
    device = await misbehaving(scheme)
    site = units(device.url, 4, "poll: 20ms, timeout: 150ms", f"{X}, {Y}")
    gateway = await start(site.replace("150ms", "400ms", 1))
    await until(lambda: all(gateway.is_good(f"u{n}.y") for n in range(1, 5)))
    changes, watched = [], map(gateway.program.namespace.require, ("u1.x", "u1.y", "u1.online"))
    with gateway.watch(list(watched), changes.append):
        await gateway.scans(2)
        changes.clear()
        device.fault = lambda request: "drop request" if request.unit > 1 else None
        await until(lambda: all(gateway.parts[f"modbus u{n}"].state == "failed" for n in (2, 3, 4)))
    assert (changes, gateway.parts["modbus u1"].counters["failures"]) == ([], 0)


class Waiting:
    def __init__(self, read_due=1e9, write_due=1e9, is_lost=False):
        self.read_due, self.write_due, self.wrote_at = read_due, write_due, 0
        self.is_lost = self.is_in_doubt = is_lost


def test_writers_take_turns_and_leave_every_other_turn_to_reads():
    turns, askers = Turns(), [Waiting(write_due=0), Waiting(write_due=0), Waiting(read_due=0)]
    order = [askers.index(turns.choose(askers, now)[0]) for now in range(1, 25)]
    assert order == [0, 1] * (MAX_WRITES_IN_A_ROW // 2) + [2, 0, 2, 1] * 2


def test_after_a_timeout_those_who_answer_go_first_for_as_long_again():
    turns, lost, answering = Turns(), Waiting(read_due=0, is_lost=True), Waiting(read_due=5)
    turns.missed(began=9, now=10)
    assert turns.choose([lost, answering], 10.9) == (answering, False)
    assert turns.choose([lost], 10.9) == turns.choose([lost, answering], 11) == (lost, False)


def warnings_of(text):
    return [warning.message for warning in site_from(text).warnings]


def test_check_warns_with_the_time_that_a_round_needs():
    assert warnings_of(units("rtu:///dev/x", 30, "poll: 1s")) == [
        "a round of the devices on /dev/x at 9600 8N1 needs about 1.14 s, but u1 is polled every 1s"
    ]
    assert not warnings_of(units("rtu:///dev/x", 30, "poll: 2s"))
    assert not warnings_of(units("rtu:///dev/x?baud=115200", 30, "poll: 1s"))
    assert not warnings_of(units("tcp://x", 30, "poll: 10ms"))


def test_check_warns_of_two_devices_with_one_unit_id_on_a_port():
    text = units("rtu:///dev/x", 2, "retries: 1").replace("unit_id: 2", "unit_id: 1")
    assert warnings_of(text) == ["u1 has the unit id 1 on /dev/x too"]
    assert not warnings_of(text.replace("/dev/x", "/dev/y", 1))
    assert not warnings_of(text.replace("retries: 1", "enable: F1"))
