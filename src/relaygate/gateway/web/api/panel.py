"""The relay's front panel."""

from typing import Annotated

from aiohttp.web import Response
from pydantic import Field, StrictBool, TypeAdapter

from relaygate.gateway.panel.model import PanelView
from relaygate.gateway.web.api.fields import Scalar
from relaygate.gateway.web.errors import raise_if_refused
from relaygate.gateway.web.routes import Call, Input, encoded_response, route
from relaygate.gateway.web.slices import in_slices

_VIEW = TypeAdapter(PanelView)


class KeyPosition(Input):
    down: StrictBool


class SoftkeyPosition(Input):
    on: StrictBool = True


class FieldEntry(Input):
    id: Annotated[str, Field(max_length=1000)]
    """That of a field on display."""
    value: Scalar


@route("GET", "/api/panel", "viewer", reply=PanelView)
async def get_panel(call: Call) -> Response:
    """The messages by priority, the forms, the softkeys and the keys."""
    return encoded_response(_VIEW.dump_json(await in_slices(call.console.panel.viewing())))


@route("PUT", "/api/panel/keys/{name}", "operator")
async def move_key(call: Call, name: str, body: KeyPosition) -> None:
    """Press or release a cursor key or a function key.

    It goes up by itself after a second. To hold it, press it again every 300 ms.
    """
    panel = call.console.panel
    raise_if_refused(await (panel.press if body.down else panel.release)(call.origin, name))


@route("PUT", "/api/panel/softkeys/{name}", "operator")
async def work_softkey(call: Call, name: str, body: SoftkeyPosition) -> None:
    """Put a switch on or off, or push a momentary key."""
    raise_if_refused(await call.console.panel.softkey(call.origin, name, body.on))


@route("POST", "/api/panel/messages/{name}/ack", "operator")
async def acknowledge_message(call: Call, name: str) -> None:
    """Acknowledge a message whose cause is gone."""
    raise_if_refused(await call.console.panel.acknowledge(call.origin, name))


@route("PUT", "/api/panel/field", "operator")
async def edit_field(call: Call, body: FieldEntry) -> None:
    """Enter a value in a field, within the field's own limits or list."""
    raise_if_refused(await call.console.panel.edit(call.origin, body.id, body.value))
