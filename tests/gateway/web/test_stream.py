import asyncio

from relaygate.gateway.web import slices
from relaygate.gateway.web.api import stream as stream_routes
from tests.support.gateways import TESTER
from tests.support.waiting import until
from tests.support.web import Stream


def good(value, forced=False):
    return {"value": value, "quality": "good", "forced": forced}


async def test_it_gives_all_values_and_then_only_the_changes_that_were_asked_for(web):
    viewer = web.client("viewer")
    url = f"{web.url}/api/stream?point=level&point=Q1"
    stream = Stream(await viewer.session.get(url, headers=viewer.headers))
    assert (await stream.next("summary"))["state"] == "running"
    assert await stream.next("values") == {"level": good(500), "Q1": good(False)}
    await web.gateway.set("note", "not watched")
    await web.gateway.set("level", 501)
    assert await stream.next("values") == {"level": good(501)}


async def test_a_pulse_of_one_scan_is_seen(web):
    stream = await web.client("viewer").stream("fault")
    await stream.next("values")
    for value in (True, False):
        web.gateway.write(TESTER, [("fault", value)])
    assert [await stream.next("values") for _ in range(2)] == [
        {"fault": good(True)},
        {"fault": good(False)},
    ]


async def test_a_force_that_changes_no_value_is_seen_to_begin_and_to_end(web):
    stream = await web.client("viewer").stream("AF1")
    await stream.next("values")
    await web.gateway.forces.force(TESTER, "AF1", 0, 60_000)
    assert await stream.next("values") == {"AF1": good(0, forced=True)}
    await web.gateway.forces.release(TESTER, "AF1")
    assert await stream.next("values") == {"AF1": good(0)}


async def test_the_scan_has_its_turn_while_a_stream_brings_registers_into_being(web, monkeypatch):
    monkeypatch.setattr(slices, "SLICE_S", 0)
    registers, counts = web.gateway.program.namespace.registers, set()
    opening = asyncio.create_task(web.client("viewer").stream(*(f"VB{n}" for n in range(50))))
    while not opening.done():
        counts.add(len(registers))
        await asyncio.sleep(0)
    assert len(counts) > 50


async def test_streams_are_limited_and_a_closed_one_makes_room(web):
    viewer = web.client("viewer")

    async def attempt(*names):
        url, body = f"{web.url}/api/stream", {"point": names}
        async with viewer.session.post(url, json=body, headers=viewer.headers) as response:
            return response.status

    async def has_room():
        return await attempt("level") == 200

    assert await attempt("levl") == 404
    assert await attempt(*["level"] * (stream_routes.MAX_POINTS + 1)) == 400
    streams = [await viewer.stream() for _ in range(stream_routes.MAX_STREAMS)]
    assert await attempt() == 503
    streams[0].response.close()
    await until(has_room)
