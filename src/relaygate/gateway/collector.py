"""Keeps Python's cycle collector away from the site. Walking a large one costs whole cycles."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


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
