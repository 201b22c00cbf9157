"""The retained `points/` and `quality/` topics. They skip the outbox, and show only the present."""

from collections import OrderedDict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence

from relaygate.adapters.mqtt.payloads import to_json
from relaygate.adapters.mqtt.sending.publishing import Publishing
from relaygate.adapters.mqtt.topics import OwnTopics
from relaygate.block_runtime.points import Image, Point, Value


class PointTopics:
    def __init__(
        self, topics: OwnTopics, names: Mapping[Point, Sequence[str]], image: Image
    ) -> None:
        self._topics = topics
        self._names = names
        self._image = image
        self._outdated: OrderedDict[Point, None] = OrderedDict()
        self._shown: dict[Point, tuple[Value | None, bool]] = {}
        self._messages: deque[tuple[str, bytes]] = deque()
        self._by_topic: dict[str, Point] = {}
        self.restart()

    @property
    def is_busy(self) -> bool:
        return bool(self._outdated or self._messages)

    def changed(self, points: Iterable[Point]) -> None:
        self._outdated.update(dict.fromkeys(points))

    def withheld_changed(self, topic: str) -> None:
        """While the broker does not take a value, the one that it still has must not seem good."""
        if not self._by_topic:
            self._by_topic = {self._topics.value(n): p for p in self._names for n in self._names[p]}
        if point := self._by_topic.get(topic):
            self.changed([point])

    def send_next(self, publishing: Publishing) -> bool:
        while self._outdated and not self._messages:
            self._compose(self._outdated.popitem(last=False)[0], publishing.retries.withheld)
        if not self._messages:
            return False
        publishing.publish(*self._messages.popleft(), retain=True)
        return True

    def restart(self) -> None:
        """The next broker may have none of them."""
        self._shown.clear()
        self._messages.clear()
        self.changed(self._names)

    def _compose(self, point: Point, withheld: Collection[str]) -> None:
        value = None if self._image.is_unread(point) else self._image.value(point)
        is_good = self._image.is_good(point)
        if withheld and any(self._topics.value(name) in withheld for name in self._names[point]):
            is_good = False
        shown_value, shown_good = self._shown.get(point, (None, None))
        self._shown[point] = value, is_good
        for name in self._names[point]:
            if value is not None and value != shown_value:
                self._messages.append((self._topics.value(name), to_json(value)))
            if is_good != shown_good:
                self._messages.append((self._topics.quality(name), b"good" if is_good else b"bad"))
