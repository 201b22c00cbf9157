"""The gateway as a whole: its health, its clock, and reloading."""

import time
from datetime import UTC, datetime
from typing import Annotated, Literal, cast

from aiohttp.web import Response
from pydantic import AwareDatetime, BeforeValidator
from typing_extensions import TypedDict

from relaygate.config.problems import ConfigError, Invalid
from relaygate.config.scalars import try_number
from relaygate.gateway.health.status import PartHealth, WaitingStatus
from relaygate.gateway.runtime import Gateway
from relaygate.gateway.web.api.forces import Force, list_forces
from relaygate.gateway.web.console import Console
from relaygate.gateway.web.errors import HttpError, SiteProblem, raise_if_refused, site_problems
from relaygate.gateway.web.routes import Call, Input, json_response, route

State = Literal["running", "stalled"]

FAILURES_IN_SUMMARY = 3


class Liveness(TypedDict):
    """`restarts` counts the tasks that have died and been started again."""

    state: State
    failed_parts: int
    restarts: int


class Readiness(TypedDict):
    ready: bool
    failed_parts: int


class Failure(TypedDict):
    part: str
    reason: str


class Scan(TypedDict):
    scans: int
    rested: int
    late: int
    missed: int
    last_ms: float
    longest_ms: float
    latest_start_ms: float


class Summary(TypedDict):
    """What every page shows. `revision` goes up with each reload.

    `failures` has the first few of the `failed_parts`.
    """

    name: str
    state: State
    time: str
    time_ms: int
    timezone: str
    revision: int
    allow_write: bool
    forces: list[Force]
    open_alarms: int
    active_alarms: int
    failed_parts: int
    failures: list[Failure]


class Status(Summary):
    """The summary, with the scan and the health of each part."""

    version: str
    model: str
    cycle_ms: int
    clock_offset_ms: int
    scan: Scan
    parts: dict[str, PartHealth]
    waiting: WaitingStatus
    warnings: list[SiteProblem]


class Reloaded(TypedDict):
    warnings: list[SiteProblem]


def _no_number(raw: object) -> object:
    """pydantic would take one as the seconds since 1970."""
    if try_number(str(raw)) is not None:
        raise ValueError("give a time such as 2026-03-01T12:00:00Z")
    return raw


class NewTime(Input):
    time: Annotated[AwareDatetime | None, BeforeValidator(_no_number)]
    """With its offset from UTC. null returns to the host's clock."""


@route("GET", "/healthz", None, reply=Liveness)
async def check_health(call: Call) -> Response:
    """Whether the scan runs. The status is 503 if it has stalled."""
    gateway = call.gateway
    counts = {"failed_parts": len(_failures(gateway)), "restarts": gateway.restarts}
    if gateway.cycle.is_stalled:
        return json_response({"state": "stalled", "error": "the scan has stalled", **counts}, 503)
    return json_response({"state": "running", **counts})


@route("GET", "/readyz", None, reply=Readiness)
async def check_readiness(call: Call) -> Response:
    """Whether every part works. The status is 503 while one has failed, or the scan has stalled."""
    failed = len(_failures(call.gateway))
    if failed or call.gateway.cycle.is_stalled:
        error = "a part has failed: see /api/status" if failed else "the scan has stalled"
        return json_response({"ready": False, "failed_parts": failed, "error": error}, 503)
    return json_response({"ready": True, "failed_parts": 0})


@route("GET", "/api/status", "viewer")
async def get_status(call: Call) -> Status:
    """The scan, the clock, and the health of each part."""
    summary = await summary_of(call.console)
    gateway = call.gateway
    program, status = gateway.program, gateway.status()
    return {
        **summary,
        "version": status["version"],
        "model": program.namespace.model.name,
        "cycle_ms": status["cycle_ms"],
        "clock_offset_ms": cast(int, program.image.value(program.clock_offset)),
        "scan": status["scan"],
        "parts": status["parts"],
        "waiting": status["waiting"],
        "warnings": site_problems(gateway.site.warnings),
    }


@route("POST", "/api/reload", "admin")
async def reload(call: Call) -> Reloaded:
    """Load the site file again.

    If it has errors, the status is 422, `problems` lists them, and the old site runs on.
    """
    try:
        return {"warnings": site_problems(await call.gateway.reload(call.origin))}
    except ConfigError as error:
        failure = HttpError(422, "the site file has errors, so the last good site runs on")
        failure.body["problems"] = site_problems(error.problems)
        raise failure from None
    except Invalid as error:
        raise HttpError(409, error.message, error.fix) from None


@route("PUT", "/api/clock", "admin")
async def set_clock(call: Call, body: NewTime) -> None:
    """Set the site's clock. It keeps an offset, and leaves the host's clock alone."""
    offset_s = 0.0
    if body.time:
        offset_s = (body.time - datetime.fromtimestamp(time.time(), UTC)).total_seconds()
    write = [(call.gateway.program.clock_offset, round(offset_s * 1000))]
    raise_if_refused(await call.gateway.host.write(call.origin, write))


async def summary_of(console: Console) -> Summary:
    alarms = await console.alarms()
    gateway = console.gateway
    tick, failures = gateway.program.tick, _failures(gateway)
    return {
        "name": gateway.site.name,
        "state": "stalled" if gateway.cycle.is_stalled else "running",
        "time": tick.local.isoformat(),
        "time_ms": tick.now,
        "timezone": str(tick.zone),
        "revision": console.revision,
        "allow_write": console.settings.allow_write,
        "forces": list_forces(gateway),
        "open_alarms": sum(alarm.is_open for alarm in alarms),
        "active_alarms": sum(alarm.active for alarm in alarms),
        "failed_parts": len(failures),
        "failures": failures[:FAILURES_IN_SUMMARY],
    }


def _failures(gateway: Gateway) -> list[Failure]:
    failed = (part for part in gateway.parts.values() if part.state == "failed")
    return [Failure(part=part.name, reason=part.last_error) for part in failed]
