"""The `web:` section."""

import re
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Annotated, NamedTuple

from pydantic import AfterValidator

from relaygate.config.fields import Duration, Items, Section, Switch, Text, parsed_by
from relaygate.config.problems import Invalid, shown
from relaygate.config.scalars import MILLIS_PER

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 8080
_ADDRESS = re.compile(r"(?:([0-9.]+|localhost)|\[([0-9a-f:.]+)\])?(?::([0-9]{1,5}))?")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _parse_address(text: str) -> Address:
    written = text.strip().lower()
    match = _ADDRESS.fullmatch(f":{written}" if written.isdigit() else written)
    try:
        if match and written and 0 < (port := int(match[3] or DEFAULT_PORT)) < 65536:
            host = (match[1] or match[2] or LOOPBACK).replace("localhost", LOOPBACK)
            return Address(str(ip_address(host)), port)
    except ValueError:
        pass
    fix = 'give a port, or an IP address and a port, like "127.0.0.1:8080" or "[::1]:8080"'
    raise Invalid(f"{shown(text)} is not an address to listen on", fix)


def _parse_network(text: str) -> IPv4Network | IPv6Network:
    try:
        return ip_network(text.strip(), strict=False)
    except ValueError:
        fix = "write it like 127.0.0.1 or 172.18.0.0/16"
        raise Invalid(f"{shown(text)} is not an IP address or a network", fix) from None


def _parse_host(text: str) -> str:
    name = text.strip().lower().removesuffix(".")
    if not re.fullmatch(r"[a-z0-9_][a-z0-9_.-]{0,252}", name):
        fix = "write it like well-3.example.org, without a scheme or a port"
        raise Invalid(f"{shown(text)} is not a host name", fix)
    return name


def _check_file_name(name: str) -> str:
    if not name or "-----BEGIN" in name or not name.isprintable():
        raise Invalid("this is not the name of a file", "give the file's path")
    return name


def _check_session(millis: int) -> int:
    if not MILLIS_PER["min"] <= millis <= 365 * MILLIS_PER["d"]:
        raise Invalid("a login cannot last this long", "give 1min to 365d")
    return millis


FileName = Annotated[Text, AfterValidator(_check_file_name)]


class TlsSettings(Section):
    cert: FileName
    """The certificate, followed by its chain, in PEM form."""
    key: FileName | None = None
    """Its private key, without a passphrase, unless the certificate's file holds it."""


class WebSettings(Section):
    listen: Annotated[Address, parsed_by(_parse_address)] = Address(LOOPBACK, DEFAULT_PORT)
    """An IP address and a port. A port alone is on loopback."""
    tls: TlsSettings | None = None
    """Serve HTTPS in place of HTTP."""
    allow_write: Switch = True
    """With false, nobody writes, forces or acknowledges here, whatever their role."""
    hosts: Items[Annotated[str, parsed_by(_parse_host)]] = []
    """The names by which browsers reach it. IP addresses and localhost always work."""
    proxies: Items[Annotated[IPv4Network | IPv6Network, parsed_by(_parse_network)]] = []
    """The reverse proxies whose X-Forwarded headers are believed."""
    session: Annotated[Duration, AfterValidator(_check_session)] = 12 * MILLIS_PER["h"]
    """How long a login lasts."""

    @property
    def url(self) -> str:
        return f"{'https' if self.tls else 'http'}://{self.listen}"
