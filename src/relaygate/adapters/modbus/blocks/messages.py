"""The messages of `free_protocol`: values to bytes, and bytes to values."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Literal, TypeAlias

from relaygate.adapters.modbus.blocks.registers import Count, Format, codec_for
from relaygate.adapters.modbus.codec import Codec, DoesNotFit
from relaygate.adapters.modbus.options import AnyOrder
from relaygate.adapters.modbus.protocol import pack_bits, unpack_bits
from relaygate.block_runtime.block import Fault
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.registers import BIT_KINDS, Register
from relaygate.config.fields import Between, Integer, Items, Section, Switch, Text, one_of
from relaygate.config.problems import Invalid, shown

MAX_MESSAGE_BYTES = 1024

Crc: TypeAlias = Callable[[bytes], bytes]
Check = Annotated[Literal["none", "crc", "add"], one_of("none", "crc", "add")]
Append = Annotated[Literal["none", "cr", "lf", "crlf"], one_of("none", "cr", "lf", "crlf")]
Position = Annotated[Integer, Between(0, MAX_MESSAGE_BYTES - 1)]

_APPENDED = {"none": b"", "cr": b"\r", "lf": b"\n", "crlf": b"\r\n"}
_CHECK_SIZES = {"none": 0, "crc": 2, "add": 1}
_NUMBER = re.compile(rb"([+-]?) *(\d+(?:\.\d+)?|\.\d+)")
_LINE_END = re.compile(rb"[\r\n]")


class MessageSettings(Section):
    hex: Switch = False
    """Values are binary, and the fixed parts are written as hex bytes. Otherwise all is text."""
    registers: Items[Text] = []
    count: Count | None = None
    """With one register under `registers`: how many consecutive ones to take."""
    format: Format | None = None
    """The type of each value, if it is not that of its register."""
    order: AnyOrder = "ABCD"
    decimals: Annotated[Integer, Between(0, 9)] = 0
    """In text, 123 with 1 decimal is 12.3."""
    end: Text = ""
    """What follows the values."""
    check: Check = "none"
    """What follows that: Modbus's CRC-16, or the sum of all bytes in one."""


class SendSettings(MessageSettings):
    start: Text = ""
    """What comes before the values."""
    separator: Text = ""
    """What stands between two values."""
    append: Append = "none"
    """A line end, after everything else."""


class ReceiveSettings(MessageSettings):
    keyword: Text = ""
    """What a message starts with. Anything before it is ignored."""
    position: Position | None = None
    """Where the values start, counted from 0. Without it, after the keyword."""
    length: Annotated[Integer, Between(1, MAX_MESSAGE_BYTES)] | None = None
    """The bytes that the values take."""


def fixed_part(text: str, is_hex: bool) -> bytes:
    try:
        return bytes.fromhex(text) if is_hex else text.encode("latin-1")
    except UnicodeError:
        raise Invalid(f"{shown(text)} has a character past 255", "use 'hex: true'") from None
    except ValueError:
        raise Invalid(f"{shown(text)} is not hex bytes", "write them like 10 04 0A") from None


def _checksum(check: str, data: bytes, crc: Crc) -> bytes:
    return crc(data) if check == "crc" else bytes([sum(data) % 256]) if check == "add" else b""


@dataclass(frozen=True)
class Form:
    """How one value is written in binary: as a bit, a byte, or in registers."""

    codec: Codec | None
    is_bit: bool = False

    @classmethod
    def of(cls, register: Register | None, settings: MessageSettings) -> "Form":
        if register and not settings.format and register.kind in (*BIT_KINDS, "VB"):
            return cls(None, is_bit=register.kind != "VB")
        return cls(codec_for(register, settings.format, settings.order))

    @property
    def size(self) -> int:
        return 2 * self.codec.size if self.codec else 1


def _are_all_bits(forms: Sequence[Form]) -> bool:
    return all(form.is_bit for form in forms)


def binary_size(forms: Sequence[Form]) -> int:
    return (len(forms) + 7) // 8 if _are_all_bits(forms) else sum(form.size for form in forms)


class Composer:
    def __init__(self, settings: SendSettings, sources: Sequence[Register | None]) -> None:
        self._settings = settings
        self._forms = [Form.of(source, settings) for source in sources]
        self._start = fixed_part(settings.start, settings.hex)
        self._separator = fixed_part(settings.separator, settings.hex)
        self._end = fixed_part(settings.end, settings.hex)

    def body(self, values: Sequence[Value]) -> bytes:
        """All that the checksum covers. Raises `Fault` for a value that doesn't fit."""
        if self._settings.hex and _are_all_bits(self._forms):
            parts = [pack_bits([int(value) for value in values])]
        else:
            write = self._binary if self._settings.hex else self._text
            parts = [write(form, value) for form, value in zip(self._forms, values, strict=True)]
        return self._start + self._separator.join(parts) + self._end

    def sealed(self, body: bytes, crc: Crc) -> bytes:
        return body + _checksum(self._settings.check, body, crc) + _APPENDED[self._settings.append]

    def _text(self, form: Form, value: Value) -> bytes:
        decimals, is_bit = self._settings.decimals, isinstance(value, bool)
        if isinstance(value, str):
            return value.encode("latin-1", "replace")
        if isinstance(value, float):
            return f"{value:.{decimals}f}".encode()
        if form.codec and form.codec.type.startswith("uint"):
            value %= 1 << 8 * form.size
        return f"{Decimal(int(value)).scaleb(0 if is_bit else -decimals):f}".encode()

    def _binary(self, form: Form, value: Value) -> bytes:
        if isinstance(value, str):
            return value.encode("latin-1", "replace")
        if form.codec is None:
            return bytes([int(value)])
        try:
            return b"".join(word.to_bytes(2) for word in form.codec.encode(value))
        except DoesNotFit:
            message = f"{value} does not fit the format {form.codec.type}, and is not sent"
            raise Fault(message, False) from None


