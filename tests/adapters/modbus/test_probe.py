from tests.support.modbus_peers import DeviceOn
from tests.support.processes import RELAYGATE, run_program


async def probe(*words):
    status, output = await run_program(RELAYGATE, "probe", *words, "--timeout", "10s")
    return status, [line.split() for line in output.splitlines()]


async def test_an_address_is_shown_in_every_type_and_order(device):
    await device.mbpoll("-t", "4:float", "-r", 16, write=[-21.5])
    status, lines = await probe(device.url, "0x10")
    assert (status, lines[0]) == (0, ["holding", "16:", "0x0000", "0xC1AC", "0x0000", "0x0000"])
    assert lines[2] == ["ABCD", "CDAB", "BADC", "DCBA"]
    rows = {line[0]: line[1:] for line in lines[3:]}
    assert (rows["float32"][1], rows["uint32"][0], rows["uint32"][2]) == ("-21.5", "49580", "44225")
    assert {"int16", "uint64", "float64", "text"} <= rows.keys()
    assert not device.writes[1:]


async def test_the_last_register_of_a_serial_device_is_shown_in_the_types_that_fit(ptys):
    device = DeviceOn("rtu", ptys)
    device.input[5] = 0xFFFE
    device.absent.add(("input", 6))
    await device.start()
    try:
        status, lines = await probe(f"{device.url}?baud=19200", "5", "--table", "input")
    finally:
        await device.stop()
    assert (status, [line[:2] for line in lines[3:5]]) == (
        0,
        [["int16", "-2"], ["uint16", "65534"]],
    )
    assert len(lines) == 6


async def test_a_bit_a_refusal_and_bad_input_each_have_their_status(device):
    device.coil[3] = 1
    device.absent.add(("holding", 9))
    assert await probe(device.url, "3", "--table", "coil") == (0, [["coil", "3:", "1"]])
    status, lines = await probe(device.url, "9")
    assert (status, "exception 2" in " ".join(lines[0])) == (1, True)
    assert (await probe(device.url, "400001"))[0] == 2
    await device.stop()
    status, lines = await probe(device.url, "0")
    assert (status, "connection refused" in " ".join(lines[0])) == (1, True)


async def test_the_workarounds_of_a_device_can_be_tried(misbehaving):
    device = await misbehaving()
    device.wide, device.holding[7001] = range(7001, 8000), 0x41AC0000
    device.always("other unit")
    flags = "--workaround", "enron", "--workaround", "any_unit_id"
    status, lines = await probe(device.url, "7001", *flags)
    assert (status, lines[0][2:]) == (0, ["0x41AC", "0x0000", "0x0000", "0x0000"])
