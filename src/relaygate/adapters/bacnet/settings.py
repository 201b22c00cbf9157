"""The `bacnet:` section."""

import re
from ipaddress import AddressValueError, IPv4Address
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BeforeValidator, PlainValidator, SecretStr, WithJsonSchema

from relaygate.adapters.bacnet.plan import KINDS, LARGEST_REAL, MAX_INSTANCE
from relaygate.adapters.bacnet.units import UNITS, unit_number
from relaygate.config import scalars
from relaygate.config.fields import (
    ANY_SCALAR,
    Between,
    Integer,
    Interval,
    Real,
    Secret,
    Section,
    Switch,
    Text,
    parsed_by,
)
from relaygate.config.problems import Invalid, shown, suggest

DEFAULT_PORT = 47808
BAUD_RATES = (9600, 19200, 38400, 57600, 76800, 115200)
MAX_OBJECTS = 10_000
MAX_TEXT_BYTES = 255
MAX_STATES = 256
MAX_PASSWORD_LENGTH = 20


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def parse_label(text: str) -> tuple[str, int]:
    """`AV1` as ("AV", 1)."""
    match = re.fullmatch(r"([A-Z]+)([0-9]{1,20})", text.strip().upper())
    if not match or match[1] not in KINDS:
        fix = f"write a type and a number, like AV1. The types are {', '.join(KINDS)}"
        raise Invalid(f"{shown(text)} is not a BACnet object", fix)
    if int(match[2]) > MAX_INSTANCE:
        raise Invalid(f"the instance number {match[2]} is too high", f"give 0 to {MAX_INSTANCE}")
    return match[1], int(match[2])


def check_text(text: str) -> str:
    if len(text.encode(errors="replace")) > MAX_TEXT_BYTES:
        raise Invalid(f"the text is longer than {MAX_TEXT_BYTES} bytes", "shorten it")
    return text


