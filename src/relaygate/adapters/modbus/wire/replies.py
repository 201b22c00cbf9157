"""Finds the reply to one request in whatever arrives, and says what came in its place."""

import struct
from collections.abc import Container, Iterator
from typing import NamedTuple

from relaygate.adapters.modbus.endpoints import Framing
from relaygate.adapters.modbus.options import Workarounds
from relaygate.adapters.modbus.protocol import ERROR_BIT, TABLE_OF_FUNCTION, NoAnswer
from relaygate.adapters.modbus.wire import frames
from relaygate.adapters.modbus.wire.frames import Frame

MAX_PADDING = 2
"""Bytes that may follow the content of a reply inside its frame."""
RECENT_TRANSACTIONS = 256
_MBAP = struct.Struct(">HHHB")
_START = struct.Struct(">H2xHBBB")


class _Start(NamedTuple):
    """What may be the first nine bytes of a Modbus TCP reply."""

    at: int
    transaction: int
    length: int
    unit: int
    function: int
    size: int
    """Of the PDU, as its own first two bytes give it."""

    @property
    def end(self) -> int:
        return self.at + _MBAP.size + self.size

    @property
    def is_sound(self) -> bool:
        return self.length == self.size + 1 and self.function & ~ERROR_BIT in TABLE_OF_FUNCTION


