"""Takes in the messages of the `mqtt_subscribe` blocks."""

import asyncio
from collections import deque
from functools import partial

from relaygate.adapters.contract import Host, Origin, Outcome
from relaygate.adapters.freshness import Deadline
from relaygate.adapters.mqtt import payloads, status
from relaygate.adapters.mqtt.blocks.subscribe import MqttSubscribe
from relaygate.adapters.mqtt.commands import RetainedPolicy
from relaygate.adapters.mqtt.packets import MAX_PAYLOAD_BYTES, Message
from relaygate.adapters.mqtt.subscriptions import Subscription
from relaygate.adapters.mqtt.topics import check_filter
from relaygate.adapters.mqtt.uplink import Uplink
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.writes import Refused, convert
from relaygate.config.problems import Invalid, shown

MAX_WAITING_MESSAGES = 100
RECOVERY_S = 10.0
"""A block has recovered after this long without a refusal, so good and bad in turn log once."""


class Receiver:
    """One block's way from the broker."""

    def __init__(self, name: str, uplink: Uplink) -> None:
        self.inbox: deque[bytes] = deque()
        self.is_fresh = False
        self._uplink = uplink
        # The site doesn't load with `write` unless it allows writing.
        self._origin = Origin("mqtt", name, may_write=True)
        self._loop = asyncio.get_running_loop()
        self._topic_filter = ""
        self._subscription: Subscription | None = None
        self._ended: Subscription | None = None
        self._deadline: Deadline | None = None
        self._fresh_until = 0.0
        self._is_overdue = False
        self._last_payload: bytes | None = None
        self._failed_at: float | None = None

    def follow(self, block: MqttSubscribe, retained: RetainedPolicy, host: Host) -> None:
        self._block, block.channel = block, self
        self._retained = retained
        self._host = host
        self._health = partial(host.health, f"mqtt {self._origin.who}")
        if self._failed_at is not None:
            self._health()
        self._deadline = host.freshness.deadline([block.fed] if block.fed else [], self._overdue)
        if self.is_fresh:
            self._deadline.renew(self._fresh_until - self._loop.time())
        if block.fed and not self.is_fresh and host.program.image.is_good(block.fed):
            self._expire()  # A value that a reload has carried over came another way.

    @property
    def status(self) -> int:
        if self._topic_filter:
            return self._subscription.status if self._subscription else status.NOT_SUBSCRIBED
        if not self._uplink.is_connected:
            self._ended = None
        return self._ended.status if self._ended else status.IDLE

    def listen(self, topic_filter: str) -> None:
        if topic_filter == self._topic_filter:
            return
        self._topic_filter = topic_filter
        if self._subscription:
            self._uplink.subscriptions.remove(self._subscription)
            self._ended, self._subscription = self._subscription, None
            self._last_payload, self.is_fresh, self._is_overdue = None, False, False
            self.inbox.clear()
            # This is the middle of a scan, when no quality may change.
            self._loop.call_soon(self._expire)
        if topic_filter:
            self._subscribe(topic_filter)

    def renew(self) -> None:
        if self.status == status.SUBSCRIBED:
            self._uplink.subscriptions.request(self._topic_filter)

    def _subscribe(self, topic_filter: str) -> None:
        try:
            check_filter(topic_filter)
        except Invalid as error:
            self._fail(f"cannot subscribe: {error.message}")
            return
        is_command = self._block.written is not None
        self._subscription = Subscription(
            topic_filter, self._receive, self._block.qos, is_command, self._lost, self._alive
        )
        self._uplink.subscriptions.add(self._subscription)

    def _receive(self, message: Message) -> None:
        block = self._block
        if block.written and not self._retained.admits(message, block.written.name, block.written):
            return
        is_replay = message.is_retained and message.payload == self._last_payload
        if is_replay and block.fed and block.stale_after and message.payload:
            return  # The broker's memory says nothing new about the sender.
        try:
            if block.fed:
                self._feed(block.fed, self._value(message))
            elif block.written:
                answer = self._host.write(self._origin, [(block.written, self._value(message))])
                answer.add_done_callback(partial(self._written, message))
                return
            self._taken(message, self._text(message) if block.memory else b"")
        except payloads.NoSuchField:
            self._health().counters["messages without the field"] += 1
            if self._last_payload is None:
                self._fail(f"no message has had the field {block.field} yet")
        except Refused as refusal:
            self._health().counters["messages refused"] += 1
            self._fail(f"refused a message on {shown(message.topic)}: {refusal.message}")
            if block.fed:
                self._last_payload = b""
                self._expire()

    def _value(self, message: Message) -> object:
        if not self._block.field:
            return payloads.command_value(message.payload)
        if message.payload is None:
            raise payloads.too_long(MAX_PAYLOAD_BYTES)
        return payloads.json_field(message.payload, self._block.field)

    def _text(self, message: Message) -> bytes:
        text, limit = message.payload, len(self._block.memory) - 1
        if self._block.field:
            value = self._value(message)
            is_text = isinstance(value, str)
            text = str(value).encode(errors="replace") if is_text else payloads.to_json(value)
        if text is None or len(text) > limit:
            raise payloads.too_long(limit)
        return text

    def _feed(self, point: Point, raw: object) -> None:
        program = self._host.program
        program.image.feed([(point.slot, convert(point, raw))])
        program.spread(point.slot)

    def _written(self, message: Message, answer: asyncio.Future[Outcome]) -> None:
        """A refusal is in the log and the audit already."""
        if answer.result() is None and self._subscription:
            self._taken(message, b"")

    def _taken(self, message: Message, text: bytes) -> None:
        if len(self.inbox) >= MAX_WAITING_MESSAGES:
            self.inbox.popleft()
            self._health().counters["messages dropped"] += 1
        self.inbox.append(text)
        self._last_payload, self.is_fresh = message.payload or b"", True
        self._is_overdue = False
        stale_after_s = (self._block.stale_after or 0) / 1000
        self._keep_fresh(stale_after_s or self._uplink.subscriptions.alive_within_s)
        if self._failed_at is not None and self._loop.time() - self._failed_at >= RECOVERY_S:
            self._failed_at = None
            self._health().ok("messages are taken")

    def _keep_fresh(self, for_s: float) -> None:
        assert self._deadline
        self._fresh_until = self._loop.time() + for_s
        self._deadline.renew(for_s)

    def _alive(self) -> None:
        """Without `stale_after`, a value holds for as long as a newer one would reach us."""
        if self._block.stale_after:
            return
        if self.is_fresh:
            self._keep_fresh(self._uplink.subscriptions.alive_within_s)
        elif self._is_overdue and self._block.fed:
            self._is_overdue = False
            self._loop.call_soon(self.renew)  # A retained message makes it good again.

    def _overdue(self) -> None:
        self.is_fresh, self._is_overdue = False, True

    def _lost(self) -> None:
        self._is_overdue = False
        if not self._block.stale_after:
            self._expire()

    def _expire(self) -> None:
        self.is_fresh = False
        if self._deadline:
            self._deadline.cancel()
        if point := self._block.fed:
            self._host.program.image.spoil(point)
            self._host.program.spread(point.slot)

    def _fail(self, reason: str) -> None:
        self._failed_at = self._loop.time()
        self._health().fail(reason)
