import logging
import os
from contextlib import AsyncExitStack

import pytest
from hypothesis import HealthCheck, settings

from relaygate.gateway.scan_loop import ScanLoop
from tests.support.gateways import InProcess, Installed
from tests.support.mail_server import MailServer
from tests.support.modbus_device import ModbusDevice
from tests.support.modems import plugged_modem
from tests.support.mosquitto import Mosquitto
from tests.support.ptys import PtyPair
from tests.support.sites import site_from

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    meaning = "the seeds for peers that misbehave, as FIRST..LAST"
    parser.addoption("--fault-seeds", default="1..3", help=meaning)


def pytest_generate_tests(metafunc):
    """A test that takes `fault_seed` runs for a few seeds here, and for many in the campaign."""
    if "fault_seed" in metafunc.fixturenames:
        first, _, last = metafunc.config.getoption("--fault-seeds").partition("..")
        seeds = range(int(first), int(last or first) + 1)
        metafunc.parametrize("fault_seed", seeds, ids=[f"fault_seed{seed}" for seed in seeds])


def pytest_asyncio_loop_factories():
    """The loop of `relaygate run`, on which needless scans are left out."""
    return {"scan_loop": ScanLoop}


@pytest.fixture(autouse=True)
def _clean_environment(monkeypatch, caplog):
    for name in list(os.environ):
        if name.startswith("RELAYGATE_"):
            monkeypatch.delenv(name)
    caplog.set_level(logging.INFO, "relaygate")


@pytest.fixture
async def start(tmp_path):
    """`await start(site_text)` runs a gateway in this process. `await it.stop()` stops it."""
    async with AsyncExitStack() as all_gateways:

        async def start_gateway(text, data_dir=tmp_path / "data"):
            gateway = InProcess(site_from(text, tmp_path / "site.yaml"), data_dir)
            own = await all_gateways.enter_async_context(AsyncExitStack())
            await own.enter_async_context(gateway.running())
            gateway.stop = own.aclose
            return gateway

        yield start_gateway


@pytest.fixture
async def installed(tmp_path):
    gateway = Installed(tmp_path)
    yield gateway
    await gateway.kill()
    print(gateway.log)


@pytest.fixture
async def stopped_broker(tmp_path):
    broker = Mosquitto(tmp_path)
    yield broker
    await broker.close()


@pytest.fixture
async def broker(stopped_broker):
    await stopped_broker.start()
    return stopped_broker


@pytest.fixture
async def stopped_device():
    device = ModbusDevice()
    yield device
    await device.stop()


@pytest.fixture
async def device(stopped_device):
    await stopped_device.start()
    return stopped_device


@pytest.fixture
async def ptys(tmp_path):
    pair = PtyPair(tmp_path)
    await pair.plug()
    yield pair
    await pair.unplug()


@pytest.fixture
async def modem(tmp_path):
    modem = plugged_modem(tmp_path)
    yield modem
    modem.unplug()


@pytest.fixture
async def mail_server(tmp_path):
    server = MailServer(tmp_path)
    yield server
    server.stop()
