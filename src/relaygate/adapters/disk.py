"""The thread that does a part's work on the disk. A disk that hangs fails the part."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeAlias, TypeVar

from relaygate.adapters.health import Health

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
        self._on_stall = on_stall
        self._calls: _Calls | None = None
        self._unfinished = 0
        self._impatient: set[asyncio.Future[Any]] = set()
        self._work = health.track(
            "disk operations", lambda: self._unfinished, STALL_S * slowness, self._stalled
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
        if self.is_stalled and not result.done():
            raise DiskStalled
        stalled = asyncio.get_running_loop().create_future()
        self._impatient.add(stalled)
        try:
            await asyncio.wait((result, stalled), return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._impatient.discard(stalled)
        if not result.done():
            raise DiskStalled
        return result.result()

    def close(self) -> None:
        """The thread ends after the calls so far. Make none later, unless those have ended."""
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

    def _stalled(self) -> None:
        for stalled in self._impatient:
            if not stalled.done():
                stalled.set_result(None)
        if self._on_stall:
            self._on_stall()


def _serve(calls: _Calls) -> None:
    while next_call := calls.get():
        call, outcome = next_call
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)
        del next_call, call, outcome  # Or they would be kept alive until the next call.
