"""`mqtt_subscribe`."""

from collections import deque
from typing import Annotated, Protocol

from pydantic import AfterValidator

from relaygate.adapters.mqtt import status as codes
from relaygate.adapters.mqtt.blocks.stored_text import StoredText
from relaygate.adapters.mqtt.settings import Qos
from relaygate.adapters.mqtt.topics import check_filter
from relaygate.block_runtime.block import Block, Millis, Output, Running, Setting, Transient, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.points import UNREAD, Point
from relaygate.block_runtime.registers import BLOCK_KINDS, V_BYTES, V_WIDTHS
from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.writes import convert
from relaygate.config.fields import Between, Integer, Interval, Text
from relaygate.config.problems import Invalid, shown

FAMILY = "MQTT"

MAX_TEXT_BYTES = 256


class Channel(Protocol):
    inbox: deque[bytes]
    """One entry for each message that the output has yet to show."""
    is_fresh: bool

    @property
    def status(self) -> int: ...

    def listen(self, topic_filter: str) -> None:
        """An empty one ends the subscription."""

    def renew(self) -> None: ...


@block("mqtt_subscribe", am="status")
class MqttSubscribe(Block):
    """Receives the messages of a topic while `en` is on.

    The output comes on when a message is in place. It goes off for one scan before each further
    message, so each gives a rising edge, and it goes off when the last one is stale. A message that
    doesn't fit is refused whole. There may be any number of these blocks, on one topic too.

    Give at most one of `to`, `point` and `write`.

    Pins:
        en: Subscribes. Off unsubscribes.
        interval: Subscribes again this often, which fetches a retained message again. 0 never does.
        topic: It may hold `+` and `#`. `VB(315,340)` in it stands for the text in those bytes.
        qos: 0 or 1.
        to: The VB, VW or VD register from which the text is stored, followed by a zero byte.
        length: The longest text that `to` takes: 256 bytes unless given.
        point: A point that the messages feed, as a device does. It is unread until the first one,
            and refuses writes.
        write: A writable point that each message writes, as a command does. It needs `allow_write`.
        field: Takes this field of a JSON payload, such as `sensors.0.temp`, in place of all of it.
        stale_after: The last message turns stale after this time, and `point` turns bad. Without
            it, that happens when the connection is lost, or the subscription is refused or no
            longer confirmed.
        fallback: The value of `point` while it is bad or unread.
        status: 0 not enabled, 2 waiting for the connection, 6 subscribing, 16 subscribed,
            26 message received, 36 refused and to be tried again, 8 unsubscribing.
    """

    topic: Setting[Annotated[Text, AfterValidator(check_filter)]]
    qos: Setting[Qos] = 1
    to: Setting[Text | None] = None
    length: Setting[Annotated[Integer, Between(1, V_BYTES - 1)] | None] = None
    point: Setting[Text | None] = None
    write: Setting[Text | None] = None
    field: Setting[Text | None] = None
    stale_after: Setting[Interval | None] = None
    fallback: Setting[Text | None] = None
    status: Output[int] = codes.IDLE
    topic_text: Transient[StoredText | None] = None
    memory: Transient[list[Point]] = []
    """The bytes of `to`, with one for the zero."""
    fed: Transient[Point | None] = None
    written: Transient[Point | None] = None
    channel: Transient[Channel | None] = None
    elapsed: Running[int] = 0
    is_landing: Running[bool] = False
    has_message: Running[bool] = False
    decided_by = (When(en=False),)

    def link(self, links: Links) -> None:
        self.topic_text = StoredText(self.topic, links, "topic")
        given = [key for key in ("to", "point", "write") if getattr(self, key) is not None]
        if len(given) > 1:
            fix = "keep one, and add a second block on the same topic"
            raise BadSetting(given[1], f"the block has '{given[0]}' too", fix)
        for key, needed in (("length", "to"), ("fallback", "point")):
            if getattr(self, key) is not None and needed not in given:
                raise BadSetting(key, f"'{key}' goes with '{needed}'", "remove it")
        if self.field is not None and not (given and self.field):
            fix = "write it like 'field: sensors.0.temp, point: outside'"
            raise BadSetting("field", "a field needs a name, and a place to go", fix)
        if self.to is not None:
            self.memory = self._claim_memory(self.to, links)
        if self.point is not None:
            self.fed = self._claim_point(self.point, links)
        if self.write is not None:
            self.written = links.point("write", self.write)

    def step(self, tick: Tick, en: bool = True, interval: Millis = 0) -> bool:
        channel = self.channel
        if channel is None:
            self.status = codes.WAITING if en else codes.IDLE
            return False
        assert self.topic_text
        topic = self.topic_text.read() if en else ""
        channel.listen(topic)
        self.elapsed = self.elapsed + tick.dt if en and interval else 0
        if interval and self.elapsed >= interval:
            self.elapsed %= interval
            channel.renew()
        # A store takes effect at the end of its scan, so the output follows one scan later.
        if self.is_landing:
            self.is_landing, self.has_message = False, en
        elif channel.inbox:
            self.is_landing, self.has_message = True, False
            for point, byte in zip(self.memory, channel.inbox.popleft() + b"\0", strict=False):
                tick.store(point, byte)
        elif not channel.is_fresh:
            self.has_message = False
        self.status = codes.WAITING if en and not topic else channel.status
        if self.has_message and self.status == codes.SUBSCRIBED:
            self.status = codes.RECEIVED
        return self.has_message

    def _claim_memory(self, name: str, links: Links) -> list[Point]:
        register = links.point("to", name).register
        if not register or register.kind not in V_WIDTHS:
            fix = "name a register such as VB0; for a value, write 'point' in place of 'to'"
            raise BadSetting("to", f"{shown(name)} is not in V memory", fix)
        length = self.length or max(min(MAX_TEXT_BYTES, V_BYTES - 1 - register.number), 1)
        run = links.run("to", f"VB{register.number}", length + 1)
        for point in run:
            if driver := links.namespace.driver(point):
                message = f"the text could reach {point.register}, which is driven by {driver}"
                raise BadSetting("to", message, "start elsewhere, or give a shorter 'length'")
        return [links.target("to", point) for point in run]

    def _claim_point(self, name: str, links: Links) -> Point:
        point, image = links.point("point", name), links.namespace.image
        if point.parameter or (point.writable and not point.register):
            fix = "write 'write' in place of 'point', or feed a point of its own"
            raise BadSetting("point", f"{point.name} is a value that others may set", fix)
        is_of_block = point.register and point.register.kind in BLOCK_KINDS
        if point.external or is_of_block or links.namespace.driver(point):
            fix = "name a point that has none: a point has one source"
            raise BadSetting("point", f"{point.name} has a source already", fix)
        point.external, point.writable, point.feed = True, False, (self.topic, self.field)
        image.qualities[point.slot] = UNREAD
        if self.fallback is not None:
            try:
                point.fallback = convert(point, self.fallback)
            except Invalid as error:
                raise BadSetting("fallback", error.message, error.fix) from None
            image.spoil(point)
            links.namespace.memory.spread(point)
        return point
