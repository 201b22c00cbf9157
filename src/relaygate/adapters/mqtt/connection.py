"""One connection to a broker, on paho-mqtt.

Incoming messages are read here and not by paho. It gives up the connection over a property that it
dislikes, and a retained message would do that for ever.
"""

import asyncio
import ssl
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from relaygate.adapters.health import explain
from relaygate.adapters.mqtt import packets, status
from relaygate.adapters.mqtt.packets import Message, Packet, Splitter
from relaygate.adapters.mqtt.paho_pipe import Pipe, PipedClient
from relaygate.adapters.mqtt.refusals import (
    LIMITS_HINT,
    WRONG_VERSION,
    refused_connection,
    words_for,
)
from relaygate.adapters.mqtt.sending.failures import Failure, kind_of
from relaygate.adapters.mqtt.sending.limits import Limits
from relaygate.adapters.mqtt.settings import BrokerSettings
from relaygate.adapters.mqtt.status import ConnectionFailed, HungUp, TakenOver, WentSilent
from relaygate.adapters.mqtt.stream import Stream, connect
from relaygate.adapters.mqtt.tls import tls_failure
from relaygate.config.urls import Url

BUSY_BYTES = 256 * 1024
MAX_UNSENT_BYTES = 8 * 1024 * 1024
MAX_REQUESTS = 10_000
PACKETS_PER_TURN = 20
"""After this many, the scan gets its turn."""
PING_LOST_S = 10.0
PINGREQ = b"\xc0\x00"
OFFLINE = b"offline"

_SESSION_TAKEN_OVER = 0x8E
_FIRST_FAILURE = 0x80

Answer: TypeAlias = Callable[[str | None], None]
"""Gets the broker's reason for refusing, or None."""


