"""The blocks that read and write, and peers that misbehave."""

import asyncio
from itertools import count

import pytest

from relaygate.adapters.modbus.block_io import askers, com_frames, com_ports, free_protocol
from relaygate.adapters.modbus.blocks import transfers
from relaygate.adapters.modbus.wire import link
from tests.support.faulty_peer import FaultyPeer
from tests.support.instruction_lists import BLOCK, write_program
from tests.support.modbus_peers import mbap
from tests.support.sites import only_problem
from tests.support.waiting import until


def reader(url, keys="", name="it", en="F1"):
    keys = f"table: holding, address: 0, registers: AF1, {keys or 'poll: 20ms, timeout: 5s'}"
    return f"{name}: {{type: modbus_read, en: {en}, url: '{url}', {keys}}}"


def free(url, keys, name="it"):
    return f"{name}: {{type: free_protocol, en: hi, url: '{url}', {keys}}}"


def site(*blocks, rest=""):
    return f"blocks: {{{', '.join(blocks)}}}\n{rest}"


def shown(gateway, name="AF1"):
    return gateway.value(name), gateway.is_good(name)


async def test_what_a_read_has_stored_is_bad_while_it_fails_and_logic_goes_on(start, device):
    device.holding[0] = 4
    text = site(
        reader(device.url, en="hi"),
        "twice: {type: analog_amplifier, ax: AF1, gain: 2, offset: 1}",
        rest="points: {high_byte: {register: VB1}}",
    )
    device.absent.add(("holding", 0))
    gateway = await start(text)
    assert (shown(gateway), shown(gateway, "twice")) == ((0, False), (1, False))
    device.absent.clear()
    await until(lambda: shown(gateway, "twice") == (9, True))
    assert gateway.is_good("high_byte")
    await device.stop()
    await until(lambda: shown(gateway, "twice") == (9, False))
    await gateway.change_to(text)
    assert (shown(gateway), gateway.is_good("high_byte")) == ((4, False), False)
    await device.start()
    await until(lambda: gateway.is_good("twice") and gateway.is_good("high_byte"))


async def test_a_block_that_is_off_leaves_its_registers_to_others(start, device):
    gateway = await start(site(reader(device.url)))
    assert shown(gateway) == (0, True)
    device.absent.add(("holding", 0))
    await gateway.set("F1", 1)
    await until(lambda: gateway.value("it.error") == 2)
    await gateway.set("F1", 0)
    assert shown(gateway) == (0, False)
    await gateway.set("AF1", 7)
    await until(lambda: shown(gateway) == (7, True))


async def test_a_standby_block_keeps_the_registers_good(start, device, port):
    device.holding[0] = 4
    main = reader(f"tcp://127.0.0.1:{port}", en="hi")
    gateway = await start(site(main, reader(device.url, "poll: 1h, timeout: 5s", "spare")))
    await gateway.set("F1", 1)
    await until(lambda: gateway.value("spare"))
    part = gateway.parts["modbus_read it"]
    part.last_error = ""
    await until(lambda: part.last_error)
    assert shown(gateway) == (4, True)
    await gateway.set("F1", 0)
    await until(lambda: shown(gateway) == (4, False))


async def test_a_float_that_is_no_number_turns_its_point_bad(start, device):
    gateway = await start(site(reader(device.url, "poll: 20ms, timeout: 5s, format: float32")))
    device.holding[0] = 0x4040
    await gateway.set("F1", 1)
    await until(lambda: shown(gateway) == (3, True))
    device.holding[0] = 0x7FC0
    await until(lambda: shown(gateway) == (3, False))


async def test_a_request_that_gets_no_turn_is_overdue_and_is_still_made(start, monkeypatch):
    monkeypatch.setattr(askers, "SLACK_S", 0.1)

    def answer(request):
        return request[:2] + mbap("01 03 02 0004")[2:] if len(request) == 12 else b"no"

    async with FaultyPeer(0, answer) as peer:
        keys = "timeout: 1h, period: 1h, send: {start: '?'}, receive: {keyword: OK}"
        slow = free(peer.url, keys, "slow").replace("en: hi", "en: F2")
        gateway = await start(site(reader(peer.url, "poll: 20ms, timeout: 100ms", en="hi"), slow))
        part = gateway.parts["modbus_read it"]
        await until(lambda: gateway.value("it"))
        await gateway.set("F2", 1)
        await until(lambda: part.state == "failed" and "is too busy" in part.last_error)
        await until(lambda: not gateway.value("it"))
        assert (gateway.value("it.error"), shown(gateway)) == (255, (4, False))
        peer.writers[0].write(b"OK\n")
        await until(lambda: gateway.value("it") and gateway.is_good("AF1") and part.state == "ok")


