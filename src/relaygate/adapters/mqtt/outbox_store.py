"""`outbox.db`: the `data` messages that no broker has acknowledged. Every call blocks."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from time import time_ns

from relaygate.adapters.database import (
    database_bytes,
    is_damage,
    limit_log,
    open_database,
    put_aside,
)
from relaygate.adapters.mqtt.payloads import numbered

MIGRATIONS = ("CREATE TABLE messages (seq INTEGER PRIMARY KEY, payload BLOB)",)
"""The newest row that was removed stays, without its payload, so the count is never lost. That
takes one page a commit, where a table for the count would take two."""

SEQ_RESERVE = 100_000
READ_ROWS = 500
READ_BYTES = 512 * 1024
SPARE_BYTES = 256 * 1024
"""Less free space than this is kept for the next messages."""


class OutboxStore:
    """Calls raise `sqlite3.Error`, `OSError` or `NewerFormat`, and may then be tried again."""

    def __init__(self, data_dir: Path, max_bytes: int) -> None:
        self.path = data_dir / "outbox.db"
        self.last = 0
        """The highest `seq` given out."""
        self.removed = 0
        """No message up to this `seq` is left."""
        self.set_aside: Path | None = None
        self._max_bytes = max_bytes
        self._ceiling_file = data_dir / "outbox.seq"
        self._ceiling = 0
        self._is_half_shrunk = False
        self._connection: sqlite3.Connection | None = None

    def write(self, bodies: Sequence[bytes], skipped: int, delivered: int) -> int:
        """In one durable transaction: remove up to `delivered`, and number and add `bodies`.

        `skipped` numbers are left out first. Returns how many messages the size limit cost.
        """
        with self._opened() as connection:
            first = self.last + skipped + 1
            rows = [(seq, numbered(seq, body)) for seq, body in enumerate(bodies, first)]
            last = rows[-1][0] if rows else self.last
            self._reserve(last)
            with connection:
                removed = max(self.removed, delivered)
                if removed > self.removed:
                    _remove_through(connection, removed)
                connection.executemany("INSERT OR REPLACE INTO messages VALUES (?, ?)", rows)
                dropped, newest_dropped = self._trim(connection)
            self.last, self.removed = last, max(removed, newest_dropped)
            # The messages are stored by now, and the next commit tries this again.
            with suppress(sqlite3.Error):
                self._give_space_back(connection)
            return dropped

    def read(self, after: int) -> list[tuple[int, bytes]]:
        query = "SELECT seq, payload FROM messages WHERE seq > ? AND payload NOT NULL ORDER BY seq"
        rows: list[tuple[int, bytes]] = []
        size = 0
        with self._opened() as connection, closing(connection.execute(query, (after,))) as cursor:
            for row in cursor:
                rows.append(row)
                size += len(row[1])
                if size >= READ_BYTES or len(rows) >= READ_ROWS:
                    break
        return rows

    def close(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            yield self._connection or self._open()
        except sqlite3.Error as error:
            if is_damage(error):
                self.close()
                self.set_aside = put_aside(self.path)
            elif getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_READONLY:
                self.close()  # It would stay read-only after the disk has ceased to be.
            raise

    def _open(self) -> sqlite3.Connection:
        connection, set_aside = open_database(self.path, MIGRATIONS)
        self.set_aside = set_aside or self.set_aside
        try:
            limit_log(connection, self._max_bytes)
            with suppress(OSError, ValueError):
                self._ceiling = int(self._ceiling_file.read_text())
            if not connection.execute("SELECT 1 FROM messages").fetchone():
                with connection:
                    _remove_through(connection, self.last or self._first_unused())
            (self.last,) = connection.execute("SELECT max(seq) FROM messages").fetchone()
            (self.removed,) = connection.execute("SELECT min(seq) FROM messages").fetchone()
        except BaseException:
            connection.close()
            raise
        self._connection = connection
        return connection

    def _first_unused(self) -> int:
        """Where a new file's count starts. If every record is lost, the clock is the best bet."""
        had_messages = self.set_aside or self._ceiling_file.exists()
        return self._ceiling or (time_ns() // 1_000_000 if had_messages else 0)

    def _reserve(self, seq: int) -> None:
        """A second file bounds the numbers in use, in case the database is lost."""
        if seq <= self._ceiling:
            return
        ceiling = (seq // SEQ_RESERVE + 1) * SEQ_RESERVE
        new = self._ceiling_file.with_suffix(".seq.new")
        with new.open("w") as file:
            file.write(f"{ceiling}\n")
            file.flush()
            os.fsync(file.fileno())
        new.rename(self._ceiling_file)
        folder = os.open(new.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
        self._ceiling = ceiling

    def _trim(self, connection: sqlite3.Connection) -> tuple[int, int]:
        """Drop the oldest until the rest fits. Returns their count, and the newest of them."""
        query = "SELECT seq, length(payload) FROM messages WHERE payload NOT NULL ORDER BY seq"
        dropped = newest = 0
        while (excess := database_bytes(connection)[0] - self._max_bytes) > 0:
            before = dropped
            with closing(connection.execute(query)) as cursor:
                for seq, size in cursor:
                    dropped, newest, excess = dropped + 1, seq, excess - size
                    if excess <= 0:
                        break
            if dropped == before:
                break
            _remove_through(connection, newest)
        return dropped, newest

    def _give_space_back(self, connection: sqlite3.Connection) -> None:
        """Shrinking moves the rows that are left, so it waits until they are few.

        It is done once more when those have gone, however little they free.
        """
        used, free = database_bytes(connection)
        is_worth_it = free > SPARE_BYTES and (
            free > 8 * used or used + free > self._max_bytes * 1.1
        )
        is_empty = self.removed >= self.last
        if is_worth_it or (is_empty and self._is_half_shrunk):
            connection.executescript("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE)")
            self._is_half_shrunk = not is_empty


def _remove_through(connection: sqlite3.Connection, seq: int) -> None:
    connection.execute("DELETE FROM messages WHERE seq <= ?", (seq,))
    connection.execute("INSERT INTO messages VALUES (?, NULL)", (seq,))
