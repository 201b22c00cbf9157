"""Watches the chosen points, and brings their samples to disk off the scan's loop."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import TypeVar

from relaygate.adapters.contract import Host, Service
from relaygate.adapters.database import STORE_ERRORS
from relaygate.adapters.disk import DiskStalled, DiskThread
from relaygate.adapters.health import explain
from relaygate.adapters.selection import Selection
from relaygate.block_runtime.points import Point
from relaygate.gateway.history.backlog import Backlog
from relaygate.gateway.history.reading import FreshIndex, Reading, Window
from relaygate.gateway.history.sampler import Sampler
from relaygate.gateway.history.samples import Batch
from relaygate.gateway.history.settings import HistorySettings
from relaygate.gateway.history.store import Bounds, HistoryStore

T = TypeVar("T")

PULSE_S = 1.0
SLOWNESS = 6
"""Opening checks the whole file, and packing rewrites megabytes of it."""
IDLE_COMMIT_MS = 60_000
"""With nothing to store, the end of the run is still noted, so that a kill leaves a true gap."""


class Unavailable(Exception):
    """The history cannot be read just now. The message says why."""


class Recorder(Service):
    name = "history"

    def __init__(self, host: Host, settings: HistorySettings, selection: Selection) -> None:
        self.follow(host, settings, selection)
        self._health = host.health("history")
        self._store = HistoryStore(host.data_dir)
        self._backlog = Backlog(self._health.counters)
        self.sampler = Sampler(self._backlog)
        self._thread = DiskThread(self._health, slowness=SLOWNESS)
        self._committing = asyncio.Lock()
        self._crowded = asyncio.Event()
        self._watch = ExitStack()
        self._committed_at = _monotonic_ms()
        self._is_failing = self._is_closed = False
        self._replacements = 0

    def follow(self, host: Host, settings: HistorySettings, selection: Selection) -> None:
        """It takes effect with `run` or `resume`."""
        self.host, self._settings, self._selection = host, settings, selection

    def resume(self) -> None:
        settings, image = self._settings, self.host.program.image
        self._watch.close()
        if self._backlog.is_recording:
            self._advance()
        self.sampler.follow(image, self._selection, settings.max_age, settings.max_size)
        self._changed(list(self._selection.names))
        self._watch.enter_context(self.host.watch(self._selection.names, self._changed))

    async def run(self) -> None:
        self.resume()
        with self._watch:
            async with asyncio.TaskGroup() as tasks:
                # Apart from the commits, so that a slow disk is not taken for a frozen process.
                tasks.create_task(self._keep_time())
                await self._keep_committing()

    async def farewell(self) -> None:
        self._watch.close()
        self._advance()
        self.sampler.stop()
        self._is_closed = True
        try:
            await self.commit()
        finally:
            closed = self._thread.read(self._store.close)
            self._thread.close()
        await closed

    async def commit(self) -> None:
        """Store what waits. After a failure it goes on waiting."""
        async with self._committing:
            batches, now = self._backlog.seal(), _monotonic_ms()
            if not batches:
                return
            bounds = Bounds(self._settings.max_age, self._settings.max_size)
            write = partial(self._store.write, batches, now - self._committed_at, bounds)
            try:
                await self._thread.write(write)
            except STORE_ERRORS as error:
                self._is_failing = True
                self._health.fail(f"cannot write {self._store.path}: {explain(error)}")
                return
            self._backlog.remove(batches)
            self._committed_at, self._is_failing = now, False
        if set_aside := self._store.set_aside:
            self._health.report_loss("damage", f"a damaged history was put aside as {set_aside}")
        self._health.ok(f"recording {len(self.sampler.tracks)} points in {self._store.path}")
        if self._replacements != self._store.replacements and not self._is_closed:
            self._replacements = self._store.replacements
            self.sampler.restate()

    async def read(self, query: Callable[[sqlite3.Connection], T]) -> T:
        """On the thread that writes, so that no reader holds the log back."""
        if self._is_closed:
            raise Unavailable("the history has been stopped")
        try:
            if self._thread.is_stalled:
                raise DiskStalled
            result = self._thread.read(partial(self._store.read, query))
            return await self._thread.unless_stalled(result)
        except STORE_ERRORS as error:
            raise Unavailable(f"cannot read {self._store.path}: {explain(error)}") from None

    async def reading(self, name: str, window: Window, index: FreshIndex | None = None) -> Reading:
        """It includes what is not on disk yet."""
        if self._thread.is_stalled:
            raise Unavailable(f"cannot read {self._store.path}: {DiskStalled()}")
        async with self._committing:
            self._advance()
            unsaved = [
                Batch(run, {label: list(own) for label, own in rows.items() if label.name == name})
                for run, rows in self._backlog.batches
            ]
            live = unsaved[-1].run if self._backlog.is_recording else None
            if live:
                unsaved.append(Batch(live, self.sampler.held(name)))
            return await self.read(lambda file: Reading(file, name, window, unsaved, live, index))

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(min(PULSE_S, self._settings.commit_interval / 1000))
            self._advance()
            self.sampler.release_due()

    async def _keep_committing(self) -> None:
        while not self._is_closed:
            is_idle = not self._backlog.weight and not self._is_failing
            if not is_idle or _monotonic_ms() - self._committed_at >= IDLE_COMMIT_MS:
                await self.commit()
            self._crowded.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(self._settings.commit_interval / 1000):
                    await self._crowded.wait()

    def _changed(self, points: list[Point]) -> None:
        self._advance()
        self.sampler.take(points)
        # A commit is kept small against the file, which overshoots its size by one of them.
        enough = min(self._backlog.limit // 4, self._settings.max_size // 400)
        if self._backlog.weight >= enough and not self._is_failing:
            self._crowded.set()

    def _advance(self) -> None:
        if not self._is_closed:
            # The scan's own time may be a whole cycle old, which would look like a jump.
            program = self.host.program
            offset_ms = program.image.values[program.clock_offset.slot]
            self.sampler.advance(time.time_ns() // 1_000_000 + offset_ms, _monotonic_ms())


def _monotonic_ms() -> int:
    return time.monotonic_ns() // 1_000_000
