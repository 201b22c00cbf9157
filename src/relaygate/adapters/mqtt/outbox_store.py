"""`outbox.db`: the `data` messages that no broker has acknowledged. Every call blocks."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from time import time_ns

from relaygate.adapters.database import Store, database_bytes, limit_log, sync
from relaygate.adapters.mqtt.payloads import numbered

MIGRATIONS = ("CREATE TABLE messages (seq INTEGER PRIMARY KEY, payload BLOB)",)
"""The newest row that was removed stays, without its payload, so the count is never lost. That
takes one page a commit, where a table for the count would take two."""

SEQ_RESERVE = 100_000
READ_ROWS = 500
READ_BYTES = 512 * 1024
SPARE_BYTES = 256 * 1024
"""Less free space than this is kept for the next messages."""


class OutboxStore(Store):
    is_large = True

    def __init__(self, data_dir: Path, max_bytes: int) -> None:
        super().__init__(data_dir / "outbox.db", MIGRATIONS)
        self.last = 0
        """The highest `seq` given out."""
        self.removed = 0
        """No message up to this `seq` is left."""
        self.count = 0
        """How many are left. A restore or an overflow leaves numbers out."""
        self.inherited = 0
        """The highest `seq` at the last opening. Any up to it may have been sent."""
        self.max_bytes = max_bytes
        self._ceiling_file = data_dir / "outbox.seq"
        self._ceiling = 0
        self._is_half_shrunk = False

    def write(self, bodies: Sequence[bytes], skipped: int, delivered: int) -> int:
        """In one durable transaction: remove up to `delivered`, and number and add `bodies`.

        `skipped` numbers are left out first. Returns how many messages the size limit cost.
        """
        with self.opened() as connection:
            first = self.last + skipped + 1
            rows = [(seq, numbered(seq, body)) for seq, body in enumerate(bodies, first)]
            last = rows[-1][0] if rows else self.last
            self._reserve(last)
            with connection:
                removed = max(self.removed, delivered)
                gone = _remove_through(connection, removed) if removed > self.removed else 0
                connection.executemany("INSERT OR REPLACE INTO messages VALUES (?, ?)", rows)
                dropped, newest_dropped = self._trim(connection)
            self.last, self.removed = last, max(removed, newest_dropped)
            self.count += len(rows) - gone - dropped
            # The messages are stored by now, and the next commit tries this again.
            with suppress(sqlite3.Error):
                self._give_space_back(connection)
            return dropped

    def exchange(self, old: Sequence[int], new: Sequence[tuple[int, bytes]]) -> None:
        """In one durable transaction, put the `new` messages in the place of the `old`."""
        with self.opened() as connection:
            last = max(self.last, new[-1][0] if new else 0)
            self._reserve(last)
            with connection:
                connection.executemany("DELETE FROM messages WHERE seq = ?", zip(old))
                connection.executemany("INSERT OR REPLACE INTO messages VALUES (?, ?)", new)
                connection.execute("INSERT OR IGNORE INTO messages VALUES (?, NULL)", (last,))
            self.last = last
            self.count += len(new) - len(old)

    def messages(self, after: int) -> list[tuple[int, bytes]]:
        query = "SELECT seq, payload FROM messages WHERE seq > ? AND payload NOT NULL ORDER BY seq"
        rows: list[tuple[int, bytes]] = []
        size = 0
        with self.opened() as connection, closing(connection.execute(query, (after,))) as cursor:
            for row in cursor:
                rows.append(row)
                size += len(row[1])
                if size >= READ_BYTES or len(rows) >= READ_ROWS:
                    break
        return rows

    def _prepare(self, connection: sqlite3.Connection) -> None:
        limit_log(connection, self.max_bytes)
        with suppress(OSError, ValueError):
            self._ceiling = int(self._ceiling_file.read_text())
        if not connection.execute("SELECT 1 FROM messages").fetchone():
            with connection:
                _remove_through(connection, self.last or self._first_unused())
        elif connection.execute("SELECT max(seq) < ? FROM messages", (self.last,)).fetchone()[0]:
            with connection:  # An older copy has taken the file's place.
                connection.execute("INSERT INTO messages VALUES (?, NULL)", (self.last,))
        query = "SELECT min(seq), max(seq), count(*) FILTER (WHERE payload NOT NULL) FROM messages"
        self.removed, self.last, self.count = connection.execute(query).fetchone()
        self.inherited = self.last
        if not self._ceiling_file.exists():
            self._ceiling = 0  # So that it is written again.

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
        new.write_text(f"{ceiling}\n")
        sync(new)
        new.rename(self._ceiling_file)
        sync(new.parent)
        self._ceiling = ceiling

    def _trim(self, connection: sqlite3.Connection) -> tuple[int, int]:
        """Drop the oldest until the rest fits. Returns their count, and the newest of them."""
        query = "SELECT seq, length(payload) FROM messages WHERE payload NOT NULL ORDER BY seq"
        dropped = newest = 0
        while (excess := database_bytes(connection)[0] - self.max_bytes) > 0:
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
        is_worth_it = free > SPARE_BYTES and (free > 8 * used or used + free > self.max_bytes * 1.1)
        is_empty = self.removed >= self.last
        if is_worth_it or (is_empty and self._is_half_shrunk):
            connection.executescript("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE)")
            self._is_half_shrunk = not is_empty


def _remove_through(connection: sqlite3.Connection, seq: int) -> int:
    """Returns how many messages that were."""
    gone = connection.execute("DELETE FROM messages WHERE seq <= ? AND payload NOT NULL", (seq,))
    connection.execute("DELETE FROM messages WHERE seq <= ?", (seq,))
    connection.execute("INSERT INTO messages VALUES (?, NULL)", (seq,))
    return gone.rowcount
