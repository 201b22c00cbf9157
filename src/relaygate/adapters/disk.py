"""The thread that does a part's work on the disk. A disk that hangs fails the part."""

import asyncio
import sqlite3
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from time import monotonic
from typing import Any, TypeAlias, TypeVar

from relaygate.adapters.database import Store, read_only
from relaygate.adapters.health import Health
from relaygate.adapters.threads import in_own_thread

T = TypeVar("T")
_Calls: TypeAlias = SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]

STALL_S = 5.0
"""A disk that finishes nothing for this long has failed."""


class DiskStalled(OSError):
    def __init__(self) -> None:
        super().__init__("the disk does not answer")


class DiskThread:
    """Calls run in order, and each to its end, even if its caller has stopped waiting.

    It is a daemon thread, so a call that hangs does not hold up the exit.
    """

    def __init__(
        self, health: Health, on_stall: Callable[[], None] | None = None, slowness: float = 1
    ) -> None:
        """`slowness` stretches the time that a call may take, for a large file."""
        self._name = health.name
        self._calls: _Calls | None = None
        self._unfinished = 0
        self._work = health.track(
            "disk operations", lambda: self._unfinished, STALL_S * slowness, on_stall
        )
        self._work.is_writing = True
        self._work.usual_cause = str(DiskStalled())

    @property
    def is_stalled(self) -> bool:
        return self._work.is_stalled

    def write(self, call: Callable[[], T]) -> asyncio.Future[T]:
        """`gateway.storage_ok` is off while the last of these has raised."""
        return asyncio.shield(self._submit(call, is_write=True))

    def read(self, call: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.shield(self._submit(call, is_write=False))

    async def unless_stalled(self, result: asyncio.Future[T]) -> T:
        """Wait for something, but raise `DiskStalled` as soon as the disk counts as hanging."""
        while not result.done():
            # At a start and a stop, nobody else checks.
            self._work.check(monotonic())
            if self.is_stalled:
                raise DiskStalled
            await asyncio.wait([result], timeout=self._work.limit_s / 10)
        return result.result()

    async def load(self, store: Store, query: Callable[[sqlite3.Connection], T]) -> T:
        """Opening a store writes. If that hangs, the file is read in a way that does not."""
        try:
            return await self.unless_stalled(self.read(partial(store.read, query)))
        except DiskStalled:
            if found := await in_own_thread(lambda: read_only(store.path, lambda c: [query(c)])):
                return found[0]
            raise

    def close(self) -> None:
        """The thread ends after the calls so far. A later one starts another."""
        if self._calls:
            self._calls.put(None)
            self._calls = None

    def _submit(self, call: Callable[[], T], is_write: bool) -> asyncio.Future[T]:
        if not self._calls:
            self._calls = SimpleQueue()
            threading.Thread(
                target=_serve, args=(self._calls,), name=self._name, daemon=True
            ).start()
        outcome: Future[T] = Future()
        self._calls.put((call, outcome))
        self._unfinished += 1
        result = asyncio.wrap_future(outcome)
        result.add_done_callback(partial(self._finished, is_write))
        return result

    def _finished(self, is_write: bool, result: asyncio.Future[Any]) -> None:
        self._unfinished -= 1
        error = result.exception()
        self._work.done()
        if is_write:
            self._work.is_writing = error is None


def _serve(calls: _Calls) -> None:
    while next_call := calls.get():
        call, outcome = next_call
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)
        del next_call, call, outcome  # Or they would be kept alive until the next call.
