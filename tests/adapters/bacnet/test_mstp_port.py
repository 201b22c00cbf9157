"""MS/TP on a pty pair, against rusty-bacnet. A pty proves no timing: see test_mstp_master.py."""

import asyncio
import os
import signal
import socket
import termios
from collections import Counter
from contextlib import asynccontextmanager, closing, suppress
from unittest.mock import Mock

import pytest

from relaygate.adapters.bacnet.mstp import port as mstp_port
from relaygate.adapters.bacnet.mstp.frames import BROADCAST, FrameType
from relaygate.adapters.bacnet.mstp.packets import DROP_REQUESTS, JOINED
from tests.support.bacnet import BAUD, children_of, commission, large_site, mstp, mstp_client
from tests.support.captures import FAULTS, MSTP, TappedPtys, tshark
from tests.support.mstp_bus import RawStation
from tests.support.waiting import until

TRIES = 10


@pytest.fixture
async def line(tmp_path):
    pair = TappedPtys(tmp_path)
    await pair.plug()
    yield pair
    await pair.unplug()


async def test_a_bms_commissions_500_objects_in_frames_that_tshark_accepts(
    start, connect, line, tmp_path
):
    gateway = await start(large_site(mstp(line)))
    bms = await connect(mstp_client(line), "2", tries=TRIES)
    await commission(bms, gateway)
    names = ("max_apdu_length_accepted", "max_master", "max_info_frames")
    assert [await bms.read("DEV1234", name) for name in names] == [480, 3, 4]
    await bms.subscribe("AV5", confirmed=True)
    await gateway.set("AF5", 12)
    await until(lambda: 12 in bms.notified("AV5"))
    assert "bacnet ip" not in gateway.parts
    await until(lambda: gateway.health("bacnet mstp").counters["tokens received"])

    frames = line.frames()
    assert {frame[2] for frame in frames if frame[4] == 2} >= {0, 5, 6, 7}
    data = max(frames, key=len)
    damaged = [frames[0][:7] + bytes([frames[0][7] ^ 1]), data[:-1] + bytes([data[-1] ^ 1])]
    faults = await tshark(tmp_path, MSTP, frames + damaged, FAULTS)
    assert [int(row.split()[0]) for row in faults] == [len(frames) + 1, len(frames) + 2], faults


async def test_ip_and_mstp_are_one_device_and_the_port_may_come_and_go(
    serve, connect, bms, ptys, caplog
):
    await ptys.unplug()
    gateway = await serve(large_site(f"IP, {mstp(ptys)}"))
    health = gateway.health("bacnet mstp")
    await until(lambda: "no such file" in health.last_error)
    for value in (1, 2):
        await bms.write("AV2", value, 8)
        await ptys.plug()
        await until(lambda: health.state == "ok")
        on_the_bus = await connect(mstp_client(ptys), "2", tries=TRIES)
        assert await on_the_bus.read("AV2", "priority_array", 8) == value
        await on_the_bus.write("AV3", value)
        assert await bms.read("AV3") == value
        await ptys.unplug()
        await until(lambda: health.state == "failed")
    assert len([line for line in caplog.messages if str(ptys.near) in line]) == 5


async def test_the_token_is_passed_while_the_device_is_busy_and_a_dead_master_is_replaced(
    start, connect, ptys
):
    gateway = await start(large_site(mstp(ptys)))
    bms = await connect(mstp_client(ptys), "2", tries=TRIES)
    await bms.discover()
    counters, device = gateway.health("bacnet mstp").counters, children_of(os.getpid())["device"]
    os.kill(device, signal.SIGSTOP)
    try:
        tokens, postponed = counters["tokens received"], counters["replies postponed"]
        reading = asyncio.create_task(bms.read("AV2", "object_name"))
        await until(lambda: counters["replies postponed"] > postponed)
        await until(lambda: counters["tokens received"] > tokens + 100)
    finally:
        os.kill(device, signal.SIGCONT)
    assert await reading == "AF2"
    os.kill(children_of(os.getpid())["mstp"], signal.SIGKILL)
    await until(lambda: counters["openings"] == 2)
    assert await bms.read("AV3", "object_name") == "AF3"


