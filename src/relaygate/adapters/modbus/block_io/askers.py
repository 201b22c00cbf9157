"""What the blocks that take turns on a link share: their requests must be done on time."""

import asyncio
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from time import monotonic

from relaygate.adapters.freshness import Freshness
from relaygate.adapters.health import Health
from relaygate.adapters.modbus.block_io.targets import Targets
from relaygate.adapters.modbus.blocks.errands import Errand, Request, finish, serve
from relaygate.adapters.modbus.wire.link import NEVER, Asker, Link
from relaygate.block_runtime.points import Value

SLACK_S = 3.0
"""For a request's turn to come. A block that asks seldom has its period, up to `MAX_SLACK_S`."""
MAX_SLACK_S = 60.0


@dataclass
class Setup:
    link: Link
    health: Health
    freshness: Freshness
    targets: Targets


class BlockAsker(Asker):
    """A request that is overdue keeps its place, but the block no longer counts as working."""

    what_waits = "requests"

    def __init__(self, errand: Errand | None, timeout_ms: int, tries: int, setup: Setup) -> None:
        self.timeout_s = timeout_ms / 1000
        self._link, self._health, self._targets = setup.link, setup.health, setup.targets
        self._errand = serve(errand, self._woken)
        # After a timeout a late reply is waited out, for as long again.
        self._tries_s = 2 * tries * self.timeout_s
        self._asked_at = monotonic()
        # It has no points of its own, since only `Targets` knows who else keeps them fresh.
        self._deadline = setup.freshness.deadline((), self._expired)
        if self._errand.due_at is not None:
            self._deadline.renew(self._errand.due_at - monotonic())
        for what in self._health.work.keys() - {self.what_waits}:
            self._health.untrack(what)  # A reload has given the block another job.
        self._work = self._health.track(
            self.what_waits, self._count_waiting, self._limit_s(), self._stalled
        )

    def running(self) -> AbstractContextManager[object]:
        return self._targets.watching()

    @property
    def _waits_since(self) -> float:
        """So that a request queues behind older ones."""
        return self._asked_at if self._errand.waiting else NEVER

    def _limit_s(self) -> float:
        return self._tries_s + max(SLACK_S, min(self._errand.period_ms / 1000, MAX_SLACK_S))

    def _count_waiting(self) -> int:
        return int(self._errand.waiting is not None)

    def _woken(self) -> None:
        """In the scan: the block has asked, or has been switched."""
        if not self._count_waiting():
            self._expect(None)
        elif self._errand.due_at is None:
            self._asked_at, self._work.limit_s = monotonic(), self._limit_s()
            self._expect(self._work.limit_s)
            self._begin_reading()
        self._link.wake()

    def _begin_reading(self) -> None:
        if self._targets.is_read is None:
            # What they hold is no reading yet. Qualities must not change within a scan.
            asyncio.get_running_loop().call_soon(self._spoil_if_unread)

    def _spoil_if_unread(self) -> None:
        if self._targets.is_read is None:
            self._targets.spoil()

    def _expect(self, within_s: float | None) -> None:
        if within_s is None:
            self._errand.due_at = None
            self._deadline.cancel()
        else:
            self._errand.due_at = monotonic() + within_s
            self._deadline.renew(within_s)

    def _expired(self) -> None:
        if self._errand.due_at is not None:
            self._overdue()

    def _overdue(self) -> None:
        self._errand.is_overdue = True
        self._targets.spoil()
        self._work.usual_cause = self._link.cause_of_delay

    def _stalled(self) -> None:
        self._link.renew(self._work.limit_s)

    def _succeed(self, request: Request, values: Sequence[Value | None]) -> None:
        if request is self._errand.request:
            self._targets.store(values)
            self._errand.due_at = None
        self._work.done()
        finish(request)

    def _fail(self, request: Request | None, error: int, reason: str) -> None:
        self._health.fail(reason)
        if request and request is self._errand.request:
            self._targets.spoil()
            self._errand.due_at = None
            finish(request, error)
