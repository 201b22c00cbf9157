"""The changes of some points, gathered between two messages of a stream."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from relaygate.block_runtime.points import Point
from relaygate.gateway.runtime import Gateway
from relaygate.gateway.web.readings import Reading, reading_of


class Subscription:
    def __init__(self, gateway: Gateway, names: Sequence[str]) -> None:
        self.names = names
        self.news = asyncio.Event()
        self.is_closed = False
        self._gateway = gateway
        self._watching = ExitStack()
        self._names_of: dict[Point, list[str]] | None = None
        self._changed: set[Point] = set()
        self._flips: dict[Point, Reading] = {}

    def renew(self) -> None:
        """The next `take` looks the names up again, and gives every value."""
        self._watching.close()
        self._names_of = None
        self._changed.clear()
        self._flips.clear()
        self.news.set()

    def close(self) -> None:
        self.renew()
        self.is_closed = True

    def take(self, batch: int) -> Iterator[dict[str, Reading | None]]:
        """What has changed since the last call. None stands for a name that the site has lost."""
        self.news.clear()
        if self.is_closed:
            return
        lost: list[str] = []
        if self._names_of is None:
            self._names_of, lost = self._watch()
            self._changed.update(self._names_of)
        names_of, flips = self._names_of, self._flips
        changed = list(self._changed & names_of.keys())
        self._changed, self._flips = set(), {}
        if lost:
            yield dict.fromkeys(lost)
        for start in range(0, len(changed), batch):
            if self._names_of is not names_of:
                return  # A reload came between two batches.
            taken: dict[str, Reading | None] = {}
            for point in changed[start : start + batch]:
                reading = reading_of(self._gateway, point)
                if flips.get(point, reading) != reading:
                    # A pulse of one scan is shown for one message, and its end in the next.
                    reading = flips[point]
                    self._note([point])
                taken.update(dict.fromkeys(names_of[point], reading))
            yield taken

    def _watch(self) -> tuple[dict[Point, list[str]], list[str]]:
        names_of: dict[Point, list[str]] = {}
        lost = []
        for name in self.names:
            if point := self._gateway.program.namespace.find(name):
                names_of.setdefault(point, []).append(name)
            else:
                lost.append(name)
        bits = {point for point in names_of if point.type == "bool"}
        host = self._gateway.host
        self._watching.enter_context(host.watch(bits, self._note_flips))
        self._watching.enter_context(host.watch(names_of.keys() - bits, self._note))
        return names_of, lost

    def _note(self, points: list[Point]) -> None:
        self._changed.update(points)
        self.news.set()

    def _note_flips(self, points: list[Point]) -> None:
        for point in points:
            if point not in self._changed:
                self._flips[point] = reading_of(self._gateway, point)
        self._note(points)
