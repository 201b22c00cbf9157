"""What a reload does to Modbus connections, outputs and blocks."""

import asyncio

import pytest
from pymodbus.client import AsyncModbusTcpClient

from tests.support.gateways import TESTER
from tests.support.misbehaving_device import MisbehavingDevice
from tests.support.modbus_device import ModbusDevice
from tests.support.modbus_peers import DeviceOn
from tests.support.processes import free_port, is_listening
from tests.support.tcp_link import TcpLink
from tests.support.waiting import until

PUMP = "pump: {table: coil, address: 0, from: hi, safe: false}"
FAN = "fan: {table: coil, address: 1, from: hi, safe: false}"
LEVEL = "level: {table: input, address: 0, fallback: 999}"


def polling(url, *points, rest="", name="io"):
    return f"""
        {rest}
        modbus:
          devices: {{{name}: {{url: "{url}", poll: 20ms, points: {{{", ".join(points)}}}}}}}
    """


def written(device, address):
    return [value for _, at, (value,) in device.writes if at == address]


async def test_a_device_keeps_its_connection_and_its_quality_when_its_points_change(start, device):
    device.input[0], device.input[1] = 5, 6
    gateway = await start(polling(device.url, PUMP, LEVEL))
    await until(lambda: gateway.is_good("io.level") and device.coil[0])
    seen = set()
    gateway.on_reload.append(lambda: seen.add((gateway.value("io.level"), gateway.value("Q1"))))
    rest = "points: {Q1: {from: io.online}}"
    await gateway.change_to(
        polling(device.url, "flow: {table: input, address: 1}", LEVEL, PUMP, rest=rest)
    )
    await until(lambda: gateway.value("io.flow") == 6)
    assert (seen, set(written(device, 0)), device.connections) == ({(5, True)}, {1}, 1)


async def test_only_an_output_that_is_no_longer_written_gets_its_safe_value(start, device):
    gateway = await start(polling(device.url, PUMP, FAN))
    await until(lambda: device.coil[0] and device.coil[1])
    await gateway.change_to(polling(device.url, PUMP.replace("pump", "lift"), name="renamed"))
    await until(lambda: not device.coil[1])
    assert (set(written(device, 0)), device.connections) == ({1}, 1)
    assert "modbus io" not in gateway.parts
    await gateway.change_to("name: bare")
    assert not device.coil[0]


async def test_a_device_that_moves_leaves_the_old_one_safe(start, device):
    other = ModbusDevice()
    await other.start()
    gateway = await start(polling(device.url, PUMP))
    await until(lambda: device.coil[0])
    await gateway.change_to(polling(other.url, PUMP))
    await until(lambda: other.coil[0])
    assert not device.coil[0]
    await gateway.stop()
    assert not other.coil[0]
    await other.stop()


async def test_other_line_settings_reopen_a_port_without_a_blink(start, ptys):
    device = DeviceOn("rtu", ptys)
    await device.start()
    gateway = await start(polling(device.url, PUMP))
    await until(lambda: device.coil[0])
    await gateway.change_to(polling(f"{device.url}?baud=19200", PUMP, FAN))
    await until(lambda: device.coil[1])
    assert set(written(device, 0)) == {1}
    await gateway.stop()
    await device.stop()


async def test_another_name_for_a_port_gives_no_blink(start, ptys, tmp_path):
    device = DeviceOn("rtu", ptys)
    await device.start()
    gateway = await start(polling(device.url, PUMP))
    await until(lambda: device.coil[0])
    (tmp_path / "by-id").symlink_to(device.url.removeprefix("rtu://"))
    await gateway.change_to(polling(f"rtu://{tmp_path}/by-id", PUMP, FAN))
    await until(lambda: device.coil[1])
    assert set(written(device, 0)) == {1}
    await gateway.stop()
    await device.stop()


async def test_a_lost_device_stays_lost_and_comes_back(start, stopped_device):
    site = polling(stopped_device.url, LEVEL, "set: {table: holding, address: 0, writable: true}")
    gateway = await start(site)
    await until(lambda: gateway.parts["modbus io"].state == "failed")
    await gateway.change_to(site)
    assert "offline" in (await gateway.write(TESTER, [("io.set", 1)])).message
    assert (gateway.value("io.level"), gateway.parts["modbus io"].counters["failures"]) == (999, 1)
    await stopped_device.start()
    await until(lambda: gateway.is_good("io.level"))
    await gateway.set("io.set", 7)
    assert stopped_device.holding[0] == 7


async def test_a_read_that_had_to_be_split_stays_split(start, device):
    device.absent.add(("input", 1))
    site = polling(device.url, LEVEL, "far: {table: input, address: 2}")
    gateway = await start(site)
    await until(lambda: gateway.is_good("io.far"))
    device.requests.clear()
    await gateway.change_to(site)
    await until(lambda: len(device.requests) > 6)
    assert {count for _, _, count in device.requests} == {1}


