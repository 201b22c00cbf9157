"""The points into which a block reads. They are good only while its reads succeed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from relaygate.adapters.contract import Host
from relaygate.adapters.modbus.blocks.registers import fitted
from relaygate.block_runtime.points import BAD, GOOD, Point, Value


class Targets:
    """It lasts through a reload, which carries over the values of such points but no quality.

    They are never unread, so no logic waits for them. They belong to the site and not to the
    block: other blocks may read into them too, and an operator may write them.
    """

    def __init__(self) -> None:
        self.is_read: bool | None = None
        """Whether the last read succeeded. None before the first."""
        self._spoiled: dict[str, Value] = {}
        """What each point held when it turned bad, by its name."""

    def follow(
        self,
        points: Sequence[Point],
        host: Host,
        is_on: Callable[[], bool],
        readers: "dict[Point, list[Targets]]",
    ) -> None:
        """`readers` is shared by all blocks of the site."""
        self._points, self._host, self._is_on, self._readers = points, host, is_on, readers
        self._image, self._memory = host.program.image, host.program.namespace.memory
        for point in points:
            readers.setdefault(point, []).append(self)
        self._turn_bad([point for point in points if point.name in self._spoiled])

    @contextmanager
    def watching(self) -> Iterator[None]:
        with self._host.watch(self._points, self._changed):
            yield

    def store(self, values: Iterable[Value | None]) -> None:
        """Call it between scans. None stands for a value that is no number."""
        self.is_read, image, missing = True, self._image, []
        for point, value in zip(self._points, values, strict=False):
            if value is None or isinstance(value, str) != (point.type == "text"):
                missing.append(point)
                continue
            self._host.program.store(point, fitted(point, value))
            if not image.is_good(image.unforced(point)):
                self._qualify(point, GOOD)
        self._turn_bad(missing)

    def spoil(self) -> None:
        """All but those that another block keeps fresh, as a standby does."""
        self.is_read = False
        self._turn_bad(
            point
            for point in self._points
            if not any(other.is_read and other._is_on() for other in self._readers[point])
        )

    def _turn_bad(self, points: Iterable[Point]) -> None:
        for point in points:
            self._qualify(point, BAD)

    def _changed(self, points: list[Point]) -> None:
        """A value that is written while the block is off is no stale reading."""
        if self._spoiled and not self._is_on():
            for point in points:
                value = self._value(point)
                if self._spoiled.get(point.name, value) != value:
                    self._qualify(point, GOOD)

    def _value(self, point: Point) -> Value:
        return self._image.value(self._image.unforced(point))

    def _qualify(self, point: Point, quality: int) -> None:
        if point.share:
            return  # An instruction list gives all its components one quality.
        if quality == BAD:
            self._spoiled[point.name] = self._value(point)
        else:
            for reader in self._readers[point]:
                reader._spoiled.pop(point.name, None)
        image, overlapping = self._image, self._memory.overlapping
        image.qualify(point.slot, quality)
        for view in overlapping(point):
            if not self._has_own_quality(view):
                worst = GOOD
                for source in filter(self._has_own_quality, overlapping(view)):
                    worst |= image.qualities[source.slot]
                image.qualify(view.slot, worst)

    def _has_own_quality(self, point: Point) -> bool:
        return bool(point.driver or point.external or point in self._readers)
