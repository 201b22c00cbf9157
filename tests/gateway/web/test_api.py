"""Points, forces, alarms, the audit log, health and metrics."""

import csv
import io

import pytest
from prometheus_client.parser import text_string_to_metric_families

from relaygate.gateway import cycle
from tests.support.gateways import TESTER
from tests.support.waiting import until
from tests.support.web import ALARM, MARKUP, SITE

LOST_DEVICE = """
modbus:
  devices:
    io: {url: "tcp://127.0.0.1:SPARE_PORT", points: {flow: {table: input, address: 0}}}
"""


async def test_an_operator_writes_and_the_answer_has_what_the_scan_saw(web):
    operator = web.client("operator")
    reply = await operator.ask("PUT", "/api/points/level", {"value": "900"})
    assert (reply.body["value"], reply.body["description"]) == (900, MARKUP)
    pump = await operator.get("/api/points/q001")
    assert (pump["value"], pump["writable"], pump["source"]) == (True, False, "high")
    (entry,) = await web.audit()
    assert (entry["origin"], entry["point"]) == ("web token operator at 127.0.0.1", "level")


async def test_each_bad_request_gets_its_status_and_its_cause(web):
    cases = [
        ("levl", '{"value": 1}', 404, "unknown point 'levl'"),
        ("pump", '{"value": 1}', 409, "driven by high"),
        ("start_at", '{"value": 1001}', 422, "above its maximum of 1000"),
        ("start_at", '{"value": 1.5}', 422, "takes a whole number"),
        ("start_at", '{"value": NaN}', 422, "takes a finite number"),
        ("note", r'{"value": "\ud800"}', 422, "takes text"),
        ("level", '{"value": null}', 400, "value: give true, false, a number or text"),
        ("level", '{"valeu": 1}', 400, "unknown key 'valeu'"),
        ("level", '{"": 1}', 400, "unknown key ''"),
        ("level", "{}", 400, "value: field required"),
        ("level", "7", 400, "must be a JSON object"),
        ("level", "{value", 400, "not JSON: Expecting property name"),
        ("level", "[" * 100_000, 400, "not JSON that can be read"),
        ("level", '{"value": ' + "9" * 5000 + "}", 400, "not JSON that can be read"),
        ("level", " " * 200_000, 413, "longer than 131072 bytes"),
    ]
    operator, headers = web.client("operator"), {"Content-Type": "application/json"}
    for name, text, status, cause in cases:
        reply = await operator.ask("PUT", f"/api/points/{name}", headers=headers, data=text)
        assert (reply.status, cause in reply.body["error"]) == (status, True), reply.body
    assert (await operator.ask("GET", "/api/points?limit=201")).status == 400
    assert (await operator.ask("GET", "/api/nothing")).status == 404
    assert (await operator.ask("POST", "/api/points/level")).headers["Allow"] == "GET, PUT"
    assert (web.gateway.value("level"), web.gateway.value("start_at")) == (500, 800)


async def test_a_body_of_unstated_length_is_cut_off_at_the_limit(web):
    async def pieces():
        for _ in range(8):
            yield b" " * 1000

    headers = {"Content-Type": "application/json"}
    reply = await web.client().ask("POST", "/api/login", headers=headers, data=pieces())
    assert reply.status == 413


async def test_points_are_found_by_name_register_description_and_quality(unstarted):
    viewer = (await unstarted.start(SITE + LOST_DEVICE)).client("viewer")

    async def found(**query):
        return [point["name"] for point in (await viewer.get("/api/points", **query))["points"]]

    assert await found(q="INLET lev") == ["level"]
    assert await found(q="q1") == ["pump"]
    assert await found(q="high") == ["high", "high.value", "high.off", "high.gain", "high.offset"]
    assert await found(q="af7") == ["AF7"]
    assert await found(q="t", show="writable") == ["level", "start_at", "note", "fault"]
    assert await found(show="bad") == ["io.flow"]
    assert await found(show="published", offset=5, limit=1) == ["fault"]
    flow = await viewer.get("/api/points/io.flow")
    assert (flow["value"], flow["quality"]) == (None, "unread")


async def test_a_force_is_marked_listed_and_released(web):
    admin = web.client("admin")
    reply = await admin.ask("PUT", "/api/forces/Q1", {"value": True, "duration": "10min"})
    (force,) = reply.body["forces"]
    assert (force["name"], force["value"]) == ("pump", True)
    assert 500_000 < force["remaining_ms"] <= 600_000
    await web.gateway.scans(1)
    pump = await admin.get("/api/points/pump")
    assert (pump["value"], pump["forced"]) == (True, True)
    assert (await admin.ask("DELETE", "/api/forces/pump")).body == {"forces": []}
    for duration, status in ((10, 400), ("25h", 422)):
        reply = await admin.ask("PUT", "/api/forces/pump", {"value": 1, "duration": duration})
        assert reply.status == status


async def test_an_alarm_is_listed_and_acknowledged_in_the_callers_name(unstarted):
    web = await unstarted.start(SITE + ALARM)
    operator = web.client("operator")

    async def is_open():
        return (await operator.get("/api/alarms"))["alarms"][0]["open"]

    assert (await operator.ask("POST", "/api/alarms/call_out/ack")).status == 422
    assert (await operator.ask("POST", "/api/alarms/level/ack")).status == 404
    await web.gateway.set("fault", True)
    await until(is_open)
    alarm = (await operator.ask("POST", "/api/alarms/call_out/ack")).body
    assert (alarm["state"], alarm["text"]) == ("acknowledged", "Pump stopped")
    assert alarm["acknowledged_by"] == "web token operator at 127.0.0.1"