class Parser:
    def __init__(self, settings: ReceiveSettings, targets: Sequence[Point]) -> None:
        self._settings = settings
        self._targets = targets
        self._forms = [Form.of(point.register, settings) for point in targets]
        self._keyword = fixed_part(settings.keyword, settings.hex)
        self._end = fixed_part(settings.end, settings.hex)
        self._position = len(self._keyword) if settings.position is None else settings.position
        self._check_size = _CHECK_SIZES[settings.check]
        self._takes_text = any(point.type == "text" for point in targets)
        self._length = settings.length
        if self._takes_text and len(targets) > 1:
            raise Invalid("a text takes all of the data", "name no other point beside it")
        if settings.hex and not self._takes_text:
            needed = binary_size(self._forms)
            if needed > (settings.length or MAX_MESSAGE_BYTES):
                raise Invalid(f"the registers need {needed} bytes", "correct 'length' or 'count'")
            self._length = settings.length or needed

    def take(self, buffer: bytearray, is_quiet: bool, crc: Crc) -> list[Value] | None:
        """Remove the first message that is right, and what came before it, and give its values."""
        start = 0
        while (start := buffer.find(self._keyword, start)) >= 0 and start < len(buffer):
            message = bytes(buffer[start:])
            for size in self._sizes(message, is_quiet):
                if (values := self._values(message[:size], crc)) is not None:
                    del buffer[: start + size]
                    return values
            start = self._next_start(buffer, start)
        return None

    def starts_message(self, data: bytes) -> bool:
        return bool(self._keyword) and data.startswith(self._keyword)

    def can_resume(self, buffer: bytearray) -> bool:
        """Whether what is left at a silence may be the start of a message that is slow to come."""
        if self._end or self._keyword:
            return True
        return len(buffer) < self._position + (self._length or 0) + self._check_size

    def _next_start(self, buffer: bytearray, start: int) -> int:
        if self._keyword:
            return start + 1
        if self._end:
            found = buffer.find(self._end, start)
            return len(buffer) if found < 0 else found + len(self._end) + self._check_size
        line_end = None if self._settings.hex else _LINE_END.search(buffer, start)
        return line_end.end() if line_end else len(buffer)

    def _sizes(self, message: bytes, is_quiet: bool) -> Iterator[int]:
        """Where the message may end."""
        data_end = self._position + (self._length or 0)
        if not (self._keyword or self._settings.hex) and _LINE_END.match(message):
            return
        if self._end:
            found = message.find(self._end, data_end)
            if found >= 0 and (size := found + len(self._end) + self._check_size) <= len(message):
                yield size
        elif self._settings.hex:
            if is_quiet:
                yield len(message)
            if self._length and (is_quiet or self._keyword):
                yield data_end + self._check_size
        else:
            # A checksum's bytes may look like a line end.
            line_ends = [found.start() for found in _LINE_END.finditer(message, data_end)]
            yield from line_ends[: 1 + self._check_size]
            if is_quiet and (self._check_size or not line_ends):
                yield len(message)

    def _values(self, message: bytes, crc: Crc) -> list[Value] | None:
        body = message[: max(len(message) - self._check_size, 0)]
        if not message or body + _checksum(self._settings.check, body, crc) != message:
            return None
        body = body.removesuffix(self._end)
        if len(body) < self._position + (self._length or 0):
            return None
        data = body[self._position :][: self._length]
        if self._takes_text:
            return [data.decode("latin-1")]
        return self._binary_values(data) if self._settings.hex else self._text_values(data)

    def _binary_values(self, data: bytes) -> list[Value] | None:
        if _are_all_bits(self._forms):
            return list(unpack_bits(data)[: len(self._forms)])
        values: list[Value] = []
        for form in self._forms:
            own, data = data[: form.size], data[form.size :]
            words = [int.from_bytes(own[at : at + 2]) for at in range(0, len(own), 2)]
            if (value := form.codec.decode(words) if form.codec else own[0]) is None:
                return None
            values.append(value)
        return values

    def _text_values(self, data: bytes) -> list[Value] | None:
        if _are_all_bits(self._forms):
            found = [(b"", digit) for digit in re.findall(rb"[01]", data)]
        else:
            found = _NUMBER.findall(data)
        if len(found) < len(self._targets) or any(len(digits) > 18 for _, digits in found):
            return None
        values: list[Value] = []
        for point, (sign, digits) in zip(self._targets, found, strict=False):
            shift = self._settings.decimals if point.type == "int" else 0
            number = Decimal((sign + digits).decode()).scaleb(shift)
            values.append(int(number) if number == int(number) else float(number))
        return values
