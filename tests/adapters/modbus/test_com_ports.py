"""An instruction list's Modbus and free-format instructions."""

import os
import termios

import pytest

from relaygate.adapters.modbus.block_io.port_parameters import PortParameters
from relaygate.adapters.modbus.com_ports import ComPortSettings
from relaygate.adapters.modbus.ports import Port
from tests.support.instruction_lists import BLOCK, mistakes, write_program
from tests.support.modbus_peers import DeviceOn, rtu
from tests.support.waiting import until


def site(url, options="", rest=""):
    return f"{BLOCK}modbus: {{com_ports: {{plc.COM2: {{url: '{url}', {options}}}}}, {rest}}}"


class Running:
    def __init__(self, gateway):
        self.gateway = gateway

    def __getitem__(self, names):
        values = [self.gateway.value(f"plc.{name}") for name in names.split()]
        return values if len(values) > 1 else values[0]

    async def set(self, **values):
        for name, value in values.items():
            await self.gateway.set(f"plc.{name}", value)

    async def pulse(self, name):
        await self.set(**{name: 1})
        await self.set(**{name: 0})

    async def result(self):
        await until(lambda: not self["SM160"])
        return self["SD160"]

    async def frame(self):
        """(the result, the number of bytes)"""
        await until(lambda: self["SM163"])
        return self["SD163 SD164"]


@pytest.fixture
def run(start, tmp_path):
    async def run(program, *arguments, **named):
        write_program(tmp_path, program)
        return Running(await start(site(*arguments, **named)))

    return run


@pytest.mark.parametrize("scheme", ["udp", "rtu"])
async def test_one_condition_queues_all_eight_requests_in_their_order(run, ptys, scheme):
    device = DeviceOn(scheme, ptys)
    await device.start()
    device.discrete[5], device.input[7], device.input[8] = 1, 0xFFFE, 9
    try:
        plc = await run(
            """
            LDP M0|MOV H205 DY0|MOV K-7 D10|MOV K8 D11
            MCLW K1 K0 K10 Y0 K2|COLW K1 K1 SM0 K2|COLR K1 K0 K10 M10 K2|INPR K1 K4 K2 M30 K2
            MRGW K1 K10 K1 D10 K2|REGW K1 K11 D11 K2|REGR K1 K10 K2 HD20 K2|INRR K1 K7 K2 D30 K2
            """,
            device.url,
            "timeout: 10s",
        )
        await plc.set(M0=1)
        assert plc["SM160"] is True
        assert await plc.result() == 0
    finally:
        await device.stop()
    assert [request[0] for request in device.requests] == [15, 5, 1, 2, 16, 6, 3, 4]
    assert plc["DM10 M30 M31 HD20 HD21 D30 D31"] == [0x207, False, True, -7, 8, -2, 9]
    assert device.holding[10] == 0xFFF9


async def test_a_held_condition_asks_again_and_each_edge_is_sent(run, device):
    plc = await run(
        "LD M0|REGR K1 K0 K1 D0 K2|LDP M1|ORF M1|COLW K1 K3 M1 K2|LD M2|REGW K1 K4 D9 K2",
        device.url,
        "timeout: 10s",
    )
    await plc.set(M0=1)
    for value in (5, 6):
        device.holding[0] = value
        await until(lambda value=value: plc["D0"] == value)
    await plc.set(M1=1)
    await plc.gateway.scans(1)
    await plc.set(M1=0, M0=0)
    await plc.result()
    assert device.writes == [("coil", 3, [1]), ("coil", 3, [0])]


async def test_a_loop_asks_several_stations_with_one_instruction(run, device):
    device.holding.update({0: 4, 1: 5, 2: 6})
    plc = await run(
        "LDP M0|FOR K3|ADD D1 K1 D2|REGR D2 D1 K1 D10[D1] K2|INC D1|NEXT",
        device.url,
        "timeout: 10s",
    )
    await plc.pulse("M0")
    await plc.result()
    assert plc["D10 D11 D12"] == [4, 5, 6]


async def test_a_failure_is_in_the_result_register_and_leaves_the_data(run, device):
    device.holding[0], device.absent = 3, {("holding", 1)}
    plc = await run("LDP M0|REGR D1 D2 D3 D0 K2", device.url, "timeout: 10s")
    results = []
    for station, address, count in ((1, 0, 1), (1, 1, 1), (1, 0, 126), (256, 0, 1)):
        await plc.set(D1=station, D2=address, D3=count)
        await plc.pulse("M0")
        results.append(await plc.result())
    assert (results, plc["D0"]) == ([0, 401, 402, 182], 3)
    await device.stop()
    await plc.set(D1=1)
    await plc.pulse("M0")
    assert (await plc.result(), plc["D0"]) == (101, 3)
    assert plc.gateway.health("plc.COM2").state == "failed"


