"""The serial ports and network addresses that a site uses: one record each, for all its users."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any

from relaygate.adapters.listeners import Listener
from relaygate.adapters.modbus.endpoints import Endpoint, Framing
from relaygate.adapters.modbus.options import Network
from relaygate.config.document import Place
from relaygate.config.problems import suggest


class Use(Enum):
    """Users share a port only if they make the same use of it."""

    ASKING = "a device or a block that sends requests"
    SERVING = "a server"
    LISTENING = "a free_protocol block that listens"
    UPLINK = "a GPRS block"


@dataclass(eq=False)
class Port:
    """What the blocks can see and change of a port. Its service does the I/O."""

    endpoint: Endpoint
    use: Use = Use.ASKING
    line: dict[str, Any] = field(default_factory=dict)
    echo: bool = False
    clients: list[Network] = field(default_factory=list)
    """Who may come to a free_protocol block that listens."""
    framing: Framing | None = None
    """Replaces the framing of its users' URLs."""
    sent: int = 0
    received: int = 0
    """Bytes since the start."""
    holds: int = 0
    """It stays closed while this many resets are running."""
    on_change: list[Callable[[], None]] = field(default_factory=list)
    """Each closes a connection, to be opened again as the port then stands."""

    def configure(self, line: dict[str, Any], framing: Framing | None) -> None:
        before = self.line, self.framing
        self.line, self.framing = {**self.line, **line}, framing or self.framing
        if (self.line, self.framing) != before:
            self._changed()

    def hold(self) -> None:
        self.holds += 1
        self._changed()

    def release(self) -> None:
        self.holds -= 1
        if not self.holds:
            self._changed()

    def recount_holds(self, holds: int) -> None:
        """After a reload, which may have taken away a block that held it."""
        was_held, self.holds = bool(self.holds), holds
        if was_held != bool(holds):
            self._changed()

    def _changed(self) -> None:
        for changed in list(self.on_change):
            changed()


class Ports:
    def __init__(self) -> None:
        self._ports: dict[tuple[str, str, bool], Port] = {}
        self.serial: list[tuple[Path, Place]] = []
        self.listeners: list[Listener] = []

    def __iter__(self) -> Iterator[Port]:
        return iter(self._ports.values())

    def claim(self, endpoint: Endpoint, use: Use, place: Place, echo: bool = False) -> Port:
        """The port of the URL at `place`. What one user says about its line holds for all."""
        is_bound = endpoint.medium != "serial" and use in (Use.SERVING, Use.LISTENING)
        key = endpoint.medium, endpoint.where, is_bound
        is_taken = key in self._ports
        port = self._ports.setdefault(key, Port(endpoint, use))
        if endpoint.path and not is_taken:
            self.serial.append((Path(endpoint.path), place))
        if is_bound and not is_taken:
            self.listeners.append(Listener(endpoint.medium, endpoint.host, endpoint.port, place))
        if is_taken and (port.use is not use or use is Use.SERVING):
            message = f"{endpoint.where} is already used by {port.use.value}"
            place.error(message, "give each of the two a port of its own")
        for name, value in endpoint.line:
            if port.line.setdefault(name, value) != value:
                message = f"{endpoint.where} has {name}={port.line[name]} elsewhere in the site"
                place.error(message, "give it once: all users of a serial port share its settings")
        port.echo |= echo
        return port

    def named(self, endpoint: Endpoint | None, place: Place) -> list[Port]:
        """The ports that a block's `url` names. Without one, those on the network."""
        ports = self._ports.values()
        if endpoint is None:
            return [port for port in ports if port.endpoint.medium != "serial"]
        found = [
            port
            for key, port in self._ports.items()
            if key[:2] == (endpoint.medium, endpoint.where)
        ]
        if not found:
            known = [str(port.endpoint) for port in ports]
            fix = suggest(str(endpoint), known, "give the url of a device, a server or a block")
            place.error(f"nothing in the site uses {endpoint}", fix)
        if endpoint.line:
            place.error("the line's settings have no effect here", "remove the ? and the rest")
        return found
