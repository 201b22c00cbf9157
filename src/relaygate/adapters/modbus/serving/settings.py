"""An entry under `modbus.servers`."""

from typing import Annotated, Literal

from relaygate.adapters.modbus.endpoints import ServerUrl
from relaygate.adapters.modbus.options import AnyOrder, Clients, LineWorkarounds
from relaygate.adapters.modbus.placement import Placement
from relaygate.config.fields import Between, Entries, Integer, Items, Section, Switch, Text, one_of

OwnUnitId = Annotated[Integer, Between(1, 255)]
WhenBad = Annotated[Literal["hold", "exception"], one_of("hold", "exception")]
ServedPoints = Entries[Placement]


class UnitSettings(Section):
    """What a client sees, however it is connected."""

    unit_id: OwnUnitId = 1
    allow_write: Switch = False
    order: AnyOrder = "ABCD"
    """For 32-bit registers, and for the points that don't give their own."""
    when_bad: WhenBad = "hold"
    """`exception` refuses a read that includes a point whose quality is bad."""
    registers: Switch = True
    """Serve the registers of the site's model, at that model's addresses."""
    points: ServedPoints = {}
    """Points to serve at addresses of your choice, by name."""


class ServerSettings(UnitSettings):
    url: ServerUrl
    """tcp://address:port, udp://, rtu+tcp://, rtu:///dev/ttyUSB0?baud=9600 or ascii://"""
    block: Text | None = None
    """An instruction list, whose components are served at the XG's addresses."""
    max_connections: Annotated[Integer, Between(1, 1000)] = 32
    """On UDP, how many writes may wait at a time."""
    clients: Items[Clients] = []
    """The addresses or networks that may connect. Without it, all may."""
    workarounds: LineWorkarounds = LineWorkarounds()
