"""`mqtt_publish`."""

from dataclasses import dataclass
from typing import Annotated, Protocol

from pydantic import Field

from relaygate.adapters.mqtt import status as codes
from relaygate.adapters.mqtt.blocks.composition import Parameter, PayloadTemplate, Rows
from relaygate.adapters.mqtt.blocks.stored_text import StoredText
from relaygate.adapters.mqtt.settings import Qos, Topic
from relaygate.block_runtime.block import Block, Millis, Output, Running, Setting, Transient, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Items, Switch, Text

FAMILY = "MQTT"

MAX_PARAMETERS = 16


@dataclass
class Delivery:
    """How one message has fared. `WAITING` means that its connection was lost."""

    status: int = codes.PUBLISHING
    failures: int = 0
    is_retry_due: bool = False


class Post(Protocol):
    @property
    def is_connected(self) -> bool: ...

    def submit(self, topic: str) -> Delivery:
        """The payload is composed when this scan has ended."""


@block("mqtt_publish", am="status")
class MqttPublish(Block):
    """Publishes a message when `en` comes on, and then every `interval` while it stays on.

    The output is on once a message has gone out, until one fails or `en` goes off. Without a
    connection the block waits, and publishes the values of that later moment if `en` is still on.
    A message that has failed is tried again within 10 s, in the same way.
    Its messages do not go through the outbox. A bad or unread value is published as `null`.

    Pins:
        en: Publishes. Its pulse may be as short as one scan.
        interval: The time from one message to the next. With 0, there is only the first.
        topic: Where to. `VB(280,310)` in it stands for the text in those bytes of V memory.
        qos: 1 waits for the broker's acknowledgement, and 0 does not.
        retained: Asks the broker to keep the message for later subscribers.
        payload: Text with live values, such as `{"level": {level}, "flow": {io.flow:.1f}}`.
        parameters: In place of `payload`, up to 16 rows that are joined with nothing between them.
            A row is its `comment`, then `count` values from `point` on with commas between them,
            then its `description`. `length` pads each value with spaces, and `unsigned` shows -1
            as 65535.
        status: 0 not enabled, 2 waiting for the connection, 4 waiting for the broker's answer,
            14 acknowledged, 255 sent at QoS 0, 55 not authorized, 50 failed otherwise.
    """

    topic: Setting[Topic]
    qos: Setting[Qos] = 1
    retained: Setting[Switch] = False
    payload: Setting[Text | None] = None
    parameters: Setting[Annotated[Items[Parameter], Field(max_length=MAX_PARAMETERS)]] = []
    status: Output[int] = codes.IDLE
    topic_text: Transient[StoredText | None] = None
    content: Transient[Rows | PayloadTemplate | None] = None
    post: Transient[Post | None] = None
    delivery: Running[Delivery | None] = None
    elapsed: Running[int] = 0
    has_published: Running[bool] = False
    decided_by = (When(en=False),)

    def link(self, links: Links) -> None:
        self.topic_text = StoredText(self.topic, links, "topic")
        if self.payload is not None and self.parameters:
            raise BadSetting("parameters", "the block has a payload too", "keep one of the two")
        if self.payload is not None:
            self.content = PayloadTemplate(self.payload, links, "payload")
        elif self.parameters:
            self.content = Rows(self.parameters, links, "parameters")
        else:
            fix = "add 'payload: \"{level}\"', or rows under 'parameters'"
            raise BadSetting("payload", "the block has nothing to publish", fix)

    def step(self, tick: Tick, en: bool = True, interval: Millis = 0) -> bool:
        if not en:
            self.status, self.delivery, self.has_published = codes.IDLE, None, False
            return False
        self.elapsed += tick.dt
        self.status = self.delivery.status if self.delivery else codes.WAITING
        if self.status != codes.PUBLISHING:
            self.has_published = self.status in (codes.ACKNOWLEDGED, codes.READY)
            if self.status == codes.WAITING or (self.delivery and self.delivery.is_retry_due):
                self._publish(0)
            elif interval and self.elapsed >= interval:
                self._publish(self.elapsed % interval)
        return self.has_published

    def _publish(self, lateness: int) -> None:
        assert self.topic_text
        self.elapsed = lateness
        if self.post and self.post.is_connected and (topic := self.topic_text.read()):
            self.delivery = self.post.submit(topic)
            self.status = self.delivery.status
        else:
            self.status, self.delivery, self.has_published = codes.WAITING, None, False