def check_printable(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise Invalid(f"{shown(text)} cannot be shown as a name", "give one line of text")
    return check_text(text)


def _parse_endpoint(text: str) -> Endpoint:
    match = re.fullmatch(r"([A-Za-z0-9.-]{1,253})(?::([0-9]{1,5}))?", text.strip())
    if not match or not 0 < int(match[2] or DEFAULT_PORT) < 65536:
        fix = f"write it like 192.168.1.20 or 192.168.1.20:{DEFAULT_PORT}, without a subnet"
        raise Invalid(f"{shown(text)} is not an address", fix)
    return Endpoint(match[1], int(match[2] or DEFAULT_PORT))


def _parse_own_address(text: str) -> Endpoint:
    endpoint = _parse_endpoint(text)
    fix = "give one of this host's addresses, or 0.0.0.0 for all of them"
    try:
        address = IPv4Address(endpoint.host)
    except AddressValueError:
        raise Invalid(f"{shown(endpoint.host)} is not an IPv4 address", fix) from None
    if address.is_multicast or address.is_reserved:
        raise Invalid(f"{address} is not the address of a host", fix)
    return endpoint


def _parse_unit(text: str) -> int:
    number = int(text) if re.fullmatch("[0-9]{1,5}", text) else unit_number(text)
    if number is None or number > 65535:
        fix = suggest(text, UNITS, "give a symbol such as kW, or the unit's number in BACnet")
        raise Invalid(f"unknown unit {shown(text)}", fix)
    return number


def _parse_states(raw: Any) -> list[str] | dict[int, str]:
    if not isinstance(raw, list | dict) or not 0 < len(raw) <= MAX_STATES:
        fix = "write them like [Off, Low, High], or by value like {0: Off, 5: Low}"
        raise Invalid(f"expected 1 to {MAX_STATES} states", fix)
    if isinstance(raw, list):
        return [check_printable(scalars.as_text(text)) for text in raw]
    states = {scalars.parse_integer(k): check_printable(scalars.as_text(v)) for k, v in raw.items()}
    if len(states) < len(raw):
        raise Invalid("two states have the same value", "give each its own")
    return states


def _check_password(secret: SecretStr) -> SecretStr:
    if not 0 < len(secret.get_secret_value()) <= MAX_PASSWORD_LENGTH:
        message = f"a BACnet password has 1 to {MAX_PASSWORD_LENGTH} characters"
        raise Invalid(message, "choose one of that length, or remove the key")
    return secret


def _check_baud(baud: int) -> int:
    if baud not in BAUD_RATES:
        rates = ", ".join(map(str, BAUD_RATES))
        raise Invalid(f"MS/TP does not run at {baud} baud", f"use one of: {rates}")
    return baud


def _check_port(path: str) -> str:
    if not path.strip() or not path.isprintable():
        raise Invalid(f"{shown(path)} is not a serial port", "give a path such as /dev/ttyUSB0")
    return path


def _check_ttl(millis: int) -> int:
    if not 1000 <= millis <= 65_535_000:
        raise Invalid("the time to live is out of range", "give 1s to 18h")
    return millis


def _check_label(text: str) -> str:
    parse_label(text)
    return text


def _check_count(raw: Any) -> Any:
    if isinstance(raw, dict) and len(raw) > MAX_OBJECTS:
        raise Invalid(f"more than the limit of {MAX_OBJECTS:,} objects", "split the site")
    return {} if raw == "" else raw


class _PointAlone:
    """Marks a mapping that may also be written as just its `point`."""

    @staticmethod
    def __get_pydantic_core_schema__(source: Any, handler: Any) -> Any:
        expand = BeforeValidator(lambda raw: {"point": raw} if raw and type(raw) is str else raw)
        return expand.__get_pydantic_core_schema__(source, handler)

    @staticmethod
    def __get_pydantic_json_schema__(core: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [handler(core), ANY_SCALAR]}


Printable = Annotated[Text, AfterValidator(check_printable)]
Remark = Annotated[Text, AfterValidator(check_text)]
States = Annotated[
    list[str] | dict[int, str],
    PlainValidator(_parse_states),
    WithJsonSchema({"type": ["array", "object"]}),
]


class ObjectSettings(Section):
    point: Text
    """The point that it shows, or an operand such as `not Q1` or `level.good`."""
    name: Printable | None = None
    """Object_Name: the point as it is written, unless given."""
    description: Remark | None = None
    """The point's unless given."""
    unit: Annotated[int, parsed_by(_parse_unit), WithJsonSchema(ANY_SCALAR)] | None = None
    """A symbol, or BACnet's name or number for a unit. The point's unless given."""
    states: States | None = None
    """The texts for off and on, or for the states 1, 2, ..., or texts by the point's value."""
    cov_increment: Annotated[Real, Between(0, LARGEST_REAL)] | None = None
    """The least change of an analog object that subscribers hear of. Any, unless given."""


class IpSettings(Section):
    address: Annotated[Endpoint, parsed_by(_parse_own_address)] = Endpoint(
        "127.0.0.1", DEFAULT_PORT
    )
    """One of this host's IPv4 addresses, or 0.0.0.0, with an optional port."""
    bbmd: Annotated[Endpoint, parsed_by(_parse_endpoint)] | None = None
    """A BBMD to register with as a foreign device."""
    ttl: Annotated[Interval, AfterValidator(_check_ttl)] = 60_000
    """How long a registration lasts. It is renewed at half that time, and at least every 15 s."""


class MstpSettings(Section):
    port: Annotated[Text, AfterValidator(_check_port)]
    """The serial port. A path under /dev/serial/by-id stays the same over a replug."""
    baud: Annotated[Integer, AfterValidator(_check_baud)] = 38400
    mac: Annotated[Integer, Between(0, 127)]
    """This node's address on the bus."""
    max_master: Annotated[Integer, Between(1, 127)] = 127
    """The highest address at which other masters are looked for."""
    max_info_frames: Annotated[Integer, Between(1, 255)] = 1
    """How many frames it may send each time that it has the token."""


class BacnetSettings(Section):
    device: Annotated[Integer, Between(0, MAX_INSTANCE)]
    """The device's instance number, which no other device of the building may have."""
    name: Printable | None = None
    """The device's Object_Name: the site's name unless given."""
    description: Remark = ""
    location: Remark = ""
    ip: IpSettings | None = None
    """BACnet/IP. With neither this nor `mstp`, the device is on 127.0.0.1:47808."""
    mstp: MstpSettings | None = None
    allow_write: Switch = False
    """Obey writes and time synchronization."""
    password: Annotated[Secret, AfterValidator(_check_password)] | None = None
    """For DeviceCommunicationControl and ReinitializeDevice, which are off without one."""
    objects: Annotated[
        dict[Annotated[str, AfterValidator(_check_label)], Annotated[ObjectSettings, _PointAlone]],
        BeforeValidator(_check_count),
    ] = {}
    """By type and instance number, such as AV1."""