async def test_a_silent_station_is_asked_again_and_a_broadcast_is_not(run, ptys, far_end):
    await far_end.serve(lambda request: b"")
    program = "LDP M0|REGW K2 K40000 D0 K2|LDP M1|COLW K0 H6000 SM0 K2"
    plc = await run(program, f"rtu://{ptys.near}", "timeout: 30ms, retries: 2")
    await plc.pulse("M0")
    assert await plc.result() == 101
    await plc.pulse("M1")
    assert await plc.result() == 0
    await until(lambda: len(far_end.requests) == 4)
    assert far_end.requests == [*[rtu("02 06 9c40 0000")] * 3, rtu("00 05 6000 ff00")]


async def test_the_manuals_example_writes_a_constant_and_so_does_one_beside_it(run, ptys, far_end):
    await far_end.serve(lambda request: request)
    program = "LDP M0|REGW K1 H0002 K5000 K2|LD M1|REGW K1 K2 K-1 K2|REGW K1 K2 K1 K2"
    plc = await run(program, f"rtu://{ptys.near}", "timeout: 10s")
    await plc.pulse("M0")
    assert (await plc.result(), far_end.requests) == (0, [bytes.fromhex("01 06 0002 1388 255C")])
    await plc.set(M1=1)
    both = rtu("01 06 0002 ffff"), rtu("01 06 0002 0001")
    await until(lambda: min(map(far_end.requests.count, both)) >= 2)


async def test_the_queue_is_bounded(run, centre):
    plc = await run("LDP M0|FOR K200|REGR K1 D1 K1 D0 K2|INC D1|NEXT", centre.url, "timeout: 1min")
    await plc.set(M0=1)
    assert plc["SM160 SD160"] == [True, 183]


async def test_a_port_shares_its_connection_with_a_polled_device(run, device):
    polled = (
        f"devices: {{io: {{url: '{device.url}', points: {{x: {{table: input, address: 0}}}}}}}}"
    )
    device.holding[0] = device.input[0] = 4
    plc = await run("LD SM0|REGR K1 K0 K1 D0 K2", device.url, "timeout: 10s", polled)
    await until(lambda: plc["D0"] == plc.gateway.value("io.x") == 4)
    assert device.connections == 1


async def test_a_request_that_is_under_way_at_a_reload_is_answered_once(run, centre):
    plc = await run("LDP M0|REGR K1 K0 K1 D0 K2", centre.url, "timeout: 1min")
    await plc.pulse("M0")
    (request,) = await until(lambda: centre.received)
    await plc.gateway.change_to(site(centre.url, "timeout: 1min"))
    assert plc["SM160"] is True
    centre.writers[0].write(request[:4] + bytes.fromhex("0005 01 03 02 002a"))
    assert (await plc.result(), plc["D0"], len(centre.received)) == (0, 42, 1)


ASK_TEMPERATURE = """
    LDP M0|RST SM163|MOV H52 D0|MOV H54 D1|SEND D0 K2 K2|RCV D10 K4 K2
    LDP M1|RCVST K2
"""


async def test_a_frame_gets_its_start_and_end_and_the_reply_loses_them(run, ptys, far_end):
    await far_end.open()
    plc = await run(ASK_TEMPERATURE, f"serial://{ptys.near}", "start: 0x3A, end: 0x0D, timeout: 0s")
    await plc.pulse("M0")
    assert await far_end.reader.readexactly(4) == b":RT\r"
    far_end.writer.write(b"\xff:21.5\r")
    assert await plc.frame() == [0, 4]
    assert plc["D10 D11 D12 D13 SM162 SD162"] == [*b"21.5", False, 0]


@pytest.mark.parametrize(
    ("reply", "outcome"),
    [(b":21\r", [411, 2]), (b":21.500\r", [412, 4]), (b"21.5\r", [415, 0]), (b":21.5", [416, 4])],
)
async def test_a_wrong_frame_has_its_code(run, centre, reply, outcome):
    centre.answer = lambda _: reply
    plc = await run(ASK_TEMPERATURE, centre.url, "protocol: free, start: 58, end: 13, timeout: 9s")
    await plc.pulse("M0")
    assert await plc.frame() == outcome


async def test_a_wide_buffer_has_two_bytes_in_a_register_with_the_low_one_first(run, centre):
    centre.answer = lambda data: data[::-1]
    program = "LDP M0|DMOV H04030281 D0|SEND D0 K3 K2|RCV D10 K3 K2"
    plc = await run(program, centre.url, "protocol: free, buffer: 16, timeout: 9s")
    await plc.pulse("M0")
    assert await plc.frame() == [0, 3]
    assert (centre.received, plc["D10 D11"]) == ([b"\x81\x02\x03"], [0x0203, 0x81])


