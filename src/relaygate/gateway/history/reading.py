"""Reads one point's rows out of the file and the queue. Every call blocks."""

import sqlite3
import zlib
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from relaygate.gateway.history.samples import (
    GAP,
    OUTLINE_ROWS,
    Batch,
    Label,
    Row,
    Run,
    from_json,
    outline,
    time_of,
    unpacked,
)

MAX_SLICE_ROWS = 200


class Window(NamedTuple):
    """Both ends belong to it."""

    start: int
    end: int

    def cut(self, rows: list[Row]) -> list[Row]:
        first = bisect_left(rows, self.start, key=time_of)
        return rows[first : bisect_right(rows, self.end, key=time_of)]


class Chunk(NamedTuple):
    id: int
    run: int
    start: int
    end: int
    size: int
    outline: str


class FreshIndex:
    """Where each point's fresh rows are, so that reading all points scans them once per commit.

    An index in the file would make each commit write a page for every few points.
    """

    def __init__(self) -> None:
        self._state: tuple[sqlite3.Connection, int] | None = None
        self._rowids: dict[int, str] = {}

    def rows(self, connection: sqlite3.Connection, point: int | None) -> Iterable[tuple[int, str]]:
        if self._state != (state := (connection, connection.total_changes)):
            query = "SELECT point, group_concat(rowid) FROM fresh GROUP BY point"
            self._rowids, self._state = dict(connection.execute(query)), state
        if point is None or point not in self._rowids:
            return ()
        query = f"SELECT run, rows FROM fresh WHERE rowid IN ({self._rowids[point]}) ORDER BY rowid"
        return connection.execute(query)


