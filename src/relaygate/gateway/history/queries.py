"""What a console asks of the history. Call it on the scan's loop: the work is done on a thread.

Times are milliseconds since 1970 UTC on the site's clock, and both ends of a range belong to it.
A bad request raises `Invalid`, and a file that cannot be read `recorder.Unavailable`.
"""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import partial
from itertools import islice
from typing import NamedTuple

from relaygate.adapters.spreadsheet import BYTE_ORDER_MARK, csv_lines, time_cells
from relaygate.block_runtime.points import PointType, Value
from relaygate.config.problems import Invalid, shown, suggest
from relaygate.gateway.history.reading import Chunk, FreshIndex, Reading, Window, label_of, labels
from relaygate.gateway.history.recorder import Recorder
from relaygate.gateway.history.samples import GAP, QUALITIES, Label, Row

MIN_POINTS, MAX_POINTS = 10, 10_000
MAX_TIME_MS = 2**53
POINTS_AT_A_TIME = 500
MAX_ALIKE = 50
MAX_UNINDEXED = 10
COLUMNS = ("time", "zone", "point", "value", "unit", "quality")


class NotRecorded(Invalid):
    """The history has no point of that name."""


@dataclass(frozen=True)
class RecordedPoint:
    name: str
    type: PointType
    unit: str
    is_recording: bool
    """False for a point that the site no longer chooses, while samples of it are left."""


class Sample(NamedTuple):
    """It holds until the next one, so draw steps."""

    time: int
    value: Value | None
    """None in a gap, and for a point that has never been read."""
    quality: str
    """`good`; `bad` for a stale value; or `gap`: nothing was recorded until the next sample."""


@dataclass(frozen=True)
class Series:
    name: str
    type: PointType
    unit: str
    samples: list[Sample]
    """In the order of time, from the value that held at the start of the range, if one did."""
    until: int
    """The last sample holds until then: the end of the range, or now if that is earlier."""
    is_thinned: bool


class History:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    async def points(self) -> list[RecordedPoint]:
        """In the order of their names."""
        live = self._recorder.sampler.labels
        known = {label.name: label for label in await self._recorder.read(labels)}
        await asyncio.sleep(0)
        known |= live
        points = []
        for number, name in enumerate(sorted(known)):
            if number % POINTS_AT_A_TIME == 0:
                await asyncio.sleep(0)  # The scan shares this loop.
            points.append(RecordedPoint(*known[name], name in live))
        return points

    async def series(self, name: str, start_ms: int, end_ms: int, max_points: int = 1000) -> Series:
        """At most `max_points` samples, which may be 10 to 10,000.

        If there are more, the range is cut into slices. Each keeps its `outline`.
        """
        window = _window(start_ms, end_ms)
        if not MIN_POINTS <= max_points <= MAX_POINTS:
            fix = f"ask for {MIN_POINTS} to {MAX_POINTS}"
            raise Invalid(f"a series cannot have {max_points} points", fix)
        (label,) = await self._require([name])
        reading = await self._recorder.reading(label.name, window)
        rows, is_thinned = await self._recorder.read(partial(reading.thinned, max_rows=max_points))
        samples = [Sample(time, value, QUALITIES[quality]) for time, value, quality in rows]
        until = min(end_ms, max((run.end for run in reading.runs), default=end_ms))
        return Series(label.name, label.type, label.unit, samples, until, is_thinned)

    async def export(
        self, names: Sequence[str], start_ms: int, end_ms: int
    ) -> AsyncIterator[bytes]:
        """Every sample as CSV in UTF-8, point by point. No names means all points.

        `async for piece in await history.export(...)`: a bad request raises before the first piece.
        """
        window = _window(start_ms, end_ms)
        return self._lines(await self._require(names) or await self.points(), window)

    async def _lines(self, points: list[RecordedPoint], window: Window) -> AsyncIterator[bytes]:
        recorder = self._recorder
        zone = recorder.host.program.tick.zone
        yield (BYTE_ORDER_MARK + csv_lines([COLUMNS])).encode()
        index = FreshIndex() if len(points) > MAX_UNINDEXED else None
        for point in points:
            reading = await recorder.reading(point.name, window, index)
            for run in reading.runs:
                pieces = list(reading.pieces(run))
                if run != reading.live and run.end < window.end:
                    pieces.append([(run.end, None, GAP)])
                for piece in filter(None, pieces):
                    yield await recorder.read(partial(_as_csv, reading, piece, point, zone))

    async def _require(self, names: Sequence[str]) -> list[RecordedPoint]:
        live, points = self._recorder.sampler.labels, []
        for name in dict.fromkeys(names):
            label = live.get(name) or await self._recorder.read(partial(label_of, name))
            label = label or self._under_another_name(name)
            if label is None:
                # Comparing it with thousands of names would hold the scan up.
                alike = islice((one for one in live if one.startswith(name[:1])), MAX_ALIKE)
                fix = suggest(name, alike, "add it to 'include' in the history section")
                raise NotRecorded(f"{shown(name)} is not recorded", fix)
            points.append(RecordedPoint(*label, label.name in live))
        return list(dict.fromkeys(points))

    def _under_another_name(self, name: str) -> Label | None:
        """`Q1` is recorded as `pump`, if the site calls it that."""
        point = self._recorder.host.program.namespace.find(name)
        track = self._recorder.sampler.tracks.get(point) if point else None
        return track.label if track else None


def _window(start_ms: int, end_ms: int) -> Window:
    if max(abs(start_ms), abs(end_ms)) > MAX_TIME_MS:
        raise Invalid("the time is out of range", "give milliseconds since 1970")
    if start_ms > end_ms:
        raise Invalid("the range ends before it starts", "swap its ends")
    return Window(start_ms, end_ms)


def _as_csv(
    reading: Reading,
    piece: Chunk | list[Row],
    point: RecordedPoint,
    zone: tzinfo,
    connection: sqlite3.Connection,
) -> bytes:
    rows = reading.load(connection, piece) if isinstance(piece, Chunk) else piece
    lines = csv_lines(
        (*time_cells(time, zone), point.name, value, point.unit, QUALITIES[quality])
        for time, value, quality in rows
    )
    return lines.encode(errors="replace")
