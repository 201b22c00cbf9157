"""MQTT's packets as a broker reads and writes them. It shares no code with the gateway or paho."""

from dataclasses import dataclass

CONNECT, CONNACK, PUBLISH, PUBACK = 1, 2, 3, 4
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK, PINGREQ, PINGRESP, DISCONNECT = range(8, 15)


def varint(number):
    rest, low = divmod(number, 128)
    return bytes([low | 128]) + varint(rest) if rest else bytes([low])


def text(value):
    return len(value.encode()).to_bytes(2) + value.encode()


def packet(kind, body=b"", flags=0):
    return bytes([kind << 4 | flags]) + varint(len(body)) + body


def properties(reason="", more=b""):
    content = more + (b"\x1f" + text(reason) if reason else b"")
    return varint(len(content)) + content


@dataclass
class Incoming:
    kind: int
    flags: int
    rest: bytes
    size: int

    def take(self, count):
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def number(self, count):
        return int.from_bytes(self.take(count))

    def text(self):
        return self.take(self.number(2)).decode()

    def skip_properties(self):
        self.take(self.number(1))


async def read_packet(reader):
    (first,), length, count = await reader.readexactly(1), 0, 0
    while True:
        (byte,) = await reader.readexactly(1)
        length, count = length | (byte & 127) << 7 * count, count + 1
        if byte < 128:
            body = await reader.readexactly(length)
            return Incoming(first >> 4, first & 15, body, 1 + count + length)