async def test_a_write_that_has_failed_does_not_wait_for_its_next_poll(
    start, stopped_device, monkeypatch
):
    monkeypatch.setattr(transfers, "RETRY_MS", 50)
    keys = f"url: '{stopped_device.url}', table: holding, address: 0, registers: 7, poll: 1h"
    gateway = await start(site(f"it: {{type: modbus_write, en: hi, timeout: 5s, {keys}}}"))
    await until(lambda: gateway.value("it.error") == 255)
    await stopped_device.start()
    await until(lambda: gateway.value("it"))
    await gateway.scans(10)
    assert stopped_device.writes == [("holding", 0, [7])]


async def test_a_stream_that_stops_turns_bad_is_named_and_is_opened_anew(
    start, centre, monkeypatch
):
    monkeypatch.setattr(free_protocol, "SILENCE_LIMIT_S", 0)
    keys = "timeout: 300ms, receive: {keyword: 'W=', registers: AF1}"
    gateway = await start(site(free(centre.url, keys)))
    part = gateway.parts["free_protocol it"]

    def sends(data):
        for writer in centre.writers:
            writer.write(data)
        return True

    await until(lambda: sends(b"W=5\n") and shown(gateway) == (5, True))
    await until(lambda: sends(b"OVERLOAD\n") and "'OVERLOAD'" in part.last_error)
    assert (shown(gateway), gateway.value("it"), gateway.value("it.status")) == ((5, False), 0, 1)
    await until(lambda: centre.connections > 1)
    await until(lambda: sends(b"W=6\n") and shown(gateway) == (6, True) and part.state == "ok")


async def test_between_sporadic_messages_the_value_stays_good(start, centre):
    keys = "timeout: 50ms, sporadic: true, receive: {registers: AF1}"
    gateway = await start(site(free(centre.url, keys)))
    (await until(lambda: centre.writers))[0].write(b"5\n")
    await until(lambda: gateway.value("AF1") == 5)
    await gateway.scans(1)
    await until(lambda: gateway.value("it.status") == 1)
    work = gateway.parts["free_protocol it"].work["messages"]
    assert (gateway.is_good("AF1"), work.count_waiting()) == (True, 0)
    assert "needs its reply" in only_problem(site(free("tcp://x", keys + ", send: {start: a}")))


async def test_a_message_that_is_cut_short_takes_nothing_from_the_next(start, centre, monkeypatch):
    monkeypatch.setattr(free_protocol, "silence_s", lambda _: 0)
    keys = "timeout: 1min, receive: {keyword: 'W=', end: '#', registers: AF1}"
    gateway = await start(site(free(centre.url, keys)))
    (writer,) = await until(lambda: centre.writers)
    (port,) = gateway.site.adapters[0].plan.ports
    writer.write(b"W=1")
    await until(lambda: port.received)
    writer.write(b"W=125#")
    assert await until(lambda: gateway.value("AF1")) == 125


async def test_a_late_reply_is_not_taken_by_the_next_block(start, centre):
    def answer(request):
        if request == b"a":
            asyncio.get_running_loop().call_later(0.65, centre.writers[0].write, b"1\n")
        else:
            asyncio.get_running_loop().call_later(0.15, centre.writers[0].write, b"2\n")
        return b""

    centre.answer = answer
    keys = "period: 1h, timeout: {}, send: {{start: {}}}, receive: {{registers: {}}}"
    first = free(centre.url, keys.format("600ms", "a", "AF1"), "a")
    gateway = await start(site(first, free(centre.url, keys.format("1min", "b", "AF2"), "b")))
    assert await until(lambda: gateway.value("AF2")) == 2


def plc(url, options, rest=""):
    return f"{BLOCK}modbus: {{com_ports: {{plc.COM2: {{url: '{url}', {options}}}}}, {rest}}}"


async def test_a_frame_that_gets_no_reply_fails_its_port(start, centre, tmp_path):
    write_program(tmp_path, "LDP M0|RST SM163|SEND D0 K2 K2|RCV D10 K2 K2")
    gateway = await start(plc(centre.url, "protocol: free, timeout: 200ms"))
    part = gateway.parts["plc.COM2"]
    await gateway.set("plc.M0", 1)
    await until(lambda: part.last_error == f"{centre.url} does not reply")
    centre.answer = lambda data: data

    async def asks_again():
        for value in (0, 1):
            await gateway.set("plc.M0", value)
        await until(lambda: gateway.value("plc.SM163"))
        return part.state == "ok"

    await until(asks_again)


