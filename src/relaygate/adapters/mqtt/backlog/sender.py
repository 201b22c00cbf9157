"""Sends the stored `data` messages in order, and sees that no one of them holds up the rest."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.mqtt.backlog.blockage import TRIES, Blockage
from relaygate.adapters.mqtt.backlog.splitting import Room, needs_splitting
from relaygate.adapters.mqtt.sending.failures import Failure, Kind
from relaygate.adapters.mqtt.sending.limits import SMALLEST_GUESS, packet_size
from relaygate.adapters.mqtt.sending.publishing import Publishing

MAX_IN_FLIGHT = 20
MAX_IN_FLIGHT_BYTES = 64 * 1024
"""Replies and current values wait behind no more than this, and one message, on a slow link."""
READ_AHEAD = (250, 128 * 1024)
"""With fewer messages and fewer bytes than these at hand, more are read."""
FIRST_WAIT_S = 0.5
LONGEST_WAIT_S = 10.0
RETRY_BYTES_PER_S = 2000
"""A large message that keeps failing waits longer, because the link may be metered."""


class OutboxSender:
    """It holds the next few messages in memory, each as its `seq` and its payload."""

    def __init__(
        self,
        delivered: Callable[[int], None],
        failed: Callable[[Failure], None],
        needs_outbox: Callable[[], None],
    ) -> None:
        self.on_ready: Callable[[], None] = lambda: None
        self.topic = ""
        self.offered = 0
        """The highest `seq` that a broker may have seen."""
        self.too_large: int | None = None
        """The message that waits to be split. The outbox then calls `clear`."""
        self.undeliverable: tuple[bytes, str] | None = None
        """A payload that waits to be set aside, and why. The outbox then calls `pass_over`."""
        self.taken: set[int] = set()
        """Those that were acknowledged ahead of an older one."""
        self._delivered = delivered
        self._failed = failed
        self._needs_outbox = needs_outbox
        self._loop = asyncio.get_running_loop()
        self._ready: deque[tuple[int, bytes]] = deque()
        self._ready_bytes = 0
        self._in_flight: dict[int, bytes] = {}
        self._refused: dict[int, Failure] = {}
        """Those in flight that have failed. Each is dealt with when it is the oldest."""
        self._round = 0
        """Counts the times that sending has gone back to the oldest message."""
        self._blockage: Blockage | None = None
        self._is_later_in_flight = False
        self._pause: asyncio.TimerHandle | None = None
        self._backoff = Backoff(FIRST_WAIT_S, LONGEST_WAIT_S)

    @property
    def at_hand(self) -> int:
        return len(self._ready) + len(self._in_flight)

    @property
    def is_busy(self) -> bool:
        return bool(self._ready)

    @property
    def is_blocked(self) -> bool:
        return self._blockage is not None

    @property
    def is_low(self) -> bool:
        if len(self._ready) < READ_AHEAD[0] and self._ready_bytes < READ_AHEAD[1]:
            return True
        return len(self._ready) < 2  # One large message must not hide all the later ones.

    def room(self, publishing: Publishing) -> Room:
        limits, overhead = publishing.limits, packet_size(self.topic)
        return Room(limits.split_at - overhead, limits.max_packet - overhead)

    def extend(self, rows: list[tuple[int, bytes]]) -> None:
        self._ready.extend(rows)
        self._ready_bytes += sum(len(payload) for _, payload in rows)

    def drop_through(self, seq: int) -> None:
        while self._ready and self._ready[0][0] <= seq:
            self.taken.discard(self._take()[0])
            self._blockage = self.too_large = self.undeliverable = None

    def clear(self) -> None:
        """The messages are about to get other numbers."""
        self.restart()
        self._ready.clear()
        self._ready_bytes = 0
        self._blockage = self.too_large = None
        self.taken = set()

    def pass_over(self) -> None:
        """The oldest message has been set aside."""
        if self.undeliverable:
            self._blockage = self.undeliverable = None
            self._backoff.reset()
            self._delivered(self._take()[0])
            while self._ready and self._ready[0][0] in self.taken:
                self.taken.remove(self._ready[0][0])
                self._delivered(self._take()[0])

    def send_next(self, publishing: Publishing) -> bool:
        if self._pause or not self._ready or self.too_large or self.undeliverable:
            return False
        if self._blockage:
            if self._in_flight or self._is_later_in_flight:
                return False
        elif not self._has_room():
            return False
        seq, payload = self._ready[0]
        is_large = packet_size(self.topic, payload) > publishing.limits.split_at
        if is_large and needs_splitting(payload, self.room(publishing)):
            if not self._in_flight:
                self.too_large = seq
                self._needs_outbox()
            return False
        if self._blockage and (later := self._later_to_try(publishing)):
            self._is_later_in_flight = True
            self.offered = max(self.offered, later[0])
            answer = partial(self._later_answered, publishing, self._round, later)
            publishing.publish(self.topic, later[1], answer)
            return True
        self._take()
        self._in_flight[seq] = payload
        self.offered = max(self.offered, seq)
        self.taken.discard(seq)
        answer = partial(self._answered, publishing, self._round, seq)
        publishing.publish(self.topic, payload, answer)
        return True

    def restart(self) -> None:
        """Those after the oldest go again too, so that the newest value arrives last."""
        self._round += 1
        self._is_later_in_flight = False
        self._ready.extendleft(reversed(self._in_flight.items()))
        self._ready_bytes += sum(map(len, self._in_flight.values()))
        self._in_flight.clear()
        self._refused.clear()

    def _take(self) -> tuple[int, bytes]:
        self._ready_bytes -= len(self._ready[0][1])
        return self._ready.popleft()

    def _has_room(self) -> bool:
        if len(self._in_flight) >= MAX_IN_FLIGHT or self._refused:
            return False
        return sum(map(len, self._in_flight.values())) < MAX_IN_FLIGHT_BYTES

    def _answered(
        self, publishing: Publishing, sent_in: int, seq: int, failure: Failure | None
    ) -> None:
        in_flight = self._in_flight
        if sent_in != self._round:
            if not (failure or in_flight) and self._ready and seq > self._ready[0][0]:
                self.taken.add(seq)
            return
        if failure:
            self._refused[seq] = failure
        else:
            self.taken.add(seq)
        while in_flight and (oldest := next(iter(in_flight))) in self.taken:
            self.taken.remove(oldest)
            del in_flight[oldest]
            self._blockage = None
            self._backoff.reset()
            self._delivered(oldest)
        if self._refused and (oldest := next(iter(in_flight))) in self._refused:
            self._blocked(publishing, oldest, self._refused[oldest])

    def _blocked(self, publishing: Publishing, seq: int, failure: Failure) -> None:
        payload, limits = self._in_flight[seq], publishing.limits
        self.restart()
        self._failed(failure)
        if not self._blockage or self._blockage.seq != seq:
            self._blockage = Blockage(seq, failure)
        blockage, size = self._blockage, packet_size(self.topic, payload)
        blockage.failed(failure, publishing.taken, publishing.is_refusing_all)
        is_divisible = needs_splitting(payload, Room(0, limits.max_packet))
        if is_divisible and blockage.seems_too_large(size, limits.largest_taken):
            limits.seems_too_large(size)
        if needs_splitting(payload, self.room(publishing)):
            publishing.has_found_cause = True
        elif not self._later_to_try(publishing):
            # A new connection, or the wait for a PUBACK, has taken long enough.
            has_waited = failure.kind in (Kind.HUNG_UP, Kind.UNANSWERED)
            if not has_waited or blockage.failures > 2 * TRIES:
                self._wait(len(payload))

    def _later_to_try(self, publishing: Publishing) -> tuple[int, bytes] | None:
        """One to send out of turn: the next, unless that is likely to fail too."""
        if not (self._blockage and self._blockage.is_later_due):
            return None
        failures, most = self._blockage.later_failures, self.room(publishing).most
        size = len(self._ready[0][1])

        def doubt(row: tuple[int, bytes]) -> tuple[int, bool, bool]:
            is_as_large = len(row[1]) > max(size // 2, SMALLEST_GUESS)
            return failures.get(row[0], 0), is_as_large, row[0] in self.taken

        later = (row for row in islice(self._ready, 1, None) if len(row[1]) <= most)
        return min(later, key=doubt, default=None)

    def _later_answered(
        self,
        publishing: Publishing,
        sent_in: int,
        later: tuple[int, bytes],
        failure: Failure | None,
    ) -> None:
        self._is_later_in_flight = False
        blockage = self._blockage
        if not blockage or sent_in != self._round or not self._ready:
            return
        seq = later[0]
        blockage.later_answered(seq, packet_size(self.topic, later[1]), failure)
        payload = self._ready[0][1]
        if not failure:
            self.taken.add(seq)
            self._backoff.reset()
            publishing.has_found_cause = blockage.failure.kind is Kind.HUNG_UP
        if not blockage.is_proven:
            self._wait(len(payload) if failure else 0)
            return
        size, limits = packet_size(self.topic, payload), publishing.limits
        is_largest = size > max(limits.largest_taken, SMALLEST_GUESS)
        if is_largest and blockage.failure.kind is Kind.HUNG_UP:
            limits.too_large(size, "it hung up")
        elif size > SMALLEST_GUESS and needs_splitting(payload, Room(0, limits.max_packet)):
            limits.seems_too_large(size)  # Whatever the cause, most of its values may then pass.
        if not needs_splitting(payload, self.room(publishing)):
            self.undeliverable = payload, blockage.failure.words
            self._needs_outbox()

    def _wait(self, size: int) -> None:
        delay_s = self._backoff.next_delay()
        if delay_s > LONGEST_WAIT_S / 2:
            delay_s = max(delay_s, size / RETRY_BYTES_PER_S)
        self._pause = self._loop.call_later(delay_s, self._resume)

    def _resume(self) -> None:
        self._pause = None
        self.on_ready()
