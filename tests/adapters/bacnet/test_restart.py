"""The restart notification, as bacpypes3 and tshark read it."""

import os
import signal
from datetime import UTC, datetime

from bacpypes3.apdu import APDU, APCISequence
from bacpypes3.basetypes import DeviceStatus, RestartReason, TimeStamp
from bacpypes3.pdu import PDU
from rusty_bacnet import ReinitializedState

from tests.support.bacnet import LOOPBACK_BROADCAST, RawPeer, children_of, with_ip
from tests.support.captures import FAULTS, RAW_IPV4, as_ip_packet, tshark
from tests.support.waiting import until

SITE = "{timezone: UTC, bacnet: {device: 1234, IP, password: sesame, objects: {BV1: F1}}}"
SUBSCRIBE = "0005 01 05 0907 1c01400001 2900"


def reason_of(apdu):
    told = APCISequence.decode(APDU.decode(PDU(apdu)))
    assert (told.subscriberProcessIdentifier, told.timeRemaining) == (0, 0)
    assert told.initiatingDeviceIdentifier == told.monitoredObjectIdentifier == (8, 1234)
    values = {str(each.propertyIdentifier): each.value for each in told.listOfValues}
    assert [*values] == ["system-status", "time-of-device-restart", "last-restart-reason"]
    assert str(values["system-status"].cast_out(DeviceStatus)) == "operational"
    moment = values["time-of-device-restart"].cast_out(TimeStamp).dateTime.datetime
    assert abs(datetime.now(UTC) - moment.replace(tzinfo=UTC)).total_seconds() < 120
    return str(values["last-restart-reason"].cast_out(RestartReason))


async def test_each_real_restart_is_broadcast_with_its_reason(serve, bms, port, tmp_path):
    listener, heard = RawPeer(port, LOOPBACK_BROADCAST, port), []

    async def next_reason():
        while not (datagram := await listener.datagram()).startswith(b"\1\0\x10\2", 4):
            pass
        heard.append(as_ip_packet(datagram))
        return reason_of(datagram[6:])

    with listener.socket:
        gateway = await serve(SITE)
        assert await next_reason() == "coldstart"
        await gateway.change_to(with_ip(SITE.replace("BV1", "BV2"), port))
        await bms.call("reinitialize_device", ReinitializedState.WARMSTART, "sesame")
        assert await next_reason() == "warmstart"
        os.kill(children_of(os.getpid())["device"], signal.SIGKILL)
        assert await next_reason() == "software-watchdog"
    assert await bms.read("DEV1234", "last_restart_reason") == 6
    assert await tshark(tmp_path, RAW_IPV4, heard, f"{FAULTS} or not bacapp") == []


async def test_subscribers_that_no_broadcast_reaches_are_told_one_by_one(serve, raw, port):
    gateway = await serve(SITE)
    assert "3e1e2100601f3f" in await raw.ask("0005 00 0c 0c020004d2 19ca")
    router, listener = RawPeer(port), RawPeer(port, LOOPBACK_BROADCAST, port)
    with router.socket, listener.socket:
        raw.send(SUBSCRIBE)
        router.send(SUBSCRIBE, npci="010c 0007 01 2a")
        for peer in (raw, raw, router, router):
            await peer.receive()
        await until(lambda: gateway.health("bacnet").counters["notifications"] == 2)
        await gateway.stop()
        await serve(SITE)
        assert reason_of((await raw.datagram())[6:]) == "coldstart"
        while (await listener.datagram())[4:].hex() != "0180000007":  # Who routes to network 7?
            pass
        router.send("01 0007", npci="0180")
        datagram = await router.datagram()
        assert (datagram[6:11].hex(), reason_of(datagram[11:])) == ("0007012aff", "coldstart")