async def test_a_confirmed_request_by_broadcast_is_dropped(start, ptys):
    with closing(RawStation(ptys.far)) as station:
        gateway = await start(large_site(mstp(ptys)))
        await until(lambda: any(packet.startswith("01001002") for packet in station.packets()))
        assert not gateway.is_good("bacnet.online")  # No other master has passed the token.
        switch_on = "0005 01 0f 0c01400002 1955 3e9101 3f"
        for frame_type, destination, npci in [
            (FrameType.DATA_EXPECTING_REPLY, BROADCAST, "0104"),
            (FrameType.DATA_NOT_EXPECTING_REPLY, BROADCAST, "0100"),
            (FrameType.DATA_NOT_EXPECTING_REPLY, 2, "0120 ffff00ff"),
        ]:
            station.send(frame_type, destination, 1, bytes.fromhex(npci + switch_on))
        station.send(FrameType.DATA_EXPECTING_REPLY, 2, 1, bytes.fromhex("0104 0005ee7f"))
        await until(lambda: "010060ee09" in station.packets())
        assert await until(lambda: gateway.health("bacnet").counters["requests"]) == 1
        assert not gateway.value("F2")
        station.send(FrameType.TOKEN, 2, 1)
        await until(lambda: gateway.value("bacnet.online"))


class BarePort:
    """A port in this process, with a socket in place of the device's."""

    def __init__(self, path):
        self.reports, self.counters = {}, Counter()
        self.device, theirs = socket.socketpair(type=socket.SOCK_DGRAM)
        self.device.setblocking(False)
        parent = Mock(counters=lambda _: self.counters, send=self._report)
        settings = {"port": str(path), "mac": 2, "baud": BAUD, "max_master": 3}
        self.port = mstp_port.Port(parent, theirs.detach(), settings)

    def says(self, words):
        return words in self.reports.get("bacnet mstp", "")

    def signals(self):
        found = []
        with suppress(BlockingIOError):
            while True:
                found.append(self.device.recv(2048))
        return found

    def _report(self, state, part, text):
        self.reports[part] = f"{state}: {text}"


@asynccontextmanager
async def bare_port(path):
    bare = BarePort(path)
    running = asyncio.create_task(bare.port.run())
    with bare.device:
        await until(lambda: bare.reports)
        yield bare
        running.cancel()


@pytest.fixture
def _quick_checks(monkeypatch):
    monkeypatch.setattr(mstp_port, "CHECK_INTERVAL_S", 0.02)


@pytest.mark.usefixtures("_quick_checks")
async def test_a_token_that_never_comes_is_reported_with_what_is_heard(ptys, monkeypatch):
    monkeypatch.setattr(mstp_port, "ALONE_AFTER_S", 0.2)
    with closing(RawStation(ptys.far)) as station:
        async with bare_port(ptys.near) as bare:

            async def repeat_until(frame, words):
                def is_said():
                    station.send(*frame)
                    return bare.says(words)

                await until(is_said, words)

            await until(lambda: bare.says("fail: no other master passes the token: no frame"))
            await until(lambda: bare.counters["openings"] > 1)
            assert bare.says("fail")
            await repeat_until((FrameType.TOKEN, 1, BROADCAST), "check the baud rate and")
            await repeat_until((FrameType.TOKEN, 1, 0), "none looks for us")
            await repeat_until((FrameType.POLL_FOR_MASTER, 2, 1), "do not hear the answer")
            bare.signals()
            await repeat_until((FrameType.TOKEN, 2, 1), "ok: master 2")
            assert JOINED in bare.signals()


@pytest.mark.usefixtures("_quick_checks")
async def test_a_port_that_takes_no_data_is_reported_and_opened_again(ptys, monkeypatch):
    monkeypatch.setattr(mstp_port, "BLOCKED_AFTER_S", 0.1)
    async with bare_port(ptys.near) as bare:
        descriptor = os.open(ptys.near, os.O_RDWR | os.O_NOCTTY)
        termios.tcflow(descriptor, termios.TCOOFF)
        await until(lambda: bare.says("takes no data") and bare.counters["openings"] > 1)
        os.close(descriptor)


@pytest.mark.usefixtures("_quick_checks")
async def test_notifications_that_wait_for_the_token_can_be_called_back(ptys):
    notification, reply = bytes.fromhex("0100 1002"), bytes.fromhex("0100 200111")
    with closing(RawStation(ptys.far)) as station:
        async with bare_port(ptys.near) as bare:
            for datagram in (*[b"\1" + notification] * 10, DROP_REQUESTS, b"\1" + reply):
                bare.device.send(datagram)
            await until(station.packets)
            tokens = len(station.heard)
            await until(lambda: len(station.heard) > tokens + 3)
            assert station.packets() == [reply.hex()]
