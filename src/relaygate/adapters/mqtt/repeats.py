"""Recognises incoming messages that have come before. No I/O."""

from collections import deque
from dataclasses import dataclass, field

from relaygate.adapters.mqtt.packets import Message

MAX_PACKETS = 256
MAX_TOPICS = 1000
MAX_PAYLOADS = 32


class Redeliveries:
    """The link is TCP and the session is clean, so a packet's first copy was never missed."""

    def __init__(self) -> None:
        self._recent: dict[int, int] = {}

    def is_repeat(self, message: Message, is_duplicate: bool) -> bool:
        if not message.packet_id:
            return False
        content = hash((message.topic, message.payload))
        earlier = self._recent.pop(message.packet_id, None)
        self._recent[message.packet_id] = content
        if len(self._recent) > MAX_PACKETS:
            del self._recent[next(iter(self._recent))]
        return is_duplicate and earlier == content


@dataclass(slots=True)
class _Seen:
    retained: int | None = None
    live: deque[int] = field(default_factory=lambda: deque(maxlen=MAX_PAYLOADS))
    """The latest of those that have come since the retained one."""


class Replays:
    """Each SUBSCRIBE brings the retained messages again. One is news only if it was missed.

    MQTT 3.1.1 hides the retained flag of a live message, so any of those may be the retained one.
    """

    def __init__(self) -> None:
        self._topics: dict[str, _Seen] = {}

    def is_repeat(self, message: Message) -> bool | None:
        """None if too many have come to tell."""
        seen, payload = self._topics.get(message.topic), hash(message.payload)
        if seen is None:
            if len(self._topics) >= MAX_TOPICS:
                return message.is_retained
            seen = self._topics[message.topic] = _Seen()
        if not message.is_retained:
            seen.live.append(payload)
            return False
        self._topics[message.topic] = _Seen(payload)
        if payload == seen.retained or payload in seen.live:
            return True
        return None if len(seen.live) == MAX_PAYLOADS else False
