"""The write of one value to a device."""

from relaygate.adapters.health import Health
from relaygate.adapters.modbus.codec import DoesNotFit
from relaygate.adapters.modbus.polling.fields import Field
from relaygate.adapters.modbus.wire.client import Client
from relaygate.block_runtime.points import Value


async def write_value(
    client: Client, field: Field, value: Value, may_repeat: bool = True
) -> Value | None:
    """Returns the value as the device now has it. Raises `NoAnswer` or `ExceptionReply`."""
    current = 0
    if field.codec.bit is not None:
        (current,) = await client.read(field.table, field.address, 1)
    try:
        registers = field.codec.encode(value, current)
    except DoesNotFit as error:
        registers = error.nearest_registers
    await client.write(field.table, field.address, registers, field.is_wide, may_repeat)
    return field.codec.decode(registers)


def note_if_saturated(health: Health, field: Field, value: Value) -> None:
    try:
        field.codec.encode(value)
    except DoesNotFit as error:
        counter = f"{field.point.name} saturated"
        if not health.counters[counter]:
            health.note(f"{field.point.name}: {error}, so the nearest that does is written")
        health.counters[counter] += 1
