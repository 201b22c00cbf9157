"""Devices that are odd, but can be understood."""

import pytest

from relaygate.adapters.modbus.wire.closing import ClosingHabit
from tests.support.gateways import TESTER
from tests.support.misbehaving_device import HARMLESS, SCHEMES
from tests.support.modbus_site import polling
from tests.support.waiting import until

X = "x: {table: input, address: 0}"
Y = "y: {table: input, address: 100}"
UNCHECKED = "unchecked: {table: holding, address: 2, from: 6, read_back: false}"
SETPOINTS = "checked: {table: holding, address: 1, from: 5}, " + UNCHECKED


async def more_requests(device, count):
    target = len(device.requests) + count
    await until(lambda: len(device.requests) >= target)


@pytest.mark.parametrize("scheme", ["tcp", "rtu+tcp"])
async def test_a_device_that_closes_after_every_reply_is_read_and_written_once(
    misbehaving, start, scheme
):
    device = await misbehaving(scheme)
    device.always("close after")
    device.holding[9] = 1
    others = """bit: {table: holding, address: 9, bit: 2, from: hi},
        command: {table: holding, address: 50, writable: true, read_back: false}"""
    gateway = await start(polling(device.url, X, Y, SETPOINTS, others, keys="retries: 0"))
    for value in (1, 2, 3):
        device.input[100] = value
        await until(lambda value=value: gateway.value("io.y") == value)
        await gateway.set("io.command", value)
    assert [device.written(at) for at in (1, 2, 9, 50)] == [[5], [6], [5], [1, 2, 3]]
    assert not gateway.parts["modbus io"].counters


async def test_a_device_that_closes_idle_connections_is_not_written_again(misbehaving, start):
    device = await misbehaving()
    device.idle_s = 0.3
    gateway = await start(polling(device.url, X, SETPOINTS, poll="450ms"))
    await until(lambda: device.connections > 3)
    assert (device.written(1), device.written(2)) == ([5], [6])
    assert not gateway.parts["modbus io"].counters
    device.holding[1] = 0
    await until(lambda: device.holding[1] == 5)


@pytest.mark.parametrize("fault", [None, "illegal"])
async def test_a_setpoint_is_not_repeated_to_a_device_with_nothing_to_poll(
    misbehaving, start, fault
):
    device = await misbehaving()
    device.fault = lambda request: fault if request.function == 3 else None
    gateway = await start(polling(device.url, UNCHECKED))
    await more_requests(device, 9)
    assert device.written(2) == [6] and gateway.is_good("io.unchecked")
    device.always("drop request")
    await until(lambda: not gateway.is_good("io.unchecked"))
    device.always(None)
    await until(lambda: gateway.is_good("io.unchecked") and device.written(2) == [6, 6])
    device.holding[2] = 0
    await until(lambda: device.holding[2] == 6)


async def test_a_device_with_nothing_to_poll_may_ignore_reads(misbehaving, start):
    device = await misbehaving()
    device.fault = lambda request: "drop request" if request.function == 3 else None
    gateway = await start(polling(device.url, UNCHECKED, timeout="500ms", keys="retries: 0"))
    await more_requests(device, 9)
    assert len(device.reads()) == 1 and not gateway.parts["modbus io"].counters


def test_a_peer_that_closes_unused_connections_quickly_has_not_turned_them_away():
    habit = ClosingHabit()
    habit.opened(0)
    assert habit.was_turned_away(0.1)
    habit.sent(0)
    habit.heard(0)
    habit.explains_close(0.1)
    habit.opened(1)
    assert not habit.was_turned_away(1.1)
    habit.sent(1)
    assert habit.was_turned_away(1.1)


async def test_a_device_that_restarts_unheard_gets_all_its_outputs_again(misbehaving, start):
    device = await misbehaving()
    gateway = await start(polling(device.url, X, SETPOINTS))
    await more_requests(device, 9)
    faults = iter(["restart"])
    device.fault = lambda _: next(faults, None)
    await until(lambda: (device.written(1), device.written(2)) == ([5, 5], [6, 6]))
    assert not gateway.parts["modbus io"].counters


