"""Brings retained state and the audit log to disk, off the scan's loop."""

import asyncio
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from relaygate.adapters.contract import Outcome, Service
from relaygate.adapters.health import Health, explain
from relaygate.block_runtime.retention import Key, Record, Retention
from relaygate.block_runtime.writes import Reason, Refused
from relaygate.gateway.audit import Audit
from relaygate.gateway.priorities import Priorities
from relaygate.gateway.state_store import StateStore

T = TypeVar("T")

SAVE_INTERVAL_S = 0.5
"""Leaves half a second for the commit, within the promised age of one second."""


class Saver(Service):
    name = "saver"

    def __init__(self, store: StateStore, audit: Audit, health: Health) -> None:
        self._store = store
        self._audit = audit
        self._health = health
        self._thread = ThreadPoolExecutor(1, "state")
        self._lock = asyncio.Lock()
        self._sources: tuple[Retention | Priorities, ...] = ()
        self._records: dict[Key, Record] = {}
        """All of them, saved or not."""
        self._unsaved: dict[Key, Record] = {}

    async def load(self) -> None:
        self._records = await asyncio.wrap_future(self._thread.submit(self._store.load))

    def restore(self, retention: Retention, priorities: Priorities) -> None:
        """Give a site what has been retained, and save its state from now on."""
        self._collect()
        self._sources = retention, priorities
        priorities.stored = self._records
        for misfit in retention.restore(self._records):
            self._health.note(misfit)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(SAVE_INTERVAL_S)
            await self.flush()

    async def flush(self) -> Outcome:
        """Returns once all that has changed so far is on disk. Callers share a commit."""
        async with self._lock:
            self._collect()
            entries = list(self._audit.unsaved)
            if self._unsaved or entries or not self._store.is_complete:
                self._audit.unsaved.clear()
                records = dict(self._unsaved)
                commit = self._thread.submit(self._store.save, records, entries)
                try:
                    await asyncio.shield(asyncio.wrap_future(commit))
                except (sqlite3.Error, OSError) as error:
                    self._audit.unsaved.extendleft(reversed(entries))
                    reason = f"cannot write {self._store.path}: {explain(error)}"
                    self._health.fail(reason)
                    message = f"in effect, but a restart would lose it: {explain(error)}"
                    return Refused(Reason.NOT_STORED, message)
                self._unsaved = {k: r for k, r in self._unsaved.items() if r is not records.get(k)}
            if self._store.set_aside:
                self._health.fail(f"a damaged state file was put aside as {self._store.set_aside}")
            else:
                self._health.ok(f"state is kept in {self._store.path}")
            return None

    async def read(self, query: Callable[[sqlite3.Connection], T]) -> T:
        """Commits wait meanwhile, so this is for when no other connection can be had."""
        return await asyncio.wrap_future(self._thread.submit(self._store.read, query))

    def _collect(self) -> None:
        for source in self._sources:
            changes = source.take_changes()
            self._unsaved.update(changes)
            self._records.update(changes)

    async def close(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._store.close))
        self._thread.shutdown(wait=False)
