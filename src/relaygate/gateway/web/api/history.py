"""The recorded history."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Annotated, Any, NamedTuple

from aiohttp.web import StreamResponse
from pydantic import Field, PlainValidator
from typing_extensions import TypedDict

from relaygate.block_runtime.points import PointType, Value
from relaygate.config.problems import Invalid
from relaygate.config.scalars import parse_duration
from relaygate.gateway.history.adapter import history_of
from relaygate.gateway.history.queries import MIN_POINTS, History, NotRecorded, Sample
from relaygate.gateway.history.recorder import Unavailable
from relaygate.gateway.web.api.fields import PointName, SearchText, iso_time
from relaygate.gateway.web.errors import HttpError
from relaygate.gateway.web.routes import Call, Input, route
from relaygate.gateway.web.slices import Work, in_slices

MAX_SAMPLES = 2000
MAX_LISTED = 500
YEARS = range(1970, 9000)


class Moment(NamedTuple):
    millis: int
    is_from_now: bool


def _moment(raw: Any) -> Moment:
    text = str(raw).strip()
    try:
        if text == "now" or text.startswith("-"):
            return Moment(0 if text == "now" else -parse_duration(text[1:]), True)
        # In a URL, the + of an offset arrives as a space unless it is escaped.
        time = datetime.fromisoformat(text[:11] + text[11:].replace(" ", "+"))
        if time.tzinfo and time.year in YEARS:
            return Moment(round(time.timestamp() * 1000), False)
    except ValueError:
        pass
    raise ValueError("give a time with its offset, like 2026-03-01T12:00:00Z, or -2h, or now")


When = Annotated[Moment, PlainValidator(_moment, json_schema_input_type=str)]


class TimeRange(Input):
    start: When = Field("-1h", validate_default=True)
    """A time in ISO 8601 with its offset, or a time before now, such as -2h."""
    end: When = Field("now", validate_default=True)

    def resolved(self, call: Call) -> tuple[int, int]:
        now = call.gateway.program.tick.now
        start, end = (one.millis + now * one.is_from_now for one in (self.start, self.end))
        return start, end


class SeriesChoice(TimeRange):
    max_points: Annotated[int, Field(ge=MIN_POINTS, le=MAX_SAMPLES)] = 1000
    """With more samples than this, the peaks and the gaps are kept."""


class ExportChoice(TimeRange):
    point: Annotated[list[PointName], Field(max_length=100)] = []
    """Without any, all points."""


class RecordedSearch(Input):
    q: SearchText = ""
    """Text that the name must hold."""
    offset: Annotated[int, Field(ge=0)] = 0
    limit: Annotated[int, Field(ge=1, le=MAX_LISTED)] = 100


class RecordedPoint(TypedDict):
    name: str
    type: PointType
    unit: str
    recording: bool


class RecordedPoints(TypedDict):
    total: int
    points: list[RecordedPoint]


class SeriesSample(TypedDict):
    """It holds until the next one. The quality is `good`, `bad`, `forced` or `gap` (no record)."""

    time: str
    value: Value | None
    quality: str


class Series(TypedDict):
    """The last sample holds up to `until`."""

    name: str
    type: PointType
    unit: str
    until: str
    thinned: bool
    samples: list[SeriesSample]


@route("GET", "/api/history", "viewer")
async def list_recorded(call: Call, query: RecordedSearch) -> RecordedPoints:
    """The points that have a history. There are none without a `history` section."""
    history, wanted = history_of(call.gateway.site), query.q.strip().casefold()
    with _as_http_errors():
        found = await history.points() if history else []
    found = [point for point in found if wanted in point.name.casefold()] if wanted else found
    points = [
        RecordedPoint(name=one.name, type=one.type, unit=one.unit, recording=one.is_recording)
        for one in found[query.offset : query.offset + query.limit]
    ]
    return {"total": len(found), "points": points}


@route("GET", "/api/history/{name}", "viewer")
async def get_series(call: Call, name: str, query: SeriesChoice) -> Series:
    """A point's samples, from the value that held at the start."""
    with _as_http_errors():
        series = await _history(call).series(name, *query.resolved(call), query.max_points)
    return {
        "name": series.name,
        "type": series.type,
        "unit": series.unit,
        "until": iso_time(series.until),
        "thinned": series.is_thinned,
        "samples": await in_slices(_samples(series.samples)),
    }


@route("GET", "/api/history.csv", "viewer", "text/csv")
async def export_history(call: Call, query: ExportChoice) -> StreamResponse:
    """Every sample, as CSV that is safe to open in a spreadsheet."""
    with _as_http_errors():
        pieces = await _history(call).export(query.point, *query.resolved(call))
        response = await call.begin_stream("text/csv; charset=utf-8", "history.csv")
        async for piece in pieces:
            await response.write(piece)
    return response


def _history(call: Call) -> History:
    if history := history_of(call.gateway.site):
        return history
    raise HttpError(404, "the site keeps no history", "add a history: section to it")


def _samples(samples: list[Sample]) -> Work[list[SeriesSample]]:
    shown = []
    for time, value, quality in samples:
        shown.append(SeriesSample(time=iso_time(time), value=value, quality=quality))
        yield
    return shown


@contextmanager
def _as_http_errors() -> Iterator[None]:
    try:
        yield
    except Invalid as error:
        status = 404 if isinstance(error, NotRecorded) else 400
        raise HttpError(status, error.message, error.fix) from None
    except Unavailable as error:
        raise HttpError(503, str(error)) from None
