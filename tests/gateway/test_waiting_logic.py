"""A running gateway says what its logic waits for."""

import json

import pytest

from relaygate.gateway.health import monitor, waiting
from relaygate.gateway.site import adapter_class
from tests.support.processes import free_port
from tests.support.waiting import until

SITE = """
    points:
      Q1: {{from: call}}
      trouble: {{from: stuck}}
    blocks:
      high: {{type: analog_threshold, ax: io.level, on: 800}}
      call: {{type: expression, expression: high or F1}}
      stuck: {{type: expression, expression: gateway.waiting > 0 and not gateway.ok}}
    modbus:
      devices:
        io:
          url: {url}
          points:
            level: {{table: input, address: 0}}
            pump: {{table: coil, address: 0, from: Q1}}
"""
HOLDS = "io.level has never been read, and holds high, call, Q1, io.pump"


@pytest.fixture(autouse=True)
def _quick_checks(monkeypatch):
    monkeypatch.setattr(monitor, "CHECK_INTERVAL_S", 0.02)


def logic(gateway):
    return gateway.status()["parts"].get("logic", {})


async def test_a_wait_is_a_warning_at_once_then_a_failure_and_ends_with_a_reading(
    start, stopped_device, monkeypatch
):
    monkeypatch.setattr(waiting, "WAIT_LIMIT_S", 3600)
    gateway = await start(SITE.format(url=stopped_device.url))
    await until(lambda: logic(gateway))
    assert (logic(gateway)["state"], logic(gateway)["warnings"]) == ("ok", [HOLDS])
    assert gateway.monitor.waiting == {"io.level": ["high", "call", "Q1", "io.pump"]}
    assert gateway.value("gateway.waiting") == 1
    monkeypatch.setattr(waiting, "WAIT_LIMIT_S", 0.05)
    await until(lambda: logic(gateway)["state"] == "failed")
    assert logic(gateway)["last_error"] == HOLDS
    await until(lambda: gateway.value("trouble") and gateway.is_good("trouble"))
    await stopped_device.start()
    await until(lambda: gateway.value("gateway.waiting") == 0)
    assert (logic(gateway)["state"], logic(gateway)["warnings"]) == ("ok", [])


async def test_a_pump_runs_on_the_side_that_decides_while_its_sensor_is_dead(start, device):
    device.absent.add(("input", 0))
    gateway = await start(SITE.format(url=device.url))
    await gateway.set("F1", True)
    await until(lambda: device.coil[0])
    await until(lambda: gateway.monitor.waiting == {"io.level": ["high"]})


async def test_a_reload_does_not_start_the_time_of_a_wait_again(start, stopped_device):
    text = SITE.format(url=stopped_device.url)
    gateway = await start(text)
    await until(lambda: logic(gateway))
    gateway.program.waiting.since["io.level"] -= waiting.WAIT_LIMIT_S
    await gateway.change_to(text.replace("800", "700"))
    await until(lambda: logic(gateway))
    assert logic(gateway)["state"] == "failed"


async def test_the_report_of_a_large_site_is_short(start, stopped_device):
    points = {f"p{n}": {"table": "coil", "address": n} for n in range(300)}
    blocks = {f"b{n}": {"type": "xor", "in": ["io.p0", f"io.p{n}"]} for n in range(300)}
    devices = {"io": {"url": stopped_device.url, "points": points}}
    gateway = await start(json.dumps({"blocks": blocks, "modbus": {"devices": devices}}))
    await until(lambda: logic(gateway))
    warnings = logic(gateway)["warnings"]
    assert warnings[0].endswith("b8, b9 and 290 more")
    assert warnings[10:] == ["other unread points that hold logic back: 290"]
    assert gateway.value("gateway.waiting") == 300
    assert len(gateway.monitor.waiting["io.p0"]) == 300


async def test_a_wait_for_a_health_point_does_not_fail_the_logic(start, monkeypatch):
    monkeypatch.setattr(waiting, "WAIT_LIMIT_S", -1)
    monkeypatch.setattr(adapter_class("mqtt"), "online_parts", ("a part that never starts",))
    gateway = await start(
        f"points: {{up: {{from: mqtt.online}}}}\nmqtt: {{url: 'mqtt://127.0.0.1:{free_port()}'}}"
    )
    await until(lambda: logic(gateway))
    assert logic(gateway)["state"] == "ok"
    assert gateway.monitor.waiting == {"mqtt.online": ["up"]}


async def test_a_reload_leaves_a_decided_result_good_and_reports_a_new_wait(start, stopped_device):
    text = SITE.format(url=stopped_device.url)
    gateway = await start(text)
    await gateway.set("F1", True)
    await gateway.change_to(text.replace("points:", "points:\n      copy: {from: io.level}", 1))
    assert (gateway.value("Q1"), gateway.is_good("Q1")) == (True, True)
    await until(lambda: sorted(gateway.monitor.waiting.get("io.level", ())) == ["copy", "high"])


async def test_an_alarm_does_not_wait_for_a_point_in_its_text(start, stopped_device, tmp_path):
    alarm = "tell: {type: message_output, trg: F2, to: desk, text: 'Level {io.level}'}"
    text = SITE.format(url=stopped_device.url).replace("blocks:", f"blocks:\n      {alarm}")
    gateway = await start(f"""{text}
    contacts: {{desk: {{phone: "+447700900123"}}}}
    sms: {{port: {tmp_path}/absent}}
    """)
    await gateway.set("F2", True)
    await until(lambda: gateway.value("tell.state") not in ("", "idle"))
