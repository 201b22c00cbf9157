"""An instruction list behind the Modbus server, at the XG's addresses."""

import shutil
import struct
from pathlib import Path

from tests.support.instruction_lists import BLOCK, mistakes, write_program
from tests.support.modbus_peers import COIL, HOLDING, INPUT, Mbpoll
from tests.support.waiting import until

EXAMPLE = Path(__file__).parents[3] / "examples/star-delta"
BAD_ADDRESS, BAD_VALUE = "Illegal data address", "Illegal data value"
# From the table in 6-2-3 of the XG's manual, in its decimal column.
BITS = {
    "M0": 0,
    "M20479": 20479,
    "X10": 20488,
    "X10100": 20800,
    "X11777": 21759,
    "X20000": 22736,
    "Y20": 24592,
    "Y10000": 24832,
    "Y20077": 26895,
    "S7999": 36671,
    "SM22": 36886,
    "T1": 40961,
    "C4095": 49151,
    "SEM1": 49281,
    "HM0": 49408,
    "HS999": 56551,
    "HT0": 57600,
    "HC0": 58624,
}
WORDS = {
    "D0": 0,
    "D20479": 20479,
    "ID0": 20480,
    "ID10100": 20836,
    "QD99": 24675,
    "QD11599": 26431,
    "SD412": 29084,
    "TD0": 32768,
    "CD4095": 40959,
    "HD0": 41088,
    "HTD0": 48256,
    "HCD1": 49281,
    "FD0": 50368,
    "FD8191": 58559,
}


def served(port, options="allow_write: true"):
    return f"modbus: {{servers: [{{url: 'tcp://127.0.0.1:{port}', block: plc, {options}}}]}}\n"


async def test_mbpoll_finds_each_kind_of_component_at_its_address(serve, port, tmp_path):
    write_program(tmp_path, "LD SM1|OUT M9")
    values = {**dict.fromkeys(BITS, 1), **{name: -n for n, name in enumerate(WORDS, 1)}}
    points = ", ".join(f"plc.{name}: {{initial: {value}}}" for name, value in values.items())
    await serve(f"{BLOCK}{served(port)}points: {{{points}}}")
    hmi = Mbpoll(port)
    for table, addresses in ((COIL, BITS), (HOLDING, WORDS)):
        found = {name: (await hmi.read(table, at))[0] for name, at in addresses.items()}
        assert found == {name: values[name] for name in addresses}
    assert await hmi.read(COIL, 20487, 3) == [0, 1, 0]
    assert await hmi.read(INPUT, 0, 2) == [-1, 0]
    assert await hmi.refusal(HOLDING, 62656) == await hmi.refusal(COIL, 59648) == BAD_ADDRESS


async def test_a_write_reaches_the_program_and_the_disk_but_no_input_or_coil(serve, port, tmp_path):
    write_program(tmp_path, "LD M1|OUT Y0|DMUL HD0 K2 D0")
    gateway, hmi = await serve(BLOCK + served(port)), Mbpoll(port)
    assert await hmi.write(HOLDING, 41088, -1, 1) is None
    assert await hmi.write(COIL, 0, 0, 1) is None
    assert await hmi.read(HOLDING, 0, 3) == [-2, 3, 0]
    assert await hmi.read(COIL, 24576) == [1]
    assert await hmi.write(COIL, 24576, 0) == await hmi.write(COIL, 20480, 1) == BAD_ADDRESS
    await gateway.change_to(BLOCK + served(port))
    assert await hmi.read(COIL, 0, 2) == [0, 1]
    await gateway.stop()
    await serve(BLOCK + served(port, ""))
    assert await hmi.read(HOLDING, 41088, 2) == [-1, 1]
    assert await hmi.write(HOLDING, 0, 1) == "Illegal function"


async def test_an_hmi_is_held_to_the_range_of_a_wide_form(serve, port, tmp_path):
    write_program(tmp_path, "END")
    ranges = "points: {plc.D0.float32: {min: 0, max: 0.1}, plc.D2.int32: {max: 100000}}"
    gateway, hmi = await serve(BLOCK + served(port) + ranges), Mbpoll(port)

    def halves(value):
        return struct.unpack("<2h", struct.pack("<f", value))

    assert await hmi.write(HOLDING, 0, *halves(0.1), 4464, 1) is None
    assert await hmi.write(HOLDING, 0, *halves(0.11)) == BAD_VALUE
    assert await hmi.write(HOLDING, 0, *halves(float("nan"))) == BAD_VALUE
    assert await hmi.write(HOLDING, 0, *halves(0.05), 0, 2) == BAD_VALUE
    # From 70000 to 60000, the low half alone would make 125536.
    assert await hmi.write(HOLDING, 2, -5536) == BAD_VALUE
    assert [gateway.value("plc.D0.float32"), gateway.value("plc.D2.int32")] == [0.1, 70000]
    assert await hmi.write(HOLDING, 2, -5536, 0) is None
    assert await hmi.write(HOLDING, 2, 7) is None
    assert gateway.value("plc.D2.int32") == 7


def test_the_served_block_is_an_instruction_list_and_takes_the_registers_place(tmp_path):
    site = served(502, "registers: true").replace("block: plc", "block: pl")
    unknown, registers = mistakes(tmp_path, "END", site)
    assert "there is no instruction list 'pl' [did you mean 'plc'?]" in unknown
    assert "the same addresses" in registers


async def test_the_example_runs_its_motor_for_an_hmi_and_a_broker(
    serve, port, tmp_path, broker, device
):
    shutil.copy(EXAMPLE / "motor.il", tmp_path)
    text = (EXAMPLE / "site.yaml").read_text("utf-8")
    for usual, own in ((5020, device.port), (5502, port), (1883, broker.port)):
        text = text.replace(f":{usual}", f":{own}")
    device.discrete.update({1: 1, 2: 1})
    seen = await broker.subscribe()
    await serve(text)
    hmi = Mbpoll(port)

    def published(name):
        return seen.json(f"relaygate/star-delta/points/{name}")

    await until(lambda: published("plc.Y2") == [False])
    assert await hmi.write(HOLDING, 41088, 300) is None
    assert await hmi.write(COIL, 0, 1) is None
    await until(lambda: published("plc.Y1") == [False, True])
    assert await hmi.read(COIL, 24576, 4) == [1, 1, 0, 0]
    assert await hmi.write(HOLDING, 41088, 1) is None
    await until(lambda: published("plc.Y2") == [False, True])
    assert await hmi.read(COIL, 24576, 4) == [1, 0, 1, 0]
    assert await hmi.read(COIL, 28672, 4) == [0, 0, 0, 1]
    assert await hmi.read(HOLDING, 49280) == [1]
    await until(lambda: [device.coil[n] for n in range(3)] == [1, 0, 1])

    await broker.publish("relaygate/star-delta/points/plc.M1/set", "ON")
    await until(lambda: published("plc.Y0") == [False, True, False])
    await until(lambda: not any(device.coil.values()))
