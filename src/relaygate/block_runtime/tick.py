"""What a block may know about the scan that it is running in."""

from datetime import datetime, tzinfo

from relaygate.block_runtime.points import Point, Value


class Tick:
    __slots__ = ("_local", "_local_second", "clock_offset", "dt", "first", "now", "stores", "zone")

    def __init__(self, zone: tzinfo) -> None:
        self.zone = zone
        self.dt = 0
        """Milliseconds since the previous scan, on the monotonic clock."""
        self.now = 0
        """The wall clock, in milliseconds since 1970 UTC. It may jump."""
        self.clock_offset: Point | None = None
        """Storing into it sets the site's clock."""
        self.first = True
        self.stores: list[tuple[Point, Value]] = []
        self._local = datetime.fromtimestamp(0, zone)
        self._local_second = 0

    @property
    def local(self) -> datetime:
        """The wall clock in the site's time zone, to the second."""
        second = self.now // 1000
        if second != self._local_second:
            self._local = datetime.fromtimestamp(second, self.zone)
            self._local_second = second
        return self._local

    def store(self, point: Point, value: Value) -> None:
        """Give a value to a point from `Links.target`, at the end of this scan."""
        self.stores.append((point, value))
