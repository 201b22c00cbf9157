import asyncio
import math
import time
from datetime import datetime

import pytest

from tests.support.modbus_peers import (
    COIL,
    DISCRETE,
    FLOAT,
    HOLDING,
    INPUT,
    LONG,
    Mbpoll,
    mbap,
)
from tests.support.modbus_site import on_tcp, server
from tests.support.sites import only_problem
from tests.support.waiting import until

BAD_ADDRESS, BAD_VALUE = "Illegal data address", "Illegal data value"


async def ask(port, request):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(request)
    head = await reader.readexactly(6)
    reply = await reader.readexactly(head[5])
    writer.close()
    return reply.hex(" ")


@pytest.mark.parametrize("scheme", ["tcp", "rtu"])
async def test_mbpoll_reads_and_writes_each_class_of_register(serve, port, ptys, scheme):
    is_tcp = scheme == "tcp"
    gateway = await serve(on_tcp(port) if is_tcp else server(f"rtu://{ptys.near}?baud=9600"))
    hmi = Mbpoll(port if is_tcp else ptys.far)
    for table, address, expected in [
        (DISCRETE, 1280, [0, 1, 0]),
        (DISCRETE, 0, [0, 1, 0]),
        (DISCRETE, 1566, [0, 1]),
        (DISCRETE, 256, [0, 0, 1, 0]),
        (COIL, 4096, [1, 0]),
        (COIL, 0, [1, 0]),
        (COIL, 259, [0, 1, 0]),
        (HOLDING, 1024, [-5, 0]),
        (INPUT, 1036, [13]),
        (HOLDING, 1163, [164]),
        (HOLDING, 1542, [26]),
        (LONG, 24584, [70000, 0]),
        (LONG, 4, [70000]),
    ]:
        assert await hmi.read(table, address, len(expected)) == expected, (table, address)
    for table, address, values, names in [
        (COIL, 4097, [1], "Q2"),
        (COIL, 9, [1, 1], "Q10 Q011"),
        (COIL, 4383, [1], "Q16G"),
        (COIL, 1789, [1, 0, 1], "F254 F255 F256"),
        (HOLDING, 1281, [-7, 8], "AQ2 AQ011"),
        (HOLDING, 3072, [-32768], "AF1"),
        (LONG, 24584, [123456], "count.value"),
        (LONG, 4, [654321], "count.value"),
    ]:
        assert await hmi.write(table, address, *values) is None
        assert [gateway.value(name) for name in names.split()] == values
        assert await hmi.read(table, address, len(values)) == values
    assert await hmi.write(HOLDING, 3328, 2031, 5, 6, 7, 8, 0) is None
    assert await hmi.read(HOLDING, 3328, 5) == [2031, 5, 6, 7, 8]


@pytest.mark.parametrize("scheme", ["tcp", "rtu"])
async def test_mbpoll_reads_and_writes_both_ranges_of_heg(serve, port, ptys, scheme):
    is_tcp = scheme == "tcp"
    rest = "    points: {HEG2: {writable: true}, HEG513: {writable: true}}"
    gateway = await serve(
        on_tcp(port, rest=rest) if is_tcp else server(f"rtu://{ptys.near}", rest=rest)
    )
    hmi = Mbpoll(port if is_tcp else ptys.far)
    assert await hmi.write(LONG, 2562, -100000) is None
    assert await hmi.write(HOLDING, 19457, 321) is None
    assert (gateway.value("HEG2"), gateway.value("HEG513")) == (-100000, 321)
    assert await hmi.read(LONG, 2561, 2) == [0, -100000]
    assert await hmi.read(HOLDING, 19456, 3) == [0, 321, 0]


async def test_a_long_read_gives_zero_for_the_addresses_between_registers(serve, port):
    await serve(on_tcp(port))
    hmi = Mbpoll(port)
    assert await hmi.read(HOLDING, 1024, 125) == [-5, *[0] * 11, 13, *[0] * 112]
    assert await hmi.read(COIL, 4096, 48) == [1, *[0] * 47]
    assert await hmi.read(HOLDING, 1163, 120) == [164, *[0] * 119]