async def test_the_clock_is_set_and_given_back_to_the_host(web):
    admin = web.client("admin")
    for wrong in ("2040-06-01T12:00:00", 0, "1200"):
        assert (await admin.ask("PUT", "/api/clock", {"time": wrong})).status == 400
    assert (await admin.ask("PUT", "/api/clock", {"time": "9999-06-01T12:00:00Z"})).status == 422
    await admin.ask("PUT", "/api/clock", {"time": "2040-06-01T12:00:00+02:00"})
    assert (await admin.get("/api/status"))["time"].startswith("2040-06-01T10:0")
    await admin.ask("PUT", "/api/clock", {"time": None})
    assert (await admin.get("/api/status"))["clock_offset_ms"] == 0


async def test_the_audit_log_is_paged_and_exported_without_formulas(web):
    texts = ["=1+1", "@SUM(A1)", "+1", "-1", 'a,"b"\nc']
    for text in texts:
        await web.gateway.set("note", text)
    await web.client("operator").ask("PUT", "/api/points/=cmd", {"value": -5})
    for value in range(250):
        web.gateway.write(TESTER, [("pump", value)])
    first = await web.audit(q="NOTE", limit=3)
    rest = await web.audit(q="note", before=first[-1]["id"])
    assert [entry["value"] for entry in rest] == ['"@SUM(A1)"', '"=1+1"']
    exported = await web.client("viewer").get("/api/audit.csv")
    rows = list(csv.DictReader(io.StringIO(exported.removeprefix("\ufeff"))))[::-1]
    assert len(rows) == 256
    assert [row["value"] for row in rows[:5]] == [*(f"'{text}" for text in texts[:4]), texts[4]]
    assert (rows[5]["point"], rows[5]["value"]) == ("'=cmd", "-5")
    assert rows[0]["zone"] == "UTC+00:00"


@pytest.mark.parametrize("method", ["GET", "HEAD"])
async def test_health_needs_no_login_and_fails_when_the_scan_has_stalled(web, monkeypatch, method):
    monitor = web.client()

    async def fails():
        return (await monitor.ask(method, "/healthz")).status == 503

    assert (await monitor.ask(method, "/healthz")).status == 200
    monkeypatch.setattr(cycle, "STALL_S", 0.05)
    web.gateway.cycle.stop()
    await until(fails)


async def test_the_health_check_shows_a_polling_task_that_has_died(
    unstarted, device, monkeypatch, caplog
):
    points = "points: {a: {table: coil, address: 0}}"
    web = await unstarted.start(f"modbus: {{devices: {{io: {{url: '{device.url}', {points}}}}}}}")

    async def shows(key):
        return (await web.client().get("/healthz"))[key]

    await until(lambda: web.gateway.is_good("io.a"))
    assert (await shows("failed_parts"), await shows("restarts")) == (0, 0)
    with monkeypatch.context() as patch:
        patch.setattr("relaygate.adapters.modbus.polling.device.Device.read", None)
        await until(lambda: shows("failed_parts"))
    await until(lambda: web.gateway.is_good("io.a"))
    assert await shows("restarts")
    caplog.clear()  # Its traceback is expected.


async def test_readiness_the_metrics_and_the_points_agree_about_a_stall(web):
    waiting = []
    web.gateway.health("link").track("messages", lambda: len(waiting), 0.1)

    async def shown():
        text = await web.client("viewer").get("/metrics")
        return (
            (await web.client().ask("GET", "/readyz")).status,
            "\nrelaygate_ok 1\n" in text,
            'relaygate_work_waiting{part="link",work="messages"} 1' in text,
            web.gateway.value("gateway.ok"),
        )

    async def becomes(*expected):
        return await shown() == expected

    assert await becomes(200, True, False, True)
    waiting.append(1)
    await until(lambda: becomes(503, False, True, False))
    assert (await web.client().ask("GET", "/healthz")).status == 200
    waiting.clear()
    await until(lambda: becomes(200, True, False, True))


async def test_the_search_finds_health_points_that_are_not_declared(web):
    found = (await web.client("viewer").get("/api/points", q="gateway ok"))["points"]
    assert [(point["name"], point["source"]) for point in found] == [
        ("gateway.ok", "the gateway"),
        ("gateway.storage_ok", "the gateway"),
    ]


async def test_prometheus_parses_the_metrics(unstarted):
    odd_unit = 'in "a"\\b'
    web = await unstarted.start(SITE.replace("unit: cm", f"unit: '{odd_unit}'") + LOST_DEVICE)
    await until(lambda: web.gateway.parts["modbus io"].state == "failed")
    await web.gateway.forces.force(TESTER, "AF1", 3, 60_000)
    text = await web.client("viewer").get("/metrics")
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples["relaygate_scans_total",] >= 1
    assert samples["relaygate_scan_running",] == 1
    assert samples["relaygate_point_forced", "AF1"] == 1
    assert samples["relaygate_part_up", "modbus io"] == 0
    assert samples["relaygate_part_events_total", "web", "requests"] == 1
    assert samples["relaygate_point_value", "level", odd_unit] == 500
    assert samples["relaygate_point_good", "io.flow"] == 0
    assert ("relaygate_point_value", "io.flow", "") not in samples
    assert "point_value" not in await web.client("viewer").get("/metrics", points="false")
