"""An event loop with one cheap timer, for the scan.

Most of what an idle gateway costs is asyncio waking up a hundred times a second, with cold caches,
to run one callback. This loop runs that callback from within its wait, and goes on waiting unless
the callback has given it something to do.
"""

import asyncio
import math
import select
import selectors
from collections.abc import Callable, Coroutine
from time import monotonic
from typing import Any, TypeVar

T = TypeVar("T")


class ScanTimer(selectors.DefaultSelector):
    """The loop's selector. It holds one call at a time."""

    loop: Any

    def __init__(self) -> None:
        super().__init__()
        self._due = math.inf
        self._callback: Callable[[], None] = lambda: None
        self.on_stir: Callable[[], None] | None = None
        """Called once, before the loop next runs anything else."""
        readiness = select.poll()
        readiness.register(self.fileno(), select.POLLIN)
        self._wait_ms = readiness.poll

    @property
    def is_free(self) -> bool:
        return self._due == math.inf

    def call_at(self, when: float, callback: Callable[[], None]) -> "ScanTimer":
        self._due, self._callback, self.on_stir = when, callback, None
        return self

    def cancel(self) -> None:
        self._due, self.on_stir = math.inf, None

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        events = self._wait(timeout)
        if on_stir := self.on_stir:
            self.on_stir = None
            on_stir()
        return events

    def _wait(self, timeout: float | None) -> list[tuple[selectors.SelectorKey, int]]:
        now, loop = monotonic(), self.loop
        end = math.inf if timeout is None else now + timeout
        while self._due < end:
            if self._due > now and self._wait_ms((self._due - now) * 1000):
                return super().select(0)
            # asyncio has no public way to tell whether anything has been scheduled.
            timers, self._due = len(loop._scheduled), math.inf
            try:
                self._callback()
            except Exception as error:
                loop.call_exception_handler({"message": "the scan failed", "exception": error})
            now = monotonic()
            if loop._ready or len(loop._scheduled) != timers or now >= min(end, self._due):
                return super().select(0)
        return super().select(None if timeout is None else end - now)


class ScanLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self.scan_timer = ScanTimer()
        self.scan_timer.loop = self
        super().__init__(self.scan_timer)


def run(main: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=ScanLoop) as runner:
        return runner.run(main)
