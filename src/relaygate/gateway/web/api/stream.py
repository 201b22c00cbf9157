"""Live values as server-sent events."""

import asyncio
from contextlib import suppress
from typing import Annotated

from aiohttp.web import StreamResponse
from pydantic import Field

from relaygate.gateway.runtime import Gateway
from relaygate.gateway.web.api.fields import PointName
from relaygate.gateway.web.api.status import summary_of
from relaygate.gateway.web.errors import HttpError
from relaygate.gateway.web.readings import find_point
from relaygate.gateway.web.routes import Call, Input, route, to_json
from relaygate.gateway.web.slices import Work, in_slices
from relaygate.gateway.web.subscription import Subscription

EVENTS = "text/event-stream"
MAX_STREAMS = 32
MAX_POINTS = 2000
MAX_POINTS_OF_ALL = 10_000
SHORTEST_GAP_S = 0.1
SUMMARY_EVERY_S = 1.0
BATCH = 250


class Watched(Input):
    point: Annotated[list[PointName], Field(max_length=MAX_POINTS, fail_fast=True)] = []
    """The points to watch."""
    allow_unknown: bool = False
    """An unknown name is null, and no error."""


@route("GET", "/api/stream", "viewer", EVENTS)
async def stream(call: Call, query: Watched) -> StreamResponse:
    """Live values, as server-sent events.

    The event `values` maps names to readings: all at first and after a reload, and then those that
    have changed, up to ten times a second. A point that a reload has removed is null. The event
    `summary` comes every second. The stream ends when its login or token does.
    """
    return await _stream(call, query)


@route("POST", "/api/stream", "viewer", EVENTS)
async def stream_many(call: Call, body: Watched) -> StreamResponse:
    """The same stream, for more names than fit in a URL."""
    return await _stream(call, body)


async def _stream(call: Call, wanted: Watched) -> StreamResponse:
    names, subscriptions = wanted.point, call.console.subscriptions
    watched = len(names) + sum(len(other.names) for other in subscriptions)
    if len(subscriptions) >= MAX_STREAMS or watched > MAX_POINTS_OF_ALL:
        message = f"up to {MAX_STREAMS} streams may watch {MAX_POINTS_OF_ALL:,} points between them"
        raise HttpError(503, message, "close another page or program", {"Retry-After": "5"})
    subscription = Subscription(call.gateway, names)
    subscriptions.add(subscription)
    try:
        await in_slices(_looking_up(call.gateway, wanted))
        response = await call.begin_stream(EVENTS)
        await _send_until_closed(call, subscription, response)
    finally:
        subscription.close()
        subscriptions.discard(subscription)
    return response


def _looking_up(gateway: Gateway, wanted: Watched) -> Work[None]:
    """Registers and components come into being here, which is too slow to do all at once."""
    for name in wanted.point:
        if not (gateway.program.namespace.find(name) or wanted.allow_unknown):
            find_point(gateway, name)
        yield


async def _send_until_closed(call: Call, watched: Subscription, response: StreamResponse) -> None:
    """A slow reader holds up only this task. It then gets the latest values, not a backlog."""

    async def send(event: str, data: object) -> None:
        await response.write(b"event: %s\ndata: %s\n\n" % (event.encode(), to_json(data)))

    loop = asyncio.get_running_loop()
    summary_due = loop.time()
    while not watched.is_closed:
        if loop.time() >= summary_due:
            account, _ = await call.console.identify(call.request)
            if account is None:
                return
            summary_due = loop.time() + SUMMARY_EVERY_S
            await send("summary", {**await summary_of(call.console), "role": account.role})
        for values in watched.take(BATCH):
            await send("values", values)
            await asyncio.sleep(0)
        await asyncio.sleep(SHORTEST_GAP_S)
        with suppress(TimeoutError):
            async with asyncio.timeout_at(summary_due):
                await watched.news.wait()
