"""How an instruction reads and writes its operands."""

import copy
import struct
from collections.abc import Iterable
from typing import Any, Self

from relaygate.block_runtime.xinje.components import WORD_BITS, Component
from relaygate.block_runtime.xinje.machine import Machine, signed
from relaygate.block_runtime.xinje.specials import OFFSET_ERROR, OFFSET_FILL

FLOATS = {2: struct.Struct("<f"), 4: struct.Struct("<d")}
"""By the number of words."""


class Ref:
    """An operand: one item, or the first of consecutive ones."""

    words = 1

    @property
    def bits(self) -> int:
        return WORD_BITS * self.words

    def get(self) -> Any:
        raise NotImplementedError


class Constant(Ref):
    def __init__(self, value: float, words: int) -> None:
        self.value, self.words = value, words

    def get(self) -> Any:
        return self.value


class Cells(Ref):
    """Items in memory. Positions count cells from the start of the area, or bits for `Dn.m`."""

    stride = 1

    def __init__(self, machine: Machine, component: Component) -> None:
        self.machine = machine
        self.component = component
        self.base = component.area.base
        self._scale = 1 if component.bit is None else WORD_BITS
        self._first = component.number * self._scale + (component.bit or 0)
        self._end = component.area.size * self._scale
        self._offset = component.offset

    def get(self) -> Any:
        at = self.position() if self._offset else self._first
        return self._fill() if at is None else self._read(at)

    def put(self, value: Any) -> None:
        at = self.position() if self._offset else self._first
        if at is not None:
            self._write(at, value)

    def get_many(self, count: int) -> list[Any]:
        """Fewer, if the area ends before."""
        return [self._read(at) for at in self._positions(count)]

    def get_exactly(self, count: int) -> list[Any]:
        values = self.get_many(count)
        return values + [self._fill() for _ in range(count - len(values))]

    def put_many(self, values: list[Any]) -> None:
        """As many as there is room for."""
        for at, value in zip(self._positions(len(values)), values, strict=False):
            self._write(at, value)

    def position(self) -> int | None:
        """None, and the error is flagged, if the offset leads out of the area."""
        at = self._first
        if self._offset:
            at += self.machine.get(self._offset.address) * self._scale
        if 0 <= at <= self._end - self.stride:
            return at
        self.machine.flag(OFFSET_ERROR, self._offset.number if self._offset else 0)
        return None

    def shifted(self, items: int) -> Self | None:
        """The item so far on from where the offset points now, wherever it may point later."""
        at = self.position()
        if at is None or at + (items + 1) * self.stride > self._end:
            return None
        moved = copy.copy(self)
        moved._first, moved._offset = at + items * self.stride, None
        return moved

    def _positions(self, count: int) -> range:
        at = self.position()
        if at is None:
            return range(0)
        positions = range(at, self._end - self.stride + 1, self.stride)[: max(count, 0)]
        self.machine.spend(len(positions) * self.stride)
        return positions

    def _read(self, at: int) -> Any:
        raise NotImplementedError

    def _write(self, at: int, value: Any) -> None:
        raise NotImplementedError

    def _fill(self) -> Any:
        return False


class Relay(Cells):
    def _read(self, at: int) -> bool:
        return bool(self.machine.cells.get(self.base + at))

    def _write(self, at: int, value: Any) -> None:
        self.machine.put(self.base + at, bool(value))


class RegisterBit(Cells):
    def _read(self, at: int) -> bool:
        return bool(self.machine.get(self.base + at // WORD_BITS) >> at % WORD_BITS & 1)

    def _write(self, at: int, value: Any) -> None:
        address, mask = self.base + at // WORD_BITS, 1 << at % WORD_BITS
        word = self.machine.get(address)
        self.machine.put(address, signed(word | mask if value else word & ~mask, WORD_BITS))


class Number(Cells):
    """An integer or a float of one, two or four words, with the lowest first."""

    def __init__(self, machine: Machine, component: Component, words: int, is_float: bool) -> None:
        super().__init__(machine, component)
        self.words = words
        self.stride = len(component.cells(words))
        self._float = FLOATS[words] if is_float else None
        self._is_packed = component.is_packed
        self._cell_bits = 1 if component.is_packed else WORD_BITS

    def _read(self, at: int) -> Any:
        if self.stride == 1:
            return self.machine.cells.get(self.base + at, 0)
        return self._decode(range(self.base + at, self.base + at + self.stride), self._cell_bits)

    def _write(self, at: int, value: Any) -> None:
        if self._float:
            value = int.from_bytes(self._float.pack(value), "little")
        put = self.machine.put
        for address in range(self.base + at, self.base + at + self.stride):
            put(address, bool(value & 1) if self._is_packed else signed(value, WORD_BITS))
            value >>= self._cell_bits

    def _fill(self) -> Any:
        return self._decode(range(OFFSET_FILL, OFFSET_FILL + min(self.words, 2)), WORD_BITS)

    def _decode(self, addresses: Iterable[int], cell_bits: int) -> Any:
        get, mask, raw = self.machine.cells.get, (1 << cell_bits) - 1, 0
        for index, address in enumerate(addresses):
            raw |= (get(address, 0) & mask) << index * cell_bits
        if self._float:
            return self._float.unpack(raw.to_bytes(self._float.size, "little"))[0]
        return signed(raw, self.bits)


def refer(machine: Machine, component: Component, words: int = 1, is_float: bool = False) -> Cells:
    if component.bit is not None:
        return RegisterBit(machine, component)
    if component.is_bit:
        return Relay(machine, component)
    return Number(machine, component, words, is_float)


def words_for_bytes(size: int) -> int:
    return (size + 1) // 2


def read_bytes(origin: Cells, size: int) -> bytes:
    """Two from each word, the low one first."""
    words = origin.get_exactly(words_for_bytes(size))
    return b"".join((word & 0xFFFF).to_bytes(2, "little") for word in words)[:size]


def write_bytes(result: Cells, data: bytes) -> None:
    """An odd number leaves the last high byte as it is."""
    size = 2 * words_for_bytes(len(data))
    data += read_bytes(result, size)[len(data) :]
    result.put_many([int.from_bytes(data[at : at + 2], "little") for at in range(0, size, 2)])