class Connection:
    """`url` and `settings` are final: they hold the client id, and no reference to V memory."""

    def __init__(self, url: Url, settings: BrokerSettings, will_topic: str, limits: Limits) -> None:
        self.on_message: Callable[[Message, bool], None] = lambda _message, _is_duplicate: None
        self.on_progress: Callable[[], None] = lambda: None
        """Called when there may be room to publish."""
        self.on_puback: Callable[[int, Failure | None], None] = lambda _packet_id, _failure: None
        self.on_pong: Callable[[], None] = lambda: None
        self.is_v5 = settings.version == "5"
        self.is_pinging = False
        """Whether the keep-alive waits for an answer."""
        self.pings = self.pongs = 0
        self.pinged_at = self.heard_at = 0.0
        self.requests: dict[int, Answer] = {}
        """Each SUBSCRIBE and UNSUBSCRIBE that waits for its answer."""
        self._url = url
        self._settings = settings
        self._limits = limits
        self._password = settings.password.get_secret_value() if settings.password else None
        self._password = self._password or url.password
        self._has_will = bool(will_topic)
        self._loop = asyncio.get_running_loop()
        self._stream: Stream | None = None
        self._splitter = Splitter()
        self._pipe = Pipe()
        self._is_accepted = False
        self._is_flush_due = False
        self._cause: ConnectionFailed | None = None
        self._closed = asyncio.Event()
        self._keepalive_s = max(settings.keepalive // 1000, 1)
        self._spoke_at = self._pinging_since = 0.0
        self._watchdog: asyncio.TimerHandle | None = None
        self._client = self._make_client(will_topic)

    @property
    def is_congested(self) -> bool:
        return not self._stream or self._stream.unsent >= BUSY_BYTES

    async def open(self, progress: Callable[[int], None]) -> None:
        """Returns once the broker has accepted. Raises `ConnectionFailed`."""
        try:
            async with asyncio.timeout(self._settings.timeout / 1000):
                await self._open_stream(progress)
                self._client.connect(self._url.host, self._url.port, self._keepalive_s)
                while not self._is_accepted:
                    await self._read()
        except (OSError, EOFError) as error:
            raise self._failure(error) from None

    async def until_ended(self) -> None:
        """Keeps the connection alive, and raises what ended it."""
        self._watch()
        try:
            while True:
                await self._read()
                self.on_progress()
                await asyncio.sleep(0)
        except (OSError, EOFError) as error:
            raise self._failure(error) from None

    def publish(self, topic: str, payload: bytes, qos: int, retain: bool) -> int:
        """Returns the packet id. At QoS 1, `release` it once it is answered or given up."""
        return self._client.publish(topic, payload, qos, retain).mid

    def release(self, packet_id: int) -> None:
        """paho gets a PUBACK without a reason code: it raises on those that mosquitto borrows."""
        self._pipe.incoming += packets.plain_puback(packet_id)
        self._client.loop_read()

    def ping(self) -> None:
        """It goes after all that has been published so far."""
        now = self._loop.time()
        if now - self.pinged_at > PING_LOST_S and self.heard_at > self.pinged_at:
            self.pongs = self.pings  # Answers are matched by counting, and some were dropped.
        self.pings, self.pinged_at = self.pings + 1, now
        self._client.loop_write()
        self._pipe.outgoing += PINGREQ
        self._flush()

    def lacks(self, topic_filter: str) -> str:
        """Why the broker would hang up at this filter, as its CONNACK has said."""
        if topic_filter.startswith("$share/") and not self._limits.has_shared_subscriptions:
            return "it has no shared subscriptions"
        if not self._limits.has_wildcards and set(topic_filter) & set("+#"):
            return "it has no wildcard subscriptions"
        return ""

    def subscribe(
        self, filters: Sequence[str], qos: int, as_published: bool, is_renewal: bool, answer: Answer
    ) -> None:
        """`answer` comes once, for all of them. Only MQTT 5 has `as_published`.

        With `as_published`, live messages keep their retained flag. They then look like retained
        ones, so a renewal asks for those only in case that the broker had forgotten the filter.
        """
        refusals: list[str | None] = []

        def answered(refusal: str | None) -> None:
            refusals.append(refusal)
            if len(refusals) == len(filters):
                answer(next(filter(None, refusals), None))

        qos = min(qos, self._limits.max_qos)
        options = SubscribeOptions(
            qos, False, as_published, retainHandling=int(is_renewal and as_published)
        )
        for topic_filter in filters:
            if self.is_v5:
                self._expect(self._client.subscribe(topic_filter, options=options)[1], answered)
            else:
                self._expect(self._client.subscribe(topic_filter, qos)[1], answered)

    def unsubscribe(self, topic_filter: str, answer: Answer) -> None:
        self._expect(self._client.unsubscribe(topic_filter)[1], answer)

    async def disconnect(self) -> None:
        """Withdraw the will. The broker closes, so that it is sure to have read that."""
        self._client.disconnect()
        await self._closed.wait()

    def close(self) -> None:
        """Without a `disconnect` before it, the broker sends the will."""
        self._closed.set()
        if self._watchdog:
            self._watchdog.cancel()
        if self._stream:
            self._stream.abort()
            self._stream = None

    def end(self, cause: ConnectionFailed) -> None:
        self._cause = self._cause or cause
        self.close()

    def _expect(self, packet_id: int | None, answer: Answer) -> None:
        self.requests[packet_id or 0] = answer
        if len(self.requests) > MAX_REQUESTS:
            del self.requests[next(iter(self.requests))]

    def _make_client(self, will_topic: str) -> PipedClient:
        settings, url = self._settings, self._url
        client = PipedClient(
            CallbackAPIVersion.VERSION2,
            client_id=settings.client_id,
            protocol=MQTTProtocolVersion.MQTTv5 if self.is_v5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.pipe = self._pipe
        client.max_inflight_messages = 0  # `InFlight` keeps the window.
        if will_topic:
            client.will_set(will_topic, OFFLINE, self._limits.max_qos, self._limits.can_retain)
        if username := settings.username or url.username:
            client.username_pw_set(username, self._password)
        client.on_connect = self._connected
        client.on_disconnect = self._disconnected
        client.on_subscribe = client.on_unsubscribe = self._answered
        client.on_socket_register_write = lambda *_: self._flush_soon()
        return client

    async def _open_stream(self, progress: Callable[[int], None]) -> None:
        ends = await connect(self._url, self._settings, progress)
        if self._url.scheme.startswith("ws"):
            from relaygate.adapters.mqtt.websocket import WebSocketStream

            self._stream = websocket = WebSocketStream(*ends)
            await websocket.upgrade(self._url)
        else:
            self._stream = Stream(*ends)

    async def _read(self) -> None:
        if not self._stream:
            raise EOFError
        data = await self._stream.read()
        self.heard_at = self._loop.time()
        for count, packet in enumerate(self._splitter.feed(data), start=1):
            self._handle(packet)
            if self._cause:
                raise self._cause
            if count % PACKETS_PER_TURN == 0:
                await asyncio.sleep(0)

    def _handle(self, packet: Packet) -> None:
        if not self._is_accepted and packet.kind != packets.CONNACK:
            raise ConnectionFailed(f"the answer is not MQTT: {self._port_hint}", needs_person=True)
        if packet.kind == packets.PUBACK:
            packet_id, code = packets.read_puback(packet)
            failure = None
            if code >= _FIRST_FAILURE:
                words = words_for(code, packets.reason_string(packet.body, 3), self._password)
                failure = Failure(kind_of(code), words)
            self.on_puback(packet_id, failure)
        elif packet.kind == packets.PUBLISH:
            message = packets.read_message(packet, self.is_v5)
            self.on_message(message, packet.is_duplicate)
            if message.packet_id:
                self._client.ack(message.packet_id, 1)
        elif packet.kind == packets.PINGRESP:
            self.is_pinging, self.pongs = False, min(self.pongs + 1, self.pings)
            self.on_pong()
        elif packet.kind == packets.DISCONNECT:
            raise self._dismissal(packet.body)
        elif packet.kind == packets.CONNACK and self._is_accepted:
            raise ConnectionFailed("the broker sent a second CONNACK", status.DISCONNECTED)
        elif packet.kind == packets.CONNACK and packet.body[1:] == b"\x01":
            # paho reports this one refusal as a protocol error.
            raise refused_connection(WRONG_VERSION, words_for(WRONG_VERSION), self._settings)
        else:
            self._pipe.incoming += packet.header + packet.body
            try:
                self._client.loop_read()
            except (ValueError, KeyError, IndexError) as error:
                raise ConnectionFailed(f"the broker's answer is not understood: {error}") from None

    def _flush_soon(self) -> None:
        """All the packets of one turn of the loop go out in one write."""
        if not self._is_flush_due:
            self._is_flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._is_flush_due = False
        self._client.loop_write()
        if self._stream and self._pipe.outgoing:
            self._stream.write(bytes(self._pipe.outgoing))
            self._spoke_at = self._loop.time()
            if self._stream.unsent > MAX_UNSENT_BYTES:
                self.end(ConnectionFailed("the broker does not read", status.DISCONNECTED))
        self._pipe.outgoing.clear()

    def _watch(self) -> None:
        """Any byte is a sign of life, so that a long download doesn't pass for silence."""
        now, period = self._loop.time(), self._keepalive_s
        if self.is_pinging and now >= max(self.heard_at, self._pinging_since) + period:
            self.end(WentSilent("the broker went silent", status.DISCONNECTED))
            return
        quiet_since = self._spoke_at if self.is_pinging else min(self.heard_at, self._spoke_at)
        step = min(period / 4, 1)
        if now + step >= quiet_since + period:
            if not self.is_pinging:
                self.is_pinging, self._pinging_since = True, now
            self.ping()
        self._watchdog = self._loop.call_later(step, self._watch)

    def _connected(
        self, _client: Client, _data: Any, _flags: Any, code: ReasonCode, properties: Any
    ) -> None:
        if code.is_failure:
            self.end(refused_connection(code.value, self._words(code, properties), self._settings))
            return
        self._is_accepted = True
        self._limits.announce(properties)
        # The broker may need no pings, or few, but they are how a dead link is noticed.
        wanted_s = getattr(properties, "ServerKeepAlive", 0) or self._keepalive_s
        self._keepalive_s = min(wanted_s, self._keepalive_s)

    def _disconnected(
        self, _client: Client, _data: Any, _flags: Any, code: ReasonCode, _: Any
    ) -> None:
        if code.is_failure:
            self.end(ConnectionFailed("the broker sent a malformed packet"))

    def _dismissal(self, body: bytes) -> ConnectionFailed:
        code = int.from_bytes(body[:1])
        words = words_for(code, packets.reason_string(body, 1), self._password) if code else ""
        reason = "the broker disconnected" + f": {words}" * bool(words)
        if code == _SESSION_TAKEN_OVER:
            return TakenOver(reason, status.DISCONNECTED)
        cause = HungUp(reason, status.DISCONNECTED)
        cause.reason_code, cause.words = code, words
        return cause

    def _answered(
        self, _client: Client, _data: Any, mid: int, codes: list[ReasonCode], properties: Any
    ) -> None:
        if answer := self.requests.pop(mid, None):
            answer(next((self._words(code, properties) for code in codes if code.is_failure), None))

    def _words(self, code: ReasonCode, properties: Any) -> str:
        return words_for(code.value, getattr(properties, "ReasonString", ""), self._password)

    @property
    def _port_hint(self) -> str:
        hint = "check that the port is one for " + self._url.scheme + "://"
        if self._url.scheme in ("mqtts", "wss"):
            hint += ", and whether it wants a client certificate"
        return hint

    def _failure(self, error: OSError | EOFError) -> ConnectionFailed:
        if self._cause:
            return self._cause
        if isinstance(error, ssl.SSLError) and not self._is_accepted:
            return tls_failure(error, self._settings.tls.server_name or self._url.host)
        is_closed = isinstance(error, EOFError | ConnectionResetError | BrokenPipeError)
        reason = "the connection was closed" if is_closed else explain(error)
        if self._is_accepted:
            return (HungUp if is_closed else ConnectionFailed)(reason, status.DISCONNECTED)
        if is_closed:
            reason += f" at once: {self._port_hint}"
            if self._has_will and not self.is_v5:
                reason += f". {LIMITS_HINT}"
        return ConnectionFailed(reason)
