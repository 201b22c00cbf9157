"""Small JSON records that live in memory and are copied to a SQLite file, off the scan's loop.

Memory is what counts, so whoever uses them goes on working when the disk is full.
"""

import asyncio
import json
import sqlite3
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from relaygate.adapters.contract import Host, Service
from relaygate.adapters.database import STORE_ERRORS, Store, read_only
from relaygate.adapters.disk import DiskStalled, DiskThread
from relaygate.adapters.health import Health, explain

Record: TypeAlias = dict[str, Any]
Tables: TypeAlias = defaultdict[str, dict[str, Record]]
Changes: TypeAlias = dict[tuple[str, str], str | None]

MIGRATIONS = ["CREATE TABLE records (kind TEXT, key TEXT, record TEXT, PRIMARY KEY (kind, key))"]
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
        self._thread = DiskThread(health)
        self._store = Store(path, MIGRATIONS)
        self._replacements = 0
        self._is_failing = False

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
            async with self._lock:
                while (changes := dict(self._unsaved)) or self._must_open:
                    if self._thread.is_stalled:
                        raise DiskStalled
                    saved = self._thread.write(partial(self._save, changes))
                    await self._thread.unless_stalled(saved)
                    for key, text in changes.items():
                        if self._unsaved.get(key, "") == text:
                            del self._unsaved[key]
                    self._report_working()
                    if not self._refill_after_loss():
                        break
        except STORE_ERRORS as error:
            self.health.fail(f"cannot write {self.path}: {explain(error)}")
            self._is_failing = True
            self._changed.set()
            return False
        return True

    async def run(self) -> None:
        try:
            if not self._loaded.is_set():
                await self._load()
            while True:
                # The file may be found damaged, and be closed, while nothing changes here.
                with suppress(TimeoutError):
                    async with asyncio.timeout(RETRY_S):
                        await self._changed.wait()
                self._changed.clear()
                if not await self.flush():
                    await asyncio.sleep(RETRY_S)
        finally:
            closed = self._thread.read(partial(self._close, dict(self._unsaved)))
            self._thread.close()
            with suppress(DiskStalled):
                await self._thread.unless_stalled(closed)

    async def farewell(self) -> None:
        await self.flush()

    async def _load(self) -> None:
        try:
            stored = await self._thread.load(self._store, _read)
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

    @property
    def _must_open(self) -> bool:
        return self._loaded.is_set() and (self._is_failing or not self._store.is_open)

    def _refill_after_loss(self) -> bool:
        """Whether the file has started anew, and so needs every record."""
        if self._replacements == self._store.replacements:
            return False
        self._replacements = self._store.replacements
        self._unsaved.update(
            ((kind, key), json.dumps(record))
            for kind, table in self._tables.items()
            for key, record in table.items()
        )
        return True

    def _report_working(self) -> None:
        self._is_failing = False
        if set_aside := self._store.set_aside:
            self.health.report_loss("damage", f"a damaged file was put aside as {set_aside}")
        self.health.ok(f"kept in {self.path}")

    def _save(self, changes: Changes) -> None:
        with self._store.opened() as connection, connection:
            _write(connection, changes)

    def _close(self, changes: Changes) -> None:
        with suppress(*STORE_ERRORS):
            if changes:
                self._save(changes)
        self._store.close()
