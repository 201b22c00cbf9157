"""Tagged values as bytes, for what this device sends.

bacpypes3 decodes every request. Replies are put together here, because building its objects for
one read of 50 values takes tens of milliseconds.
"""

import struct
from collections.abc import Iterable
from datetime import datetime

from bacpypes3.basetypes import ErrorClass, ErrorCode
from bacpypes3.errors import ExecutionError

NULL = b"\x00"
_CONTEXT, _EXTENDED_LENGTH, _OPENING, _CLOSING = 0x08, 5, 6, 7
_UTF_8 = b"\x00"
_INSTANCE_BITS = 22


def _tagged(application_tag: int, data: bytes, context: int | None = None) -> bytes:
    first = application_tag << 4 if context is None else context << 4 | _CONTEXT
    if len(data) < _EXTENDED_LENGTH:
        return bytes([first | len(data)]) + data
    length = bytes([len(data)]) if len(data) < 254 else b"\xfe" + len(data).to_bytes(2)
    return bytes([first | _EXTENDED_LENGTH]) + length + data


def _shortest(number: int) -> bytes:
    return int(number).to_bytes((number.bit_length() + 7) // 8 or 1)


def enclosed(context: int, content: bytes) -> bytes:
    first = context << 4 | _CONTEXT
    return bytes([first | _OPENING]) + content + bytes([first | _CLOSING])


def boolean(value: bool, context: int | None = None) -> bytes:
    return bytes([0x10 | value]) if context is None else _tagged(1, bytes([value]), context)


def unsigned(number: int, context: int | None = None) -> bytes:
    return _tagged(2, _shortest(number), context)


def signed(number: int) -> bytes:
    length = (number + (number < 0)).bit_length() // 8 + 1
    return _tagged(3, number.to_bytes(length, signed=True))


def real(number: float, context: int | None = None) -> bytes:
    return _tagged(4, struct.pack(">f", number), context)


def octets(data: bytes) -> bytes:
    return _tagged(6, data)


def text(string: str) -> bytes:
    return _tagged(7, _UTF_8 + string.encode(errors="replace"))


def bits(length: int, ones: Iterable[int]) -> bytes:
    unused = -length % 8
    number = sum(1 << (length + unused - 1 - bit) for bit in set(ones))
    return _tagged(8, bytes([unused]) + number.to_bytes((length + unused) // 8))


def enumerated(number: int, context: int | None = None) -> bytes:
    return _tagged(9, _shortest(number), context)


def date(moment: datetime) -> bytes:
    year = moment.year - 1900 if 1900 <= moment.year < 2155 else 255  # 255 is "unspecified".
    return _tagged(10, bytes([year, moment.month, moment.day, moment.isoweekday()]))


def time(moment: datetime) -> bytes:
    hundredths = moment.microsecond // 10_000
    return _tagged(11, bytes([moment.hour, moment.minute, moment.second, hundredths]))


def identifier(key: tuple[int, int], context: int | None = None) -> bytes:
    return _tagged(12, (key[0] << _INSTANCE_BITS | key[1]).to_bytes(4), context)


def reference(key: tuple[int, int], property_id: int, index: int | None) -> bytes:
    """A BACnetObjectPropertyReference."""
    element = b"" if index is None else unsigned(index, 2)
    return identifier(key, 0) + enumerated(property_id, 1) + element


def property_value(property_id: int, value: bytes) -> bytes:
    return enumerated(property_id, 0) + enclosed(2, value)


def recipient(network: int, mac: bytes) -> bytes:
    """A BACnetRecipient. Network 0 is the local one, and an empty `mac` is a broadcast."""
    return enclosed(1, unsigned(network) + octets(mac))


def notification(
    process: int, device: tuple[int, int], watched: tuple[int, int], left_s: int, values: bytes
) -> bytes:
    """The data of a COV notification."""
    objects = identifier(device, 1) + identifier(watched, 2)
    return unsigned(process, 0) + objects + unsigned(left_s, 3) + enclosed(4, values)


def error(failure: ExecutionError) -> bytes:
    return enumerated(ErrorClass(failure.errorClass)) + enumerated(ErrorCode(failure.errorCode))