async def test_a_client_stays_connected_and_sees_the_new_site(start):
    port = free_port()
    site = f"""
        points: {{AF1: {{from: 1}}}}
        modbus: {{servers: [{{url: "tcp://127.0.0.1:{port}", allow_write: false}}]}}
    """
    gateway = await start(site)
    await until(lambda: is_listening(port))
    async with AsyncModbusTcpClient("127.0.0.1", port=port, retries=0, reconnect_delay=0) as hmi:
        assert (await hmi.write_register(3073, 9)).isError()
        await gateway.change_to(site.replace("from: 1", "from: 2").replace("false", "true"))
        assert not (await hmi.write_register(3073, 9)).isError()
        assert (await hmi.read_holding_registers(3072, count=2)).registers == [2, 9]
    other = free_port()
    await gateway.change_to(site.replace(str(port), str(other)))
    await until(lambda: is_listening(other))
    assert not await is_listening(port)


async def test_blocks_neither_send_again_nor_lose_their_connection(start, device):
    uploads = ModbusDevice()
    await uploads.start()
    site = f"""
        blocks:
          put: {{type: modbus_write, en: hi, poll: 1h, url: "{device.url}", table: holding,
                address: 4, registers: AF1}}
          up: {{type: gprs_upload, trg: hi, url: "{uploads.url}", registers: AF1, address: 3}}
    """
    gateway = await start(site)
    await until(lambda: gateway.value("put") and gateway.value("up"))
    seen = []
    gateway.on_reload.append(lambda: seen.append((gateway.value("put"), gateway.value("up"))))
    await gateway.change_to(site.replace("poll: 1h", "poll: 1h, timeout: 2s"))
    await gateway.set("AF1", 8)
    await until(lambda: device.holding[4] == 8)
    assert (seen, written(device, 4), len(uploads.writes)) == ([(True, True)], [0, 8], 1)
    assert (device.connections, uploads.connections) == (1, 1)
    await gateway.stop()
    await uploads.stop()


async def test_a_reset_goes_on_and_ends_with_its_block(start, device):
    reset = "blocks: {reset: {type: device_reset, trg: F1, t: 1h}}"
    gateway = await start(polling(device.url, LEVEL, rest=reset))
    await until(lambda: gateway.value("io.online"))
    await gateway.set("F1", True)
    await until(lambda: not gateway.value("io.online"))
    await gateway.change_to(polling(device.url, LEVEL, rest=reset))
    await gateway.scans(20)
    assert device.connections == 1
    await gateway.change_to(polling(device.url, LEVEL))
    await until(lambda: gateway.value("io.online"))


async def test_writes_to_a_device_all_arrive_through_reloads(start, device):
    site = polling(device.url, "set: {table: holding, address: 0, writable: true}")
    gateway = await start(site)

    async def reload_often():
        for _ in range(5):
            await gateway.change_to(site)

    reloading, value = asyncio.create_task(reload_often()), 0
    while not reloading.done():
        value += 1
        await gateway.set("io.set", value)
    await reloading
    assert written(device, 0) == list(range(1, value + 1))


async def test_writes_that_wait_for_a_slow_device_are_still_carried_out(start, device, monkeypatch):
    monkeypatch.setattr("relaygate.gateway.runtime.LAST_WRITES_TIMEOUT_S", 0)
    points = [f"s{n}: {{table: holding, address: {n}, writable: true}}" for n in range(3)]
    async with TcpLink(device.port) as link:
        site = polling(f"tcp://127.0.0.1:{link.port}", *points).replace(
            "poll: 20ms", "timeout: 1min"
        )
        gateway = await start(site)
        await until(lambda: gateway.value("io.online"))
        link.flowing.clear()
        answers = [gateway.write(TESTER, [(f"io.s{n}", 7)]) for n in range(3)]
        await gateway.scans(2)
        await gateway.change_to(site)
        link.flowing.set()
        assert await asyncio.gather(*answers) == [None] * 3
    assert device.writes == [("holding", n, [7]) for n in range(3)]


async def test_a_reading_from_another_address_is_not_believed_or_passed_on(start, device):
    copy = "copy: {table: holding, address: 9, from: io.a}"
    device.input[0] = 850
    device.absent.add(("input", 5))
    gateway = await start(polling(device.url, "a: {table: input, address: 0}", copy))
    await until(lambda: gateway.value("io.copy") == 850)
    device.writes.clear()
    await gateway.change_to(polling(device.url, "a: {table: input, address: 5}", copy))
    assert not gateway.is_good("io.a")
    device.requests.clear()
    await until(lambda: len(device.requests) > 4)
    assert device.writes == []


