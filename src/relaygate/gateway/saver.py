"""Brings retained state and the audit log to disk, off the scan's loop."""

import asyncio
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from relaygate.adapters.contract import Outcome, Service
from relaygate.adapters.database import read_only
from relaygate.adapters.disk import DiskStalled, DiskThread
from relaygate.adapters.health import Health, explain
from relaygate.adapters.threads import in_own_thread
from relaygate.block_runtime.retention import Key, Record, Retention
from relaygate.block_runtime.writes import Reason, Refused
from relaygate.gateway.audit import Audit
from relaygate.gateway.priorities import Priorities
from relaygate.gateway.state_store import StateStore, read_records

T = TypeVar("T")

SAVE_INTERVAL_S = 0.5
"""Leaves half a second for the commit, within the promised age of one second."""


class Saver(Service):
    name = "saver"

    def __init__(self, store: StateStore, audit: Audit, health: Health) -> None:
        self._store = store
        self._audit = audit
        self._health = health
        self._thread = DiskThread(health)
        self._lock = asyncio.Lock()
        self._commits: set[asyncio.Task[Outcome]] = set()
        self._sources: tuple[Retention | Priorities, ...] = ()
        self._records: dict[Key, Record] = {}
        """All of them, saved or not."""
        self._unsaved: dict[Key, Record] = {}

    async def load(self) -> None:
        try:
            self._records = await self._thread.unless_stalled(self._thread.read(self._store.load))
        except DiskStalled:
            # Opening the file writes to it. The logic is to start all the same.
            peek = partial(read_only, self._store.path, read_records)
            found = await in_own_thread(peek)
            self._records = found or {}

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
            await self._commit()

    async def flush(self) -> Outcome:
        """Returns once all that has changed so far is on disk. Callers share a commit."""
        try:
            if self._thread.is_stalled:
                raise DiskStalled
            commit = asyncio.create_task(self._commit())
            self._commits.add(commit)
            commit.add_done_callback(self._commits.discard)
            return await self._thread.unless_stalled(commit)
        except DiskStalled as error:
            return _not_stored(error)

    async def read(self, query: Callable[[sqlite3.Connection], T]) -> T:
        """Commits wait meanwhile, so this is for when no other connection can be had."""
        if self._thread.is_stalled:
            raise DiskStalled
        result = self._thread.read(partial(self._store.read, query))
        return await self._thread.unless_stalled(result)

    async def close(self) -> None:
        closed = self._thread.read(self._store.close)
        self._thread.close()
        with suppress(DiskStalled):
            await self._thread.unless_stalled(closed)
        for commit in self._commits:
            commit.cancel()

    async def _commit(self) -> Outcome:
        async with self._lock:
            self._collect()
            entries = list(self._audit.unsaved)
            if self._unsaved or entries or not self._store.is_complete:
                self._audit.unsaved.clear()
                records = dict(self._unsaved)
                try:
                    await self._thread.write(partial(self._store.save, records, entries))
                except (sqlite3.Error, OSError) as error:
                    self._audit.unsaved.extendleft(reversed(entries))
                    reason = f"cannot write {self._store.path}: {explain(error)}"
                    self._health.fail(reason)
                    return _not_stored(error)
                self._unsaved = {k: r for k, r in self._unsaved.items() if r is not records.get(k)}
            if set_aside := self._store.set_aside:
                message = f"a damaged state file was put aside as {set_aside}"
                self._health.report_loss("damage", message)
            self._health.ok(f"state is kept in {self._store.path}")
            return None

    def _collect(self) -> None:
        for source in self._sources:
            changes = source.take_changes()
            self._unsaved.update(changes)
            self._records.update(changes)


def _not_stored(error: Exception) -> Refused:
    return Refused(Reason.NOT_STORED, f"in effect, but a restart would lose it: {explain(error)}")
