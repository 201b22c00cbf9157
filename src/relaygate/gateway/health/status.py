"""A part's health, as `relaygate status`, the API and the metrics show it."""

from collections.abc import Mapping
from itertools import islice
from time import monotonic

from typing_extensions import TypedDict

from relaygate.adapters.health import Health, State

MAX_LISTED = 100


class UnreadPoint(TypedDict):
    """`holds` has the first of the `held` blocks, points and outputs that wait for it."""

    point: str
    holds: list[str]
    held: int


class WaitingStatus(TypedDict):
    """`points` has the first of the `count` points that were never read and hold logic back."""

    count: int
    points: list[UnreadPoint]


class WorkStatus(TypedDict):
    """`done_s_ago` is null if none has been finished since the start."""

    what: str
    waiting: int
    done_s_ago: float | None
    limit_s: float
    stalled: bool


class PartHealth(TypedDict):
    """`warnings` says what is wrong though the part works."""

    state: State
    last_error: str
    counters: dict[str, int]
    work: list[WorkStatus]
    warnings: list[str]


def status_of(part: Health) -> PartHealth:
    now = monotonic()
    return {
        "state": part.state,
        "last_error": part.last_error,
        "counters": part.counters,
        "work": [
            {
                "what": work.what,
                "waiting": work.waiting,
                "done_s_ago": None if work.done_at is None else round(now - work.done_at, 1),
                "limit_s": work.limit_s,
                "stalled": work.is_stalled,
            }
            for work in part.work.values()
        ],
        "warnings": list(part.warnings.values()),
    }


def waiting_status(waiting: Mapping[str, list[str]]) -> WaitingStatus:
    points = [
        UnreadPoint(point=point, holds=names[:MAX_LISTED], held=len(names))
        for point, names in islice(waiting.items(), MAX_LISTED)
    ]
    return {"count": len(waiting), "points": points}
