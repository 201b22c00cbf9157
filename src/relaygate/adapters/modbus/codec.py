"""Values to and from 16-bit registers."""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import getitem
from typing import Any, Literal, TypeAlias

from relaygate.block_runtime.numbers import MAX_FLOAT32, nearest, shortest_float32
from relaygate.block_runtime.points import PointType, Value

DataType: TypeAlias = Literal[
    "bool",
    "int16",
    "uint16",
    "int32",
    "uint32",
    "int64",
    "uint64",
    "float32",
    "float64",
    "mod10k",
    "text",
]
Order: TypeAlias = Literal["ABCD", "CDAB", "BADC", "DCBA"]
"""The bytes of a 32-bit value as they cross the wire, A being the most significant."""
Decoder: TypeAlias = Callable[[Sequence[int], int], Value | None]
"""(the registers of a reply, where the value starts) -> the value, or None for "no value"."""

_NUMBERS = {
    name: struct.Struct(">" + code)
    for name, code in {
        "int16": "h",
        "uint16": "H",
        "int32": "i",
        "uint32": "I",
        "int64": "q",
        "uint64": "Q",
        "float32": "f",
        "float64": "d",
        "mod10k": "I",
    }.items()
}
_FLOAT_LIMITS = {"float32": MAX_FLOAT32, "float64": 1.7976931348623157e308}


class DoesNotFit(ValueError):
    def __init__(self, message: str, nearest_registers: list[int]) -> None:
        super().__init__(message)
        self.nearest_registers = nearest_registers


