"""What is served, as plain data that the gateway hands to the device's process."""

import struct
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, NamedTuple, TypeAlias

from relaygate.adapters.bacnet.units import NO_UNITS
from relaygate.block_runtime.points import PointType, Value

Family: TypeAlias = Literal["analog", "binary", "multi-state"]

DEVICE_TYPE = 8
MAX_INSTANCE = 4_194_302
CLOCK_SLOT = 0
"""Under which the device's process knows the offset of the site's clock."""
LARGEST_REAL: float = struct.unpack(">f", b"\x7f\x7f\xff\xff")[0]


class Kind(NamedTuple):
    """An object type."""

    number: int
    family: Family
    role: Literal["input", "output", "value"]


KINDS = {
    "AI": Kind(0, "analog", "input"),
    "AO": Kind(1, "analog", "output"),
    "AV": Kind(2, "analog", "value"),
    "BI": Kind(3, "binary", "input"),
    "BO": Kind(4, "binary", "output"),
    "BV": Kind(5, "binary", "value"),
    "MSI": Kind(13, "multi-state", "input"),
    "MSO": Kind(14, "multi-state", "output"),
    "MSV": Kind(19, "multi-state", "value"),
}


class Fault(IntEnum):
    """The values of Reliability that are used here."""

    NONE = 0
    OVER_RANGE = 2
    UNDER_RANGE = 3
    UNRELIABLE_OTHER = 7
    MULTI_STATE = 9
    CONFIGURATION = 10
    COMMUNICATION = 12


class RestartReason(IntEnum):
    """The values of Last_Restart_Reason that are used here."""

    COLD_START = 1
    WARM_START = 2
    SOFTWARE_WATCHDOG = 6


@dataclass
class ObjectPlan:
    prefix: str
    instance: int
    name: str
    slot: int
    point_type: PointType
    description: str = ""
    commandable: bool = False
    external: bool = False
    units: int = NO_UNITS
    minimum: float | None = None
    maximum: float | None = None
    cov_increment: float = 0.0
    states: list[str] = field(default_factory=list)
    state_values: list[Value] = field(default_factory=list)
    """The point's value in each state of a multi-state object."""
    source: str = ""
    """The point, as the site file names it."""

    @property
    def kind(self) -> Kind:
        return KINDS[self.prefix]

    @property
    def label(self) -> str:
        return f"{self.prefix}{self.instance}"

    def present(self, value: Value) -> tuple[float, Fault]:
        """A point's value as a Present_Value, and what is wrong if it doesn't fit."""
        family = self.kind.family
        if family == "multi-state":
            if value in self.state_values:
                return self.state_values.index(value) + 1, Fault.NONE
            return 1, Fault.MULTI_STATE
        if isinstance(value, str):
            return 0, Fault.CONFIGURATION
        if family == "binary":
            return int(bool(value)), Fault.NONE
        if abs(value) > LARGEST_REAL:
            if value > 0:
                return LARGEST_REAL, Fault.OVER_RANGE
            return -LARGEST_REAL, Fault.UNDER_RANGE
        return float(value), Fault.NONE

    def point_value(self, present: float) -> Value:
        return self.state_values[int(present) - 1] if self.state_values else present


@dataclass
class DevicePlan:
    instance: int
    name: str
    description: str
    location: str
    zone: str
    allow_write: bool
    password: str | None = field(repr=False)
