from relaygate.gateway.health import monitor
from tests.support.sites import only_problem, site_from
from tests.support.waiting import until

MQTT = "mqtt: {url: 'mqtt://127.0.0.1:1'}"


def published(text):
    return list(site_from(text).program.namespace.published)


def test_a_health_point_is_published_only_if_it_is_declared():
    assert published("blocks: {n: {type: and, in: [gateway.ok, mqtt.online]}}\n" + MQTT) == []
    assert published("points: {gateway.ok: , mqtt.online: }\n" + MQTT) == [
        "gateway.ok",
        "mqtt.online",
    ]


def test_a_part_that_the_site_lacks_has_no_point():
    assert "unknown point 'email.online'" in only_problem("points: {Q1: {from: email.online}}")


async def test_a_name_that_the_site_uses_hides_the_built_in_one(start, device):
    gateway = await start(f"""
        points: {{seen: {{from: gateway.ok}}}}
        modbus:
          devices:
            gateway: {{url: '{device.url}', points: {{ok: {{table: holding, address: 0}}}}}}
    """)
    await until(lambda: gateway.is_good("seen"))
    gateway.monitor.check()
    assert gateway.value("gateway.ok") == gateway.value("seen") == 0
    assert gateway.value("gateway.storage_ok") is True


async def test_a_site_raises_an_alarm_about_its_own_broker(start, broker):
    text = "points: {Q1: {from: not mqtt.online}}\n" + MQTT.replace(":1'", f":{broker.port}'")
    gateway = await start(text)
    assert not gateway.is_good("Q1") and not gateway.value("Q1")
    await until(lambda: gateway.is_good("Q1"))
    await gateway.change_to(text)
    assert gateway.is_good("Q1") and not gateway.value("Q1")
    await broker.kill()
    await until(lambda: gateway.value("Q1") and not gateway.value("gateway.ok"))
    await broker.start()
    await until(lambda: not gateway.value("Q1") and gateway.value("gateway.ok"))


async def test_a_part_that_never_starts_has_failed(start, monkeypatch):
    monkeypatch.setattr(monitor, "START_LIMIT_S", 0.1)
    monkeypatch.setattr("relaygate.adapters.mqtt.bridge.Bridge.run", lambda _: until(bool))
    gateway = await start(MQTT)
    await until(lambda: gateway.is_good("mqtt.online"))
    assert not gateway.value("mqtt.online")
    assert "has not started" in gateway.parts["mqtt broker"].last_error
