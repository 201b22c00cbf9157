"""Announces the published points to Home Assistant, and withdraws those that are gone.

The broker's retained announcements are the only record, so nothing is missed when the data
directory is new or the site moves to another machine.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence

from relaygate.adapters.mqtt.entities import component_of, entity_config, topic_id
from relaygate.adapters.mqtt.packets import Message
from relaygate.adapters.mqtt.payloads import to_json
from relaygate.adapters.mqtt.sending.publishing import Publishing
from relaygate.adapters.mqtt.topics import OwnTopics
from relaygate.block_runtime.points import Point

MAX_WITHDRAWALS = 50_000
"""The rest wait for the next connection."""


class Discovery:
    def __init__(
        self,
        prefix: str,
        site_name: str,
        topics: OwnTopics,
        names: Mapping[Point, Sequence[str]],
        is_writable: Callable[[Point], bool],
    ) -> None:
        self.on_ready: Callable[[], None] = lambda: None
        node = topic_id(topics.prefix.replace("/", "_"))
        self.topic_filter = f"{prefix}/+/{node}/+/config"
        self._site_name = site_name
        self._topics = topics
        self._entities: dict[str, tuple[str, Point, bool]] = {}
        for point, all_names in names.items():
            writable = is_writable(point)
            for name in all_names:
                topic = f"{prefix}/{component_of(point, writable)}/{node}/{topic_id(name)}/config"
                self._entities[topic] = name, point, writable
        self._to_announce = deque(self._entities)
        self._to_withdraw: deque[str] = deque()

    @property
    def is_busy(self) -> bool:
        return bool(self._to_announce or self._to_withdraw)

    def receive(self, message: Message) -> None:
        is_left_over = message.is_retained and message.topic not in self._entities
        if is_left_over and len(self._to_withdraw) < MAX_WITHDRAWALS:
            self._to_withdraw.append(message.topic)
            self.on_ready()

    def send_next(self, publishing: Publishing) -> bool:
        if self._to_withdraw:
            publishing.publish(self._to_withdraw.popleft(), b"", retain=True)
        elif self._to_announce:
            topic = self._to_announce.popleft()
            config = entity_config(*self._entities[topic], self._topics, self._site_name)
            publishing.publish(topic, to_json(config), retain=True)
        else:
            return False
        return True

    def restart(self) -> None:
        self._to_announce = deque(self._entities)
        self._to_withdraw.clear()
