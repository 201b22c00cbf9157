"""A BMS on a bad network, while processes are stopped and killed and the site is reloaded."""

import asyncio
import os
import random
import signal
import time
from collections import Counter
from contextlib import suppress
from itertools import count

import pytest
from rusty_bacnet import BacnetError

from relaygate.adapters.bacnet import children
from relaygate.adapters.bacnet.device.served import GATEWAY_SILENCE_S
from relaygate.gateway.host import SiteHost
from tests.support.bacnet import children_of, ip_client, mstp, mstp_client, with_ip
from tests.support.bacnet_network import FaultyNetwork
from tests.support.waiting import PATIENCE_S, until

EVENTS = 2
TRIES = 10
WRITES_PER_EVENT = 6
NO_FAULT = "3e91003f"
READ_RELIABILITY = "0005 01 0c 0c00800001 1967"


def site(links, number):
    """Each has other points and objects before those that last. All others are negative."""
    others, real = range(number % 3), "type: float, writable: true"
    points = "".join(f"p{n}: {{initial: -1.0, writable: true}}, " for n in others)
    objects = "".join(f"AO{n}: p{n}, " for n in others)
    return f"""
        points: {{{points}x: {{{real}}}, level: {{{real}}}}}
        bacnet:
          {{device: 1234, {links}, allow_write: true, objects: {{{objects}AV1: x, AV2: level}}}}
    """


class Trial:
    def __init__(self, gateway, bms, raw, links):
        self.gateway, self.bms, self.raw, self.links = gateway, bms, raw, links
        self.numbers, self.sites = count(1), count(1)
        self.acknowledged = set()

    async def work(self):
        for _ in range(WRITES_PER_EVENT):
            number = next(self.numbers)
            await self.gateway.set("level", number)
            with suppress(BacnetError):
                await self.bms.write("AV1", number, 8)
                self.acknowledged.add(number)
                # The write has passed through the gateway, and so have all values before it.
                assert await self.bms.read("AV2") == number

    def is_up(self):
        parts = [self.gateway.parts.get(f"bacnet {name}") for name in ("ip", "mstp token")]
        return all(part.state == "ok" for part in parts if part)

    async def reload(self):
        await self.gateway.change_to(site(self.links, next(self.sites)))

    async def kill(self, how=signal.SIGKILL, name="device"):
        health = self.gateway.health("bacnet ip" if name == "device" else "bacnet mstp")
        failures = health.counters["failures"]
        os.kill(children_of(os.getpid())[name], how)
        await until(lambda: health.counters["failures"] > failures)

    async def stop(self):
        await self.kill(signal.SIGSTOP)

    async def kill_the_master(self):
        await self.kill(signal.SIGKILL, "mstp")

    async def stop_the_master(self):
        await self.kill(signal.SIGSTOP, "mstp")

    async def pause(self):
        process = children_of(os.getpid())["device"]
        os.kill(process, signal.SIGSTOP)
        await self.gateway.scans(1)
        await self.reload()
        with suppress(ProcessLookupError):
            os.kill(process, signal.SIGCONT)

    async def hang_the_gateway(self):
        self._block_until_fault()

    def _block_until_fault(self):
        deadline = time.monotonic() + PATIENCE_S
        while self.raw.ask_blocking(READ_RELIABILITY).endswith(NO_FAULT):
            assert time.monotonic() < deadline, "a value is good while the gateway hangs"
            time.sleep(0.05)


@pytest.fixture
async def network(port, fault_seed):
    transport, protocol = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: FaultyNetwork(port, fault_seed), local_addr=("127.0.0.1", 0)
    )
    yield protocol
    transport.close()


@pytest.fixture
def commands(monkeypatch):
    """(point, value, how often the process had been replaced) for each that reaches the queue."""
    seen, command = [], SiteHost.command

    def noted(host, origin, point, priority, value):
        seen.append((point.name, value, host.health("bacnet").counters["restarts"]))
        return command(host, origin, point, priority, value)

    monkeypatch.setattr(SiteHost, "command", noted)
    return seen


async def test_values_stay_right_faults_show_and_all_recovers(
    serve, connect, network, commands, raw, port, ptys, monkeypatch, fault_seed
):
    """The patient client has a sound link, and subscribes again only when told of a restart."""
    monkeypatch.setattr(children, "CHECK_INTERVAL_S", 0.1)
    # Checks that seem old shorten the limit in the other process.
    monkeypatch.setattr(children, "monotonic", lambda: time.monotonic() - GATEWAY_SILENCE_S + 1.5)
    chance, has_bus = random.Random(fault_seed), fault_seed % 3 == 0
    links = with_ip("IP", port) + (f", {mstp(ptys)}" if has_bus else "")
    gateway = await serve(site(links, 0))
    bms = await connect(ip_client(apdu_timeout_ms=100), network.address, tries=TRIES)
    if has_bus:
        patient = await connect(mstp_client(ptys), "2", tries=TRIES)
    else:
        patient = await connect(ip_client(), f"127.0.0.1:{port}")
    trial = Trial(gateway, bms, raw, links)
    await patient.subscribe("AV2", confirmed=True)
    await until(lambda: patient.notified("AV2"))
    patient.heard.clear()
    await bms.subscribe("AV2", confirmed=True)
    bms.tries = 1  # Its library's own retries keep the invoke id. A new try would be a new write.
    events = [trial.reload, trial.kill, trial.stop, trial.pause, trial.hang_the_gateway]
    events += [trial.kill_the_master, trial.stop_the_master] * has_bus
    for event in chance.choices(events, k=EVENTS):
        network.fault_rate = chance.choice([0.1, 0.3, 0.5])
        working = asyncio.create_task(trial.work())
        await gateway.scans(chance.randrange(1, 6))
        await event()
        await working
        await until(trial.is_up)

    network.fault_rate = 0
    await until(lambda: gateway.value("bacnet.online"))
    is_restarted = gateway.health("bacnet").counters["restarts"]
    if is_restarted:
        await until(lambda: patient.notified("DEV1234", "last_restart_reason"))
        await patient.subscribe("AV2", confirmed=True)
    await gateway.set("level", 9999)
    await until(lambda: 9999 in patient.notified("AV2"))
    await until(lambda: is_restarted or 9999 in bms.notified("AV2"))
    assert patient.notified("AV2") == sorted(patient.notified("AV2"))
    await patient.shows("AV1", 0, "reliability")
    await patient.shows("AV1", gateway.value("x"))
    assert {point for point, _, _ in commands} <= {"x"}
    assert trial.acknowledged <= {value for _, value, _ in commands}
    assert [each for each, times in Counter(commands).items() if times > 1] == []
