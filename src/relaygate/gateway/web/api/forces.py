"""Forces and BACnet holds. They override the program and `writable`, so they are for admins."""

from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from relaygate.block_runtime.points import Value
from relaygate.block_runtime.writes import Refused
from relaygate.gateway.holds import release_holds
from relaygate.gateway.runtime import Gateway
from relaygate.gateway.web.api.fields import Duration, Scalar
from relaygate.gateway.web.errors import raise_if_refused
from relaygate.gateway.web.routes import Call, Input, route


class Force(TypedDict):
    """`underlying` is what the point would be without it."""

    name: str
    value: Value
    underlying: Value | None
    origin: str
    remaining_ms: int


class Forces(TypedDict):
    forces: list[Force]


class NewForce(Input):
    value: Scalar
    duration: Duration
    """After this it ends by itself: "10min", up to "24h"."""


class HoldChoice(Input):
    priority: Annotated[int, Field(ge=1, le=16)] | None = None
    """Without it, all of 1 to 15."""


class Released(TypedDict):
    priorities: list[int]


@route("GET", "/api/forces", "viewer")
async def get_forces(call: Call) -> Forces:
    """The forces in effect."""
    return {"forces": list_forces(call.gateway)}


@route("PUT", "/api/forces/{name}", "admin")
async def force_point(call: Call, name: str, body: NewForce) -> Forces:
    """Hold a point at a value for a time, whatever its source says."""
    raise_if_refused(await call.gateway.forces.force(call.origin, name, body.value, body.duration))
    return {"forces": list_forces(call.gateway)}


@route("DELETE", "/api/forces/{name}", "admin")
async def release_point(call: Call, name: str) -> Forces:
    """End a force."""
    raise_if_refused(await call.gateway.forces.release(call.origin, name))
    return {"forces": list_forces(call.gateway)}


@route("DELETE", "/api/holds/{name}", "admin")
async def release_hold(call: Call, name: str, query: HoldChoice) -> Released:
    """Release the priorities at which BACnet clients hold a point."""
    released = []
    try:
        released = await release_holds(call.gateway.host, call.origin, name, query.priority)
    except Refused as refusal:
        raise_if_refused(refusal)
    return {"priorities": released}


def list_forces(gateway: Gateway) -> list[Force]:
    return [
        Force(
            name=force.name,
            value=force.value,
            underlying=force.underlying,
            origin=force.origin,
            remaining_ms=force.remaining_ms,
        )
        for force in gateway.forces.active()
    ]
