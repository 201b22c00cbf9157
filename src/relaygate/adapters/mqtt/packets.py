"""Incoming packets. Of a large one, no more than its start is ever held."""

from collections.abc import Iterator
from typing import NamedTuple

from relaygate.adapters.mqtt.status import ConnectionFailed

MAX_PAYLOAD_BYTES = 128 * 1024
MAX_KEPT_BYTES = 2 * MAX_PAYLOAD_BYTES
"""Room for the longest topic as well, and for MQTT 5's properties."""

CONNACK = 2
PUBLISH = 3
PUBACK = 4
PINGRESP = 13
DISCONNECT = 14
_REASON_STRING = 0x1F
_USER_PROPERTY = 0x26
_SERVER_REFERENCE = 0x1C


class Packet(NamedTuple):
    header: bytes
    body: bytes
    """Cut off after `MAX_KEPT_BYTES`."""
    length: int
    """Of the whole body."""

    @property
    def kind(self) -> int:
        return self.header[0] >> 4

    @property
    def is_duplicate(self) -> bool:
        """For a PUBLISH."""
        return bool(self.header[0] & 0b1000)


class Message(NamedTuple):
    topic: str
    payload: bytes | None
    """None if it was past the limit."""
    is_retained: bool
    packet_id: int = 0
    """0 at QoS 0."""


class Splitter:
    def __init__(self) -> None:
        self._buffer = bytearray()
        self._cut: Packet | None = None
        self._to_skip = 0

    def feed(self, data: bytes) -> Iterator[Packet]:
        """Raises `ConnectionFailed` for what cannot be MQTT."""
        buffer = self._buffer
        buffer += data
        while buffer:
            if self._cut:
                skipped = min(self._to_skip, len(buffer))
                del buffer[:skipped]
                self._to_skip -= skipped
            elif not self._take():
                return
            if self._cut and not self._to_skip:
                packet, self._cut = self._cut, None
                yield packet

    def _take(self) -> bool:
        buffer = self._buffer
        found = _variable_integer(buffer, 1)
        if found is None:
            return False
        length, start = found
        end = start + min(length, MAX_KEPT_BYTES)
        if len(buffer) < end:
            return False
        self._cut = Packet(bytes(buffer[:start]), bytes(buffer[start:end]), length)
        self._to_skip = start + length - end
        del buffer[:end]
        return True


def read_message(packet: Packet, has_properties: bool) -> Message:
    """A PUBLISH. Its properties are passed over unread, so nothing in them can do harm."""
    flags, body = packet.header[0], packet.body
    position = 2 + int.from_bytes(body[:2])
    topic = body[2:position].decode(errors="replace")
    packet_id = 0
    if flags & 0b0110:
        packet_id = int.from_bytes(body[position : position + 2])
        position += 2
    if has_properties:
        length, start = _variable_integer(body, position) or (0, packet.length + 1)
        position = start + length
    if position > packet.length:
        raise _not_mqtt()
    fits = packet.length == len(body) and len(body) - position <= MAX_PAYLOAD_BYTES
    payload = body[position:] if fits else None
    return Message(topic, payload, bool(flags & 1), packet_id)


def plain_puback(packet_id: int) -> bytes:
    return bytes([PUBACK << 4, 2]) + packet_id.to_bytes(2)


def read_puback(packet: Packet) -> tuple[int, int]:
    """The packet id, and MQTT 5's reason code, which is 0 if it is left out."""
    return int.from_bytes(packet.body[:2]), int.from_bytes(packet.body[2:3])


def reason_string(body: bytes, start: int) -> str:
    """From the properties at `start` of a PUBACK or a DISCONNECT. Empty if there is none."""
    _, position = _variable_integer(body, start) or (0, len(body))
    texts = {_REASON_STRING: 1, _SERVER_REFERENCE: 1, _USER_PROPERTY: 2}
    while position < len(body) and (kind := body[position]) in texts:
        position += 1
        for _ in range(texts[kind]):
            begin = position + 2
            position = begin + int.from_bytes(body[position:begin])
        if kind == _REASON_STRING:
            return body[begin:position].decode(errors="replace")
    return ""


def _variable_integer(data: bytes | bytearray, start: int) -> tuple[int, int] | None:
    """Its value and where it ends, or None if it isn't all there."""
    value = 0
    for count, byte in enumerate(data[start : start + 4]):
        value |= (byte & 0x7F) << (7 * count)
        if byte < 0x80:
            return value, start + count + 1
    if len(data) >= start + 4:
        raise _not_mqtt()
    return None


def _not_mqtt() -> ConnectionFailed:
    return ConnectionFailed("the broker sent a malformed packet")
