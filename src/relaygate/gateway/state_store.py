"""`state.db`: retained state and the audit log. Every call blocks."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from relaygate.adapters.database import Store
from relaygate.block_runtime.retention import Key, Record
from relaygate.gateway.audit import Entry

MAX_AUDIT_ROWS = 100_000
MIGRATIONS = (
    """
    CREATE TABLE retained (
        kind TEXT NOT NULL, name TEXT NOT NULL, record TEXT NOT NULL, PRIMARY KEY (kind, name)
    ) WITHOUT ROWID;
    CREATE TABLE audit (
        id INTEGER PRIMARY KEY, time INTEGER NOT NULL, origin TEXT NOT NULL,
        point TEXT NOT NULL, value TEXT NOT NULL, refusal TEXT
    )
    """,
)


class StateStore(Store):
    def __init__(self, data_dir: Path) -> None:
        super().__init__(data_dir / "state.db", MIGRATIONS)
        self._records: dict[Key, Record] = {}
        self._is_new = False
        """The file has been made anew, and lacks what was saved before."""

    @property
    def is_complete(self) -> bool:
        """False while a save is due though nothing has changed."""
        return self.is_open and not self._is_new

    def load(self) -> dict[Key, Record]:
        with suppress(sqlite3.Error, OSError):
            self._records = self.read(read_records)
        return dict(self._records)

    def save(self, records: Mapping[Key, Record], audit: Sequence[Entry]) -> None:
        """One durable transaction."""
        self._records.update(records)
        with self.opened() as connection, connection:
            to_write = self._records if self._is_new else records
            connection.executemany(
                "INSERT OR REPLACE INTO retained VALUES (?, ?, ?)",
                [(*key, json.dumps(record)) for key, record in to_write.items()],
            )
            if audit:
                connection.executemany("INSERT INTO audit VALUES (NULL, ?, ?, ?, ?, ?)", audit)
                connection.execute(
                    "DELETE FROM audit WHERE id <= (SELECT max(id) FROM audit) - ?",
                    (MAX_AUDIT_ROWS,),
                )
        self._is_new = False

    def _prepare(self, connection: sqlite3.Connection) -> None:
        self._is_new = not connection.execute("SELECT 1 FROM retained").fetchone()


def read_records(connection: sqlite3.Connection) -> dict[Key, Record]:
    records = {}
    for kind, name, text in connection.execute("SELECT kind, name, record FROM retained"):
        try:
            records[kind, name] = dict(json.loads(text))
        except (ValueError, TypeError):
            records[kind, name] = {}  # Restoring reports it by name.
    return records
