"""Searching, reading and writing points."""

from contextlib import suppress
from itertools import chain
from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from relaygate.gateway.runtime import Gateway
from relaygate.gateway.web.api.fields import Scalar, SearchText
from relaygate.gateway.web.errors import HttpError, raise_if_refused
from relaygate.gateway.web.point_index import PointIndex, Show
from relaygate.gateway.web.readings import PointDetails, details_of
from relaygate.gateway.web.routes import Call, Input, route
from relaygate.gateway.web.slices import Work, in_slices

MAX_PAGE = 200


class PointSearch(Input):
    q: SearchText = ""
    """Words that the name, the register or the description must hold, in any case."""
    show: Show = "all"
    """`published` are the declared points and the devices'. `all` adds those of the blocks."""
    offset: Annotated[int, Field(ge=0)] = 0
    limit: Annotated[int, Field(ge=1, le=MAX_PAGE)] = 100


class PointPage(TypedDict):
    total: int
    points: list[PointDetails]


class NewValue(Input):
    value: Scalar
    """In the point's type, or as a person would type it: "on", "21.5", "30s"."""


@route("GET", "/api/points", "viewer")
async def list_points(call: Call, query: PointSearch) -> PointPage:
    """A page of the points that match, with their values."""
    return await in_slices(_page(call.gateway, await call.console.points.get(), query))


def _page(gateway: Gateway, index: PointIndex, query: PointSearch) -> Work[PointPage]:
    # Any register can be asked for by name, also one that the site has never used.
    exact = gateway.program.namespace.find(query.q.strip()) if query.show == "all" else None
    first = [exact.name] if exact else []
    batches = index.search(query.q, query.show, gateway.program.image.qualities)
    total, page = 0, list[str]()
    for names in chain([first], ([n for n in batch if n not in first] for batch in batches)):
        page += names[max(query.offset - total, 0) :][: query.limit - len(page)]
        total += len(names)
        yield
    points = []
    for name in page:
        with suppress(HttpError):  # A reload during a pause may have removed it.
            points.append(details_of(gateway, name))
        yield
    return {"total": total, "points": points}


@route("GET", "/api/points/{name}", "viewer")
async def get_point(call: Call, name: str) -> PointDetails:
    """One point."""
    return details_of(call.gateway, name)


@route("PUT", "/api/points/{name}", "operator")
async def write_point(call: Call, name: str, body: NewValue) -> PointDetails:
    """Write a point.

    The answer comes when a scan has seen the value, a device has taken it, or it is on disk.
    """
    raise_if_refused(await call.gateway.host.write(call.origin, [(name, body.value)]))
    return details_of(call.gateway, name)
