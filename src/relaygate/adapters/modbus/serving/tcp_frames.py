"""Finds the Modbus TCP frames that a peer sends, past stray bytes and frames that are cut short.

No checksum guards a frame here. One that is cut short would take the start of the next as its last
bytes, and write a value that nobody sent. So a header counts most if it agrees with its function.
"""

import re

from relaygate.adapters.modbus.protocol import ERROR_BIT
from relaygate.adapters.modbus.wire.frames import Frame, OutOfStep, crc

SILENCE_S = 0.05
"""How long a frame that is in doubt waits for the bytes that would decide."""
REST_LIMIT_S = 3.0
"""How long the start of a frame waits for its next piece."""
MAX_STRAY_BYTES = 512
"""Between two frames."""

_UNIT_AT, _FUNCTION_AT, _BYTE_COUNT_AT = 6, 7, 12
_SHORT_FRAME = 12
_SHORTEST_LENGTH = 2
WRITES = (5, 6, 15, 16)
_HTTP = re.compile(rb"[A-Z]{3,7} /")


class TcpFrames:
    """With `has_replies`, the replies to uploads come between the requests."""

    def __init__(self, has_replies: bool = False) -> None:
        self.dropped = 0
        """Bytes since the start."""
        self._has_replies = has_replies
        self._buffer = bytearray()
        self._stray = bytearray()
        """What has been dropped since the last frame."""
        self._piece_at = 0
        self._is_quiet = False

    @property
    def patience_s(self) -> float | None:
        """After how long without data to call `fall_silent`."""
        return (REST_LIMIT_S if self._is_quiet else SILENCE_S) if self._buffer else None

    @property
    def unframed(self) -> bytes:
        """All that has come since the last frame."""
        return bytes(self._stray + self._buffer)

    def feed(self, data: bytes) -> None:
        self._piece_at, self._is_quiet = len(self._buffer), False
        self._buffer += data

    def fall_silent(self) -> None:
        if self._is_quiet:
            self._skip(len(self._buffer))
        self._is_quiet = True

    def take(self) -> Frame | None:
        """Raises `OutOfStep` if the peer speaks another protocol."""
        while len(self._buffer) > _FUNCTION_AT:
            size = self._sound_size(0)
            if size == len(self._buffer) and not self._piece_at:
                return self._take(size)
            if start := self._start_inside(size) if size else self._later_start():
                self._skip(start)
            elif size:
                return self._take(size) if self._is_certain(size) else None
            else:
                return self._take_odd()
        return None

    def _declared_size(self, at: int) -> int:
        """0 if no header is there."""
        buffer = self._buffer
        if at + _UNIT_AT > len(buffer) or buffer[at + 2] or buffer[at + 3] or buffer[at + 4]:
            return 0
        return _UNIT_AT + buffer[at + 5] if buffer[at + 5] >= _SHORTEST_LENGTH else 0

    def _implied_size(self, at: int) -> int:
        """That of a request with this function. 0 if it is not known."""
        buffer = self._buffer
        if 1 <= (function := buffer[at + _FUNCTION_AT]) <= 6:
            return _SHORT_FRAME
        if function in WRITES and at + _BYTE_COUNT_AT < len(buffer):
            return _BYTE_COUNT_AT + 1 + buffer[at + _BYTE_COUNT_AT]
        return 0

    def _sound_size(self, at: int) -> int:
        """That of the frame that starts here, if its header and its function agree. Else 0."""
        if at + _FUNCTION_AT >= len(self._buffer) or not (size := self._declared_size(at)):
            return 0
        if self._has_replies:
            function = self._buffer[at + _FUNCTION_AT]
            if (function & ERROR_BIT and size <= 9) or (function in WRITES and size == 12):
                return size
        return size if size == self._implied_size(at) else 0

    def _start_inside(self, size: int) -> int:
        """Where the next frame starts, if the first was cut short. Its values may look like one."""
        end, piece_at = len(self._buffer), self._piece_at
        is_new = 0 < piece_at < size and (other := self._sound_size(piece_at))
        if is_new and (size != end or piece_at + other == end):
            return piece_at
        if size < end and not self._sound_size(size):
            # A write is not ended by a piece that brings more than it lacks, and no next frame.
            is_misfit = 0 < piece_at < size and (self._is_quiet or end > size + _BYTE_COUNT_AT)
            is_misfit &= self._buffer[_FUNCTION_AT] in WRITES and not self._declared_size(size)
            later = (at for at in range(1, size) if at + self._sound_size(at) > size)
            return next(later, piece_at if is_misfit else 0)
        return 0

    def _is_certain(self, size: int) -> bool:
        """A write that did not come whole and alone waits for what follows it."""
        after = len(self._buffer) - size
        if after < 0:
            return False
        if self._is_quiet or self._buffer[_FUNCTION_AT] not in WRITES:
            return True
        return not (after or self._piece_at) or after > _BYTE_COUNT_AT or self._sound_size(size) > 0

    def _later_start(self) -> int:
        buffer, size, piece_at = self._buffer, self._declared_size(0), self._piece_at
        if not self._has_replies:
            # A web page can make a browser send a request of its choice after the HTTP header.
            if (not size and _HTTP.match(buffer, 0)) or _HTTP.match(buffer, piece_at):
                raise OutOfStep("HTTP, which is not Modbus TCP")
            if size != len(buffer) and crc(buffer[:-2]) == buffer[-2:]:
                raise OutOfStep("a Modbus RTU frame, which needs an rtu+tcp:// server")
        at = size
        while at and (further := self._declared_size(at)):
            if self._sound_size(at):
                return 0  # Odd frames that lead up to a sound one are frames.
            at += further
        for at in range(1, len(buffer) - _FUNCTION_AT):
            if self._sound_size(at):
                return at
        return piece_at if piece_at + self._declared_size(piece_at) == len(buffer) else 0

    def _take_odd(self) -> Frame | None:
        """An unknown function, a wrong length, or stray bytes with no frame after them yet."""
        buffer, size = self._buffer, self._declared_size(0)
        if buffer[2:4] == b"\0\0" and size != len(buffer) == self._implied_size(0):
            if size > len(buffer) and not self._is_quiet:
                return None
            frame = self._take(len(buffer))
            # A read can do no harm. A write keeps only its function, and so gets exception 3.
            return frame._replace(pdu=frame.pdu[:1]) if frame.pdu[0] in WRITES else frame
        if not size:
            self._skip(max(0, len(buffer) - _BYTE_COUNT_AT))
        return self._take(size) if size and self._is_certain(size) else None

    def _take(self, size: int) -> Frame:
        data = self._remove(size)
        self._stray.clear()
        return Frame(data[_UNIT_AT], bytes(data[_FUNCTION_AT:]), int.from_bytes(data[:2]))

    def _skip(self, count: int) -> None:
        self._stray += self._remove(count)
        self.dropped += count
        if len(self._stray) > MAX_STRAY_BYTES:
            raise OutOfStep(f"data that is not Modbus TCP: {quoted(self._stray)}")

    def _remove(self, count: int) -> bytearray:
        data = self._buffer[:count]
        del self._buffer[:count]
        self._piece_at = max(0, self._piece_at - count)
        return data


def quoted(data: bytes | bytearray) -> str:
    """The start of what a peer has sent: its first line if that is text, or else in hex."""
    if text := re.match(rb"[ -~]{4,60}", data.lstrip(b"\r\n")):
        return repr(text[0].decode())
    return data[:16].hex(" ") + " ..." * (len(data) > 16)
