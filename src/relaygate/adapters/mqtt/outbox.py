"""The way of `data` messages: into the store, then to the broker, and out after its PUBACK."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Service
from relaygate.adapters.database import STORE_ERRORS
from relaygate.adapters.health import Health, explain
from relaygate.adapters.mqtt.connection import Connection
from relaygate.adapters.mqtt.outbox_store import OutboxStore
from relaygate.adapters.mqtt.payloads import numbered
from relaygate.adapters.mqtt.settings import OutboxSettings

T = TypeVar("T")

MAX_IN_FLIGHT = 20
MAX_IN_FLIGHT_BYTES = 64 * 1024
"""Replies and current values wait behind no more than this, and one message, on a slow link."""
MAX_UNSTORED_BYTES = 8 * 1024 * 1024
COMMIT_AT_BYTES = 1024 * 1024
QUICK_COMMITS = 4
"""After a quiet spell this many need not wait, so that a lone change and its effects don't."""
PROBATION_S = 60.0
REMOVAL_DELAY_S = 2.0
"""Removing what is delivered waits this long for a commit to share."""
READ_AHEAD = (250, 128 * 1024)
"""With fewer messages and fewer bytes than these at hand, more are read."""


class Outbox(Service):
    name = "mqtt outbox writer"

    def __init__(
        self, topic: str, settings: OutboxSettings, data_dir: Path, health: Health
    ) -> None:
        self.on_ready: Callable[[], None] = lambda: None
        self.on_gap: Callable[[], None] = lambda: None
        """Called after messages were lost, once there is room for what makes up for them."""
        self._topic = topic
        self._interval_s = settings.commit_interval / 1000
        self._health = health
        self._store = OutboxStore(data_dir, settings.max_size)
        self._thread = ThreadPoolExecutor(1, "outbox")
        self._loop = asyncio.get_running_loop()
        self._lock = asyncio.Lock()
        self._work = asyncio.Event()
        self._faults: dict[str, str] = {}
        self._set_aside: Path | None = None
        self._is_closed = False
        # On the way to the disk.
        self._unstored: deque[bytes] = deque()
        self._unstored_bytes = 0
        self._unnumbered: deque[bytes] = deque()
        self._skipped = 0
        self._paid_until = self._retry_at = 0.0
        self._removal_at = math.inf
        self._disk_backoff = Backoff(0.5, 10.0)
        self._probation: asyncio.TimerHandle | None = None
        # On the way to the broker. Each of these numbers is a `seq`.
        self._stored = self._fetched = self._delivered = 0
        self._count = 0
        self._to_remove: deque[int] = deque()
        """Those of the `_count` in the store that have been delivered."""
        self._ready: deque[tuple[int, bytes]] = deque()
        self._ready_bytes = 0
        self._in_flight: dict[int, bytes] = {}
        self._acknowledged: set[int] = set()
        """Those in flight whose PUBACK came ahead of an older one's."""
        self._pause: asyncio.TimerHandle | None = None
        self._refusal_backoff = Backoff(1.0, 60.0)

    @property
    def is_busy(self) -> bool:
        if "broker" in self._faults:
            return False
        coming = self._unnumbered if "disk" in self._faults else self._unstored
        return bool(coming or self._ready or self._fetched < self._stored or self._lock.locked())

    def add(self, body: bytes) -> None:
        """`body` is a message without its `seq`, which it gets as it is stored."""
        self._unstored.append(body)
        self._unstored_bytes += len(body)
        if "disk" in self._faults:
            self._unnumbered.append(body)
            self.on_ready()
        self._bound_memory()
        if len(self._unstored) == 1 or self._unstored_bytes >= COMMIT_AT_BYTES:
            self._work.set()

    async def run(self) -> None:
        await self.commit()
        while not self._is_closed:
            self._work.clear()
            if self._commit_due() <= self._loop.time():
                await self.commit()
            await self._read_ahead()
            due = self._commit_due()
            with suppress(TimeoutError):
                async with asyncio.timeout_at(None if due == math.inf else due):
                    await self._work.wait()

    async def commit(self) -> None:
        """Store all that has been added, and remove all that has been delivered."""
        async with self._lock:
            if self._is_closed:
                return
            bodies, skipped, delivered = list(self._unstored), self._skipped, self._delivered
            self._unstored.clear()
            self._unstored_bytes = self._skipped = 0
            self._removal_at = math.inf
            if bodies:
                self._paid_until = max(self._paid_until, self._loop.time()) + self._interval_s
            try:
                dropped = await self._call(partial(self._store.write, bodies, skipped, delivered))
            except STORE_ERRORS as error:
                self._unstored.extendleft(reversed(bodies))
                self._unstored_bytes += sum(map(len, bodies))
                self._skipped += skipped
                self._disk_failed(error)
                # On a full disk, removal alone may still work, and makes room.
                with suppress(*STORE_ERRORS):
                    self._dropped(await self._call(partial(self._store.write, [], 0, delivered)))
            else:
                self._dropped(dropped)
                self._unnumbered.clear()
                self._disk_worked()
            self._follow_store()
        self._work.set()
        self.on_ready()

    async def close(self) -> None:
        await self.commit()
        async with self._lock:
            self._is_closed = True
            if self._unstored:
                self._health.note(f"{len(self._unstored):,} messages could not be stored")
            await self._call(self._store.close)
        self._thread.shutdown(wait=False)

    def send_next(self, connection: Connection) -> bool:
        if self._pause:
            return False
        if self._ready and self._has_room():
            seq, payload = self._ready.popleft()
            self._ready_bytes -= len(payload)
            self._in_flight[seq] = payload
            connection.publish(self._topic, payload, partial(self._answered, seq))
            if self._needs_more():
                self._work.set()
            return True
        if self._unnumbered:
            connection.publish(self._topic, numbered(None, self._unnumbered.popleft()))
            return True
        return False

    def restart(self) -> None:
        self._ready.extendleft(reversed(self._in_flight.items()))
        self._ready_bytes += sum(map(len, self._in_flight.values()))
        self._in_flight.clear()
        self._acknowledged.clear()

    async def _call(self, call: Callable[[], T]) -> T:
        return await asyncio.shield(asyncio.wrap_future(self._thread.submit(call)))

    def _commit_due(self) -> float:
        if "disk" in self._faults:
            return self._retry_at
        if self._unstored_bytes >= COMMIT_AT_BYTES:
            return 0.0
        if self._unstored:
            return self._paid_until - (QUICK_COMMITS - 1) * self._interval_s
        return self._removal_at

    def _bound_memory(self) -> None:
        while self._unstored_bytes > MAX_UNSTORED_BYTES:
            self._unstored_bytes -= len(self._unstored.popleft())
            self._skipped += 1
            self._dropped(1)
            if len(self._unnumbered) > len(self._unstored):
                self._unnumbered.popleft()

    def _dropped(self, count: int) -> None:
        if count:
            self._health.counters["messages dropped"] += count
            self._show("overflow", "the outbox is full, and its oldest messages are being dropped")

    def _disk_failed(self, error: Exception) -> None:
        if "disk" not in self._faults:
            self._unnumbered.extend(self._unstored)
        self._retry_at = self._loop.time() + self._disk_backoff.next_delay()
        self._show("disk", f"cannot use {self._store.path}: {explain(error)}")
        self._bound_memory()

    def _disk_worked(self) -> None:
        """A nearly full disk works and fails in turn. A relapse stays on show until it is over."""
        self._disk_backoff.reset()
        if "disk" in self._faults:
            if self._probation:
                self._probation.cancel()
                self._faults["relapse"] = self._faults["disk"]
            self._probation = self._loop.call_later(PROBATION_S, self._end_probation)
        self._clear("disk")

    def _end_probation(self) -> None:
        self._probation = None
        self._clear("relapse")

    def _follow_store(self) -> None:
        store = self._store
        if store.set_aside != self._set_aside:
            self._set_aside = store.set_aside
            self._show("damage", f"a damaged outbox was put aside as {store.set_aside}")
            self.on_gap()
        self._stored, self._count = store.last, store.count
        self._fetched = max(self._fetched, store.removed)
        self._delivered = max(self._delivered, store.removed)
        if self._fetched >= self._stored:
            self._faults.pop("read", None)
        while self._ready and self._ready[0][0] <= store.removed:
            self._ready_bytes -= len(self._ready.popleft()[1])
        while self._to_remove and self._to_remove[0] <= store.removed:
            self._to_remove.popleft()
        self._show_waiting()

    def _show_waiting(self) -> None:
        self._health.counters["waiting"] = self._count - len(self._to_remove)

    def _needs_more(self) -> bool:
        is_low = len(self._ready) < READ_AHEAD[0] and self._ready_bytes < READ_AHEAD[1]
        return is_low and self._fetched < self._stored

    async def _read_ahead(self) -> None:
        async with self._lock:
            if self._is_closed or not self._needs_more():
                return
            try:
                rows = await self._call(partial(self._store.messages, self._fetched))
            except STORE_ERRORS as error:
                self._show("read", f"cannot read {self._store.path}: {explain(error)}")
                self._removal_at = min(self._removal_at, self._loop.time() + REMOVAL_DELAY_S)
                return
            self._clear("read")
            self._fetched = rows[-1][0] if rows else self._stored
            self._ready.extend(rows)
            self._ready_bytes += sum(len(payload) for _, payload in rows)
        self.on_ready()

    def _has_room(self) -> bool:
        if len(self._in_flight) >= (1 if "broker" in self._faults else MAX_IN_FLIGHT):
            return False
        return sum(map(len, self._in_flight.values())) < MAX_IN_FLIGHT_BYTES

    def _answered(self, seq: int, refusal: str | None) -> None:
        in_flight = self._in_flight
        if seq not in in_flight:
            return
        if refusal:
            self._show("broker", f"the broker refuses {self._topic}, which is kept: {refusal}")
            self.restart()
            self._pause = self._loop.call_later(self._refusal_backoff.next_delay(), self._resume)
            return
        self._acknowledged.add(seq)
        while in_flight and (oldest := next(iter(in_flight))) in self._acknowledged:
            self._acknowledged.remove(oldest)
            del in_flight[oldest]
            if oldest > self._delivered:
                self._delivered = oldest
                self._to_remove.append(oldest)
        self._show_waiting()
        if self._removal_at == math.inf:
            self._removal_at = self._loop.time() + REMOVAL_DELAY_S
            self._work.set()
        if self._faults:
            self._refusal_backoff.reset()
            self._clear("broker")
            if "overflow" in self._faults and self._delivered >= self._stored:
                self._clear("overflow")
                self.on_gap()

    def _resume(self) -> None:
        self._pause = None
        self.on_ready()

    def _show(self, kind: str, reason: str) -> None:
        if self._faults and kind not in self._faults and reason not in self._faults.values():
            self._health.note(reason)
        self._faults[kind] = reason
        self._report()

    def _clear(self, kind: str) -> None:
        self._faults.pop(kind, None)
        self._report()

    def _report(self) -> None:
        if self._faults:
            self._health.fail("; ".join(dict.fromkeys(self._faults.values())))
        else:
            dropped = self._health.counters["messages dropped"]
            so_far = f", {dropped:,} dropped so far" if dropped else ""
            self._health.ok(f"messages are kept in {self._store.path}{so_far}")
