import pytest
import trustme

from tests.support.mqtt_broker import Broker
from tests.support.tcp_link import TcpLink


@pytest.fixture
async def link(stopped_broker):
    async with TcpLink(stopped_broker.port) as link:
        link.url = f"mqtt://127.0.0.1:{link.port}"
        yield link


class Certificates:
    """Files beside the site file: `ca.pem`, and `stranger.pem` of an unrelated authority."""

    def __init__(self, folder):
        self.folder = folder
        self.ca, self.stranger = trustme.CA(), trustme.CA()
        self.ca.cert_pem.write_to_path(folder / "ca.pem")
        self.stranger.cert_pem.write_to_path(folder / "stranger.pem")

    def issue(self, stem, name, authority=None, **options):
        leaf = (authority or self.ca).issue_cert(name, **options)
        leaf.cert_chain_pems[0].write_to_path(self.folder / f"{stem}.crt")
        leaf.private_key_pem.write_to_path(self.folder / f"{stem}.key")

    def for_broker(self, name="127.0.0.1", **options):
        """mosquitto's settings for a listener."""
        self.issue("broker", name, **options)
        files = {"cafile": "ca.pem", "certfile": "broker.crt", "keyfile": "broker.key"}
        return "".join(f"{key} {self.folder / file}\n" for key, file in files.items())


@pytest.fixture
def certificates(tmp_path):
    return Certificates(tmp_path)


@pytest.fixture
async def faulty(request):
    """The broker that misbehaves, with the test's seed if it has one."""
    has_seed = "fault_seed" in request.fixturenames
    async with Broker(request.getfixturevalue("fault_seed") if has_seed else 0) as broker:
        yield broker


@pytest.fixture
def quick(monkeypatch):
    """The time limits, at a fraction of their length."""
    shorter = {
        "adapters.mqtt.sending.in_flight": {
            "CHECK_S": 0.05,
            "PING_AFTER_S": 0.05,
            "PATIENCE_S": 0.15,
        },
        "adapters.mqtt.backlog.sender": {"FIRST_WAIT_S": 0.1, "LONGEST_WAIT_S": 0.5},
        "adapters.mqtt.sending.retries": {
            "LONGEST_WAIT_S": 0.5,
            "FIRST_BAR_S": 0.3,
            "LONGEST_BAR_S": 1,
        },
        "adapters.mqtt.sending.pacing": {"LOWEST_RATE": 50},
        "adapters.mqtt.subscriptions": {"RETRY_S": 0.2, "SUBACK_S": 0.2, "LONGEST_RETRY_S": 1},
        "adapters.mqtt.sending.set_aside": {"WRITE_INTERVAL_S": 0.05},
        "adapters.mqtt.uplink": {"STALL_S": 0.5, "STEADY_S": 0.5},
        "adapters.mqtt.outbox": {"STALL_S": 0.5},
        "gateway.health.monitor": {"CHECK_INTERVAL_S": 0.05},
    }
    for module, constants in shorter.items():
        for name, value in constants.items():
            monkeypatch.setattr(f"relaygate.{module}.{name}", value)
    monkeypatch.setattr("relaygate.adapters.backoff.random.uniform", lambda *_: 0.02)