async def test_each_refusal_has_its_exception(serve, port):
    await serve(on_tcp(port))
    hmi = Mbpoll(port)
    assert await hmi.refusal(HOLDING, 5000) == BAD_ADDRESS
    assert await hmi.refusal(HOLDING, 3333, 2) == BAD_ADDRESS
    assert await hmi.write(HOLDING, 1024, 1) == BAD_ADDRESS
    assert await hmi.write(COIL, 4096, 0) == BAD_ADDRESS
    assert await hmi.write(COIL, 4110, 0) == BAD_ADDRESS
    assert await hmi.write(HOLDING, 24585, 1) == BAD_ADDRESS
    assert await hmi.write(LONG, 24576, 1) == BAD_ADDRESS
    assert await hmi.write(HOLDING, 3080, 101) == BAD_VALUE
    assert await hmi.write(HOLDING, 3329, 2, 30) == BAD_VALUE
    for request, reply in {
        "01 03 0c00 007e": "01 83 03",
        "01 01 0000 0000": "01 81 03",
        "01 03 ffff 0002": "01 83 02",
        "01 05 0600 1234": "01 85 03",
        "01 10 0c00 0002 02 0001": "01 90 03",
        "01 10 0c00 0001 04 0001 0002": "01 90 03",
        "01 0f 0600 0009 01 ff": "01 8f 03",
        "01 03 0c": "01 83 03",
        "01 08 0004 0000": "01 88 01",
        "01 63": "01 e3 01",
        "02 03 0c03 0001": "02 83 0b",
        "ff 03 0c03 0001": "ff 03 02 00 2c",
    }.items():
        assert await ask(port, mbap(request)) == reply


async def test_a_server_is_read_only_unless_told_otherwise(serve, port):
    gateway = await serve(on_tcp(port, ""))
    assert await Mbpoll(port).write(COIL, 1536, 1) == "Illegal function"
    assert await Mbpoll(port).write(HOLDING, 3332, 1) == "Illegal function"
    assert gateway.value("F1") is False


async def test_a_write_of_several_registers_lands_whole_or_not_at_all(serve, port):
    gateway = await serve(on_tcp(port))
    hmi = Mbpoll(port)
    assert await hmi.write(HOLDING, 3073, 1, 2, 3) == BAD_ADDRESS
    assert await hmi.write(HOLDING, 3079, 1, 101, 3) == BAD_VALUE
    assert await hmi.write(HOLDING, 3327, 1, 2030, 13) == BAD_VALUE
    assert [gateway.value(f"AF{n}") for n in (2, 3, 8, 10, 256)] == [0] * 5
    points, batches = [gateway.program.namespace.require(f"AF{n}") for n in (5, 6, 7)], []
    with gateway.watch(points, batches.append):
        assert await hmi.write(HOLDING, 3076, 1, 2, 3) is None
    assert [len(batch) for batch in batches] == [3]


async def test_a_single_write_is_answered_with_the_request_whatever_the_scan_makes_of_it(
    serve, port
):
    await serve(on_tcp(port))
    assert await ask(port, mbap("01 06 0d00 001f")) == "01 06 0d 00 00 1f"
    assert await Mbpoll(port).read(HOLDING, 3328) == [2031]


async def test_the_clock_is_the_sites_own_and_survives_a_restart(serve, port):
    text = on_tcp(port, rest="    timezone: Asia/Tokyo")
    gateway = await serve(text)
    host_year = datetime.now().year
    assert await Mbpoll(port).write(HOLDING, 3328, 2040, 1, 2, 3, 4, 0) is None
    assert await Mbpoll(port).write(HOLDING, 3331, 22) is None
    assert gateway.program.tick.local.isoformat().startswith("2040-01-02T22:0")
    await gateway.stop()
    await serve(text)
    assert await Mbpoll(port).read(HOLDING, 3328, 4) == [2040, 1, 2, 22]
    assert time.gmtime().tm_year in (host_year, host_year + 1)


NAMED = """
    points:
      flow: {type: float, initial: 21.5, writable: true}
      total: {initial: 7, writable: true}
      label: {type: text, initial: Well}
      run: {type: bool, initial: true, writable: true}
      big: {initial: 99999}
"""
PLACES = """allow_write: true, points: {
      flow: {table: holding, address: 100},
      total: {table: holding, address: 102, type: int32, order: CDAB},
      label: {table: holding, address: 110, length: 3},
      AF1: {table: input, address: 0, scale: 0.5},
      big: {table: input, address: 1},
      run: {table: holding, address: 104, bit: 0}, F1: {table: holding, address: 104, bit: 3}}"""


async def test_named_points_are_served_where_the_site_says(serve, port):
    gateway = await serve(on_tcp(port, PLACES, NAMED))
    hmi = Mbpoll(port)
    assert await hmi.read(FLOAT, 100) == [21.5]
    assert await hmi.read(HOLDING, 102, 11) == [7, 0, 1, 0, 0, 0, 0, 0, 0x5765, 0x6C6C, 0]
    assert await hmi.write(FLOAT, 100, -0.1) is None
    assert await hmi.write(HOLDING, 102, 0, 1, 8) is None
    assert [gateway.value(name) for name in ("flow", "total", "run", "F1")] == [-0.1, 65536, 0, 1]
    assert await hmi.write(HOLDING, 101, 1) == BAD_ADDRESS
    assert await hmi.write(HOLDING, 100, 0x7FC0, 0) == BAD_VALUE
    assert await hmi.write(HOLDING, 3072, 21) is None
    assert await hmi.read(INPUT, 0, 2) == [42, 32767]
    assert await hmi.refusal(HOLDING, 0) == BAD_ADDRESS


