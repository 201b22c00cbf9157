"""Settings that devices, servers and blocks have in common."""

from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import Annotated, TypeAlias, get_args

from relaygate.adapters.modbus.codec import DataType, Order
from relaygate.adapters.modbus.protocol import Table
from relaygate.config.fields import Between, Duration, Integer, Section, Switch, one_of, parsed_by
from relaygate.config.problems import Invalid, shown

Network: TypeAlias = IPv4Network | IPv6Network


def _parse_network(text: str) -> Network:
    try:
        return ip_network(text.strip(), strict=False)
    except ValueError:
        fix = "write it like 192.168.1.20 or 192.168.1.0/24"
        raise Invalid(f"{shown(text)} is not an IP address or a network", fix) from None


def admits(clients: list[Network], host: str) -> bool:
    """An empty list admits all."""
    address = ip_address(host.partition("%")[0])
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    return not clients or any(address in network for network in clients)


AnyTable = Annotated[Table, one_of(*get_args(Table))]
AnyType = Annotated[DataType, one_of(*get_args(DataType))]
AnyOrder = Annotated[Order, one_of(*get_args(Order))]
Address = Annotated[Integer, Between(0, 65535)]
UnitId = Annotated[Integer, Between(0, 255)]
Retries = Annotated[Integer, Between(0, 255)]
Clients = Annotated[Network, parsed_by(_parse_network)]


class LineWorkarounds(Section):
    echo: Switch = False
    """The RS-485 adapter hears what it sends."""
    pause: Duration = 0
    """Silence to keep before sending, counted from the last traffic on the line."""


class Workarounds(LineWorkarounds):
    pause_after_connect: Duration = 0
    """Time from a new connection to the first request."""
    write_multiple: Switch = False
    """Write with functions 15 and 16 even where 5 or 6 would do."""
    any_unit_id: Switch = False
    """The device answers with another unit id than it was asked by."""
    swapped_transaction: Switch = False
    """The device answers with the two bytes of the transaction id swapped."""
