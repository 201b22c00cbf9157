"""Calls the scan on a fixed grid of the monotonic clock, so that lateness never adds up."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass

from relaygate.gateway.scan_loop import ScanLoop, ScanTimer

STALL_S = 5.0


@dataclass
class CycleStatistics:
    scans: int = 0
    rested: int = 0
    """Cycles that were left out, because their scans would have changed nothing."""
    late: int = 0
    """Scans that started a cycle or more after their time."""
    missed: int = 0
    """Cycles that passed without a scan. Timers still count their time."""
    last_ms: float = 0.0
    longest_ms: float = 0.0
    latest_start_ms: float = 0.0


class Cycle:
    def __init__(
        self,
        cycle_ms: int,
        scan: Callable[[int], int | None],
        wake: Callable[[], None] = lambda: None,
    ) -> None:
        """`scan` may return a time to rest for. `wake` is called if anything cuts that short."""
        self.statistics = CycleStatistics()
        self._cycle_ms = cycle_ms
        self._period_s = cycle_ms / 1000
        self._scan = scan
        self._wake = wake
        self._loop = asyncio.get_running_loop()
        self._now = self._loop.time
        self._start = self._last_finished = self._now()
        self._count = -1
        self._timer: asyncio.TimerHandle | ScanTimer | None = None

    @property
    def is_stalled(self) -> bool:
        return self._now() - self._last_finished > self._period_s + STALL_S

    def start(self) -> None:
        """The first scan runs at once."""
        self._start = self._now()
        self._run()

    def retime(self, cycle_ms: int) -> None:
        """Call it during a scan. The new grid starts from that scan."""
        if cycle_ms != self._cycle_ms:
            self._start += self._count * self._period_s
            self._cycle_ms, self._period_s, self._count = cycle_ms, cycle_ms / 1000, 0
            self.stop()
            self._call_at(self._start + self._period_s)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _call_at(self, when: float) -> None:
        """A loop has one scan timer. A second cycle on it, as in tests, takes an ordinary one."""
        cheap = self._loop.scan_timer if isinstance(self._loop, ScanLoop) else None
        self._timer = (cheap if cheap and cheap.is_free else self._loop).call_at(when, self._run)

    def _run(self) -> None:
        now, due, statistics = self._now(), self._count + 1, self.statistics
        count = max(due, int((now - self._start) / self._period_s))
        dt = (count - self._count) * self._cycle_ms if due else 0
        late_ms = (now - self._start - due * self._period_s) * 1000
        self._count = count
        self._call_at(self._start + (count + 1) * self._period_s)
        rest_ms = self._scan(dt)
        self._last_finished = self._now()
        statistics.scans += 1
        if count > due:
            statistics.late += 1
            statistics.missed += count - due
        statistics.last_ms = (self._last_finished - now) * 1000
        statistics.longest_ms = max(statistics.longest_ms, statistics.last_ms)
        statistics.latest_start_ms = max(statistics.latest_start_ms, late_ms)
        if rest_ms and isinstance(self._timer, ScanTimer):
            self._rest(self._timer, now + rest_ms / 1000)

    def _rest(self, timer: ScanTimer, until: float) -> None:
        """Whatever could change an input runs on the loop, and so ends the rest."""
        first = self._count

        def go_on_from(time: float) -> None:
            last_left_out = max(first, math.ceil((time - self._start) / self._period_s) - 1)
            self.statistics.rested += last_left_out - self._count
            self._count = last_left_out
            timer.call_at(self._start + (last_left_out + 1) * self._period_s, self._run)

        def stirred() -> None:
            go_on_from(min(self._now(), until))
            self._wake()

        go_on_from(until)
        timer.on_stir = stirred
