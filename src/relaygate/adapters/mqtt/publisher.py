"""Sends the messages of the `mqtt_publish` blocks."""

import asyncio
from collections import deque
from functools import partial

from relaygate.adapters.contract import Host
from relaygate.adapters.mqtt import status
from relaygate.adapters.mqtt.blocks.publish import Delivery, MqttPublish
from relaygate.adapters.mqtt.connection import Connection
from relaygate.adapters.mqtt.topics import check_topic
from relaygate.adapters.mqtt.uplink import Uplink
from relaygate.config.problems import Invalid

MAX_WAITING_MESSAGES = 100


class Publisher:
    """One block's way to the broker."""

    def __init__(self, name: str, uplink: Uplink) -> None:
        self._name = name
        self._uplink = uplink
        self._has_failed = False
        self._waiting: deque[tuple[Delivery, str, bytes]] = deque()
        self._latest = Delivery(status.IDLE)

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

    def submit(self, topic: str) -> Delivery:
        self._latest = delivery = Delivery()
        asyncio.get_running_loop().call_soon(self._compose, delivery, topic)
        return delivery

    def send_next(self, connection: Connection) -> bool:
        if not self._waiting:
            return False
        delivery, topic, payload = self._waiting.popleft()
        answer = partial(self._answered, delivery, topic)
        connection.publish(topic, payload, answer, retain=self._block.retained, qos=self._block.qos)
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

    def _answered(self, delivery: Delivery, topic: str, refusal: str | None) -> None:
        if refusal:
            code = status.NOT_AUTHORIZED if refusal == "not authorized" else status.FAILED
            self._fail(delivery, code, f"the broker refused {topic}: {refusal}")
            return
        delivery.status = status.ACKNOWLEDGED if self._block.qos else status.READY
        if self._has_failed:
            self._has_failed = False
            self._health().ok(f"published to {topic}")

    def _fail(self, delivery: Delivery, code: int, reason: str) -> None:
        delivery.status, self._has_failed = code, True
        self._health().fail(reason)