async def test_port_config_holds_on_a_port_that_stays_and_on_a_new_one(start, ptys):
    url = f"rtu://{ptys.near}"
    block = f"blocks: {{fast: {{type: port_config, trg: hi, url: '{url}', baud: 19200}}}}"
    gateway = await start(polling(url, LEVEL, rest=block))
    for line in ("", "?stop_bits=2"):
        await gateway.change_to(polling(url + line, LEVEL, rest=block))
        assert gateway.program.blocks[0].block.ports[0].line["baud"] == 19200


async def test_a_reload_writes_only_the_setpoints_that_have_changed(start, device):
    points = [
        "speed: {table: holding, address: 5, from: 7, read_back: false}",
        "limit: {table: holding, address: 6, from: 8}",
        "reset: {table: coil, address: 0, from: hi, read_back: false}",
    ]
    gateway = await start(polling(device.url, *points, "t: {table: holding, address: 7, from: 1}"))
    await until(lambda: len(device.reads()) > 1)
    device.writes.clear()
    points.append("t: {table: holding, address: 7, from: 2}")
    await gateway.change_to(polling(device.url, *points, name="renamed"))
    await until(lambda: gateway.is_good("renamed.speed") and gateway.is_good("renamed.limit"))
    assert device.writes == [("holding", 7, [2])]


@pytest.fixture
async def deaf(start):
    """A gateway whose pump and fan are on, and their device, which then stops answering."""
    device = await MisbehavingDevice("tcp").start()
    site = polling(device.url, PUMP, FAN).replace("poll: 20ms", "poll: 20ms, timeout: 100ms")
    gateway = await start(site)
    await until(lambda: device.coil[0] and device.coil[1])
    device.always("drop request")
    yield gateway, device
    device.always(None)
    await gateway.stop()
    await device.stop()


async def waiting_safe_values(gateway):
    part = await until(lambda: gateway.parts.get("modbus io safe values"))
    assert part.state == "failed"
    return part.last_error


@pytest.mark.parametrize("what_stays", ["device", "link", "section", "nothing"])
async def test_a_safe_value_is_tried_through_reloads_until_it_is_written(deaf, what_stays):
    gateway, device = deaf
    site = {
        "device": polling(device.url, LEVEL),
        "link": polling(device.url, LEVEL, name="other").replace("poll:", "unit_id: 2, poll:"),
        "section": "modbus: {devices: {}}",
        "nothing": "name: bare",
    }[what_stays].replace("poll: 20ms", "timeout: 100ms")
    for _ in range(2):
        await gateway.change_to(site)
        cause = await waiting_safe_values(gateway)
        assert "io.pump" in cause and "no reply" in cause
    device.always("busy")
    await until(lambda: "device busy" in gateway.parts["modbus io safe values"].last_error)
    device.always(None)
    await until(lambda: gateway.parts["modbus io safe values"].state == "ok")
    assert (device.written(0)[-1], device.written(1)[-1]) == (0, 0)
    await gateway.change_to(site)
    assert "modbus io safe values" not in gateway.parts


async def test_the_safe_value_of_a_device_that_stays_away_becomes_a_warning(deaf, monkeypatch):
    gateway, device = deaf
    await gateway.change_to("name: bare")
    await waiting_safe_values(gateway)
    monkeypatch.setattr("relaygate.adapters.modbus.polling.safe_values.FAILED_FOR_S", 0)
    part = gateway.parts["modbus io safe values"]
    await until(lambda: part.state == "ok" and gateway.value("gateway.ok"))
    assert "io.pump" in part.warnings["unwritten"]
    device.always(None)
    await until(lambda: not part.warnings)
    assert device.written(0)[-1] == 0


@pytest.mark.parametrize("by_a_block", [False, True])
async def test_a_safe_value_is_dropped_once_a_site_writes_that_output_again(deaf, by_a_block):
    gateway, device = deaf
    await gateway.change_to("modbus: {devices: {}}")
    await waiting_safe_values(gateway)
    block = f"""blocks: {{put: {{type: modbus_write, en: hi, url: '{device.url}', table: coil,
        address: 0, registers: 1, timeout: 100ms}}}}"""
    site = polling(device.url, PUMP, name="new").replace("poll: 20ms", "timeout: 100ms")
    await gateway.change_to(block if by_a_block else site)
    assert "io.pump" not in await waiting_safe_values(gateway)
    asked = len(device.requests)
    await until(lambda: len(device.requests) > asked + 1)
    device.always(None)
    await until(lambda: gateway.parts["modbus io safe values"].state == "ok")
    assert (set(device.written(0)), device.coil[1]) == ({1}, 0)


async def test_a_safe_value_that_still_waits_is_tried_at_a_stop(deaf, monkeypatch):
    gateway, device = deaf
    monkeypatch.setattr("relaygate.adapters.backoff.Backoff.next_delay", lambda _: 1000)
    await gateway.change_to("modbus: {devices: {}}")
    await waiting_safe_values(gateway)
    device.always(None)
    await gateway.stop()
    assert (device.coil[0], device.coil[1]) == (0, 0)
