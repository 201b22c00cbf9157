"""The way of `data` messages: into the store, then to the broker, and out after its PUBACK."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Service
from relaygate.adapters.database import STORE_ERRORS
from relaygate.adapters.disk import DiskStalled, DiskThread
from relaygate.adapters.health import Health, explain
from relaygate.adapters.mqtt.backlog.faults import OutboxFaults
from relaygate.adapters.mqtt.backlog.resizing import resize
from relaygate.adapters.mqtt.backlog.sender import OutboxSender
from relaygate.adapters.mqtt.backlog.splitting import needs_splitting, split
from relaygate.adapters.mqtt.outbox_store import OutboxStore
from relaygate.adapters.mqtt.payloads import MAX_MESSAGE_BYTES, numbered
from relaygate.adapters.mqtt.sending.failures import Failure, Kind
from relaygate.adapters.mqtt.sending.publishing import Publishing
from relaygate.adapters.mqtt.settings import OutboxSettings
from relaygate.adapters.mqtt.uplink import STALL_S, Uplink

MAX_UNSTORED_BYTES = 8 * 1024 * 1024
COMMIT_AT_BYTES = 1024 * 1024
QUICK_COMMITS = 4
"""After a quiet spell this many need not wait, so that a lone change and its effects don't."""
REMOVAL_DELAY_S = 2.0
"""Removing what is delivered waits this long for a commit to share."""
SNAPSHOT_PAUSE_S = 600.0
"""A snapshot may hold the very value that got a message set aside, so it is not made each time."""


