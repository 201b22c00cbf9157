"""A broker for one gateway, in MQTT 3.1.1 and 5, that misbehaves on request or by seed."""

import asyncio
import json
import random
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic

from paho.mqtt.client import topic_matches_sub

from tests.support import mqtt_wire as wire
from tests.support.processes import free_port

FAULTS = (
    *("drop", "delay", "repeat", "cut short", "add bytes", "close"),
    *("restart", "forget", "refuse", "stall", "no puback", "no suback"),
)
DROP, HANG_UP = "drop", "hang up"


@dataclass
class Published:
    topic: str
    payload: bytes
    qos: int
    is_retained: bool
    size: int
    time: float = field(default_factory=monotonic)


@dataclass
class Session:
    writer: asyncio.StreamWriter
    is_v5: bool = False
    will: Published | None = None
    filters: dict = field(default_factory=dict)
    unacknowledged: int = 0


class Broker:
    """`judge(message)` gives None to take it, `DROP`, `HANG_UP`, or a reason code and string."""

    def __init__(self, seed=0):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.random = random.Random(seed)
        self.fault, self.chance, self.delay_s = None, 1, 0.1
        self.judge = lambda message: None
        self.judge_filter = lambda topic_filter: None
        self.judge_login = lambda username, password: True
        self.per_second = None
        self.receive_maximum = 65_535
        self.connack = b""
        """Further properties."""
        self.session = None
        self.logins, self.taken, self.offered, self.subscribed = [], [], [], []
        self.violations = []
        self.retained = {}
        self.pings = 0
        self._recent = deque()
        self._packet_id = 0
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def misbehave(self, fault=None, chance=1):
        """The seed chooses, unless `fault` is given. It lasts until `behave`."""
        if fault is None:
            fault, chance = self.random.choice(FAULTS), self.random.choice((0.2, 0.5, 1))
        self.fault, self.chance = fault, chance
        if fault == "restart":
            self.retained.clear()
            self.hang_up()
        elif fault == "forget" and self.session:
            self.session.filters.clear()
        return fault

    def behave(self):
        self.fault = None

    def hang_up(self):
        if self.session:
            self.session.writer.transport.abort()

    def send(self, topic, payload, retain=False):
        """As another client would. Returns whether the gateway has a subscription for it."""
        if retain:
            self.retained[topic] = payload.encode()
        filters = self.session.filters if self.session else {}
        found = [kept for one, kept in filters.items() if topic_matches_sub(one, topic)]
        if found and self.fault != "stall" and not self._does("drop"):
            self._forward(self.session, topic, payload.encode(), retain and any(found))
        return bool(found)

    def texts(self, topic):
        return [message.payload.decode() for message in self.taken if message.topic == topic]

    def json(self, topic):
        return [json.loads(text) for text in self.texts(topic)]

    def values(self, topic):
        return {name: value for data in self.json(topic) for name, value in data["values"].items()}

    def _does(self, fault):
        return self.fault == fault and self.random.random() < self.chance

    def _write(self, session, data, again=None):
        """A stream that has been spoilt is also closed, or MQTT could not notice every time."""
        writer = session.writer
        if writer.is_closing():
            return
        if self._does("cut short"):
            writer.write(data[: self.random.randrange(len(data))])
            writer.close()
        elif self._does("add bytes"):
            writer.write(
                data + self.random.choice((b"\0\0", b"\xff" * 6, b"\x20\x02\0\0", b"\x41"))
            )
            writer.close()
        elif self._does("repeat"):
            writer.write(data + (again or data))
        else:
            writer.write(data)

    def _forward(self, session, topic, payload, is_retained):
        self._packet_id = self._packet_id % 65_535 + 1
        body = wire.text(topic) + self._packet_id.to_bytes(2) + b"\0" * session.is_v5 + payload
        first, again = (wire.packet(wire.PUBLISH, body, dup | 2 | is_retained) for dup in (0, 8))
        self._write(session, first, again)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        session = Session(writer)
        handlers = {
            wire.CONNECT: self._connect,
            wire.PUBLISH: self._publish,
            wire.SUBSCRIBE: self._subscribe,
            wire.UNSUBSCRIBE: self._unsubscribe,
            wire.PINGREQ: self._ping,
        }
        with suppress(OSError, EOFError, asyncio.CancelledError):
            while not writer.is_closing():
                packet = await wire.read_packet(reader)
                while self.fault == "stall":  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
                if self._does("delay"):
                    await asyncio.sleep(self.random.uniform(0, self.delay_s))
                if packet.kind == wire.DISCONNECT:
                    session.will = None
                if packet.kind == wire.DISCONNECT or writer.is_closing() or self._does("close"):
                    break
                if packet.kind in handlers and not self._does("drop"):
                    handlers[packet.kind](session, packet)
        writer.close()
        if self.session is session:
            self.session = None
            if session.will:
                self._take(session.will)

    def _connect(self, session, packet):
        packet.text()
        session.is_v5, flags = packet.number(1) == 5, packet.number(1)
        packet.take(2)
        if session.is_v5:
            packet.skip_properties()
        packet.text()
        if flags & 4:
            packet.take(session.is_v5)
            topic, payload = packet.text(), packet.text().encode()
            session.will = Published(topic, payload, flags >> 3 & 3, bool(flags & 32), 0)
        login = [packet.text() if flags & bit else None for bit in (128, 64)]
        self.logins.append(login)
        if self._does("refuse") or not self.judge_login(*login):
            body = b"\0\x87" + wire.properties("account locked") if session.is_v5 else b"\0\5"
            session.writer.write(wire.packet(wire.CONNACK, body))
            session.writer.close()
            return
        self.hang_up()
        self.session = session
        more = wire.properties(more=b"\x21" + self.receive_maximum.to_bytes(2) + self.connack)
        self._write(session, wire.packet(wire.CONNACK, b"\0\0" + more * session.is_v5))

    def _publish(self, session, packet):
        topic, qos = packet.text(), packet.flags >> 1 & 3
        packet_id = packet.take(2 if qos else 0)
        if session.is_v5:
            packet.skip_properties()
        message = Published(topic, packet.rest, qos, bool(packet.flags & 1), packet.size)
        self.offered.append(message)
        session.unacknowledged += qos
        if session.unacknowledged > self.receive_maximum:
            self.violations.append("Receive Maximum is exceeded")
        verdict = (0x97, "out of credit") if self._does("refuse") else self.judge(message)
        if verdict == DROP or self._is_too_fast(message) or self._does("no puback"):
            return
        if verdict == HANG_UP or (verdict and not session.is_v5):
            session.writer.close()
            return
        if not verdict:
            self._take(message)
        if qos:
            session.unacknowledged -= 1
            refusal = bytes([verdict[0]]) + wire.properties(verdict[1]) if verdict else b""
            self._write(session, wire.packet(wire.PUBACK, packet_id + refusal))

    def _is_too_fast(self, message):
        if not self.per_second:
            return False
        while self._recent and self._recent[0] < message.time - 1:
            self._recent.popleft()
        if len(self._recent) < self.per_second:
            self._recent.append(message.time)
            return False
        return True

    def _take(self, message):
        self.taken.append(message)
        if message.is_retained and message.payload:
            self.retained[message.topic] = message.payload
        elif message.is_retained:
            self.retained.pop(message.topic, None)

    def _subscribe(self, session, packet):
        packet_id = packet.take(2)
        if session.is_v5:
            packet.skip_properties()
        topic_filter, options = packet.text(), packet.number(1)
        self.subscribed.append(topic_filter)
        verdict = (0x87, "no rights") if self._does("refuse") else self.judge_filter(topic_filter)
        if verdict == HANG_UP:
            session.writer.close()
        if verdict in (DROP, HANG_UP) or self._does("no suback"):
            return
        is_known = session.filters.pop(topic_filter, None) is not None
        code, reason = verdict or (options & 3, "")
        answer = (
            wire.properties(reason) + bytes([code]) if session.is_v5 else bytes([min(code, 128)])
        )
        self._write(session, wire.packet(wire.SUBACK, packet_id + answer))
        if not verdict:
            session.filters[topic_filter] = bool(options & 8)
            for topic, payload in self.retained.items():
                if topic_matches_sub(topic_filter, topic) and not (is_known and options & 16):
                    self._forward(session, topic, payload, True)

    def _unsubscribe(self, session, packet):
        packet_id = packet.take(2)
        if session.is_v5:
            packet.skip_properties()
        session.filters.pop(packet.text(), None)
        self._write(session, wire.packet(wire.UNSUBACK, packet_id + b"\0\0" * session.is_v5))

    def _ping(self, session, _packet):
        self.pings += 1
        self._write(session, wire.packet(wire.PINGRESP))