async def test_a_wait_ends_with_its_timeout(run, centre):
    plc = await run(ASK_TEMPERATURE, centre.url, "protocol: free, timeout: 20ms")
    await plc.pulse("M0")
    assert await plc.frame() == [414, 0]


async def test_a_wait_without_end_is_released_and_outlasts_a_reload(run, centre):
    options = "protocol: free, timeout: 0s"
    plc = await run(ASK_TEMPERATURE, centre.url, options)
    await plc.pulse("M0")
    await until(lambda: centre.received)
    await plc.pulse("M1")
    await plc.pulse("M0")
    await until(lambda: len(centre.received) == 2)
    await plc.gateway.change_to(site(centre.url, options))
    assert plc["SM163"] is False
    centre.writers[0].write(b"21.5")
    assert await plc.frame() == [0, 4]


CONFIGURE = "LDP M1|CFGCR D0 K8 K2|LDP M2|CFGCW D0 K8 K2|"
EIGHT = "D0 D1 D2 D3 D4 D5 D6 D7"


async def test_a_program_reads_and_changes_a_modbus_ports_parameters(run, ptys, far_end):
    await far_end.open()
    url = f"rtu://{ptys.near}?baud=4800"
    plc = await run(CONFIGURE + "LDP M0|REGW K1 K2 D9 K2", url, "timeout: 1min")
    await plc.pulse("M1")
    assert plc[EIGHT] == [1, 1, 0, 5, 3, 3, 60000 - 65536, 0]
    await plc.set(D1=7, D2=128, D3=7, D4=0b10_000_011, D5=0, D6=20, D7=1, D9=5000)
    await plc.pulse("M2")
    await plc.gateway.change_to(site(url, "timeout: 1min"))
    await plc.pulse("M0")
    assert await far_end.reader.readline() == b":0106000213885C\r\n"
    assert await plc.result() == 101
    terminal = os.open(ptys.near, os.O_RDONLY | os.O_NOCTTY)
    _, _, control, _, speed, *_ = termios.tcgetattr(terminal)
    os.close(terminal)
    assert (speed, bool(control & termios.CSTOPB)) == (termios.B19200, True)
    await plc.pulse("M1")
    assert plc[f"{EIGHT} SM409"] == [1, 7, 128, 7, 131, 0, 20, 1, False]


def test_a_parameter_that_a_port_cannot_take_changes_none():
    settings = ComPortSettings(url="rtu:///dev/x?baud=14400&parity=even", retries="9")
    port = Port(settings.url, line=dict(settings.url.line))
    parameters, before = PortParameters(settings, port), [1, 1, 0, 0, 0b010_011, 9, 300, 0]
    for index, wrong in enumerate((2, 255, 1, 24, 0b100, 6, 0, 256)):
        words = [1, 2, 128, 6, 3, 1, 50, 5]
        words[index] = wrong
        assert (parameters.write(words), parameters.read()) == (False, before)
    assert parameters.write([*before[:7], 5, 99])
    assert (port.line["baud"], parameters.settings.retries) == (14400, 9)
    assert parameters.settings.workarounds.pause == 5


async def test_a_program_gives_its_frames_other_marks_from_its_first_scan(run, centre):
    centre.answer = lambda _: b"21.5!"
    first = "LD SM2|CFGCR D20 K8 K2|MOV H40 D23|MOV K33 D25|MOV K6 D21|CFGCW D20 K8 K2|"
    options = "protocol: free, start: 58, timeout: 9s"
    plc = await run(first + CONFIGURE + ASK_TEMPERATURE, centre.url, options)
    await plc.pulse("M0")
    assert (await plc.frame(), centre.received) == ([0, 4], [b"RT!"])
    await plc.pulse("M1")
    assert plc[f"{EIGHT} SM409"] == [2, 0, 0, 0x40, 58, 33, 0, 9000, False]
    await plc.set(D0=1, M2=1)
    assert plc["SM409 SD409"] == [True, 3]


def test_a_port_is_checked_against_the_program(tmp_path):
    ports = """
        modbus:
          com_ports:
            plc.COM2: {url: "serial:///dev/ttyUSB0", buffer: 12, retries: 1}
            plc.COM9: {url: "tcp://127.0.0.1", timeout: 0s}
            pcl.COM1: {url: "tcp://127.0.0.1", end: 13}
    """
    found = mistakes(tmp_path, "LD M0|REGR K1 K0 K1 D0 K2", ports)
    assert sorted(problem.split(" ", 2)[2].split(" [")[0] for problem in found) == [
        "'end' means nothing in this port's protocol",
        "'plc.COM9' is not a COM port",
        "'retries' means nothing in this port's protocol",
        "REGR in line 2 needs a port with 'protocol: modbus'",
        "a Modbus request cannot wait for ever",
        "there is no buffer of 12 bits",
        "there is no instruction list 'pcl'",
    ]
