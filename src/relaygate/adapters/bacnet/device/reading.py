"""ReadProperty and ReadPropertyMultiple."""

import asyncio
from typing import Any

from bacpypes3.errors import ExecutionError, MissingRequiredParameter

from relaygate.adapters.bacnet.device import encoding
from relaygate.adapters.bacnet.device.device_object import THIS_DEVICE, DeviceObject, key_of
from relaygate.adapters.bacnet.device.link import Link
from relaygate.adapters.bacnet.device.properties import Key

BYTES_BETWEEN_PAUSES = 2000


def index_of(reference: Any) -> int | None:
    index = reference.propertyArrayIndex
    return None if index is None else int(index)


def read_property(device: DeviceObject, request: Any, link: Link) -> bytes:
    target = device.find(key_of(request.objectIdentifier))
    property_id, index = int(request.propertyIdentifier), index_of(request)
    value = target.read(property_id, index, link)
    return encoding.reference(target.key, property_id, index) + encoding.enclosed(3, value)


async def read_multiple(device: DeviceObject, request: Any, link: Link, room: int) -> bytes:
    """Stops once it has more than `room` bytes, which the transaction then refuses to send."""
    if not request.listOfReadAccessSpecs:
        raise MissingRequiredParameter
    reply, paused_at = bytearray(), 0
    for wanted in request.listOfReadAccessSpecs:
        key, results = key_of(wanted.objectIdentifier), bytearray()
        key = device.key if key == THIS_DEVICE else key
        target = device.by_key.get(key)
        for reference in wanted.listOfPropertyReferences:
            asked = int(reference.propertyIdentifier)
            for property_id in target.expand(asked) if target else [asked]:
                results += _result(device, key, property_id, index_of(reference), link)
            size = len(reply) + len(results)
            if size > room:
                return bytes(reply + results)
            if size > paused_at + BYTES_BETWEEN_PAUSES:
                paused_at = size
                await asyncio.sleep(0)
        reply += encoding.identifier(key, 0) + encoding.enclosed(1, bytes(results))
    return bytes(reply)


def _result(
    device: DeviceObject, key: Key, property_id: int, index: int | None, link: Link
) -> bytes:
    try:
        outcome = encoding.enclosed(4, device.find(key).read(property_id, index, link))
    except ExecutionError as failure:
        outcome = encoding.enclosed(5, encoding.error(failure))
    element = b"" if index is None else encoding.unsigned(index, 3)
    return encoding.enumerated(property_id, 2) + element + outcome
