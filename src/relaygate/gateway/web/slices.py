"""Long work on the scan's loop, done a little at a time.

A thread would not help: it would hold the interpreter for 5 ms at a go.
"""

import asyncio
from collections.abc import Callable, Generator
from time import perf_counter
from typing import Generic, TypeAlias, TypeVar

T = TypeVar("T")
Work: TypeAlias = Generator[None, None, T]
"""It yields wherever it may be interrupted."""

SLICE_S = 0.001


async def in_slices(work: Work[T]) -> T:
    pause_at = perf_counter() + SLICE_S
    while True:
        try:
            next(work)
        except StopIteration as finished:
            result: T = finished.value
            return result
        if perf_counter() >= pause_at:
            await asyncio.sleep(0)
            pause_at = perf_counter() + SLICE_S


class Derived(Generic[T]):
    """What is worked out from a site when it is first asked for, and shared until a reload."""

    def __init__(self, work: Callable[[], Work[T]]) -> None:
        self._work = work
        self._task: asyncio.Task[T] | None = None

    async def get(self) -> T:
        """It is of the site that runs when this returns."""
        while True:
            task = self._task = self._task or asyncio.create_task(in_slices(self._work()))
            result = await asyncio.shield(task)
            if task is self._task:
                return result

    def forget(self) -> None:
        self._task = None
