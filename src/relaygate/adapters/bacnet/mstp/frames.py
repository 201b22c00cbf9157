"""Frames: `55 FF type destination source length(2) crc [data crc(2)]`, and their receiver."""

from enum import Enum, IntEnum
from typing import NamedTuple

PREAMBLE = b"\x55\xff"
BROADCAST = 255
HEADER_BYTES = 8
MAX_DATA_BYTES = 501
MAX_SKIPPED_BYTES = 2048
"""No frame is longer, not even an extended one. A header that says so is noise."""
EXTENDED_TYPES = range(32, 128)


class FrameType(IntEnum):
    TOKEN = 0
    POLL_FOR_MASTER = 1
    REPLY_TO_POLL_FOR_MASTER = 2
    TEST_REQUEST = 3
    TEST_RESPONSE = 4
    DATA_EXPECTING_REPLY = 5
    DATA_NOT_EXPECTING_REPLY = 6
    REPLY_POSTPONED = 7


class Frame(NamedTuple):
    type: int
    destination: int
    source: int
    data: bytes = b""

    @property
    def expects_reply(self) -> bool:
        return self.type == FrameType.DATA_EXPECTING_REPLY

    def encode(self) -> bytes:
        header = bytes([self.type, self.destination, self.source]) + len(self.data).to_bytes(2)
        body = self.data + data_crc(self.data) if self.data else b""
        return PREAMBLE + header + header_crc(header) + body


class Unusable(Enum):
    """What was received in place of a frame. The values name the counters."""

    BAD_HEADER = "bad headers"
    BAD_DATA = "bad data CRCs"
    CUT_SHORT = "frames cut short"
    SKIPPED = "long frames skipped"


def _crc_table(polynomial: int) -> list[int]:
    table = []
    for value in range(256):
        for _ in range(8):
            value = (value >> 1) ^ (polynomial if value & 1 else 0)
        table.append(value)
    return table


# Least significant bit first: x^8 + x^7 + 1, and x^16 + x^12 + x^5 + 1.
_HEADER_TABLE = _crc_table(0x81)
_DATA_TABLE = _crc_table(0x8408)


def header_crc(header: bytes) -> bytes:
    crc = 0xFF
    for octet in header:
        crc = _HEADER_TABLE[crc ^ octet]
    return bytes([crc ^ 0xFF])


def data_crc(data: bytes) -> bytes:
    crc = 0xFFFF
    for octet in data:
        crc = (crc >> 8) ^ _DATA_TABLE[(crc ^ octet) & 0xFF]
    return (crc ^ 0xFFFF).to_bytes(2, "little")


class Receiver:
    """The receive state machine. Its state is how much of a frame it holds."""

    def __init__(self) -> None:
        self._held = bytearray()

    @property
    def is_in_frame(self) -> bool:
        return len(self._held) >= len(PREAMBLE)

    def abort(self) -> None:
        """The line has been silent for longer than a frame may pause."""
        self._held.clear()

    def feed(self, octets: bytes) -> list[Frame | Unusable]:
        self._held += octets
        found = []
        while (item := self._next()) is not None:
            found.append(item)
        return found

    def _next(self) -> Frame | Unusable | None:
        held = self._held
        start = held.find(PREAMBLE)
        del held[: start if start >= 0 else len(held) - held.endswith(PREAMBLE[:1])]
        if len(held) < HEADER_BYTES:
            return None
        frame_type, destination, source = held[2:5]
        length = int.from_bytes(held[5:7])
        is_sound = header_crc(bytes(held[2:7])) == held[7:8]
        if not is_sound or source == BROADCAST or length > MAX_SKIPPED_BYTES:
            # Only the preamble goes: a good frame may begin inside what looked like a header.
            del held[: len(PREAMBLE)]
            return Unusable.BAD_HEADER
        end = HEADER_BYTES + (length + 2 if length else 0)
        if len(held) < end:
            return None
        body = bytes(held[HEADER_BYTES:end])
        del held[:end]
        if frame_type in EXTENDED_TYPES or length > MAX_DATA_BYTES:
            return Unusable.SKIPPED
        if body and data_crc(body[:-2]) != body[-2:]:
            return Unusable.BAD_DATA
        return Frame(frame_type, destination, source, body[:-2])
