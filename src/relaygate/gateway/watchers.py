"""Hands each scan's changes to those who asked for them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from relaygate.adapters.health import Health
from relaygate.block_runtime.points import Image, Point


class Watchers:
    def __init__(self, image: Image, health: Health) -> None:
        self._image = image
        self._health = health
        self._watches: dict[object, tuple[set[int], Callable[[list[Point]], None]]] = {}

    @contextmanager
    def watch(
        self, points: Iterable[Point], changed: Callable[[list[Point]], None]
    ) -> Iterator[None]:
        key, slots = object(), {point.slot for point in points}
        self._watches[key] = slots, changed
        try:
            with self._image.watching(slots):
                yield
        finally:
            del self._watches[key]

    def notify(self) -> None:
        if not self._image.changed:
            return
        slots = set(self._image.changed)
        self._image.changed.clear()
        points = self._image.points
        for wanted, changed in list(self._watches.values()):
            if found := wanted & slots:
                try:
                    changed([points[slot] for slot in sorted(found)])
                except Exception as error:
                    self._health.fail(f"a change could not be passed on: {error}", error)