async def test_the_models_registers_can_be_left_out(serve, port):
    await serve(on_tcp(port, f"registers: false, {PLACES}", NAMED))
    assert await Mbpoll(port).refusal(HOLDING, 3072) == BAD_ADDRESS
    assert await Mbpoll(port).read(FLOAT, 100) == [21.5]


def in_front_of(device, port, options):
    return f"""
        points: {{AI1: {{from: io.a}}}}
        modbus:
          devices:
            io:
              url: {device.url}
              poll: 20ms
              timeout: 5s
              points:
                a: {{table: holding, address: 0, writable: true}}
                b: {{table: holding, address: 1, scale: 0.5}}
          servers:
            - url: tcp://:{port}
              allow_write: true
              {options}
              points:
                io.a: {{table: holding, address: 3071, no_value: 0x8000}}
                io.b: {{table: holding, address: 0}}
                io.a.good: {{table: discrete, address: 200}}
    """


async def test_bad_quality_shows_as_a_marker_or_a_bit_and_registers_hold(serve, port, device):
    device.holding.update({0: 7, 1: 3})
    gateway, hmi = await serve(in_front_of(device, port, "")), Mbpoll(port)
    await until(lambda: gateway.is_good("AI1"))
    assert [await hmi.read(*at) for at in ((FLOAT, 0), (DISCRETE, 200))] == [[1.5], [1]]
    await device.stop()
    await until(lambda: not gateway.is_good("AI1"))
    assert math.isnan((await hmi.read(FLOAT, 0))[0])
    reads = (HOLDING, 3071), (DISCRETE, 200), (HOLDING, 1024)
    assert [await hmi.read(*at) for at in reads] == [[-32768], [0], [7]]
    assert await hmi.write(HOLDING, 3071, 1) == "Slave device or server failure"


async def test_bad_quality_can_be_an_exception(serve, port, stopped_device):
    await serve(in_front_of(stopped_device, port, "when_bad: exception"))
    assert await Mbpoll(port).refusal(HOLDING, 1024, 2) == "Slave device or server failure"
    assert await Mbpoll(port).read(HOLDING, 1025) == [0]


async def test_a_devices_point_is_written_alone_or_not_at_all(serve, port, device):
    gateway = await serve(in_front_of(device, port, ""))
    assert await Mbpoll(port).write(HOLDING, 3071, 5, 6) == BAD_ADDRESS
    assert (device.writes, gateway.value("AF1")) == ([], 0)
    assert await Mbpoll(port).write(HOLDING, 3071, 5) is None
    assert device.holding[0] == 5


@pytest.mark.parametrize(
    ("url", "options", "expected"),
    [
        ("serial:///dev/x", "", "scheme cannot be used"),
        ("rtu://dev/ttyS0", "", "three slashes"),
        ("rtu:///dev/x?boud=9600", "", "did you mean 'baud'"),
        ("rtu:///dev/x?parity=even&stop_bits=3", "", "stop bits"),
        ("rtu:///dev/x", "unit_id: 250", "no such unit"),
        ("rtu:///dev/x", "clients: 127.0.0.1", "no connections"),
        ("tcp://:1", "clients: panel", "not an IP address"),
        ("tcp://:1", "registers: false", "nothing to serve"),
        ("tcp://:1", "points: {flwo: {table: input, address: 0}}", "did you mean 'flow'"),
        ("tcp://:1", "points: {flow: {address: 0}}", "'table' is missing"),
        ("tcp://:1", "points: {flow: {table: coil, address: 0}}", "as one bit"),
        ("tcp://:1", "points: {label: {table: input, address: 0}}", "needs its length"),
        ("tcp://:1", "points: {copy: {table: input, address: 0}}", "follows from its source"),
        ("tcp://:1", "points: {big: {table: input, address: 0, no_value: 1e6}}", "does not fit"),
        (
            "tcp://:1",
            "points: {flow: {table: input, address: 0}, big: {table: input, address: 1}}",
            "'flow' is served at input 1 too",
        ),
    ],
)
def test_a_mistake_in_a_server_is_named(url, options, expected):
    assert expected in only_problem(server(url, options, NAMED + "      copy: {from: flow}"))