async def test_a_wait_without_end_lets_a_device_on_its_line_be_polled(
    start, device, tmp_path, monkeypatch
):
    monkeypatch.setattr(com_frames, "FIRST_TURN_S", 0.05)
    write_program(tmp_path, "LDP M0|RCV D10 K2 K2")
    points = "points: {x: {table: input, address: 0}}"
    polled = f"devices: {{io: {{url: '{device.url}', poll: 20ms, timeout: 5s, {points}}}}}"
    gateway = await start(plc(device.url, "protocol: free, timeout: 0s", polled))
    await gateway.set("plc.M0", 1)
    for value in (1, 2, 3):
        device.input[0] = value
        await until(lambda value=value: gateway.value("io.x") == value)
    assert not gateway.value("plc.SM163")


async def test_a_request_that_is_no_longer_made_does_not_keep_its_port_failed(
    start, device, tmp_path, monkeypatch
):
    monkeypatch.setattr(com_ports, "FORGET_AFTER_S", 0.1)
    device.absent.add(("holding", 0))
    write_program(tmp_path, "LD SM0|REGR K1 D1 K1 D0 K2")
    gateway = await start(plc(device.url, "timeout: 5s"))
    await until(lambda: gateway.parts["plc.COM2"].state == "failed")
    await gateway.set("plc.D1", 1)
    await until(lambda: gateway.parts["plc.COM2"].state == "ok")


class Meter:
    """Each reading is a new number and 1000 more, so that one that is made up shows."""

    def __init__(self):
        self.given, self.written, self._numbers = [], [], count(1)

    def modbus(self, request):
        request = request[-12:]
        if request[7] == 6:
            self.written.append(int.from_bytes(request[10:]))
            return request
        return request[:2] + mbap("01 03 04 {:04x} {:04x}".format(*self._read()))[2:]

    def text(self, _request):
        return b"W=%d,%d#" % self._read()

    @staticmethod
    def refusal(request):
        is_modbus = len(request) >= 12
        return request[-12:-10] + mbap(f"01 {request[-5] | 0x80:x} 04")[2:] if is_modbus else b"E#"

    def _read(self):
        number = next(self._numbers)
        self.given.append((number, number + 1000))
        return self.given[-1]


MODBUS = "table: holding, address: 0, poll: 10ms, retries: 0"
BLOCKS = {
    "modbus_read": f"{MODBUS}, registers: [AF1, AF2]",
    "modbus_write": f"{MODBUS}, registers: AF3",
    "free_protocol": """period: 10ms, send: {start: '?'},
        receive: {keyword: W=, registers: [AF1, AF2], end: '#'}""",
}


@pytest.mark.parametrize("kind", [*BLOCKS, "com port"])
async def test_whatever_its_peer_does_a_block_is_right_says_so_and_recovers(
    start, tmp_path, monkeypatch, kind, fault_seed
):
    monkeypatch.setattr(link, "RENEW_INTERVAL_S", 0.5)
    meter, seen = Meter(), []
    answer = meter.text if kind == "free_protocol" else meter.modbus
    async with FaultyPeer(f"{kind} {fault_seed}", answer, meter.refusal, 0.15) as peer:
        if kind == "com port":
            write_program(tmp_path, "LD SM0|REGR K1 K0 K2 D0 K2")
            gateway = await start(plc(peer.url, "timeout: 80ms, retries: 0"))
            part, names = gateway.parts["plc.COM2"], ("plc.D0", "plc.D1")
        else:
            keys = f"en: hi, url: '{peer.url}', timeout: 80ms, {BLOCKS[kind]}"
            gateway = await start(site(f"it: {{type: {kind}, {keys}}}"))
            part, names = gateway.parts[f"{kind} it"], ("AF1", "AF2")

        def works():
            return not gateway.value("plc.SD160") if kind == "com port" else gateway.value("it")

        def note(_):
            if gateway.is_good(names[0]):
                seen.append(tuple(map(gateway.value, names)))

        with gateway.watch(map(gateway.program.namespace.require, names), note):
            peer.fault = "any"
            await until(lambda: peer.requests >= 8)
            await peer.behave()
            await until(lambda: works() and part.state == "ok")
            peer.fail_for_good()
            asked = peer.requests
            await until(lambda: peer.fault == "down" or peer.requests > asked)
            await until(lambda: part.state == "failed" and not works())
            assert kind in ("com port", "modbus_write") or not gateway.is_good("AF1")
            await gateway.set("AF3", 7)
            given = len(meter.given)
            await peer.behave()
            await until(lambda: works() and part.state == "ok" and gateway.is_good(names[0]))
            if kind == "modbus_write":
                assert meter.written[-1] == 7
            else:
                await until(lambda: gateway.value(names[0]) > given)
    assert (set(seen) <= set(meter.given), seen) == (True, sorted(seen))