@pytest.mark.parametrize(
    ("connections", "explained"),
    [
        # Each connection: the times of its exchanges, and that of its end.
        ([([0], 0), ([0], 0)], [True, True]),
        ([([0, 0.01], 1), ([0.99, 1.3], 2.3), ([], 1)], [True, True, True]),
        ([([0, 1, 2], 2), ([0, 1, 2], 2)], [False, True]),
        ([([0, 7, 14], 15), ([6, 13], 15)], [False, True]),
        ([([0, 1, 2], 2.3), ([0, 1, 2, 3, 4], 4.5)], [False, False]),
        ([([0, *range(1, n)], n - 1) for n in (3, 5, 4, 99)], [False, False, True, False]),
    ],
    ids=["after each reply", "when idle", "after three replies", "at an age", "restarts", "often"],
)
def test_a_close_is_explained_only_by_a_habit(connections, explained):
    habit, verdicts = ClosingHabit(), []
    for exchanges, end in connections:
        habit.opened(0)
        for at in exchanges:
            habit.sent(at)
            habit.heard(at)
        verdicts.append(habit.explains_close(end))
    assert verdicts == explained


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_extra_bytes_and_wrong_lengths_cost_no_reply(misbehaving, start, scheme):
    device = await misbehaving(scheme)
    device.input.update({0: 7, 100: 8})
    device.fault = lambda _: HARMLESS[len(device.requests) // 3 % len(HARMLESS)]
    gateway = await start(polling(device.url, X, Y, "set: {table: coil, address: 0, writable: on}"))
    while len(device.requests) < 6 * len(HARMLESS):
        await gateway.set("io.set", 1)
    assert [gateway.value("io.x"), gateway.value("io.y")] == [7, 8]
    assert (gateway.parts["modbus io"].counters, device.connections) == ({}, 1)


@pytest.mark.parametrize("padding", [b"", b"\0"])
async def test_an_exception_of_the_length_4_costs_only_its_own_point(misbehaving, start, padding):
    device = await misbehaving()
    device.fault = lambda request: "illegal" if request.address == 0 else None
    frame = device.frame
    device.frame = lambda request, pdu, more=0: (
        frame(request, pdu, 1) + padding if pdu[0] & 0x80 else frame(request, pdu)
    )
    gateway = await start(polling(device.url, X, Y))
    await until(lambda: gateway.is_good("io.y"))
    health = gateway.parts["modbus io"]
    assert "cannot read io.x at input 0: exception 2" in str(health.warnings)
    assert (health.counters["unanswered"], device.connections) == (0, 1)


@pytest.mark.parametrize(
    ("scheme", "fault", "words", "option"),
    [
        ("tcp", "swap transaction", "00: set the workaround", "swapped_transaction"),
        ("udp", "swap transaction", "00: set the workaround", "swapped_transaction"),
        *((scheme, "other unit", "from unit 99", "any_unit_id") for scheme in SCHEMES),
    ],
)
async def test_a_reply_with_a_wrong_header_is_named_and_an_option_takes_it(
    misbehaving, start, scheme, fault, words, option
):
    device = await misbehaving(scheme)
    device.always(fault)
    device.input[0] = 7
    gateway = await start(polling(device.url, X, timeout="100ms", keys="retries: 0"))
    await until(lambda: words in gateway.parts["modbus io"].last_error)
    assert option in gateway.parts["modbus io"].last_error
    assert not gateway.is_good("io.x")
    keys = f"workarounds: {{{option}: true}}"
    await gateway.change_to(polling(device.url, X, timeout="300ms", keys=keys))
    await until(lambda: gateway.value("io.x") == 7)


@pytest.mark.parametrize("scheme", ["tcp", "rtu"])
async def test_one_address_can_hold_32_bits(misbehaving, start, scheme):
    device = await misbehaving(scheme)
    device.wide = range(5001, 8000)
    device.holding.update({5000: 3, 5001: 70000, 7001: 0x41AC0000, 7002: 0xC0000000})
    points = """short: {table: holding, address: 5000},
        long: {table: holding, address: 5001, type: uint32, writable: true},
        a: {table: holding, address: 7001, type: float32},
        b: {table: holding, address: 7002, type: float32},
        c: {table: holding, address: 7003, type: float32, from: 1},
        d: {table: holding, address: 7004, type: float32, from: 2}"""
    gateway = await start(polling(device.url, points, keys="workarounds: {enron: true}"))
    await until(lambda: gateway.is_good("io.b"))
    values = [gateway.value(f"io.{name}") for name in ("short", "long", "a", "b")]
    assert values == [3, 70000, 21.5, -2]
    assert set(device.reads()) == {(5000, 1), (5001, 1), (7001, 4)}
    await gateway.set("io.long", 80000)
    assert device.writes == [(7003, [0x3F800000]), (7004, [0x40000000]), (5001, [80000])]


async def test_a_reply_of_twice_the_size_names_the_option(misbehaving, start):
    device = await misbehaving()
    device.wide = range(1)
    gateway = await start(polling(device.url, "x: {table: input, address: 0, type: float32}"))
    await until(lambda: "set the workaround enron" in gateway.parts["modbus io"].last_error)


@pytest.mark.usefixtures("short_limits")
@pytest.mark.parametrize("fault", ["illegal", "drop request"])
async def test_a_read_that_was_split_is_tried_whole_again(misbehaving, start, fault):
    device = await misbehaving()
    device.fault = lambda request: fault if request.count > 1 else None
    points = [f"p{n}: {{table: input, address: {n}}}" for n in range(4)]
    gateway = await start(polling(device.url, *points, timeout="100ms", keys="retries: 0"))
    await until(lambda: all(gateway.is_good(f"io.p{n}") for n in range(4)))
    device.always(None)
    await until(lambda: device.reads()[-5:] == [(0, 4)] * 5)
    assert not gateway.parts["modbus io"].warnings


@pytest.mark.parametrize("fault", ["repeat later", "repeat previous"])
async def test_a_repeated_rtu_reply_is_not_taken_for_the_next_read(misbehaving, start, fault):
    device = await misbehaving("rtu+tcp")
    device.input.update({0: 7, 100: 8})
    device.always(fault)
    gateway, seen = await start(polling(device.url, X, Y, poll="1ms")), set()

    def has_seen_enough():
        seen.add((gateway.value("io.x"), gateway.value("io.y")))
        return len(device.requests) > 9

    await until(has_seen_enough)
    assert seen - {(0, 0), (7, 0)} == {(7, 8)}


@pytest.mark.parametrize(
    ("fault", "read_back", "is_refused", "times"),
    [
        ("drop reply", True, False, 1),
        ("close unanswered", True, False, 1),
        ("drop request", True, True, 0),
        ("drop reply", False, True, 1),
        ("close unanswered", False, True, 1),
        ("drop request", False, True, 0),
    ],
)
async def test_an_unconfirmed_write_is_never_carried_out_twice(
    misbehaving, start, fault, read_back, is_refused, times
):
    device, faults = await misbehaving(), iter([fault])
    device.fault = lambda request: next(faults, None) if request.function == 6 else None
    point = f"set: {{table: holding, address: 0, writable: true, read_back: {read_back}}}"
    gateway = await start(polling(device.url, X, point, timeout="300ms", keys="retries: 3"))
    await until(lambda: gateway.is_good("io.x"))
    refusal = await gateway.write(TESTER, [("io.set", 4)])
    assert ("may have been carried out" in refusal.message) if is_refused else not refusal
    await more_requests(device, 3)
    assert device.written(0) == [4] * times
