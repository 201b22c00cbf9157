"""The route table. Nothing is served that is not in it."""

from functools import cache

from aiohttp.web import Response

from relaygate.gateway.web.api import (
    alarms,
    audit,
    diagram,
    files,
    forces,
    login,
    metrics,
    points,
    status,
    stream,
)
from relaygate.gateway.web.openapi import describe_api
from relaygate.gateway.web.routes import HEADERS, JSON, Call, Route, route, to_json

_SUBJECTS = (status, login, points, forces, stream, alarms, audit, diagram, metrics, files)


@route("GET", "/api/openapi.json", "viewer", reply=dict[str, object])
async def get_description(call: Call) -> Response:
    """This description."""
    body = await call.console.disk.run(_description)
    return Response(body=body, headers={**HEADERS, "Content-Type": JSON})


@cache
def _description() -> bytes:
    return to_json(describe_api(ROUTES))


ROUTES = [
    *(one for module in _SUBJECTS for one in vars(module).values() if isinstance(one, Route)),
    get_description,
]