class Reading:
    """What there was of a point in a window when this was made. Chunks are loaded as needed."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        name: str,
        window: Window,
        unsaved: Sequence[Batch] = (),
        live: Run | None = None,
        index: FreshIndex | None = None,
    ) -> None:
        """`live` is the run that is being recorded, whose end is no gap."""
        self.window = window
        self.live = live
        found = connection.execute("SELECT id FROM points WHERE name = ?", (name,)).fetchone()
        self._point = found[0] if found else None
        self._fresh: defaultdict[int, list[Row]] = defaultdict(list)
        query = "SELECT run, rows FROM fresh WHERE point = ? ORDER BY rowid"
        point = self._point
        fresh = index.rows(connection, point) if index else connection.execute(query, (point,))
        for run, text in fresh:
            self._fresh[run] += from_json(text)
        query = "SELECT id, start, end FROM runs WHERE end >= ? AND start <= ?"
        runs = {row[0]: Run(*row) for row in connection.execute(query, window)}
        for batch in unsaved:
            runs[batch.run.id] = batch.run
            for label, rows in batch.rows.items():
                if label.name == name:
                    self._fresh[batch.run.id] += rows
        self._chunks: defaultdict[int, list[Chunk]] = defaultdict(list)
        query = (
            "SELECT id, run, start, end, count, outline FROM chunks"
            " WHERE point = ? AND end >= ? AND start <= ? ORDER BY end, id"
        )
        for row in connection.execute(query, (self._point, *window)):
            self._chunks[row[1]].append(Chunk(*row))
        self._opening = {
            run.id: row
            for run in runs.values()
            if run.start < window.start <= run.end and (row := self._opens_with(connection, run))
        }
        with_rows = {*self._opening, *self._chunks, *self._fresh}
        self.runs = sorted(
            (
                run
                for run in runs.values()
                if run.id in with_rows and run.end >= window.start and run.start <= window.end
            ),
            key=lambda run: run.start,
        )

    def pieces(self, run: Run) -> Iterator[Chunk | list[Row]]:
        """In the order of time, from the value that held at the window's start."""
        if row := self._opening.get(run.id):
            yield [row]
        yield from self._chunks[run.id]
        yield self.window.cut(self._fresh[run.id])

    def load(self, connection: sqlite3.Connection, chunk: Chunk) -> list[Row]:
        return self.window.cut(self._whole(connection, chunk))

    def thinned(self, connection: sqlite3.Connection, max_rows: int) -> tuple[list[Row], bool]:
        """In the order of time, and whether any have been left out."""
        pieces = [piece for run in self.runs for piece in self.pieces(run)]
        pieces += ([gap] for gap in self._gaps())
        width = -(-(self.window.end - self.window.start + 1) // ((max_rows - 1) // OUTLINE_ROWS))
        slices = _Slices(self.window.start, width, max_rows)
        chunks = (piece for piece in pieces if isinstance(piece, Chunk))
        slices.is_thinning = sum(one.size for one in chunks if self._is_inside(one)) > max_rows
        for piece in pieces:
            if not isinstance(piece, Chunk):
                slices.add(piece)
            elif slices.is_thinning and self._is_inside(piece) and piece.end - piece.start < width:
                slices.add(from_json(piece.outline))
            else:
                slices.add(self.load(connection, piece))
        return slices.rows(), slices.is_thinning

    def _is_inside(self, chunk: Chunk) -> bool:
        return self.window.start <= chunk.start and chunk.end <= self.window.end

    def _gaps(self) -> Iterator[Row]:
        """After the clock has been set back, runs overlap. A gap is where there is none."""
        reach = None
        for run in self.runs:
            if reach is not None and run.start > reach:
                yield reach, None, GAP
            reach = run.end if reach is None else max(reach, run.end)
        is_live = self.live in self.runs and self.live and self.live.end == reach
        if reach is not None and reach < self.window.end and not is_live:
            yield reach, None, GAP

    def _opens_with(self, connection: sqlite3.Connection, run: Run) -> Row | None:
        start = self.window.start
        query = (
            "SELECT outline FROM chunks WHERE point = ? AND end >= ? AND end < ? AND run = ?"
            " ORDER BY end DESC, id DESC LIMIT 1"
        )
        earlier = connection.execute(query, (self._point, run.start, start, run.id)).fetchone()
        rows = from_json(earlier[0]) if earlier else []
        for chunk in self._chunks.get(run.id, [])[:1]:
            rows += self._whole(connection, chunk)
        rows += self._fresh.get(run.id, ())
        before = bisect_left(rows, start, key=time_of)
        is_replaced = before < len(rows) and rows[before][0] == start
        return (start, *rows[before - 1][1:]) if before and not is_replaced else None

    def _whole(self, connection: sqlite3.Connection, chunk: Chunk) -> list[Row]:
        query = "SELECT rows FROM bodies WHERE id = ? AND point = ? AND end = ?"
        found = connection.execute(query, (chunk.id, self._point, chunk.end)).fetchone()
        try:
            # An export is slow enough for the oldest chunks to be dropped under it.
            return unpacked(found[0]) if found else [(chunk.start, None, GAP)]
        except zlib.error:
            return [(chunk.start, None, GAP)]


class _Slices:
    """Rows by equal slices of time. Once there are too many, each slice keeps its outline."""

    def __init__(self, start: int, width: int, max_rows: int) -> None:
        self.is_thinning = False
        self._start = start
        self._width = width
        self._room = max_rows
        self._first: Row | None = None
        self._slices: defaultdict[int, list[Row]] = defaultdict(list)

    def add(self, rows: list[Row]) -> None:
        if rows and (self._first is None or rows[0][0] < self._first[0]):
            self._first = rows[0]
        self._room -= len(rows)
        self.is_thinning |= self._room < 0
        start, width = self._start, self._width
        for number, part in groupby(rows, key=lambda row: (row[0] - start) // width):
            own = self._slices[number]
            own += part
            if self.is_thinning and len(own) > MAX_SLICE_ROWS:
                own[:] = outline(_in_order(own))

    def rows(self) -> list[Row]:
        parts = (_in_order(self._slices[number]) for number in sorted(self._slices))
        rows = [row for part in parts for row in (outline(part) if self.is_thinning else part)]
        return [self._first, *rows] if self._first and rows[0] is not self._first else rows


def _in_order(rows: Iterable[Row]) -> list[Row]:
    return sorted(rows, key=time_of)


def label_of(name: str, connection: sqlite3.Connection) -> Label | None:
    if not name.isprintable():
        return None  # SQLite would not take half a character.
    query = "SELECT name, type, unit FROM points WHERE name = ?"
    found = connection.execute(query, (name,)).fetchone()
    return Label(*found) if found else None


def labels(connection: sqlite3.Connection) -> list[Label]:
    return [Label(*row) for row in connection.execute("SELECT name, type, unit FROM points")]
