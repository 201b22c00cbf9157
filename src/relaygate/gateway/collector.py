"""How the process keeps its memory.

Python's cycle collector is kept away from the site, because walking a large one costs whole cycles.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress

M_ARENA_MAX = -8


def use_one_heap() -> None:
    """glibc gives threads heaps of their own, and each keeps the most that it ever held.

    Threads come and go here, so the memory would grow for hours. Other C libraries lack the call.
    """
    with suppress(ImportError, AttributeError, OSError):
        import ctypes

        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


@contextmanager
def collector_paused() -> Iterator[None]:
    """While a site is built, the collector would walk it again and again, and find nothing."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def freeze_site() -> None:
    """Collect once, and take all that is left out of the collector's care."""
    gc.unfreeze()
    gc.collect()
    gc.freeze()


def drop_old_site() -> None:
    if gc.get_freeze_count():
        freeze_site()
