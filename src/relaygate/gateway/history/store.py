"""`history.db`. Every call blocks, and all are made on one thread.

A commit appends to `fresh`, which costs a few pages however many points it holds. Now and then
that is packed into compressed chunks by point. Chunks are dropped in the order in which they were
written, and aged by running time, so that the wall clock has no say in what is deleted.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from relaygate.adapters.database import Store, database_bytes, limit_log
from relaygate.gateway.history.samples import Batch, Label, as_json, from_json, outline, packed

MIGRATIONS = (
    """
    CREATE TABLE points (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, type TEXT NOT NULL, unit TEXT NOT NULL
    );
    CREATE TABLE runs (
        id INTEGER PRIMARY KEY, start INTEGER NOT NULL, end INTEGER NOT NULL,
        last_chunk INTEGER NOT NULL DEFAULT 0
    );
    CREATE TABLE fresh (point INTEGER NOT NULL, run INTEGER NOT NULL, rows TEXT NOT NULL);
    CREATE TABLE chunks (
        point INTEGER, end INTEGER, id INTEGER, start INTEGER NOT NULL, run INTEGER NOT NULL,
        count INTEGER NOT NULL, outline TEXT NOT NULL, PRIMARY KEY (point, end, id)
    ) WITHOUT ROWID;
    CREATE TABLE bodies (
        id INTEGER PRIMARY KEY, point INTEGER NOT NULL, end INTEGER NOT NULL,
        ran_ms INTEGER NOT NULL, rows BLOB NOT NULL
    );
    CREATE TABLE progress (
        ran_ms INTEGER NOT NULL, packed_at INTEGER NOT NULL, fresh_bytes INTEGER NOT NULL
    );
    INSERT INTO progress VALUES (0, 0, 0)
    """,
)
CHUNK_ROWS = 1000
MAX_FRESH_BYTES = 2_000_000
FRESH_ROW_OVERHEAD = 16
AGE_STEPS = 30
"""Samples outlive `max_age` by at most one part in this many."""


class Bounds(NamedTuple):
    max_age_ms: int
    max_bytes: int


class HistoryStore(Store):
    is_large = True

    def __init__(self, data_dir: Path) -> None:
        super().__init__(data_dir / "history.db", MIGRATIONS)
        self._ids: dict[str, tuple[int, Label]] = {}
        self._log_bytes = 0
        self._bounds: Bounds | None = None

    def write(self, batches: Sequence[Batch], ran_ms: int, bounds: Bounds) -> None:
        """One durable transaction. `ran_ms` is the running time since the last one."""
        with self.opened() as connection:
            if bounds != self._bounds:
                self._log_bytes, self._bounds = limit_log(connection, bounds.max_bytes), bounds
            room = bounds.max_bytes - 2 * self._log_bytes
            with connection:
                added = sum(self._append(connection, batch) for batch in batches)
                update = "UPDATE progress SET ran_ms = ran_ms + ?, fresh_bytes = fresh_bytes + ?"
                connection.execute(update, (ran_ms, added))
                now, packed_at, waiting = connection.execute("SELECT * FROM progress").fetchone()
                is_old = now - packed_at >= bounds.max_age_ms // AGE_STEPS
                is_packing = is_old or waiting >= min(MAX_FRESH_BYTES, room // 8)
                if is_packing:
                    _pack(connection, now)
                _trim(connection, now - bounds.max_age_ms, room)
                if is_packing and _forget_unused(connection):
                    self._ids.clear()
            # The samples are stored by now, and the next commit tries this again.
            with suppress(sqlite3.Error, OSError):
                self._give_space_back(connection, room)

    @contextmanager
    def opened(self) -> Iterator[sqlite3.Connection]:
        try:
            with super().opened() as connection:
                yield connection
        except sqlite3.Error:
            self._ids.clear()  # The newest may have been rolled back.
            raise

    def _prepare(self, connection: sqlite3.Connection) -> None:
        self._bounds = None
        # A flipped bit is to show as damage, and not as an error that never ends.
        connection.text_factory = lambda data: data.decode(errors="replace")

    def _append(self, connection: sqlite3.Connection, batch: Batch) -> int:
        connection.execute(
            "INSERT INTO runs (id, start, end) VALUES (?, ?, ?)"
            " ON CONFLICT (id) DO UPDATE SET end = excluded.end",
            batch.run,
        )
        self._register(connection, batch.rows)
        fresh = [
            (self._ids[label.name][0], batch.run.id, as_json(rows))
            for label, rows in batch.rows.items()
        ]
        connection.executemany("INSERT INTO fresh VALUES (?, ?, ?)", fresh)
        return sum(len(text) + FRESH_ROW_OVERHEAD for _, _, text in fresh)

    def _register(self, connection: sqlite3.Connection, labels: Collection[Label]) -> None:
        known = self._ids
        if new := [one for one in labels if one.name not in known or known[one.name][1] != one]:
            connection.executemany(
                "INSERT INTO points VALUES (NULL, ?, ?, ?)"
                " ON CONFLICT (name) DO UPDATE SET type = excluded.type, unit = excluded.unit",
                new,
            )
            ids = dict(connection.execute("SELECT name, id FROM points"))
            known.update((label.name, (ids[label.name], label)) for label in new)

    def _give_space_back(self, connection: sqlite3.Connection, room: int) -> None:
        used, free = database_bytes(connection)
        is_too_large = used + free > room + self._log_bytes // 2 or free > used + MAX_FRESH_BYTES
        if is_too_large:
            connection.executescript("PRAGMA incremental_vacuum")
        if is_too_large or Path(f"{self.path}-wal").stat().st_size > self._log_bytes:
            # A backup may be reading. Waiting for it would hold up the samples.
            connection.executescript("PRAGMA busy_timeout = 0; PRAGMA wal_checkpoint(TRUNCATE)")


def _pack(connection: sqlite3.Connection, ran_ms: int) -> None:
    texts: defaultdict[tuple[int, int], list[str]] = defaultdict(list)
    for point, run, text in connection.execute("SELECT * FROM fresh ORDER BY rowid"):
        texts[point, run].append(text)
    connection.execute("DELETE FROM fresh")
    last_chunks = {}
    for (point, run), parts in texts.items():
        rows = [row for text in parts for row in from_json(text)]
        for first in range(0, len(rows), CHUNK_ROWS):
            chunk = rows[first : first + CHUNK_ROWS]
            start, end = chunk[0][0], chunk[-1][0]
            body = point, end, ran_ms, packed(chunk)
            added = connection.execute("INSERT INTO bodies VALUES (NULL, ?, ?, ?, ?)", body)
            last_chunks[run] = added.lastrowid
            head = point, end, added.lastrowid, start, run, len(chunk), as_json(outline(chunk))
            connection.execute("INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?)", head)
    connection.executemany("UPDATE runs SET last_chunk = ?2 WHERE id = ?1", last_chunks.items())
    connection.execute("UPDATE progress SET packed_at = ran_ms, fresh_bytes = 0")


def _trim(connection: sqlite3.Connection, expired_at: int, room: int) -> None:
    query = "SELECT id, point, end, ran_ms FROM bodies ORDER BY id LIMIT 1"
    while oldest := connection.execute(query).fetchone():
        if oldest[3] >= expired_at and database_bytes(connection)[0] <= room:
            break
        connection.execute("DELETE FROM bodies WHERE id = ?", oldest[:1])
        connection.execute("DELETE FROM chunks WHERE id = ? AND point = ? AND end = ?", oldest[:3])


def _forget_unused(connection: sqlite3.Connection) -> bool:
    """Only right after packing, when no fresh row refers to them. True if a point has gone."""
    points = connection.execute(
        "DELETE FROM points WHERE NOT EXISTS (SELECT 1 FROM chunks WHERE point = points.id)"
    )
    connection.execute(
        "DELETE FROM runs WHERE last_chunk < coalesce((SELECT min(id) FROM bodies), last_chunk + 1)"
    )
    return points.rowcount > 0
