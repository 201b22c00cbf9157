"""The site as a Modbus unit: answers a request from the image, or through the write queue."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU

from relaygate.adapters.contract import Host, Origin
from relaygate.adapters.health import Health
from relaygate.adapters.modbus.addresses.areas import CLOCK_PARTS
from relaygate.adapters.modbus.codec import DoesNotFit
from relaygate.adapters.modbus.protocol import (
    ERROR_BIT,
    TABLE_OF_FUNCTION,
    Code,
    ExceptionReply,
    Table,
)
from relaygate.adapters.modbus.serving.layout import BIT, WORD, Cell, Layout
from relaygate.adapters.modbus.serving.writes import Writes
from relaygate.block_runtime.numbers import nearest
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.writes import Reason

_DECODER = DecodePDU(is_server=True)
_SINGLE_WRITES = (5, 6)
_CODES = {
    Reason.UNKNOWN_POINT: Code.ILLEGAL_DATA_ADDRESS,
    Reason.NOT_ALLOWED: Code.ILLEGAL_FUNCTION,
    Reason.READ_ONLY: Code.ILLEGAL_DATA_ADDRESS,
    Reason.WRONG_TYPE: Code.ILLEGAL_DATA_VALUE,
    Reason.OUT_OF_RANGE: Code.ILLEGAL_DATA_VALUE,
    Reason.BUSY: Code.DEVICE_BUSY,
    Reason.DEVICE: Code.DEVICE_FAILURE,
    Reason.NOT_STORED: Code.DEVICE_FAILURE,
    Reason.OVERRIDDEN: Code.DEVICE_FAILURE,
}


def exception_pdu(function: int, code: int) -> bytes:
    return bytes((function | ERROR_BIT, code))


class Unit:
    """For one client. To pymodbus's requests, which check their own counts, it is the datastore."""

    def __init__(
        self, layout: Layout, host: Host, health: Health, writes: Writes, origin: Origin
    ) -> None:
        self.unit_id = layout.settings.unit_id
        self._health = health
        self._writes = writes
        self._origin = origin
        self._written: Sequence[int] = ()
        self.follow(layout, host)

    def follow(self, layout: Layout, host: Host) -> None:
        self._layout = layout
        self._host = host
        self._image = host.program.image
        self._origin = replace(self._origin, may_write=layout.settings.allow_write)

    async def answer(self, pdu: bytes) -> bytes:
        self._health.counters["requests"] += 1
        datastore: Any = self
        try:
            # pymodbus would also answer diagnostics, some of which change its state for all.
            if pdu[0] not in TABLE_OF_FUNCTION:
                raise ExceptionReply(Code.ILLEGAL_FUNCTION)
            reply = await _DECODER.decode(pdu).datastore_update(datastore, self.unit_id)
            code = reply.exception_code
            if not reply.isError():
                return reply.function_code.to_bytes() + reply.x_encode()
        except ModbusException:
            code = ExcCodes.ILLEGAL_VALUE
        except ExceptionReply as refusal:
            code = refusal.code
        self._health.counters["exceptions"] += 1
        return exception_pdu(pdu[0], code)

    async def async_getValues(  # noqa: N802
        self, _unit: int, function: int, address: int, count: int
    ) -> Sequence[int]:
        # pymodbus reads a single write back for its reply, which has to repeat the request.
        if function in _SINGLE_WRITES:
            return self._written
        return self._read(TABLE_OF_FUNCTION[function], address, count)

    async def async_setValues(  # noqa: N802
        self, _unit: int, function: int, address: int, values: Sequence[int]
    ) -> None:
        self._written = values
        try:
            changes = self._changes(TABLE_OF_FUNCTION[function], address, values)
        except ExceptionReply:
            if self._origin.may_write:
                raise
            raise ExceptionReply(Code.ILLEGAL_FUNCTION) from None
        if refusal := await self._writes.submit(self._host, self._origin, changes):
            raise ExceptionReply(_CODES[refusal.reason])

    def _read(self, table: Table, address: int, count: int) -> list[int]:
        layout, end = self._layout, address + count
        if longs := layout.longs(table, address, count):
            return [word for cell in longs for word in self._words(cell)]
        if not (layout.can_end_a_read(table, address) and layout.can_end_a_read(table, end - 1)):
            raise ExceptionReply(Code.ILLEGAL_DATA_ADDRESS)
        words: list[int] = []
        while (at := address + len(words)) < end:
            cell = layout.cell(table, at)
            words += self._words(cell)[at - cell.address :] if cell else (0,)
        return words[:count]

    def _words(self, cell: Cell) -> list[int]:
        point, codec = cell.point, cell.codec
        if point is None:
            return [getattr(self._host.program.tick.local, CLOCK_PARTS[cell.clock_part])]
        if not self._image.is_good(point):
            if self._layout.settings.when_bad == "exception":
                raise ExceptionReply(Code.DEVICE_FAILURE)
            if cell.marker:
                return cell.marker
        value = self._image.value(point)
        if codec is BIT:
            return [bool(value)]
        if codec is WORD and type(value) is int and -0x8000 <= value < 0x8000:
            return [value & 0xFFFF]
        if isinstance(value, str) != (codec.type == "text"):
            raise ExceptionReply(Code.DEVICE_FAILURE)
        if codec.bit is not None:
            return [codec.encode(value)[0] | sum(self._words(other)[0] for other in cell.others)]
        try:
            return codec.encode(value)
        except DoesNotFit as error:
            counter = f"{point.name} saturated"
            if not self._health.counters[counter]:
                message = f"{point.name} does not fit the {codec.type} that it is served as"
                self._health.note(f"{message}, so clients get the nearest value that does")
            self._health.counters[counter] += 1
            return error.nearest_registers

    def _changes(
        self, table: Table, address: int, words: Sequence[int]
    ) -> list[tuple[Point, Value]]:
        changes: list[tuple[Point, Value]] = []
        clock: dict[str, Any] = {}
        cells = self._whole_cells(table, address, len(words))
        _check_shared_bytes(cells, words)
        for first in cells:
            start = first.address - address
            own = words[start : start + first.codec.size]
            for cell in (first, *first.others):
                if cell.point:
                    changes.append((cell.point, _value_for(cell.point, cell.codec.decode(own))))
                else:
                    clock[CLOCK_PARTS[cell.clock_part]] = own[0]
        if clock:
            changes.append((self._host.program.clock_offset, self._clock_offset(clock)))
        if len(changes) > 1 and any(point.external for point, _ in changes):
            # A device may refuse its part after the rest has landed.
            raise ExceptionReply(Code.ILLEGAL_DATA_ADDRESS)
        return changes

    def _whole_cells(self, table: Table, address: int, count: int) -> list[Cell]:
        if longs := self._layout.longs(table, address, count):
            return longs
        cells, at, end = [], address, address + count
        while at < end:
            cell = self._layout.cell(table, at)
            if cell is None or cell.address != at or at + cell.codec.size > end:
                raise ExceptionReply(Code.ILLEGAL_DATA_ADDRESS)
            cells.append(cell)
            at += cell.codec.size
        return cells

    def _clock_offset(self, parts: dict[str, Any]) -> int:
        """The offset at which the site's clock shows these parts, and the others as they are."""
        program = self._host.program
        if parts.get("year", 100) < 100:
            parts["year"] += 2000
        try:
            wanted: datetime = program.tick.local.replace(**parts)
            wanted_ms = int(wanted.timestamp()) * 1000
        except (ValueError, OverflowError):
            raise ExceptionReply(Code.ILLEGAL_DATA_VALUE) from None
        # The fraction of the second runs on, so that writing the time that it is changes nothing.
        shown_ms = program.tick.now // 1000 * 1000
        return int(self._image.value(program.clock_offset)) + wanted_ms - shown_ms


def _check_shared_bytes(cells: Sequence[Cell], words: Sequence[int]) -> None:
    """The low byte of each VW is the high byte of the next, so a write can contradict itself."""
    for first, second in pairwise(cells):
        if first.overlaps_next and second.overlaps_next:
            at = first.address - cells[0].address
            if words[at] & 0xFF != words[at + 1] >> 8:
                raise ExceptionReply(Code.ILLEGAL_DATA_VALUE)


def _value_for(point: Point, value: Value | None) -> Value:
    if value is None:
        raise ExceptionReply(Code.ILLEGAL_DATA_VALUE)
    if point.type == "int" and isinstance(value, float) and abs(value - nearest(value)) < 1e-6:
        return nearest(value)
    return value
