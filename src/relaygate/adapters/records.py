"""Small JSON records that live in memory and are copied to a SQLite file, off the scan's loop.

Memory is what counts, so whoever uses them goes on working when the disk is full.
"""

import asyncio
import json
import sqlite3
from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from relaygate.adapters.contract import Host, Service
from relaygate.adapters.database import STORE_ERRORS, Store, read_only
from relaygate.adapters.health import Health, explain

Record: TypeAlias = dict[str, Any]
Tables: TypeAlias = defaultdict[str, dict[str, Record]]
Changes: TypeAlias = dict[tuple[str, str], str | None]

MIGRATIONS = ["CREATE TABLE records (kind TEXT, key TEXT, record TEXT, PRIMARY KEY (kind, key))"]
PATIENCE_S = 20.0
"""A disk that takes longer than this counts as failed."""
RETRY_S = 5.0
MAX_UNSAVED = 10_000


def peek(path: Path) -> Tables:
    """Read a file without changing it. This blocks: see `Adapter.read_ahead`."""
    return read_only(path, _read) or defaultdict(dict)


def lasting_records(host: Host, name: str) -> "Records":
    path = host.data_dir / f"{name}.db"
    return host.lasting(path, lambda: Records(path, host.health(f"{name} storage")))


def _read(connection: sqlite3.Connection) -> Tables:
    tables: Tables = defaultdict(dict)
    for kind, key, text in connection.execute("SELECT * FROM records ORDER BY rowid"):
        with suppress(ValueError):
            tables[kind][key] = json.loads(text)
    return tables


def _write(connection: sqlite3.Connection, changes: Changes) -> None:
    for (kind, key), text in changes.items():
        if text is None:
            connection.execute("DELETE FROM records WHERE kind=? AND key=?", (kind, key))
        else:
            connection.execute(
                "INSERT INTO records VALUES (?, ?, ?)"
                " ON CONFLICT DO UPDATE SET record = excluded.record",
                (kind, key, text),
            )


class Records(Service):
    """Changes that are made with no `await` between them reach the disk in one commit."""

    def __init__(self, path: Path, health: Health) -> None:
        self.name = health.name
        self.path = path
        self.health = health
        self._tables: Tables = defaultdict(dict)
        self._unsaved: Changes = {}
        self._changed = asyncio.Event()
        self._loaded = asyncio.Event()
        self._lock = asyncio.Lock()
        self._thread = ThreadPoolExecutor(1, path.stem)
        self._store = Store(path, MIGRATIONS)
        self._set_aside: Path | None = None

    @property
    def is_loaded(self) -> bool:
        return self._loaded.is_set()

    async def loaded(self) -> None:
        """Returns once the file has been read, or has turned out to be unreadable."""
        await self._loaded.wait()

    def all(self, kind: str) -> Mapping[str, Record]:
        """The oldest first."""
        return self._tables[kind]

    def put(self, kind: str, key: str, record: Record, keep: int | None = None) -> None:
        """With `keep`, the oldest of the kind make room."""
        table = self._tables[kind]
        if table.get(key) != record:
            table[key] = record
            self._unsaved[kind, key] = json.dumps(record)
            self._changed.set()
        while keep and len(table) > keep:
            self.drop(kind, next(iter(table)))

    def drop(self, kind: str, key: str) -> None:
        if self._tables[kind].pop(key, None) is None:
            return
        self._unsaved[kind, key] = None
        self._changed.set()
        if len(self._unsaved) > MAX_UNSAVED:
            # Only deletions pile up while the disk is away. The rest is as large as the tables.
            del self._unsaved[next(k for k, text in reversed(self._unsaved.items()) if not text)]
            self.health.counters["deletions dropped"] += 1

    async def flush(self) -> bool:
        """Whether all that has changed so far is now on disk."""
        try:
            async with asyncio.timeout(PATIENCE_S), self._lock:
                changes = dict(self._unsaved)
                if changes or (self._loaded.is_set() and not self._store.is_open):
                    await asyncio.wrap_future(self._thread.submit(self._save, changes))
                    for key, text in changes.items():
                        if self._unsaved.get(key, "") == text:
                            del self._unsaved[key]
                    self._report_working()
        except STORE_ERRORS as error:
            self.health.fail(f"cannot write {self.path}: {explain(error)}")
            return False
        finally:
            self._refill_after_damage()
        return True

    async def run(self) -> None:
        try:
            if not self._loaded.is_set():
                await self._load()
            while True:
                await self._changed.wait()
                self._changed.clear()
                if not await self.flush():
                    self._changed.set()
                    await asyncio.sleep(RETRY_S)
        finally:
            closed = self._thread.submit(self._close, dict(self._unsaved))
            await asyncio.shield(asyncio.wrap_future(closed))

    async def farewell(self) -> None:
        await self.flush()

    async def _load(self) -> None:
        try:
            async with asyncio.timeout(PATIENCE_S):
                stored = await asyncio.wrap_future(self._thread.submit(self._store.read, _read))
        except STORE_ERRORS as error:
            self.health.fail(f"cannot read {self.path}: {explain(error)}")
        else:
            for kind, table in stored.items():
                self._tables[kind] = {**table, **self._tables[kind]}
            if self._store.is_open:
                self._report_working()
            else:
                self._changed.set()  # Trying to write tells why, and when it is over.
        self._loaded.set()

    def _refill_after_damage(self) -> None:
        if self._set_aside != self._store.set_aside:
            self._set_aside = self._store.set_aside
            self._unsaved = {
                (kind, key): json.dumps(record)
                for kind, table in self._tables.items()
                for key, record in table.items()
            }
            self._changed.set()

    def _report_working(self) -> None:
        if self._store.set_aside:
            self.health.fail(f"a damaged file was put aside as {self._store.set_aside}")
        else:
            self.health.ok(f"kept in {self.path}")

    def _save(self, changes: Changes) -> None:
        with self._store.opened() as connection, connection:
            _write(connection, changes)

    def _close(self, changes: Changes) -> None:
        with suppress(*STORE_ERRORS):
            if changes:
                self._save(changes)
        self._store.close()
