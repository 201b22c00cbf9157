import pytest

from relaygate.adapters.email import retries
from relaygate.gateway.health import monitor
from tests.support.faulty_mail_server import FaultyMailServer


@pytest.fixture
def server(mail_server):
    return mail_server


@pytest.fixture
async def faulty(mail_server):
    server = FaultyMailServer(mail_server.tls_context())
    await server.start()
    yield server
    await server.stop()


@pytest.fixture(autouse=True)
def _quick_monitor(monkeypatch):
    monkeypatch.setattr(monitor, "CHECK_INTERVAL_S", 0.02)


@pytest.fixture
def quick_retries(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_RETRY_S", 0.02)
    monkeypatch.setattr(retries, "SHORT_WAIT_S", 0.05)
    monkeypatch.setattr(retries, "REFUSAL_WAITS_S", (0.05,))
