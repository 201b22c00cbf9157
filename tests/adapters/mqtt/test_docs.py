import re
from pathlib import Path

import pytest

from relaygate.adapters.mqtt.settings import MqttSettings
from tests.support.sites import site_from
from tests.support.waiting import until

DOCS = Path(__file__).parents[3] / "docs"
POINTS = """
points:
  level: {register: AI1}
  temperature: {type: float}
  outside: {type: float}
  pump: {register: Q1}
  start_at: {initial: 800, writable: true}
"""


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("page", sorted(file.name for file in DOCS.glob("mqtt*.md")))
def test_every_example_loads(page, monkeypatch, tmp_path):
    monkeypatch.setenv("MQTT_PASSWORD", "x")
    monkeypatch.setenv("AZURE_DEVICE_KEY", "eA==")
    assert examples(page, "yaml")
    for text in examples(page, "yaml"):
        has_broker = "url:" in text
        site_from(POINTS + text + "mqtt: {url: 'mqtt://a'}" * (not has_broker), tmp_path / "s.yaml")


def test_every_key_is_in_the_manual():
    text = "".join(file.read_text() for file in DOCS.glob("mqtt*.md"))
    schema = MqttSettings.model_json_schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    assert not [key for key in keys if not re.search(rf"[`.]{key}[`.]", text)]


async def test_the_settings_for_mosquitto_work(
    start, stopped_broker, certificates, tmp_path, monkeypatch
):
    broker, page = stopped_broker, "mqtt-brokers.md"
    settings, rules = examples(page, "text")[:2]
    certificates.for_broker()
    await broker.password_file("well-3", "secret")
    (tmp_path / "acl").write_text(rules)
    url, listener = broker.listener("mqtts")
    settings = re.sub(r"/etc/mosquitto|/var/lib/mosquitto", str(tmp_path), settings)
    await broker.start(settings.replace("listener 8883", listener))
    monkeypatch.setenv("MQTT_PASSWORD", "secret")
    text = examples(page, "yaml")[0].replace("mqtts://broker.example.org", url)
    gateway = await start(POINTS + text)
    health = gateway.parts["mqtt outbox"]
    await until(lambda: health.state == "ok" and health.counters["waiting"] == 0)
    assert gateway.parts["mqtt broker"].counters == {"connections": 1}