class ReplyFinder:
    """Devices get the length in the MBAP header wrong, and add bytes before and after a reply.

    So a reply is known by all that the request fixes about it, and it ends where its PDU does.
    """

    heard = ""
    """The last frame that was not the reply, in words."""
    takes_zero = False
    """Some devices give every reply the transaction 0. That will do while none can be late."""
    _is_first_look = True

    def __init__(
        self,
        framing: Framing,
        request: Frame,
        size: int,
        workarounds: Workarounds,
        units: Container[int],
    ) -> None:
        """`size` is that of the right reply's PDU. `units` are all that are asked on the line."""
        self.framing = framing
        self.request = request
        self._size = size
        self._workarounds = workarounds
        self._units = units

    def take(self, buffer: bytearray, is_last_look: bool = False) -> Frame | None:
        """Remove the reply and what came before it. Raises `NoAnswer` if it is of no use."""
        if self.framing == "mbap":
            return self._take_mbap(buffer)
        while frame := self._next_on_line(buffer, is_last_look):
            if self._is_own_unit(frame.unit) and (pdu := self._content(frame.pdu)):
                return Frame(frame.unit, pdu)
        return None

    def _next_on_line(self, buffer: bytearray, is_last_look: bool) -> Frame | None:
        if self.framing == "ascii":
            return frames.take_ascii(buffer)
        function = self.request.pdu[0]
        if is_last_look:
            return frames.take_rtu_reply(buffer, None, function, awaited=0)
        unit = None if self._workarounds.any_unit_id else self.request.unit
        return frames.take_rtu_reply(buffer, unit, function, awaited=self._size)

    def _take_mbap(self, buffer: bytearray) -> Frame | None:
        unit, request, transaction = self.request
        if self._workarounds.swapped_transaction:
            transaction = _swapped(transaction)
        is_first_look, self._is_first_look = self._is_first_look, False
        if (
            is_first_look
            and len(buffer) == _MBAP.size + self._size
            and buffer.startswith(_MBAP.pack(transaction, 0, self._size + 1, unit))
            and (pdu := self._content(bytes(buffer[_MBAP.size :])))
        ):
            buffer.clear()
            return Frame(unit, pdu, self.request.transaction)
        skip_to = 0
        for start in _starts(buffer, 0, len(buffer)):
            if start.at < skip_to:
                continue
            is_zero = not start.transaction and self.takes_zero and (start.is_sound or not start.at)
            if (start.transaction == transaction or is_zero) and (
                pdu := self._pdu_at(buffer, start)
            ):
                del buffer[: start.end]
                return Frame(unit, pdu, 0 if is_zero else self.request.transaction)
            if start.is_sound and start.end <= len(buffer) and not self._is_cut(buffer, start):
                skip_to = start.end  # Its registers may look like a header.
                if start.transaction != transaction and start.function & ~ERROR_BIT == request[0]:
                    self._note_transaction(start.transaction, transaction)
        return None

    def _pdu_at(self, buffer: bytearray, start: _Start) -> bytes | None:
        if not self._is_own_unit(start.unit):
            return None
        first = start.at + _MBAP.size
        pdu = bytes(buffer[first : start.end])
        is_whole = start.end <= len(buffer)
        if is_whole and (content := self._content(pdu)):
            # A length that is too short may be true: then the data was made up of what followed.
            is_in_doubt = start.length <= start.size and start.end < len(buffer)
            return None if is_in_doubt or self._is_cut(buffer, start) else content
        if start.transaction and first + start.length - 1 == len(buffer):
            self._content(bytes(buffer[first:]))
            raise NoAnswer(self.heard)
        return None

    def _is_cut(self, buffer: bytearray, outer: _Start) -> bool:
        """Another reply begins inside it. Modbus TCP has no checksum that would tell."""
        for inner in _starts(buffer, outer.at + 1, outer.end):
            number = inner.transaction
            number = _swapped(number) if self._workarounds.swapped_transaction else number
            is_recent = (self.request.transaction - number) % 0xFFFF < RECENT_TRANSACTIONS
            is_known = inner.unit == outer.unit or inner.unit in self._units
            if inner.is_sound and is_known and (is_recent if number else not outer.transaction):
                return True
        return False

    def _is_own_unit(self, unit: int) -> bool:
        asked = self.request.unit
        # Asked as 0 or 255, a device may answer with the unit id that it has.
        if unit == asked or (self.framing == "mbap" and asked in (0, 255)):
            return True
        is_neighbour = self.framing != "mbap" and unit in self._units
        if self._workarounds.any_unit_id and not is_neighbour:
            return True
        fix = "" if is_neighbour else ": correct unit_id, or set the workaround any_unit_id"
        self.heard = f"asked unit {asked}, and got a reply from unit {unit}{fix}"
        return False

    def _note_transaction(self, came: int, awaited: int) -> None:
        self.heard = f"sent transaction 0x{self.request.transaction:04X}, and got 0x{came:04X}"
        if came == _swapped(awaited):
            verb = "remove" if self._workarounds.swapped_transaction else "set"
            self.heard += f": {verb} the workaround swapped_transaction"

    def _content(self, pdu: bytes) -> bytes | None:
        """The PDU without padding, if it answers the request."""
        request, size = self.request.pdu, self._size
        function = request[0]
        if pdu[0] == function | ERROR_BIT and 2 <= len(pdu) <= 2 + MAX_PADDING:
            return pdu[:2]
        is_long_enough = size <= len(pdu) <= size + MAX_PADDING
        if pdu[0] != function:
            self.heard = f"asked with function {function}, and got function {pdu[0]}"
        elif function > 4:
            # A single write is confirmed with its value, which some devices give as clamped.
            confirmed = 5 if len(request) > 5 else 3
            if is_long_enough and pdu[:confirmed] == request[:confirmed]:
                return pdu[:size]
            self.heard = f"the reply {pdu[:5].hex(' ')} does not confirm the write"
        # Bits come first to last, so a byte that a device adds to them does no harm.
        elif is_long_enough and (pdu[1] == size - 2 or (function < 3 and pdu[1] == size - 1)):
            return pdu[:size]
        else:
            came = max(0, len(pdu) - 2)
            self.heard = f"asked for {size - 2} bytes, and got a reply with {came}"
            if function > 2 and came == 2 * (size - 2):
                self.heard += ": if one address holds 32 bits, set the workaround enron"
        return None


def _swapped(transaction: int) -> int:
    return transaction >> 8 | (transaction & 0xFF) << 8


def _starts(buffer: bytearray, first: int, end: int) -> Iterator[_Start]:
    """Each place from `first` up to `end` at which the protocol id is right."""
    at, end = first - 1, min(end, len(buffer) - _START.size + 1)
    while 0 <= (at := buffer.find(b"\0\0", at + 3) - 2) < end:
        transaction, length, unit, function, count = _START.unpack_from(buffer, at)
        size = 2 if function & ERROR_BIT else 5 if function > 4 else 2 + count
        yield _Start(at, transaction, length, unit, function, size)
