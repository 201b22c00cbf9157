"""Cuts `data` messages to a size that the broker takes. No I/O."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from relaygate.adapters.mqtt.payloads import split_message, to_json

SEQ_BYTES = 24
SMALLEST_BODY = 90


class Room(NamedTuple):
    """The bytes that a payload may have."""

    wanted: int
    most: int
    """A value that cannot be split may pass `wanted`, up to this."""

    @property
    def for_body(self) -> int:
        return max(self.wanted - SEQ_BYTES, SMALLEST_BODY)

    @property
    def is_usable(self) -> bool:
        """A limit that leaves room for no value must not get every value set aside."""
        return self.most - SEQ_BYTES >= SMALLEST_BODY


class Pieces(NamedTuple):
    bodies: list[bytes]
    """Without a `seq`."""
    too_large: list[bytes]
    """Single values that don't fit. `bodies` lists their points as bad."""


def needs_splitting(payload: bytes, room: Room) -> bool:
    if len(payload) <= room.for_body + SEQ_BYTES or not room.is_usable:
        return False
    if len(payload) > room.most:
        return True
    message = _parsed(payload)
    return message is not None and len({*message["values"], *message["bad"]}) > 1


def split(payload: bytes, room: Room, was: int | None = None) -> Pieces:
    """`payload` may have a `seq`, which is taken out. `was` is added, unless it has one."""
    message = _parsed(payload)
    if message is None:
        return Pieces([], [payload])
    message.pop("seq", None)
    if was is not None:
        message = {"was": was, **message}
    pieces = Pieces([], [])
    for body in split_message(message, room.for_body):
        if len(body) + SEQ_BYTES <= room.most:
            pieces.bodies.append(body)
        else:
            pieces.too_large.append(body)
            pieces.bodies.extend(_without_value(body, room))
    return pieces


def _without_value(body: bytes, room: Room) -> Iterator[bytes]:
    """Or a subscriber would go on trusting the value before."""
    message = json.loads(body)
    rest = to_json({**message, "values": {}, "bad": list(message["values"])})
    if message["values"] and len(rest) + SEQ_BYTES <= room.most:
        yield rest


def _parsed(payload: bytes) -> dict[str, Any] | None:
    try:
        message = json.loads(payload)
    except ValueError:
        return None
    is_data = isinstance(message, dict) and {"values", "bad"} <= message.keys()
    return message if is_data else None