class Outbox(Service):
    """It lasts through every reload, so that a disk that hangs never has two writers."""

    name = "mqtt outbox writer"

    def __init__(self, data_dir: Path, health: Health) -> None:
        self.on_gap: Callable[[], None] = lambda: None
        """Called after messages were lost, once there is room for what makes up for them."""
        self.on_handover: Callable[[], None] = lambda: None
        """Called before a reload gives it to another connection."""
        self._store = OutboxStore(data_dir, 0)
        self._faults = OutboxFaults(health, self._store.path)
        self._disk = DiskThread(health, lambda: self._disk_failed(DiskStalled()))
        self._delivery = health.track("messages", self._count_waiting, STALL_S)
        self._loop = asyncio.get_running_loop()
        self._lock = asyncio.Lock()
        self._work = asyncio.Event()
        self._losses: tuple[Path | None, int] = None, 0
        self._is_closed = self._is_closing = False
        # On the way to the disk.
        self._unstored: deque[bytes] = deque()
        self._unstored_bytes = 0
        self._being_stored: list[bytes] = []
        self._unnumbered: deque[bytes] = deque()
        self._skipped = 0
        self._paid_until = self._retry_at = self._snapshot_at = 0.0
        self._removal_at = math.inf
        self._disk_backoff = Backoff(0.5, 10.0)
        # On the way to the broker. Each of these numbers is a `seq`.
        self._stored = self._fetched = self._delivered = 0
        self._count = 0
        self._to_remove: deque[int] = deque()
        """Those of the `_count` in the store that have been delivered."""
        self._sender = OutboxSender(self._was_delivered, self._was_not_taken, self._work.set)

    def follow(self, topic: str, settings: OutboxSettings, uplink: Uplink) -> None:
        self.on_handover()
        self.uplink = uplink
        self._sender.topic, self._sender.on_ready = topic, uplink.wake
        self._interval_s = settings.commit_interval / 1000
        self._store.max_bytes = settings.max_size
        uplink.count_data = lambda: self._sender.at_hand + len(self._unnumbered)

    @property
    def body_bytes(self) -> int:
        """How large a message should be at most."""
        return min(self._sender.room(self.uplink.publishing).for_body, MAX_MESSAGE_BYTES)

    @property
    def is_busy(self) -> bool:
        if self._sender.is_blocked:
            return False
        if self._faults.has("disk"):
            return bool(self._unnumbered or self._sender.is_busy)
        is_coming = self._unstored or self._fetched < self._stored or self._lock.locked()
        return bool(is_coming or self._sender.is_busy)

    def add(self, body: bytes) -> None:
        """`body` is a message without its `seq`, which it gets as it is stored."""
        self._unstored.append(body)
        self._unstored_bytes += len(body)
        if self._faults.has("disk"):
            self._unnumbered.append(body)
            self.uplink.wake()
        self._bound_memory()
        if len(self._unstored) == 1 or self._unstored_bytes >= COMMIT_AT_BYTES:
            self._work.set()

    async def run(self) -> None:
        await self.commit()
        while not self._is_closed:
            self._work.clear()
            if self._commit_due() <= self._loop.time():
                await self.commit()
            await self._clear_the_way()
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
            bodies, skipped, delivered = self._fitted(), self._skipped, self._delivered
            self._being_stored = bodies
            self._unstored.clear()
            self._unstored_bytes = self._skipped = 0
            self._removal_at = math.inf
            if bodies:
                self._paid_until = max(self._paid_until, self._loop.time()) + self._interval_s
            write = self._store.write
            try:
                dropped = await self._disk.write(partial(write, bodies, skipped, delivered))
            except STORE_ERRORS as error:
                self._being_stored = []
                self._unstored.extendleft(reversed(bodies))
                self._unstored_bytes += sum(map(len, bodies))
                self._skipped += skipped
                self._disk_failed(error)
                # On a full disk, removal alone may still work, and makes room.
                with suppress(*STORE_ERRORS):
                    self._faults.dropped(await self._disk.read(partial(write, [], 0, delivered)))
            else:
                self._being_stored = []
                self._faults.dropped(dropped)
                self._unnumbered.clear()
                self._disk_backoff.reset()
                self._faults.disk_worked()
            self._follow_store()
        self._work.set()
        self.uplink.wake()

    def hurry(self) -> None:
        """The gateway is stopping: from now on, no message waits for a commit to share."""
        self._is_closing = True
        self._work.set()

    async def close(self, deadline: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout_at(0 if self._disk.is_stalled else deadline):
                await self.commit()
                self._is_closed = True
                await self._disk.read(self._store.close)
        if not self._is_closed:
            self._is_closed = True
            self._disk.read(self._store.close)
        if count := len(self._unstored) + len(self._being_stored):
            self._faults.part.note(f"{count:,} messages could not be stored")
        self._disk.close()

    def send_next(self, publishing: Publishing) -> bool:
        if self._sender.send_next(publishing):
            if self._needs_more():
                self._work.set()
            return True
        if self._unnumbered:
            # No second try: it is published again, with its number, once it is stored.
            body, room = self._unnumbered.popleft(), self._sender.room(publishing)
            if needs_splitting(numbered(None, body), room):
                self._unnumbered.extendleft(reversed(split(body, room).bodies))
            else:
                publishing.publish(self._sender.topic, numbered(None, body), self._was_live)
            return True
        return False

    def restart(self) -> None:
        self._sender.restart()

    def _count_waiting(self) -> int:
        self._delivery.usual_cause = self.uplink.trouble
        return self._count - len(self._to_remove) if self.uplink.is_wanted else 0

    def _fitted(self) -> list[bytes]:
        """What has been added, within the broker's limit as it is known by now."""
        room, bodies = self._sender.room(self.uplink.publishing), list[bytes]()
        for body in self._unstored:
            if len(body) <= room.for_body or not room.is_usable:
                bodies.append(body)
            else:
                pieces = split(body, room)
                bodies += pieces.bodies
                self._set_values_aside(pieces.too_large)
        return bodies

    def _set_values_aside(self, payloads: list[bytes]) -> None:
        publishing = self.uplink.publishing
        for payload in payloads:
            publishing.set_aside.add(self._sender.topic, payload, publishing.limits.size_reason)

    def _commit_due(self) -> float:
        if self._faults.has("disk"):
            return self._retry_at
        if self._unstored_bytes >= COMMIT_AT_BYTES or (self._unstored and self._is_closing):
            return 0.0
        if self._unstored:
            return self._paid_until - (QUICK_COMMITS - 1) * self._interval_s
        return self._removal_at

    def _bound_memory(self) -> None:
        while self._unstored_bytes > MAX_UNSTORED_BYTES:
            self._unstored_bytes -= len(self._unstored.popleft())
            self._skipped += 1
            self._faults.dropped(1)
            if len(self._unnumbered) > len(self._unstored):
                self._unnumbered.popleft()

    def _disk_failed(self, error: Exception) -> None:
        if not self._faults.has("disk"):
            self._unnumbered.extend((*self._being_stored, *self._unstored))
            self.uplink.wake()
        self._retry_at = self._loop.time() + self._disk_backoff.next_delay()
        self._faults.show("disk", f"cannot use {self._store.path}: {explain(error)}")
        self._bound_memory()

    def _follow_store(self) -> None:
        store = self._store
        if (store.set_aside, store.replacements) != self._losses:
            is_damaged = store.set_aside != self._losses[0]
            self._losses = store.set_aside, store.replacements
            waiting = self._count - len(self._to_remove)
            self._faults.file_lost(store.set_aside if is_damaged else None, waiting)
            self.on_gap()
        self._stored, self._count = store.last, store.count
        self._fetched = max(self._fetched, store.removed)
        self._delivered = max(self._delivered, store.removed)
        if self._fetched >= self._stored and self._faults.has("read"):
            self._faults.clear("read")
        self._sender.drop_through(store.removed)
        while self._to_remove and self._to_remove[0] <= store.removed:
            self._to_remove.popleft()
        self._show_waiting()

    def _show_waiting(self) -> None:
        self._faults.part.counters["waiting"] = self._count - len(self._to_remove)

    def _needs_more(self) -> bool:
        return self._fetched < self._stored and self._sender.is_low

    async def _read_ahead(self) -> None:
        async with self._lock:
            if self._is_closed or not self._needs_more():
                return
            try:
                rows = await self._disk.read(partial(self._store.messages, self._fetched))
            except STORE_ERRORS as error:
                self._faults.show("read", f"cannot read {self._store.path}: {explain(error)}")
                self._removal_at = min(self._removal_at, self._loop.time() + REMOVAL_DELAY_S)
                return
            self._faults.clear("read")
            self._fetched = rows[-1][0] if rows else self._stored
            self._sender.extend(rows)
        self.uplink.wake()

    async def _clear_the_way(self) -> None:
        """Split the oldest message or set it aside, if the sender has asked for that."""
        sender, aside = self._sender, self.uplink.publishing.set_aside
        if self._faults.has("disk"):
            return
        try:
            if sender.too_large:
                async with self._lock:
                    await self._resize()
            elif sender.undeliverable:
                aside.add(sender.topic, *sender.undeliverable)
                await aside.store()
                sender.pass_over()
                if self._loop.time() >= self._snapshot_at:
                    self._snapshot_at = self._loop.time() + SNAPSHOT_PAUSE_S
                    self.on_gap()
                self.uplink.wake()
        except STORE_ERRORS as error:
            self._disk_failed(error)

    async def _resize(self) -> None:
        sender, store, publishing = self._sender, self._store, self.uplink.publishing
        if not (first := sender.too_large) or self._is_closing:
            return
        offered, taken = max(sender.offered, store.inherited), sender.taken
        steps = resize(store, first, sender.room(publishing), offered, taken)
        sender.clear()
        self._fetched = first - 1
        try:
            while not self._is_closing:
                if (values := await self._disk.write(partial(next, steps, None))) is None:
                    break
                self._delivery.done()
                if values:
                    self._set_values_aside(values)
                    await publishing.set_aside.store()
        finally:
            self._follow_store()
        self._faults.clear("broker")
        if taken:
            self.on_gap()  # Older values will now arrive after those newer ones.

    def _was_live(self, failure: Failure | None) -> None:
        if not failure:
            self.uplink.data_work.done()

    def _was_not_taken(self, failure: Failure) -> None:
        self._delivery.failed(failure.words)
        self.uplink.data_work.failed(failure.words)
        # A message that gets no answer is common enough to show only once it has waited long.
        if failure.kind not in (Kind.UNANSWERED, Kind.HUNG_UP):
            topic = self._sender.topic
            self._faults.show(
                "broker", f"the broker refuses {topic}, which is kept: {failure.words}"
            )

    def _was_delivered(self, seq: int) -> None:
        self._delivery.done()
        self.uplink.data_work.done()
        if seq > self._delivered:
            self._delivered = seq
            self._to_remove.append(seq)
        self._show_waiting()
        if self._removal_at == math.inf:
            self._removal_at = self._loop.time() + REMOVAL_DELAY_S
            self._work.set()
        if self._faults.has("broker"):
            self._faults.clear("broker")
        if self._faults.has("overflow") and self._delivered >= self._stored:
            self._faults.clear("overflow")
            self.on_gap()
