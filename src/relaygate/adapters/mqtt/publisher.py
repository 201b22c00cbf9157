"""Sends the messages of the `mqtt_publish` blocks."""

import asyncio
from collections import deque
from functools import partial

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Host
from relaygate.adapters.mqtt import status
from relaygate.adapters.mqtt.blocks.publish import Delivery, MqttPublish
from relaygate.adapters.mqtt.sending.failures import Failure, Kind
from relaygate.adapters.mqtt.sending.publishing import Publishing
from relaygate.adapters.mqtt.topics import check_topic
from relaygate.adapters.mqtt.uplink import Uplink
from relaygate.config.problems import Invalid

MAX_WAITING_MESSAGES = 100
MAX_TRIES = 3


class Publisher:
    """One block's way to the broker."""

    def __init__(self, name: str, uplink: Uplink) -> None:
        self._name = name
        self._uplink = uplink
        self._has_failed = False
        self._waiting: deque[tuple[Delivery, str, bytes]] = deque()
        self._latest = Delivery(status.IDLE)
        self._failures = 0
        self._failed_after: int | None = None
        """How many messages the broker had taken when this block's began to fail."""
        self._backoff = Backoff(0.5, 10.0)

    def follow(self, block: MqttPublish, host: Host) -> None:
        self._block, block.post = block, self
        self._tick = host.program.tick
        self._health = partial(host.health, f"mqtt {self._name}")
        if self._has_failed:
            self._health()

    @property
    def is_connected(self) -> bool:
        return self._uplink.is_connected

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    @property
    def waiting(self) -> int:
        """A failed message counts while the broker takes no other. Else only this block fails."""
        is_stuck = self._failed_after == self._uplink.publishing.taken and self._block.delivery
        return len(self._waiting) + bool(is_stuck)

    def submit(self, topic: str) -> Delivery:
        self._latest = delivery = Delivery()
        asyncio.get_running_loop().call_soon(self._compose, delivery, topic)
        return delivery

    def send_next(self, publishing: Publishing) -> bool:
        if not self._waiting:
            return False
        delivery, topic, payload = self._waiting.popleft()
        answer = partial(self._answered, delivery, topic, payload)
        publishing.publish(topic, payload, answer, retain=self._block.retained, qos=self._block.qos)
        return True

    def restart(self) -> None:
        if self._waiting:
            self._health().counters["messages dropped"] += len(self._waiting)
            self._waiting.clear()
        if self._latest.status == status.PUBLISHING:
            self._latest.status = status.WAITING

    def _compose(self, delivery: Delivery, topic: str) -> None:
        assert self._block.content
        if delivery.status != status.PUBLISHING:
            return
        try:
            check_topic(topic)
            payload = self._block.content.compose(self._tick).encode(errors="replace")
        except (Invalid, ValueError) as error:
            self._fail(delivery, status.FAILED, f"cannot publish: {error}")
            return
        if len(self._waiting) >= MAX_WAITING_MESSAGES:
            self._waiting.popleft()
            self._health().counters["messages dropped"] += 1
        self._waiting.append((delivery, topic, payload))
        self._uplink.wake()

    def _answered(
        self, delivery: Delivery, topic: str, payload: bytes, failure: Failure | None
    ) -> None:
        if failure:
            self._not_taken(delivery, topic, payload, failure)
            return
        self._backoff.reset()
        self._failures, self._failed_after = 0, None
        qos = min(self._block.qos, self._uplink.publishing.limits.max_qos)
        delivery.status = status.ACKNOWLEDGED if qos else status.READY
        if self._has_failed:
            self._has_failed = False
            self._health().ok(f"published to {topic}")

    def _not_taken(self, delivery: Delivery, topic: str, payload: bytes, failure: Failure) -> None:
        delivery.failures += 1
        is_latest = delivery is self._latest
        if failure.kind is Kind.UNANSWERED and self._block.retained and not is_latest:
            return  # It must not take the place of the newer one.
        if failure.kind is Kind.UNANSWERED and delivery.failures < MAX_TRIES:
            self._waiting.append((delivery, topic, payload))
            return
        self._failures += 1
        # The latest is tried again, so of a long run of failures only one is kept.
        if failure.kind is Kind.TOO_LARGE or not is_latest or self._failures == MAX_TRIES:
            self._uplink.publishing.set_aside.add(topic, payload, failure.words)
        code = status.NOT_AUTHORIZED if failure.words.startswith("not auth") else status.FAILED
        self._fail(delivery, code, f"the broker refused {topic}: {failure.words}")
        if is_latest and failure.kind is not Kind.TOO_LARGE:
            if self._failed_after is None:
                self._failed_after = self._uplink.publishing.taken
            delay_s = self._backoff.next_delay()
            asyncio.get_running_loop().call_later(delay_s, self._try_again, delivery)

    def _try_again(self, delivery: Delivery) -> None:
        """The block then publishes the values of that moment, if its `en` is still on."""
        delivery.is_retry_due = True

    def _fail(self, delivery: Delivery, code: int, reason: str) -> None:
        delivery.status, self._has_failed = code, True
        self._health().fail(reason)
