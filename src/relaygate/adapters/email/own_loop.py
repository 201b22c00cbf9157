"""An event loop on a thread of its own, which keeps certificates and TLS off the scan's loop."""

import asyncio
import socket
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from relaygate.adapters.threads import in_own_thread

T = TypeVar("T")


class _Loop(asyncio.SelectorEventLoop):
    async def getaddrinfo(self, host: Any, port: Any, **options: Any) -> Any:
        """asyncio's own would hold up the exit for as long as a look-up hangs."""
        return await in_own_thread(lambda: socket.getaddrinfo(host, port, **options))


async def on_own_loop(work: Callable[[], Coroutine[Any, Any, T]]) -> T:
    """Cancelling this cancels the work."""
    loop = _Loop()
    task = loop.create_task(work())
    task.add_done_callback(_mark_seen)

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(asyncio.wait([task]))

    try:
        # Shielded, because only a thread that has started closes the loop.
        await asyncio.shield(in_own_thread(run))
    except asyncio.CancelledError:
        with suppress(RuntimeError):  # The loop has just closed.
            loop.call_soon_threadsafe(task.cancel)
        raise
    return task.result()


def _mark_seen(task: asyncio.Task[Any]) -> None:
    """asyncio would log an error that came after the caller had stopped waiting."""
    if not task.cancelled():
        task.exception()
