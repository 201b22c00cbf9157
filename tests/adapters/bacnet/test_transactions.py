"""Segments, routers and damaged requests, byte by byte."""

import random
import struct

import pytest

from relaygate.adapters.bacnet.device.repeats import Repeats
from tests.support.bacnet import WHO_IS, large_site
from tests.support.waiting import until

OBJECT_LIST = "0c 0c020004d2 194c"
SOUND_REQUESTS = [
    "0005010c0c008000021955",
    "0205010e0c008000021e0955094d09571901091c1f0c020004d21e09081f",
    "0005010f0c0080000219553e4441a000003f4908",
    "000501100c008000021e09552e4441a000002f39081f0c014000021e09512e112f1f",
    "0005010509071c0080000229003a0258",
    "0005011c09071c0080000229003a02584e09554f5c3f000000",
    "00050111090119002d0700736573616d65",
    "0005011409012d0700736573616d65",
    "10070900 1a04d2 3d0400414632",
    "1008 0900 1a04d2",
    "1006a48c070201b40c000000",
]


async def test_segments_fit_the_client_and_a_lost_one_is_sent_again(serve, raw):
    await serve(large_site("IP"))
    segment = await raw.ask(f"0202 01 {OBJECT_LIST}")  # It takes 206 bytes.
    assert await raw.receive() == segment
    data = ""
    while True:
        assert len(segment) // 2 <= 206
        data += segment[10:]
        raw.send(f"40 01 {segment[4:6]} 10")
        if segment.startswith("38"):  # No more follow.
            break
        previous = segment
        while (segment := await raw.receive()) == previous:
            pass
    assert len(data) // 2 == 7 + 2 + 501 * 5
    assert data.endswith("c4014000fa3f")

    assert await raw.ask(f"0005 02 {OBJECT_LIST}") == "710204"  # It takes no segments.
    assert await raw.ask(f"0212 03 {OBJECT_LIST}") == "710301"  # It takes only two.
    first = await raw.ask(f"0202 04 {OBJECT_LIST}")
    assert await raw.ask(f"0202 04 {OBJECT_LIST}") == first
    raw.send("70 04 00")
    assert await raw.is_quiet()


async def test_a_request_may_come_in_segments_up_to_a_limit(serve, raw):
    await serve(large_site("IP"))
    assert await raw.ask("0e05 01 00 04 0c 0c0080") == "41010001"
    assert await raw.ask("0e05 01 02 04 0c ff") == "43010001"
    assert await raw.ask("0a05 01 01 04 0c 0002 194d") == "41010101"
    assert await raw.receive() == "30010c0c00800002194d3e74004146323f"
    replies = [await raw.ask(f"0e05 02 {n:02x} 01 0e 00") for n in range(17)]
    assert replies[-2:] == ["41020f01", "710201"]
    unfinished = [await raw.ask(f"0e05 {n:02x} 00 01 0e 00") for n in range(65)]
    assert unfinished[-2:] == ["413f0001", "714009"]


async def test_a_client_behind_a_router_is_answered_through_it(serve, raw):
    await serve(large_site("IP"))
    raw.send("0005 01 0c 0c00800002 1955", npci="010c 0007 01 2a")
    assert await raw.receive() == "0007012aff" + "30010c0c0080000219553e44000000003f"
    raw.send("0005 02 05 0907 1c00800002 2901", npci="010c 0007 01 2a")
    assert await raw.receive() == "0007012aff" + "200205"
    assert (await raw.receive()).startswith("0007012aff02")


async def test_a_damaged_request_is_rejected_and_harms_nothing(serve, raw):
    gateway = await serve(large_site("IP, password: other"))
    assert await raw.ask("0005 01 0c 0c00800002") == "600105"
    assert await raw.ask("0005 01 0c 0c0080") == "600104"
    assert await raw.ask("0005 01 0c 0c00800002 1955 3901") == "600107"
    assert await raw.ask("0005 01 0c 0c00800002 1a270f") == "50010c91029120"
    assert await raw.ask("0005 01 0f 0c00800002 1955 3e003f 4911") == "50010f91059150"
    chance = random.Random(6)
    for number in range(1500):
        apdu = bytearray.fromhex(chance.choice(SOUND_REQUESTS))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(1, len(apdu) + 1)
            apdu[at : at + chance.randint(0, 2)] = chance.randbytes(chance.randint(0, 2))
        raw.send(apdu.hex(), npci="0100" if number % 10 else "01" + chance.randbytes(2).hex())
        if number % 20 == 19:
            raw.send("0005ee7f")
            while await raw.receive() != "60ee09":
                pass
    for junk in (b"", b"\x81", b"\x81\x0a\xff\xff", b"\x81\x7f\0\4", b"\x81\0\0\6\0\x30"):
        raw.socket.sendto(junk, raw.device)
    await until(lambda: gateway.health("bacnet ip").counters["packets received"] >= 1585)
    assert gateway.health("bacnet ip").counters["packets not understood"] > 4
    assert {"failures", "internal errors"}.isdisjoint(gateway.health("bacnet").counters)


def write(invoke_id, value):
    return f"0005 {invoke_id:02x} 0f 0c00800002 1955 3e44{struct.pack('>f', value).hex()} 3f"


async def test_a_write_that_comes_again_is_acknowledged_and_undoes_nothing(serve, raw):
    gateway = await serve(large_site("IP"))
    for invoke_id, value in [(1, 10), (2, 20), (1, 10)]:
        assert await raw.ask(write(invoke_id, value)) == f"20{invoke_id:02x}0f"
    assert gateway.value("AF2") == 20
    await gateway.set("AF2", 30)
    for invoke_id in range(3, 100):
        await raw.ask(f"0005 {invoke_id:02x} 0c 0c00800002 1955")
    assert await raw.ask(write(2, 20)) == "20020f"
    assert gateway.value("AF2") == 30
    await raw.ask(WHO_IS)  # The client has started anew.
    await raw.ask(write(2, 20))
    assert gateway.value("AF2") == 20


@pytest.mark.parametrize("ids", [[1] * 6, [0, 1, 2] * 2, [*range(256)] * 2], ids=len)
def test_a_client_whose_invoke_ids_come_round_loses_no_write(ids):
    repeats = Repeats()
    for number, invoke_id in enumerate(ids):
        request = repeats.note("a client", invoke_id, b"on" if number % 2 else b"off")
        assert not request.is_done
        request.is_done = True


async def test_a_client_that_finishes_no_request_shuts_out_no_other(serve, raw, bms):
    await serve(large_site("IP"))
    for invoke_id in range(64):
        await raw.ask(f"0e05 {invoke_id:02x} 00 01 0e 00")
    assert await bms.read("AV2", "object_name") == "AF2"
    assert await raw.receive() == "710009"
