"""`relaygate probe`. It only ever reads."""

import asyncio
import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any, get_args

from relaygate.adapters.modbus.codec import Codec, DataType, Order
from relaygate.adapters.modbus.endpoints import CLIENT_SCHEMES, Endpoint, parse_endpoint
from relaygate.adapters.modbus.polling.settings import DeviceWorkarounds
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.protocol import (
    ADDRESSES,
    BIT_TABLES,
    BROADCAST,
    Disconnected,
    ExceptionReply,
    NoAnswer,
    Table,
)
from relaygate.adapters.modbus.wire.client import Bus, Client
from relaygate.adapters.modbus.wire.connection import Connection
from relaygate.config import scalars
from relaygate.config.fields import Between
from relaygate.config.problems import Invalid
from relaygate.gateway.commands import FINE, Failure

COUNTS = (4, 2, 1)
"""Enough for the widest type, or as many as the device has there."""
WORKAROUNDS = ("any_unit_id", "swapped_transaction", "enron", "echo")


def add_probe(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help="as for a device: tcp://host:502, rtu:///dev/ttyUSB0?baud=9600")
    add("address", metavar="ADDRESS", help="as on the wire, from 0; decimal or 0x hex")
    add("--table", choices=get_args(Table), default="holding", help="holding unless given")
    add("--unit-id", default="1", help="1 unless given")
    add("--timeout", default="1s", help="1s unless given")
    add("--workaround", choices=WORKAROUNDS, action="append", help="as for a device; may repeat")


def do_probe(arguments: Namespace) -> int:
    endpoint = parse_endpoint(arguments.url, CLIENT_SCHEMES)
    address = scalars.parse_integer(arguments.address)
    if not 0 <= address < ADDRESSES:
        fix = "give 0 to 65535, as on the wire: 400001 in a manual is often holding register 0"
        raise Invalid(f"there is no address {address}", fix)
    unit = scalars.parse_integer(arguments.unit_id)
    Between(BROADCAST if endpoint.framing == "mbap" else 1, 255).check(unit)
    timeout_s = max(scalars.parse_duration(arguments.timeout), 1) / 1000
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    table = arguments.table
    switches: dict[str, Any] = dict.fromkeys(arguments.workaround or (), True)
    workarounds = DeviceWorkarounds.model_construct(**switches)
    try:
        values = asyncio.run(_read(endpoint, unit, table, address, timeout_s, workarounds))
    except Disconnected as error:
        raise Failure(str(error)) from None
    except (NoAnswer, ExceptionReply) as error:
        raise Failure(f"unit {unit}, {table} {address}: {error}") from None
    if table in BIT_TABLES:
        print(f"{table} {address}: {values[0]}")
    else:
        _show(table, address, values)
    return FINE


async def _read(
    endpoint: Endpoint,
    unit: int,
    table: Table,
    address: int,
    timeout_s: float,
    workarounds: DeviceWorkarounds,
) -> Sequence[int]:
    connection = Connection(Port(endpoint, line=dict(endpoint.line), echo=workarounds.echo))
    client = Client(Bus(connection), endpoint.framing, unit, timeout_s, workarounds)
    is_wide = workarounds.enron
    *longer, shortest = (1,) if table in BIT_TABLES else COUNTS[is_wide:]
    await connection.open(timeout_s)
    try:
        for count in longer:
            try:
                if address + count <= ADDRESSES:
                    return await client.read(table, address, count, is_wide)
            except (ExceptionReply, NoAnswer):
                if not connection.is_open:
                    await connection.open(timeout_s)
        return await client.read(table, address, shortest, is_wide)
    finally:
        connection.close()


def _show(table: Table, address: int, registers: Sequence[int]) -> None:
    print(f"{table} {address}: " + " ".join(f"0x{register:04X}" for register in registers))
    print(f"bits 15-0: {registers[0]:019_b}".replace("_", " "))
    lines = [["", *get_args(Order)]]
    for data_type in get_args(DataType):
        if data_type != "bool" and Codec(data_type).size <= len(registers):
            lines.append([data_type, *(_value(data_type, o, registers) for o in get_args(Order))])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for name, *values in lines:
        print("  ".join([name.ljust(widths[0]), *map(str.rjust, values, widths[1:])]))


def _value(data_type: DataType, order: Order, registers: Sequence[int]) -> str:
    codec = Codec(data_type, order, length=len(registers) if data_type == "text" else 1)
    value = codec.decode(registers[: codec.size])
    return "no value" if value is None else ascii(value)
