"""What one broker takes: by the site's keys, by its CONNACK, and by what it has turned down."""

import asyncio
from typing import Any

from relaygate.adapters.mqtt.settings import BrokerSettings

LARGEST_PACKET = 2**28
PUBLISH_OVERHEAD_BYTES = 10
SMALLEST_GUESS = 256
REFUSED_SIZE_KEPT_S = 3600.0
GUESS_KEPT_S = 86_400.0
RETAIN_NOT_SUPPORTED = 0x9A
QOS_NOT_SUPPORTED = 0x9B


def packet_size(topic: str, payload: bytes = b"") -> int:
    """At most a few bytes too many."""
    return len(topic.encode()) + len(payload) + PUBLISH_OVERHEAD_BYTES


class Limits:
    """It lasts from one connection to the next, because the will is sent before the CONNACK."""

    def __init__(self, settings: BrokerSettings) -> None:
        self.can_retain = settings.retain_available
        self.max_qos = settings.max_qos
        self.receive_maximum = 65_535
        self.has_wildcards = True
        self.has_shared_subscriptions = True
        self.largest_taken = 0
        self.max_packet = self.split_at = LARGEST_PACKET
        """No packet above the first is sent. `data` is split to stay within the second."""
        self.size_reason = ""
        """Why a packet above `max_packet` is not sent."""
        self.patience_s = 0.0
        """How long its PUBACKs may take, if they have come late."""
        self._settings = settings
        self._lacks: set[int] = set()
        """The reason codes with which it has turned retain or QoS 1 down."""
        self._announced = self._refused = self._guess = LARGEST_PACKET
        self._refusal = ""
        self._timers: list[asyncio.TimerHandle] = []
        self._update()

    @property
    def is_size_learned(self) -> bool:
        """Whether the size was found by trial, which costs some refusals after each start."""
        return min(self._guess, self._refused) <= self.split_at < LARGEST_PACKET

    def announce(self, connack: Any) -> None:
        """Take the properties of a CONNACK. MQTT 3.1.1 has none."""
        settings = self._settings
        retains = getattr(connack, "RetainAvailable", RETAIN_NOT_SUPPORTED not in self._lacks)
        qos = getattr(connack, "MaximumQoS", int(QOS_NOT_SUPPORTED not in self._lacks))
        self.can_retain = settings.retain_available and bool(retains)
        self.max_qos = min(settings.max_qos, qos)
        self.receive_maximum = max(getattr(connack, "ReceiveMaximum", 65_535), 1)
        self.has_wildcards = bool(getattr(connack, "WildcardSubscriptionAvailable", 1))
        self.has_shared_subscriptions = bool(getattr(connack, "SharedSubscriptionAvailable", 1))
        self._announced = getattr(connack, "MaximumPacketSize", LARGEST_PACKET)
        self._update()

    def went_away(self) -> None:
        """It may come back with other settings."""
        self.largest_taken = 0
        self._lacks.clear()

    def turned_down(self, reason_code: int) -> bool:
        """Whether the code of a CONNACK or a DISCONNECT has told of a further limit."""
        if reason_code == RETAIN_NOT_SUPPORTED and self.can_retain:
            self.can_retain = False
        elif reason_code == QOS_NOT_SUPPORTED and self.max_qos:
            self.max_qos = 0
        else:
            return False
        self._lacks.add(reason_code)
        return True

    def taken(self, size: int) -> None:
        """Only for a size above `largest_taken`."""
        self.largest_taken = size
        self._guess = max(self._guess, size)
        self._update()

    def too_large(self, size: int, words: str) -> None:
        """It is certain that the broker does not take this size."""
        if size <= self.max_packet:
            self._refused, self._refusal = size - 1, words
            self.seems_too_large(size)

    def seems_too_large(self, size: int) -> None:
        """Splitting loses nothing, so a guess is enough for that."""
        if self.largest_taken >= size:
            self.largest_taken = 0  # The broker has changed.
        self._guess = min(self._guess, max(size // 2, self.largest_taken, SMALLEST_GUESS))
        self._update()
        for timer in self._timers:
            timer.cancel()
        loop = asyncio.get_running_loop()
        self._timers = [
            loop.call_later(REFUSED_SIZE_KEPT_S, self._forget_refusal),
            loop.call_later(GUESS_KEPT_S, self._forget_guess),
        ]

    def _forget_refusal(self) -> None:
        self._refused = LARGEST_PACKET
        self._update()

    def _forget_guess(self) -> None:
        self._guess = LARGEST_PACKET
        self._update()

    def _update(self) -> None:
        given = self._settings.max_packet_size or LARGEST_PACKET
        self.max_packet, self.size_reason = min(
            (self._announced, f"the broker takes packets of at most {self._announced:,} bytes"),
            (given, f"max_packet_size allows packets of at most {given:,} bytes"),
            (
                self._refused,
                f"the broker did not take {self._refused + 1:,} bytes: {self._refusal}",
            ),
        )
        self.split_at = min(self.max_packet, self._guess)
