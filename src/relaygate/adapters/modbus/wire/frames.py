"""Frames to and from bytes, on pymodbus's framers. Their quirks are handled here and only here."""

from typing import NamedTuple

from pymodbus.framer import FramerAscii, FramerBase, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from relaygate.adapters.modbus.endpoints import Framing
from relaygate.adapters.modbus.protocol import ERROR_BIT

MAX_RTU_FRAME = 256
_MAX_MBAP_LENGTH = 255
_MAX_ASCII_FRAME = 513

_REQUESTS, _REPLIES = DecodePDU(is_server=True), DecodePDU(is_server=False)
_FRAMERS: dict[Framing, FramerBase] = {
    "mbap": FramerSocket(_REPLIES),
    "rtu": FramerRTU(_REPLIES),
    "ascii": FramerAscii(_REPLIES),
}


class Frame(NamedTuple):
    unit: int
    pdu: bytes
    """The function code and its data."""
    transaction: int = 0


class OutOfStep(Exception):
    """The bytes are not Modbus TCP, and nothing tells where the next frame starts."""


def encode(framing: Framing, frame: Frame) -> bytes:
    return _FRAMERS[framing].encode(frame.pdu, frame.unit, frame.transaction)


def crc(data: bytes | bytearray) -> bytes:
    """Modbus's CRC-16, as it is sent."""
    return FramerRTU.compute_CRC(bytes(data)).to_bytes(2)


def take_mbap(buffer: bytearray) -> Frame | None:
    """Remove the first frame, if it is all there. Raises `OutOfStep`."""
    if len(buffer) < 6:
        return None
    # pymodbus would wait for as much as 64 KiB on the word of a damaged length.
    length = int.from_bytes(buffer[4:6])
    if buffer[2:4] != b"\0\0" or not 2 <= length <= _MAX_MBAP_LENGTH:
        raise OutOfStep("data that is not Modbus TCP")
    if len(buffer) < 6 + length:
        return None
    # It is given exactly one frame, because it adds a ninth byte to one of eight.
    used, unit, transaction, pdu = _FRAMERS["mbap"].decode(bytes(buffer[: 6 + length]))
    del buffer[:used]
    return Frame(unit, pdu, transaction)


def take_ascii(buffer: bytearray) -> Frame | None:
    """Remove the first sound frame, and whatever came before it."""
    while True:
        used, unit, _, pdu = _FRAMERS["ascii"].decode(bytes(buffer))
        del buffer[:used]
        if pdu:
            return Frame(unit, pdu)
        if not used:
            del buffer[:-_MAX_ASCII_FRAME]
            return None


def take_rtu_reply(
    buffer: bytearray, unit: int | None, function: int, awaited: int = 0
) -> Frame | None:
    """Remove the first sound reply to this function, and what came before it. None is any unit.

    The start of a PDU of the size `awaited` is waited for, since its data may look like a frame.
    pymodbus drops all that it has after one wrong CRC, so noise would cost the reply behind it.
    """
    for start in range(len(buffer) - 4):
        if buffer[start + 1] & ~ERROR_BIT != function or unit not in (None, buffer[start]):
            continue
        size = _size(_REPLIES, buffer[start : start + MAX_RTU_FRAME])
        if start + size > len(buffer) and size == awaited + 3:
            return None
        # Some devices put a byte of padding before the CRC.
        for end in range(start + size, min(start + size + 1, len(buffer)) + 1):
            if frame := _rtu_frame(buffer[start:end]):
                del buffer[:end]
                return frame
    return None


class RtuRequests:
    """Finds the requests on a line that also carries other units' replies.

    pymodbus takes such a reply for the start of a request, and loses the request that follows.
    This walks from frame to frame. It searches only after damage, and then only for a frame that
    ends at a silence, so that a register's content is not taken for a request.
    """

    def __init__(self, own_unit: int) -> None:
        self._own_unit = own_unit
        self._is_lost = False

    def take(self, buffer: bytearray) -> Frame | None:
        while len(buffer) >= 4 and not self._is_lost:
            request_size = _size(_REQUESTS, buffer)
            sizes = {request_size}
            if buffer[0] not in (0, self._own_unit):
                sizes.add(_size(_REPLIES, buffer))
            for size in sorted(sizes):
                if size <= len(buffer) and (frame := _rtu_frame(buffer[:size])):
                    del buffer[:size]
                    if size == request_size and frame.pdu[0] < ERROR_BIT:
                        return frame
                    break
            else:
                self._is_lost = max(sizes) <= len(buffer)
                break
        if len(buffer) > MAX_RTU_FRAME:
            self._is_lost = True
            del buffer[:-MAX_RTU_FRAME]
        return None

    def take_at_silence(self, buffer: bytearray) -> Frame | None:
        """The line has gone quiet, and `take` made nothing of what is left."""
        found = None
        for start in range(len(buffer) - 3):
            rest = buffer[start:]
            if rest[0] == self._own_unit and rest[1] < ERROR_BIT:
                size = _size(_REQUESTS, rest)
                # Only the silence tells the length of a function that pymodbus doesn't know.
                if (size == len(rest) or size == start == 0) and (found := _rtu_frame(rest)):
                    break
        if found or self._is_lost:
            buffer.clear()
            self._is_lost = False
        return found


def _size(decoder: DecodePDU, data: bytearray) -> int:
    """That of the RTU frame at the start: 0 if unknown, more than is there if it can't tell yet."""
    try:
        return decoder.calculateRtuFrameSize(bytes(data))
    except IndexError:
        return len(data) + 1


def _rtu_frame(data: bytearray) -> Frame | None:
    is_sound = len(data) >= 4 and crc(data[:-2]) == data[-2:]
    return Frame(data[0], bytes(data[1:-2])) if is_sound else None
