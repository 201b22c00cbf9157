import asyncio
import struct
from collections import Counter
from unittest.mock import AsyncMock

import pytest
from bacpypes3.apdu import SimpleAckPDU
from bacpypes3.errors import ExecutionError

from relaygate.adapters.bacnet.device import cov
from relaygate.adapters.bacnet.device.point_object import PointObject
from relaygate.adapters.bacnet.plan import ObjectPlan
from tests.support.bacnet import oid, refusal
from tests.support.gateways import TESTER
from tests.support.waiting import until

SITE = """
    points:
      x: {type: float, writable: true}
      small: {register: VB0, from: AF9}
    bacnet:
      device: 1234
      IP
      allow_write: true
      objects: {AV1: {point: x, cov_increment: 5}, AI1: small, BV1: F1}
"""
SUBSCRIBE_TO_AV1 = "0005 01 {service} 0907 1c00800001 29{confirmed}"


def present_value(notification):
    return struct.unpack(">f", bytes.fromhex(notification.partition("09552e44")[2][:8]))[0]


async def test_only_changes_of_at_least_the_increment_are_notified(serve, bms):
    gateway = await serve(SITE)
    await bms.subscribe("AV1", confirmed=True)
    for value, notified in [(0, [0]), (3, [0]), (5, [0, 5]), (9, [0, 5]), (-1, [0, 5, -1])]:
        await gateway.set("x", value)
        await bms.shows("AV1", value)
        await until(lambda notified=notified: bms.notified("AV1") == notified)
    assert {notification.time_remaining for notification in bms.heard} == {0}
    assert await refusal(bms.subscribe("DEV1234")) == "optional_functionality_not_supported"
    assert await refusal(bms.subscribe("AV9")) == "unknown_object"


async def test_a_pulse_a_fault_and_out_of_service_are_notified(serve, bms):
    gateway = await serve(SITE)
    await bms.subscribe("BV1")
    await bms.subscribe("AI1")

    def flags():
        return [each["data"][0] for each in bms.notified("AI1", "status_flags")]

    await asyncio.gather(*(gateway.write(TESTER, [("F1", value)]) for value in (1, 0)))
    await until(lambda: bms.notified("BV1") == [0, 1, 0])
    await gateway.set("AF9", -1)  # VB0 stays 0, and turns bad.
    await until(lambda: flags() == [0x00, 0x40])
    await bms.out_of_service("AI1", True)
    await until(lambda: flags() == [0x00, 0x40, 0x50])


async def test_a_subscription_ends_with_its_lifetime_or_when_cancelled(serve, bms):
    gateway = await serve(SITE)
    await bms.subscribe("AV1", lifetime=1)
    await bms.subscribe("AV1", lifetime=600)  # Renews it.
    await bms.subscribe("BV1", lifetime=1)
    await bms.subscribe("AI1")
    await until(lambda: bms.notified("AI1"))
    await bms.call("unsubscribe_cov", 1, oid("AI1"))

    async def only_av1_is_listed():
        listed = await bms.read("DEV1234", "active_cov_subscriptions")
        return [each["object_identifier"] for each in listed] == [oid("AV1")]

    await until(only_av1_is_listed)
    await gateway.write(TESTER, [("F1", 1), ("AF9", 1)])
    await gateway.set("x", 50)
    await until(lambda: bms.notified("AV1")[-1] == 50)
    assert 500 < bms.heard[-1].time_remaining < 600
    assert (1 in bms.notified("BV1"), bms.notified("AI1")) == (False, [0])


async def test_a_subscriber_may_bring_its_own_increment(serve, raw):
    gateway = await serve(SITE)
    request = SUBSCRIBE_TO_AV1.format(service="1c", confirmed="00") + "3a0258 4e09{}4f 5c3f000000"
    assert await raw.ask(request.format("4d")) == "50011c9102912c"  # Object_Name: no COV.
    assert await raw.ask(request.format("55")) == "20011c"
    assert present_value(await raw.receive()) == 0
    await gateway.set("x", 0.25)
    await gateway.set("x", 0.5)
    assert present_value(await raw.receive()) == 0.5


async def test_a_silent_subscriber_is_asked_again_and_delays_no_other(serve, bms, raw):
    gateway = await serve(SITE)
    assert await raw.ask(SUBSCRIBE_TO_AV1.format(service="05", confirmed="01")) == "200105"
    first = await raw.receive()
    await bms.subscribe("AV1", confirmed=True)
    for value in (10, 20):
        await gateway.set("x", value)
        await until(lambda value=value: bms.notified("AV1")[-1:] == [value])
    assert await raw.receive() == first
    raw.send(f"20 {first[4:6]} 01")
    while (latest := await raw.receive()) == first:
        pass
    assert present_value(latest) == 20


async def test_subscriptions_are_bounded_but_can_always_be_renewed(monkeypatch):
    monkeypatch.setattr(cov, "MAX_SUBSCRIPTIONS", 1)
    subscriptions = cov.Subscriptions((8, 1), asyncio.Event(), counters := Counter())
    watched = PointObject(ObjectPlan("AV", 1, "x", 0, "float"))
    topic = cov.Topic(cov.Recipient(AsyncMock(), "a client"), 1, watched, None)
    for _ in range(2):
        subscriptions.add(topic, False, 0, 0)
    with pytest.raises(ExecutionError):
        subscriptions.add(topic._replace(process=2), False, 0, 0)
    assert counters["subscriptions refused"] == 1


async def test_a_silent_subscriber_is_reported_tried_until_it_answers_and_gives_way(monkeypatch):
    monkeypatch.setattr(cov, "MAX_SUBSCRIPTIONS", 3)
    may_initiate, silent, answers, sent = asyncio.Event(), [], asyncio.Queue(), []
    may_initiate.set()
    subscriptions = cov.Subscriptions((8, 1), may_initiate, counters := Counter())
    subscriptions.on_silent = silent.append

    async def ask(_address, _service, data):
        sent.append(present_value(data.hex()))
        return await answers.get()

    watched = PointObject(ObjectPlan("AV", 1, "x", 0, "float"))
    watched.follow(7.0, True)
    dead = cov.Recipient(AsyncMock(ask=ask), "a dead client")
    for process in range(3):
        subscriptions.add(cov.Topic(dead, process, watched, None), True, 0, 0)
    for _ in range(4):
        answers.put_nowait(None)
    await until(lambda: len(sent) == 5)
    subscriptions.add(cov.Topic(cov.Recipient(AsyncMock(), "other"), 1, watched, None), False, 0, 0)
    assert (silent, counters["subscriptions dropped"]) == ([[dead]], 1)
    answers.put_nowait(SimpleAckPDU())
    await until(lambda: silent == [[dead], []])
    assert set(sent) == {7}
    subscriptions.cancel_all()
    answers.put_nowait(SimpleAckPDU())


async def test_a_force_sets_the_overridden_flag_even_if_the_value_stays(serve, bms):
    gateway = await serve(SITE)
    await bms.subscribe("BV1")

    def flags():
        return [each["data"][0] for each in bms.notified("BV1", "status_flags")]

    await until(flags)
    await gateway.forces.force(TESTER, "F1", False, 60_000)
    await until(lambda: flags() == [0x00, 0x20])
    await gateway.forces.release(TESTER, "F1")
    await until(lambda: flags() == [0x00, 0x20, 0x00])
