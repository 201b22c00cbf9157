import asyncio
import os

from relaygate.adapters.bacnet.children import Child
from tests.support.bacnet import children_of, refusal, with_ip
from tests.support.waiting import until

RELEASED_REVISION = 281_327_157
"""The checksum that the last release serves for a site with only `AV1: x`."""


def site(port, points, objects="AV1: x"):
    return f"""
        points: {{{points}x: {{type: float, writable: true}}}}
        bacnet: {{device: 1234, ip: {{address: "127.0.0.1:{port}"}}, allow_write: true,
                 objects: {{{objects}}}}}
    """


async def test_subscriptions_and_priorities_last_while_the_objects_are_the_same(serve, bms, port):
    gateway = await serve(site(port, ""))
    await bms.subscribe("AV1", confirmed=True)
    # An analog notification that still waits gives way to the next, so each is awaited.
    await until(lambda: bms.notified("AV1") == [0])
    await gateway.set("x", 1)
    await until(lambda: bms.notified("AV1") == [0, 1])
    await bms.write("AV1", 8.0, priority=8)
    await until(lambda: bms.notified("AV1") == [0, 1, 8])
    await gateway.change_to(site(port, "first: {initial: 5}, "))
    assert (gateway.value("x"), gateway.parts["bacnet ip"].state) == (8, "ok")
    await bms.write("AV1", None, priority=8)
    await until(lambda: bms.notified("AV1") == [0, 1, 8, 1])
    assert (gateway.value("x"), gateway.value("first")) == (1, 5)


async def test_objects_come_change_and_go_while_the_others_keep_their_state(serve, bms, port):
    gateway = await serve(site(port, "", "AV1: x, AV2: AF2, AV3: AF3, BV1: F1"))
    process = children_of(os.getpid())["device"]
    await gateway.set("AF4", 4)
    await bms.write("AV1", 8.0, priority=8)
    await bms.out_of_service("BV1", True)
    for label in ("AV1", "AV2", "AV3"):
        await bms.subscribe(label, confirmed=True)
    await until(lambda: len(bms.heard) == 3)
    many = "".join(f", BI{n}: {{point: F2, name: n{n}}}" for n in range(600))
    objects = "AI1: first, AV1: {point: x, cov_increment: 5}, AV2: AF4, BV1: F1" + many
    await gateway.change_to(site(port, "first: {initial: 5}, ", objects))
    await bms.shows("DEV1234", 605, "object_list", 0)
    assert (await bms.read("AI1"), await bms.read("BV1", "out_of_service")) == (5, True)
    assert await refusal(bms.read("AV3")) == "unknown_object"
    assert len(await bms.read("DEV1234", "active_cov_subscriptions")) == 2
    for value in (9, 20):
        await bms.write("AV1", value, priority=7)
    await until(lambda: (bms.notified("AV1"), bms.notified("AV2")) == ([8, 20], [0, 4]))
    assert children_of(os.getpid())["device"] == process


async def test_a_write_that_is_on_its_way_at_a_reload_reaches_no_other_point(
    serve, raw, port, monkeypatch
):
    gateway = await serve(site(port, "", "AV1: AF1, AV2: AF2"))
    receive, held, go_on = Child.receive, [], asyncio.Event()

    async def receive_late(child):
        held.append(message := await receive(child))
        if message[0] == "write":
            await go_on.wait()
        return message

    monkeypatch.setattr(Child, "receive", receive_late)
    assert await raw.ask("0005 01 0f 0c00800001 1955 3e4440000000 3f") == "20010f"
    raw.send("0005 02 0f 0c00800001 1955 3e4440400000 3f")
    raw.send("0005 03 0f 0c00800002 1955 3e4440800000 3f")
    await until(lambda: held)
    await gateway.change_to(site(port, "", "AV0: AF9, AV1: AF3, AV2: AF2"))
    go_on.set()
    assert [await raw.receive() for _ in range(2)] == ["50020f9101911f", "20030f"]
    assert [gateway.value(f"AF{n}") for n in (1, 2, 3, 9)] == [2, 4, 0, 0]


async def test_the_database_revision_rises_with_each_change_and_over_restarts(serve, bms, port):
    text = """
        points: {x: {type: float, writable: true}}
        bacnet: {device: 1234, IP, objects: {AV1: x}}
    """
    gateway = await serve(text)
    revisions = [await bms.read("DEV1234", "database_revision")]
    assert revisions == [RELEASED_REVISION + 1]
    edits = [
        ("IP,", "IP, allow_write: true,"),  # Adds Priority_Array to Property_List.
        ("float,", "float, max: 9,"),
        ("AV1: x", "AV1: x, BV1: F1"),
        ("BV1: F1", "BV2: F1"),
        ("BV2: F1", "BV2: {point: F1, name: Pump}"),
        ("name: Pump", "name: Pump, states: [Stopped, Running]"),
        ("IP,", "IP, name: Well,"),
        ("allow_write: true,", ""),
    ]
    for edit in edits:
        text = text.replace(*edit)
        await gateway.change_to(with_ip(text, port))
        revisions.append(revisions[-1] + 1)
        await bms.shows("DEV1234", revisions[-1], "database_revision")
    text = text.replace("points: {", "points: {unserved: {initial: 1}, ")
    await gateway.change_to(with_ip(text, port))
    for edit, rise in [(("", ""), 0), (("max: 9,", ""), 1)]:
        await gateway.stop()
        gateway = await serve(text.replace(*edit))
        assert await bms.read("DEV1234", "database_revision") == revisions[-1] + rise


async def test_a_hold_ends_with_its_object(serve, bms, port):
    gateway = await serve(site(port, ""))
    await gateway.set("x", 1)
    await bms.write("AV1", 8.0, priority=8)
    await gateway.change_to(site(port, "", "AV2: AF1"))
    assert gateway.value("x") == 1
