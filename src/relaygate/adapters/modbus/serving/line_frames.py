"""Finds the RTU and ASCII requests on a line, past noise and requests that are cut short."""

from relaygate.adapters.modbus.protocol import BROADCAST
from relaygate.adapters.modbus.wire import frames
from relaygate.adapters.modbus.wire.frames import Frame, RtuRequests

MAX_BYTES_AFTER_A_READ = 8
MAX_BYTES_AFTER_A_WRITE = 1
"""With two, the values and the CRC of another unit's damaged reply could pass for a write."""
_LAST_READ_FUNCTION = 4


class RtuFrames:
    def __init__(self, own_unit: int, silence_s: float) -> None:
        self.dropped = 0
        """Bytes since the start."""
        self._own_unit = own_unit
        self._silence_s = silence_s
        self._requests = RtuRequests(own_unit)
        self._buffer = bytearray()
        self._found: Frame | None = None
        self._is_quiet = False

    @property
    def patience_s(self) -> float | None:
        """After how long without data to call `fall_silent`."""
        return self._silence_s if self._buffer and not self._is_quiet else None

    def feed(self, data: bytes) -> None:
        # What a silence has left is the start of a slow request only if no whole one follows it.
        if self._is_quiet and self._buffer and RtuRequests(self._own_unit).take(bytearray(data)):
            self._start_anew()
        self._is_quiet = False
        self._buffer += data

    def fall_silent(self) -> None:
        self._is_quiet, heard = True, bytes(self._buffer)
        self._found = self._requests.take_at_silence(self._buffer) or self._search(heard)
        if self._found:
            self._buffer.clear()
            self._start_anew()
            self.dropped += len(heard) - len(self._found.pdu) - 3
        elif not self._buffer:
            self.dropped += len(heard)

    def take(self) -> Frame | None:
        found, self._found = self._found, None
        return found or self._requests.take(self._buffer)

    def _start_anew(self) -> None:
        self.dropped += len(self._buffer)
        self._buffer.clear()
        self._requests = RtuRequests(self._own_unit)

    def _search(self, heard: bytes) -> Frame | None:
        """For a broadcast, or a request with bytes after it, as a driver that turns off sends."""
        for after in range(min(MAX_BYTES_AFTER_A_READ + 1, len(heard))):
            is_write_safe = after <= MAX_BYTES_AFTER_A_WRITE
            for unit in (self._own_unit, BROADCAST)[: 1 + is_write_safe]:
                found = RtuRequests(unit).take_at_silence(bytearray(heard[: len(heard) - after]))
                if found and (is_write_safe or found.pdu[0] <= _LAST_READ_FUNCTION):
                    return found
        return None


class AsciiFrames:
    """Each frame has marks of its own for its start and its end, so a silence means nothing."""

    patience_s = None

    def __init__(self) -> None:
        self.dropped = 0
        """Bytes since the start."""
        self._buffer = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def fall_silent(self) -> None:
        pass

    def take(self) -> Frame | None:
        before = len(self._buffer)
        frame = frames.take_ascii(self._buffer)
        size = 2 * len(frame.pdu) + 7 if frame else 0
        self.dropped += max(0, before - len(self._buffer) - size)
        return frame
