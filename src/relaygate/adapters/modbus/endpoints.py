"""URLs of serial ports and hosts, with the framing that their scheme stands for."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAlias
from urllib.parse import unquote

from relaygate.config import scalars
from relaygate.config.fields import parsed_by
from relaygate.config.problems import Invalid, shown, suggest
from relaygate.config.urls import parse_url

Medium: TypeAlias = Literal["serial", "tcp", "udp"]
Framing: TypeAlias = Literal["mbap", "rtu", "ascii"]

DEFAULT_PORT = 502
BAUD_RANGE = (50, 4_000_000)
PARITIES = {"none": "N", "even": "E", "odd": "O", "mark": "M", "space": "S"}

_SCHEMES: dict[str, tuple[Medium, Framing]] = {
    "tcp": ("tcp", "mbap"),
    "udp": ("udp", "mbap"),
    "rtu+tcp": ("tcp", "rtu"),
    "rtu": ("serial", "rtu"),
    "ascii": ("serial", "ascii"),
    "serial": ("serial", "rtu"),
}


@dataclass(frozen=True)
class Endpoint:
    scheme: str
    host: str = ""
    port: int = 0
    path: str = ""
    line: tuple[tuple[str, Any], ...] = ()
    """The settings of a serial line that the URL gives, by the names of `Line`."""

    def __str__(self) -> str:
        return f"{self.scheme}://{self.where}"

    @property
    def where(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return self.path or f"{host}:{self.port}"

    @property
    def medium(self) -> Medium:
        return _SCHEMES[self.scheme][0]

    @property
    def framing(self) -> Framing:
        return _SCHEMES[self.scheme][1]


def parse_endpoint(text: str, schemes: tuple[str, ...]) -> Endpoint:
    scheme, separator, rest = text.strip().partition("://")
    scheme = scheme.lower()
    if not separator:
        example = "tcp://127.0.0.1:502"
        if text.strip().startswith("/") and schemes != ("tcp",):
            example = f"{'rtu' if 'rtu' in schemes else 'serial'}:///dev/ttyUSB0?baud=9600"
        raise Invalid("the URL has no scheme", f"write it like {example}")
    if scheme not in schemes:
        fix = "use one of: " + ", ".join(f"{known}://" for known in schemes)
        raise Invalid("the URL's scheme cannot be used here", fix)
    if _SCHEMES[scheme][0] == "serial":
        return _serial(scheme, rest)
    if rest[:1] in ("", ":"):
        rest = f"127.0.0.1{rest}"
    url = parse_url(f"{scheme}://{rest}", {scheme: DEFAULT_PORT})
    if url.path or url.username or url.password:
        raise Invalid("the URL has more than a host and a port", "remove the rest")
    return Endpoint(scheme, url.host, url.port)


def _serial(scheme: str, rest: str) -> Endpoint:
    path, _, query = rest.partition("?")
    path = unquote(path)
    if not path.startswith("/") or "\0" in path:
        fix = f"write it like {scheme}:///dev/ttyUSB0?baud=9600, with three slashes"
        raise Invalid("the URL has no path of a serial port", fix)
    line = {}
    for pair in filter(None, query.split("&")):
        key, _, value = pair.partition("=")
        if key not in _LINE_SETTINGS:
            raise Invalid(f"a serial port has no {shown(key)}", suggest(key, _LINE_SETTINGS))
        line[key] = _LINE_SETTINGS[key](value)
    return Endpoint(scheme, path=path, line=tuple(line.items()))


def parse_baud(text: str) -> int:
    baud = scalars.parse_integer(text)
    if not BAUD_RANGE[0] <= baud <= BAUD_RANGE[1]:
        raise Invalid(f"{baud} is not a baud rate", "give one such as 9600 or 19200")
    return baud


def parse_data_bits(text: str) -> int:
    if text.strip() not in ("5", "6", "7", "8"):
        raise Invalid(f"a character cannot have {shown(text)} data bits", "give 5 to 8")
    return int(text)


def parse_parity(text: str) -> str:
    word = text.strip().lower()
    if word.upper() in PARITIES.values():
        return word.upper()
    if word not in PARITIES:
        raise Invalid(f"{shown(text)} is not a parity", suggest(word, PARITIES))
    return PARITIES[word]


def parse_stop_bits(text: str) -> float:
    if text.strip() not in ("1", "1.5", "2"):
        raise Invalid(f"a character cannot have {shown(text)} stop bits", "give 1, 1.5 or 2")
    return scalars.parse_number(text)


_LINE_SETTINGS = {
    "baud": parse_baud,
    "data_bits": parse_data_bits,
    "parity": parse_parity,
    "stop_bits": parse_stop_bits,
}

CLIENT_SCHEMES = ("tcp", "udp", "rtu+tcp", "rtu", "ascii")


def _among(*schemes: str) -> Any:
    return parsed_by(lambda text: parse_endpoint(text, schemes))


ClientUrl = Annotated[Endpoint, _among(*CLIENT_SCHEMES)]
ServerUrl = Annotated[Endpoint, _among(*CLIENT_SCHEMES)]
RawUrl = Annotated[Endpoint, _among("tcp", "udp", "serial")]
TcpUrl = Annotated[Endpoint, _among("tcp")]
AnyUrl = Annotated[Endpoint, _among(*_SCHEMES)]
