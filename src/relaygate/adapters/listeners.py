"""The network ports that a site listens on, so that two listeners on one are found before a run."""

from collections.abc import Iterable
from ipaddress import ip_address
from typing import NamedTuple

from relaygate.config.document import Place


class Listener(NamedTuple):
    protocol: str
    """`tcp` or `udp`."""
    host: str
    port: int
    place: Place


def check_listeners(listeners: Iterable[Listener]) -> None:
    on_port: dict[tuple[str, int], list[Listener]] = {}
    for listener in listeners:
        earlier = on_port.setdefault((listener.protocol, listener.port), [])
        if first := next((one for one in earlier if _overlap(one.host, listener.host)), None):
            owner = ".".join(map(str, first.place.keys))
            message = f"{listener.protocol.upper()} port {listener.port} is also that of {owner}"
            listener.place.error(message, "give each of the two a port of its own")
        earlier.append(listener)


def _overlap(one: str, other: str) -> bool:
    try:
        a, b = (ip_address("127.0.0.1" if host == "localhost" else host) for host in (one, other))
    except ValueError:
        return one == other or "0.0.0.0" in (one, other)  # No name is looked up to check a site.
    return a.version == b.version and (a == b or a.is_unspecified or b.is_unspecified)
