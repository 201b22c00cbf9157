"""A point as the API shows it."""

import math
from typing import Literal

from typing_extensions import TypedDict

from relaygate.block_runtime.points import GOOD, UNREAD, Point, PointType, Value
from relaygate.config.problems import shown
from relaygate.gateway.runtime import Gateway
from relaygate.gateway.web.errors import HttpError
from relaygate.gateway.web.point_index import is_writable


class Reading(TypedDict):
    """A bad point has its last value. One that is unread has none."""

    value: Value | None
    quality: Literal["good", "bad", "unread"]
    forced: bool


class PointDetails(Reading):
    """A point, with what the site says about it.

    Of its names, `main_name` is the one in the list of forces and in the audit log. `held_at` is
    the BACnet priority that keeps writes from taking effect.
    """

    name: str
    main_name: str
    type: PointType
    unit: str
    description: str
    register: str | None
    minimum: float | None
    maximum: float | None
    writable: bool
    retained: bool
    source: str | None
    held_at: int | None


def find_point(gateway: Gateway, name: str) -> Point:
    # Not `require`, whose search for a likely spelling would hold the scan up.
    if point := gateway.program.namespace.find(name):
        return point
    raise HttpError(404, f"unknown point {shown(name)}", "search with GET /api/points?q=")


def reading_of(gateway: Gateway, point: Point) -> Reading:
    image = gateway.program.image
    value, quality = image.values[point.slot], image.qualities[point.slot]
    is_number = not isinstance(value, float) or math.isfinite(value)
    return {
        "value": value if quality != UNREAD and is_number else None,
        "quality": "good" if quality == GOOD else "unread" if quality == UNREAD else "bad",
        "forced": image.is_forced(point),
    }


def details_of(gateway: Gateway, name: str) -> PointDetails:
    point, namespace = find_point(gateway, name), gateway.program.namespace
    outside = "the gateway" if namespace.built_in.get(point.name) is point else "its device"
    return {
        "name": name,
        "main_name": point.name,
        **reading_of(gateway, point),
        "type": point.type,
        "unit": point.unit,
        "description": point.description,
        "register": str(point.register) if point.register else None,
        "minimum": point.minimum,
        "maximum": point.maximum,
        "writable": is_writable(namespace, point),
        "retained": point.retain,
        "source": namespace.driver(point) or (outside if point.external else None),
        "held_at": gateway.host.priorities.held_at(point),
    }
