"""The route table. Nothing is served that is not in it."""

from functools import cache

from aiohttp.web import Response

from relaygate.gateway.web.api import (
    alarms,
    audit,
    diagram,
    files,
    forces,
    history,
    login,
    metrics,
    panel,
    points,
    status,
    stream,
)
from relaygate.gateway.web.openapi import describe_api
from relaygate.gateway.web.routes import Call, Route, encoded_response, route, to_json

_SUBJECTS = (
    status,
    login,
    points,
    forces,
    stream,
    alarms,
    history,
    panel,
    audit,
    diagram,
    metrics,
    files,
)


@route("GET", "/api/openapi.json", "viewer", reply=dict[str, object])
async def get_description(call: Call) -> Response:
    """This description."""
    return encoded_response(await call.console.disk.run(_description))


@cache
def _description() -> bytes:
    return to_json(describe_api(ROUTES))


ROUTES = [
    *(one for module in _SUBJECTS for one in vars(module).values() if isinstance(one, Route)),
    get_description,
]
