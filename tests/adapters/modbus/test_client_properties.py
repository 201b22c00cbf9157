"""What holds for any sequence of faults of a polled device, on every transport at once."""

import asyncio
import random
from functools import partial

import pytest

from relaygate.adapters.modbus.options import Workarounds
from relaygate.adapters.modbus.protocol import NoAnswer
from relaygate.adapters.modbus.wire.frames import Frame
from relaygate.adapters.modbus.wire.replies import ReplyFinder
from tests.support.gateways import TESTER
from tests.support.misbehaving_device import LASTING, SCHEMES, MisbehavingDevice, Request
from tests.support.waiting import until

REQUESTS = 50
BLOCKS = {"a": 0, "b": 100, "c": 200}
"""Their replies are of one size, so only the client's care tells them apart."""
POINTS = ", ".join(f"{name}: {{table: input, address: {at}}}" for name, at in BLOCKS.items())
OUT, SET, COMMAND = 300, 400, 500


class Counting(dict):
    """Each reading of a register is new, and names its address."""

    def __getitem__(self, address):
        self[address] = self.get(address, 100 * address) + 1
        return self.get(address)


def entry(name, device, source):
    return f"""{name}: {{url: '{device.url}', poll: 20ms, timeout: 100ms, points: {{{POINTS},
        out: {{table: holding, address: {OUT}, from: {source}}},
        set: {{table: holding, address: {SET}, writable: true}},
        command: {{table: holding, address: {COMMAND}, writable: true, read_back: false}}}}}}"""


async def torment(gateway, name, device, source, seed):
    chance, health = random.Random(f"{seed} {name}"), gateway.parts[f"modbus {name}"]
    inputs = [f"{name}.{key}" for key in BLOCKS]
    sent, acknowledged = [], []

    def is_well():
        is_fresh = all(
            gateway.is_good(point) and gateway.value(point) > device.input.get(at, 0) - 5
            for point, at in zip(inputs, BLOCKS.values(), strict=True)
        )
        return is_fresh and health.state == "ok" and gateway.value(f"{name}.online")

    async def write():
        key, address = chance.choice([("set", SET), ("command", COMMAND)])
        sent.append(one := (address, len(sent) + 1))
        if await gateway.write(TESTER, [(f"{name}.{key}", one[1])]) is None:
            acknowledged.append(one)
        return one in acknowledged

    await until(is_well)
    device.misbehave(seed)
    last = len(device.requests) + REQUESTS
    while len(device.requests) < last:
        await gateway.set(source, len(sent))
        await write()
        await until(partial(lambda n: len(device.requests) > n, len(device.requests) + 6))

    device.always(chance.choice(LASTING))
    await until(lambda: health.state == "failed" and not any(map(gateway.is_good, inputs)))
    await gateway.set(source, 999)

    device.always(None)
    await until(lambda: is_well() and device.holding[OUT] == 999 and not health.warnings)
    await until(write)
    assert [one for one in sent if device.written(one[0]).count(one[1]) > 1] == []
    assert [one for one in acknowledged if one[1] not in device.written(one[0])] == []


@pytest.mark.usefixtures("short_limits")
async def test_values_are_right_or_bad_a_stall_shows_and_all_recovers(
    misbehaving, start, fault_seed
):
    devices = {scheme.replace("+", "_"): await misbehaving(scheme) for scheme in SCHEMES}
    sources = {name: f"AF{number}" for number, name in enumerate(devices, 1)}
    for device in devices.values():
        device.input = Counting()
    entries = ", ".join(entry(name, device, sources[name]) for name, device in devices.items())
    gateway = await start(f"modbus: {{devices: {{{entries}}}}}")
    places = {
        gateway.program.namespace.require(f"{name}.{key}"): (device, address)
        for name, device in devices.items()
        for key, address in BLOCKS.items()
    }
    wrong = []

    def check(points):
        for point in points:
            (device, address), value = places[point], gateway.value(point.name)
            was_sent = 100 * address < value <= device.input.get(address, 0)
            if gateway.is_good(point.name) and not was_sent:
                wrong.append((point.name, value, device.faults[-12:]))

    with gateway.watch(places, check):
        await asyncio.gather(
            *(torment(gateway, n, devices[n], sources[n], fault_seed) for n in devices)
        )
    assert (wrong, gateway.restarts) == ([], 0)


@pytest.mark.parametrize(
    ("scheme", "framing"), [("tcp", "mbap"), ("rtu+tcp", "rtu"), ("ascii", "ascii")]
)
def test_the_reply_is_found_behind_any_stray_bytes_and_broken_frames(scheme, framing, fault_seed):
    chance, device = random.Random(fault_seed), MisbehavingDevice("tcp")
    device.scheme = scheme
    for _ in range(300):
        count, transaction = chance.randint(1, 20), chance.randint(300, 0xFFFF)
        request = Request(1, 3, 0, count, bytes([3, 0, 0, 0, count]), transaction)
        head = bytes([3, 2 * count])
        reply = head + bytes(chance.choice(b"\0\0\0\1\3\5\x83:") for _ in range(2 * count))
        other = request._replace(unit=2, transaction=transaction - 1)
        foreign = device.frame(other, head + chance.randbytes(2 * count))
        own_start = device.frame(request._replace(transaction=transaction - 2), reply)[:-3]
        junk = [foreign, foreign[chance.randrange(9) :], foreign[: chance.randrange(len(foreign))]]
        junk += [own_start, chance.randbytes(chance.randrange(20)), bytes(chance.randrange(9))]
        data = b"".join(chance.choices(junk, k=chance.randrange(4)))
        data += device.frame(request, reply) + chance.randbytes(chance.randrange(3))
        asked = Frame(1, request.pdu, transaction)
        finder = ReplyFinder(framing, asked, len(reply), Workarounds(), {1, 2})
        buffer, found, size = bytearray(), None, chance.choice((1, 7, 1000))
        for at in range(0, len(data), size):
            buffer += data[at : at + size]
            found = found or finder.take(buffer)
        found = found or finder.take(buffer, is_last_look=True)
        assert found and found.pdu == reply, data.hex(" ")


def test_a_reply_that_is_cut_short_is_not_filled_up_with_the_next_one():
    device, request = MisbehavingDevice("tcp"), Request(1, 3, 0, 8, b"\3\0\0\0\x08", 7)
    cut = device.frame(request, b"\3\x10" + bytes(16))[:-11]
    late = device.frame(request._replace(transaction=6), b"\3\2\0\1")
    finder = ReplyFinder("mbap", Frame(1, request.pdu, 7), 18, Workarounds(), {1})
    buffer = bytearray(cut)
    assert finder.take(buffer) is None
    assert finder.take(buffer + late) is None


def test_a_reply_of_the_wrong_size_is_named_at_once():
    device, request = MisbehavingDevice("tcp"), Request(1, 3, 0, 2, b"\3\0\0\0\2", 7)
    finder = ReplyFinder("mbap", Frame(1, request.pdu, 7), 6, Workarounds(), {1})
    with pytest.raises(NoAnswer, match="asked for 4 bytes, and got a reply with 2"):
        finder.take(bytearray(device.frame(request, b"\3\2\0\1")))
