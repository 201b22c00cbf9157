"""The bytes that the AF, VB, VW and VD registers share."""

from collections.abc import Sequence
from typing import Literal

from relaygate.block_runtime.points import GOOD, Image, Point, Value
from relaygate.block_runtime.registers import V_BYTES, V_WIDTHS, Register


def span(register: Register | None) -> range:
    """The bytes that a register occupies; none if it isn't in V memory."""
    if register and register.kind == "AF":
        return range(2 * register.number - 2, 2 * register.number)
    if register and register.kind in V_WIDTHS:
        return range(register.number, register.number + V_WIDTHS[register.kind])
    return range(0)


def _byte_order(register: Register) -> Literal["little", "big"]:
    # AF1's low byte is VB0, while VW0's high byte is.
    return "little" if register.kind == "AF" else "big"


class SharedMemory:
    """Keeps the points that overlap in V memory in step."""

    def __init__(self, image: Image) -> None:
        self._image = image
        self._bytes = bytearray(V_BYTES)
        self._views: dict[int, list[Point]] = {}

    def attach(self, point: Point) -> None:
        if occupied := span(point.register):
            for address in occupied:
                self._views.setdefault(address, []).append(point)
            self._image.values[point.slot] = self._read(point)
            for other in self.overlapping(point):
                if other.driver or other.external:
                    self.spread_quality(other)

    def snapshot(self) -> bytes:
        return bytes(self._bytes)

    def load(self, data: bytearray) -> None:
        self._bytes[:] = data
        for point in {point for views in self._views.values() for point in views}:
            self._image.put(point.slot, self._read(point))

    def overlapping(self, point: Point) -> list[Point]:
        """The other points that share a byte with this one."""
        if point.share:
            return point.share.overlapping()
        sharing = (view for address in span(point.register) for view in self._views[address])
        return [view for view in dict.fromkeys(sharing) if view is not point]

    def spread(self, point: Point) -> None:
        """Carry a point's new value over to those that overlap it."""
        if point.share:
            point.share.spread()
        elif span(point.register):
            _put(self._bytes, point, self._image.values[self._image.unforced(point).slot])
            for view in self.overlapping(point):
                self._image.put(view.slot, self._read(view))

    def spread_quality(self, source: Point) -> None:
        """Give each point that overlaps `source` the worst quality of all its sources."""
        for view in self.overlapping(source):
            if not (view.driver or view.external):
                quality = GOOD
                for other in self.overlapping(view):
                    if other.driver or other.external:
                        quality |= self._image.qualities[other.slot]
                self._image.qualify(view.slot, quality)

    def after(self, point: Point, writes: Sequence[tuple[Point, Value]]) -> Value | None:
        """What a point would show after these. None for a float that is not finite."""
        if point.share:
            return point.share.after(writes)
        data = self._bytes.copy()
        for written, value in writes:
            if span(written.register):
                _put(data, written, int(value))
        return _get(data, point)

    def _read(self, point: Point) -> int:
        return _get(self._bytes, point)


def _get(memory: bytearray, point: Point) -> int:
    assert point.register
    occupied = span(point.register)
    data = memory[occupied.start : occupied.stop]
    return int.from_bytes(data, _byte_order(point.register), signed=len(data) > 1)


def _put(memory: bytearray, point: Point, value: int) -> None:
    assert point.register
    occupied = span(point.register)
    data = value.to_bytes(len(occupied), _byte_order(point.register), signed=value < 0)
    memory[occupied.start : occupied.stop] = data