@dataclass(frozen=True, slots=True)
class Codec:
    """How one value lies in registers. A coil is a register of 0 or 1."""

    type: DataType
    order: Order = "ABCD"
    scale: float = 1
    offset: float = 0
    bit: int | None = None
    length: int = 1
    """Registers, for text."""
    no_value: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return _NUMBERS[self.type].size // 2 if self.type in _NUMBERS else self.length

    @property
    def point_type(self) -> PointType:
        if self.type == "bool" or self.type == "text":
            return self.type
        is_whole = self.scale == int(self.scale) and self.offset == int(self.offset)
        return "int" if is_whole and self.type not in _FLOAT_LIMITS else "float"

    @property
    def decoder(self) -> Decoder:
        """Gives what `decode` does, and is much quicker for the usual types."""
        return _decoder(self)

    def decode(self, registers: Sequence[int]) -> Value | None:
        if self.type == "bool" and self.bit is None:
            return bool(registers[0])
        data = self._to_bytes(registers)
        if self.type == "text":
            return _to_text(data)
        pattern = int.from_bytes(data)
        if self.bit is not None:
            return None if pattern in self.no_value else bool(pattern >> self.bit & 1)
        raw: float = _NUMBERS[self.type].unpack(data)[0]
        if not math.isfinite(raw):
            return None
        if self.type == "float32":
            raw = shortest_float32(raw)
        elif self.type == "mod10k":
            raw = (pattern >> 16) * 10_000 + (pattern & 0xFFFF)
        # A marker counts both as the number (-32768) and as the bit pattern (0x8000).
        if raw in self.no_value or pattern in self.no_value:
            return None
        if self.point_type == "int":
            return int(raw) * int(self.scale) + int(self.offset)
        if self.scale == 1 and self.offset == 0:
            return raw
        # 15 digits drop the binary noise of 123 * 0.1.
        scaled = float(f"{raw * self.scale + self.offset:.15g}")
        return scaled if math.isfinite(scaled) else None

    def encode(self, value: Value, current: int = 0) -> list[int]:
        """`current` is the register that a bit is to be changed in. Raises `DoesNotFit`."""
        if isinstance(value, str):
            return self._encode_text(value)
        if self.bit is not None:
            word = int.from_bytes(self._to_bytes([current])) & ~(1 << self.bit)
            return self._to_registers((word | bool(value) << self.bit).to_bytes(2))
        if self.type == "bool":
            return [int(bool(value))]
        raw = value - self.offset if self.scale == 1 else (value - self.offset) / self.scale
        low, high = self._raw_limits()
        fitted = min(max(raw, low), high)
        is_float = self.type in _FLOAT_LIMITS
        number = fitted if is_float else min(nearest(fitted), high)
        if self.type == "mod10k":
            number = number // 10_000 * 0x10000 + number % 10_000
        registers = self._to_registers(_NUMBERS[self.type].pack(number))
        if abs(raw - fitted) >= 0.5:
            raise DoesNotFit(f"{value} does not fit the device's {self.type}", registers)
        return registers

    def saturated(self, value: Value) -> list[int]:
        """`encode`, with the nearest value that fits."""
        try:
            return self.encode(value)
        except DoesNotFit as error:
            return error.nearest_registers

    def marker(self) -> list[int] | None:
        """The registers that say "no value", if there are such. Raises `DoesNotFit`."""
        if not self.no_value:
            is_float = self.type in _FLOAT_LIMITS
            return self._to_registers(_NUMBERS[self.type].pack(math.nan)) if is_float else None
        raw = self.no_value[0]
        is_pattern = raw >= 0 and self.type.startswith("int")
        plain: Any = "u" + self.type if is_pattern else self.type
        return Codec(plain, self.order).encode(raw)

    def _raw_limits(self) -> tuple[float, float]:
        if self.type == "mod10k":
            return 0, 0xFFFF * 10_000 + 9_999
        if self.type in _FLOAT_LIMITS:
            return -_FLOAT_LIMITS[self.type], _FLOAT_LIMITS[self.type]
        count = 1 << 16 * self.size
        return (0, count - 1) if self.type.startswith("u") else (-count // 2, count // 2 - 1)

    def _encode_text(self, text: str) -> list[int]:
        data, room = text.encode(), 2 * self.length
        kept = data[:room].decode(errors="ignore").encode()
        registers = self._to_registers(kept.ljust(room, b"\0"))
        if len(data) > room:
            raise DoesNotFit(f"the text is longer than the device's {room} bytes", registers)
        return registers

    def _to_bytes(self, registers: Sequence[int]) -> bytes:
        words = registers[::-1] if self.order in ("CDAB", "DCBA") else registers
        return struct.pack(self._words_format(), *words)

    def _to_registers(self, data: bytes) -> list[int]:
        words = list(struct.unpack(self._words_format(), data))
        return words[::-1] if self.order in ("CDAB", "DCBA") else words

    def _words_format(self) -> str:
        return f"{'<' if self.order in ('BADC', 'DCBA') else '>'}{self.size}H"


@lru_cache(maxsize=1024)
def _decoder(codec: Codec) -> Decoder:
    size, scale, offset = codec.size, codec.scale, codec.offset
    raw: Callable[[Sequence[int], int], Any] | None = None
    if codec.order in ("ABCD", "CDAB") and codec.bit is None and not codec.no_value:
        raw = _raw_decoder(codec.type, *((0, 1) if codec.order == "ABCD" else (1, 0)))
    is_scaled = (scale, offset) != (1, 0)
    if raw and not is_scaled:
        return raw
    if not raw or codec.type == "float32" or max(abs(scale), abs(offset)) > 1e100:
        return lambda registers, at: codec.decode(registers[at : at + size])
    whole: Callable[[Sequence[int], int], int] = raw
    if codec.point_type == "int":
        factor, addend = int(scale), int(offset)
        return lambda registers, at: whole(registers, at) * factor + addend
    if not offset and (divisor := _POWERS_OF_TEN.get(scale)):
        # A division is rounded correctly, so it needs no cleaning of binary noise.
        return lambda registers, at: whole(registers, at) / divisor
    return lambda registers, at: float(f"{whole(registers, at) * scale + offset:.15g}")


_POWERS_OF_TEN = {float(f"1e-{digits}"): 10**digits for digits in range(1, 10)}
_TWO_WORDS = struct.Struct(">2H")


def _raw_decoder(data_type: DataType, high: int, low: int) -> Any:
    def float32(registers: Sequence[int], at: int) -> float | None:
        data = _TWO_WORDS.pack(registers[at + high], registers[at + low])
        (value,) = _NUMBERS["float32"].unpack(data)
        return shortest_float32(value) if math.isfinite(value) else None

    return {
        "bool": lambda words, at: words[at] != 0,
        "uint16": getitem,
        "int16": lambda words, at: (words[at] ^ 0x8000) - 0x8000,
        "uint32": lambda words, at: words[at + high] << 16 | words[at + low],
        "int32": lambda words, at: ((words[at + high] ^ 0x8000) - 0x8000) << 16 | words[at + low],
        "float32": float32,
    }.get(data_type)


def _to_text(data: bytes) -> str:
    data = data.partition(b"\0")[0].rstrip(b" ")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")
