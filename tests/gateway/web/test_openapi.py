import re
from pathlib import Path

from jsonschema import Draft202012Validator
from openapi_spec_validator import OpenAPIV31SpecValidator

from relaygate.gateway.web.api.table import ROUTES
from relaygate.gateway.web.routes import JSON
from tests.support.gateways import TESTER
from tests.support.waiting import until
from tests.support.web import ALARM, PANEL, PASSWORD, SITE

EXAMPLES = {
    ("GET", "/api/points/{name}"): ("/api/points/level", None),
    ("PUT", "/api/points/{name}"): ("/api/points/level", {"value": 1}),
    ("PUT", "/api/forces/{name}"): ("/api/forces/pump", {"value": 1, "duration": "1min"}),
    ("DELETE", "/api/forces/{name}"): ("/api/forces/pump", None),
    ("DELETE", "/api/holds/{name}"): ("/api/holds/start_at", None),
    ("POST", "/api/alarms/{name}/ack"): ("/api/alarms/call_out/ack", None),
    ("POST", "/api/login"): ("/api/login", {"name": "admin", "password": PASSWORD}),
    ("GET", "/api/history/{name}"): ("/api/history/level", None),
    ("PUT", "/api/panel/keys/{name}"): ("/api/panel/keys/C1", {"down": False}),
    ("PUT", "/api/panel/softkeys/{name}"): ("/api/panel/softkeys/hand", {"on": True}),
    ("POST", "/api/panel/messages/{name}/ack"): ("/api/panel/messages/trip/ack", None),
    ("PUT", "/api/panel/field"): ("/api/panel/field", {"id": "form/setup/1/AF1", "value": 2}),
    ("PUT", "/api/clock"): ("/api/clock", {"time": None}),
}


async def test_the_description_is_valid_and_every_json_route_keeps_to_it(unstarted):
    web = await unstarted.start(SITE + PANEL.replace("panel:", f"{ALARM}panel:"))
    admin = web.client("admin")
    description = await admin.get("/api/openapi.json")
    OpenAPIV31SpecValidator(description).validate()
    await web.gateway.set("fault", True)
    await until(lambda: web.gateway.value("call_out.state") == "escalating")
    await web.gateway.set("fault", False)

    def check(data, described):
        schema = described["content"][JSON]["schema"]
        Draft202012Validator({**schema, "components": description["components"]}).validate(data)

    for route in ROUTES:
        operation = description["paths"][route.path][route.method.lower()]
        assert bool(operation["security"]) == bool(route.role)
        if route.media_type == JSON:
            path, body = EXAMPLES.get((route.method, route.path), (route.path, None))
            if path.startswith("/api/holds"):
                point = web.gateway.program.namespace.require("start_at")
                web.gateway.prioritise([point], lambda point: None)
                await web.gateway.command(TESTER, point, 15, 500)
            await web.gateway.flush()
            reply = await admin.ask(route.method, path, body)
            if path == "/readyz":  # No mail server runs.
                check(reply.body, operation["responses"]["200"])
                continue
            assert str(reply.status) in operation["responses"], (path, reply.body)
            if body:
                check(body, operation["requestBody"])
            if reply.status == 200:
                check(reply.body, operation["responses"]["200"])
    check((await web.client().ask("GET", "/api/status")).body, operation["responses"]["default"])


def test_the_manual_lists_every_route_of_the_api_with_its_role():
    manual = (Path(__file__).parents[3] / "docs" / "api.md").read_text()
    listed = re.findall(r"^\| `([A-Z]+) (/[^`?]*)[^|]*\| (\w+) \|", manual, re.MULTILINE)
    of_api = [route for route in ROUTES if not route.handler.__module__.endswith("files")]
    assert sorted(listed) == sorted((r.method, r.path, r.role or "none") for r in of_api)
