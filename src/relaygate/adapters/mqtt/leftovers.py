"""Clears the retained topics of points that a reload has taken away, or they would stay good."""

from collections.abc import Mapping, Sequence

from relaygate.adapters.mqtt.sending.publishing import Publishing
from relaygate.adapters.mqtt.topics import OwnTopics
from relaygate.block_runtime.points import Point


class Leftovers:
    def __init__(self) -> None:
        self._topics = OwnTopics()
        self._names: Mapping[Point, Sequence[str]] = {}
        self._to_clear: list[str] = []

    @property
    def is_busy(self) -> bool:
        return bool(self._to_clear)

    def follow(self, topics: OwnTopics, names: Mapping[Point, Sequence[str]]) -> None:
        """`names` are those that have topics of their own from now on."""
        if self._names or self._to_clear:
            earlier = {*self._to_clear, *_all_topics(self._topics, self._names)}
            self._to_clear = sorted(earlier.difference(_all_topics(topics, names)))
        self._topics, self._names = topics, names

    def send_next(self, publishing: Publishing) -> bool:
        if not publishing.limits.can_retain:
            self._to_clear.clear()
        if not self._to_clear:
            return False
        publishing.publish(self._to_clear.pop(), b"", retain=True)
        return True

    def restart(self) -> None:
        """The rest go out on the next connection."""


def _all_topics(topics: OwnTopics, names: Mapping[Point, Sequence[str]]) -> list[str]:
    kinds = topics.value, topics.quality
    return [topic(name) for known in names.values() for name in known for topic in kinds]
