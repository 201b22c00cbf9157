"""Listing and acknowledging alarms."""

from typing_extensions import TypedDict

from relaygate.adapters.message_blocks import AlarmView
from relaygate.config.problems import shown
from relaygate.gateway.web.api.fields import iso_time
from relaygate.gateway.web.errors import HttpError, raise_if_refused
from relaygate.gateway.web.routes import Call, route


class Alarm(TypedDict):
    """It is `open` while there is something to acknowledge, and `active` while its fault is on."""

    name: str
    state: str
    open: bool
    active: bool
    text: str
    since: str | None
    told: list[str]
    acknowledged_by: str
    acknowledged_at: str | None


class Alarms(TypedDict):
    alarms: list[Alarm]


@route("GET", "/api/alarms", "viewer")
async def list_alarms(call: Call) -> Alarms:
    """All alarms: the open ones first, then the active ones, and among them the newest."""
    views = await call.console.alarms()
    views.sort(key=lambda view: (not view.is_open, not view.active, -(view.since or 0)))
    return {"alarms": [_alarm(view) for view in views]}


@route("POST", "/api/alarms/{name}/ack", "operator")
async def acknowledge_alarm(call: Call, name: str) -> Alarm:
    """Acknowledge an alarm, which ends its escalation."""
    await _find(call, name)
    raise_if_refused(await call.gateway.host.write(call.origin, [(f"{name}.ack", True)]))
    return _alarm(await _find(call, name))


async def _find(call: Call, name: str) -> AlarmView:
    for view in await call.console.alarms():
        if view.name == name:
            return view
    raise HttpError(404, f"unknown alarm {shown(name)}", "GET /api/alarms lists them")


def _alarm(view: AlarmView) -> Alarm:
    return {
        "name": view.name,
        "state": view.state,
        "open": view.is_open,
        "active": view.active,
        "text": view.text,
        "since": None if view.since is None else iso_time(view.since),
        "told": list(view.told),
        "acknowledged_by": view.acknowledged_by,
        "acknowledged_at": None if view.acknowledged_at is None else iso_time(view.acknowledged_at),
    }
