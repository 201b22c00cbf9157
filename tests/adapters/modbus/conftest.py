from contextlib import AsyncExitStack

import pytest

from tests.support.misbehaving_device import MisbehavingDevice
from tests.support.modbus_peers import Centre, FarEnd
from tests.support.processes import free_port
from tests.support.ptys import PtyPair
from tests.support.waiting import until


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def serve(start):
    """`await serve(site_text)` starts a gateway, and waits until its servers are up."""

    async def start_and_wait(text):
        gateway = await start(text)
        servers = [part for name, part in gateway.parts.items() if name.startswith("modbus server")]
        await until(lambda: all(server.state == "ok" for server in servers))
        return gateway

    return start_and_wait


@pytest.fixture
async def far_end(ptys):
    end = FarEnd(ptys.far)
    yield end
    await end.close()


@pytest.fixture
async def centre():
    server = Centre(free_port())
    await server.start()
    yield server
    server.close()


@pytest.fixture
async def misbehaving(tmp_path):
    """`await misbehaving(scheme)` starts a device. It behaves until it is given a fault."""
    async with AsyncExitStack() as running:

        async def start_device(scheme="tcp"):
            ptys = None
            if scheme in ("rtu", "ascii"):
                ptys = PtyPair(tmp_path, scheme)
                await ptys.plug()
                running.push_async_callback(ptys.unplug)
            device = await MisbehavingDevice(scheme, ptys).start()
            running.push_async_callback(device.stop)
            return device

        yield start_device


@pytest.fixture
def short_limits(monkeypatch):
    limits = "relaygate.adapters.modbus.polling.limits"
    monkeypatch.setattr(f"{limits}.MIN_WAIT_S", 0.3)
    monkeypatch.setattr(f"{limits}.FIRST_RETRY_S", 0.1)
    monkeypatch.setattr(f"{limits}.LONGEST_RETRY_S", 0.3)
    monkeypatch.setattr("relaygate.gateway.health.monitor.CHECK_INTERVAL_S", 0.05)
