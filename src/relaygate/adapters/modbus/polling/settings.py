"""An entry under `modbus.devices`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from relaygate.adapters.modbus.addresses import ADDRESS_MAPS
from relaygate.adapters.modbus.endpoints import ClientUrl
from relaygate.adapters.modbus.maps.settings import MapSettings
from relaygate.adapters.modbus.options import AnyOrder, Retries, UnitId, Workarounds
from relaygate.adapters.modbus.placement import Placement
from relaygate.adapters.modbus.protocol import MAX_READ_REGISTERS
from relaygate.config.fields import (
    Between,
    Integer,
    Interval,
    NamedEntries,
    Section,
    Switch,
    Text,
    one_of,
)

ModelName: Any = Literal[tuple(ADDRESS_MAPS)]


class DevicePointSettings(Placement):
    known_as: Text | None = Field(None, alias="register")
    """Its name in the device's `model` or `map`, if that is not its name here."""
    fallback: Text | None = None
    """The value to take while the point is bad, in place of its last one."""
    source: Text | None = Field(None, alias="from")
    """The point whose value is written to the device."""
    safe: Text | None = None
    """Written at a clean stop, and when a reload removes the output."""
    writable: Switch = False
    """Pass writes from other interfaces on to the device."""
    read_back: Switch = True
    """Poll an output too, and write it again if something else changes it."""
    read_with: Text | None = None
    """Another point of the device that must come from the same moment, such as its scale factor."""
    unit: Text = ""
    description: Text = ""


MapOrFile = Annotated[
    MapSettings,
    BeforeValidator(
        lambda raw: {"file": raw} if isinstance(raw, str) else raw,
        json_schema_input_type=MapSettings | str,
    ),
]


class DeviceWorkarounds(Workarounds):
    enron: Switch = False
    """A value of 32 bits takes one address, as in Enron and Daniel Modbus."""


class DeviceSettings(Section):
    url: ClientUrl
    """tcp://host:port, udp://, rtu+tcp://, rtu:///dev/ttyUSB0?baud=9600 or ascii://"""
    unit_id: UnitId = 1
    poll: Interval = 1000
    """The time from one round of reads to the next."""
    timeout: Interval = 1000
    """How long to wait for a reply."""
    retries: Retries = 1
    """Further tries of an unanswered request before the device counts as lost."""
    enable: Text | None = None
    """A digital point. While it is off, the device is left alone."""
    order: AnyOrder | None = None
    """For the points that don't give their own. ABCD, unless the model has another."""
    max_gap: Annotated[Integer, Between(0, MAX_READ_REGISTERS)] = 10
    """The most unused registers that one read may span. For bits it is 16 times this."""
    max_registers: Annotated[Integer, Between(1, MAX_READ_REGISTERS)] = MAX_READ_REGISTERS
    """The most registers in one read. For bits it is 16 times this."""
    workarounds: DeviceWorkarounds = DeviceWorkarounds()
    model: Annotated[ModelName, one_of(*ADDRESS_MAPS)] | None = None
    """What the device is, so that its registers can be used by name."""
    map: MapOrFile | None = None
    """A CSV, TSV or xlsx file that lists the device's registers."""
    points: NamedEntries[DevicePointSettings] = {}
