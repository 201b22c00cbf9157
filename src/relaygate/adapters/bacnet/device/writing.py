"""What a write to a property does. A value reaches its point only through the gateway's queue."""

import asyncio
import math
import struct
from contextlib import suppress
from itertools import count
from time import monotonic
from typing import Any

from bacpypes3.errors import ExecutionError, PropertyError, ServicesError
from bacpypes3.primitivedata import PropertyIdentifier as Property
from bacpypes3.primitivedata import TagClass, TagNumber

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.device.cov import Subscriptions
from relaygate.adapters.bacnet.device.link import Link, in_background
from relaygate.adapters.bacnet.device.point_object import PRIORITIES, PointObject
from relaygate.adapters.bacnet.device.properties import BacnetObject
from relaygate.adapters.bacnet.device.reading import index_of
from relaygate.adapters.bacnet.parent import Parent
from relaygate.block_runtime.points import ZERO, Point, Value
from relaygate.block_runtime.writes import Reason, Refused, convert

MAX_UNANSWERED = 500
MAX_RELIABILITY = 65535

_ERRORS = {
    Reason.UNKNOWN_POINT: ("object", "unknownObject"),
    Reason.NOT_ALLOWED: ("property", "writeAccessDenied"),
    Reason.READ_ONLY: ("property", "writeAccessDenied"),
    Reason.WRONG_TYPE: ("property", "valueOutOfRange"),  # Such as 21.5 for a whole number.
    Reason.OUT_OF_RANGE: ("property", "valueOutOfRange"),
    Reason.BUSY: ("device", "deviceBusy"),
    Reason.NOT_STORED: ("resources", "noSpaceToWriteProperty"),
}
_TAGS = {
    "analog": TagNumber.real,
    "binary": TagNumber.enumerated,
    "multi-state": TagNumber.unsigned,
}


def _error_for(reason: Reason) -> ExecutionError:
    return ExecutionError(*_ERRORS.get(reason, ("device", "operationalProblem")))


class Writes:
    def __init__(self, parent: Parent, subscriptions: Subscriptions) -> None:
        self.are_allowed = False
        self._parent = parent
        self._subscriptions = subscriptions
        self._numbers = count()
        self._unanswered: dict[int, asyncio.Future[Reason | None]] = {}

    def submit(
        self, who: str, slot: int, value: Value | None, priority: int | None
    ) -> asyncio.Future[Reason | None]:
        answer: asyncio.Future[Reason | None] = asyncio.get_running_loop().create_future()
        if len(self._unanswered) >= MAX_UNANSWERED:
            self._parent.counters(parts.DEVICE)["writes dropped"] += 1
            answer.set_result(Reason.BUSY)
        else:
            number = next(self._numbers)
            self._unanswered[number] = answer
            self._parent.send("write", number, monotonic(), who, slot, value, priority)
        return answer

    def answered(self, number: int, reason: str | None) -> None:
        if not (answer := self._unanswered.pop(number)).done():
            answer.set_result(Reason[reason] if reason else None)

    async def write(
        self, target: BacnetObject, entry: Any, value: Any, who: str, link: Link
    ) -> None:
        """`entry` has the property, the index and the priority. Raises `ExecutionError`."""
        property_id = int(entry.propertyIdentifier)
        target.read(property_id, index_of(entry), link)
        priority = PRIORITIES if entry.priority is None else int(entry.priority)
        if not 1 <= priority <= PRIORITIES:
            raise ServicesError("parameterOutOfRange")
        if not isinstance(target, PointObject):
            raise self._denial(target, property_id, who)
        if target.is_stale:
            self._parent.counters(parts.DEVICE)["writes dropped"] += 1
            raise ExecutionError("device", "operationalProblem")
        if property_id == Property.presentValue:
            await self._write_present(target, value, priority, who)
        elif property_id == Property.outOfService and self.are_allowed:
            await self._set_out_of_service(target, bool(_number(value, TagNumber.boolean)), who)
        elif property_id == Property.reliability and target.decoupled:
            reliability = int(_number(value, TagNumber.enumerated))
            if reliability > MAX_RELIABILITY:
                raise PropertyError("valueOutOfRange")
            target.decoupled.reliability = reliability
            self._parent.note(
                parts.DEVICE, f"{target.plan.label} shows reliability {reliability} for {who}"
            )
        else:
            raise self._denial(target, property_id, who)
        self._subscriptions.changed(target)

    def _denial(self, target: BacnetObject, property_id: int, who: str) -> ExecutionError:
        text = f"{who} may not write the {Property(property_id)} of {target.name}"
        self._parent.incident(parts.DEVICE, "writes denied", text)
        return PropertyError("writeAccessDenied")

    async def _write_present(
        self, target: PointObject, value: Any, priority: int, who: str
    ) -> None:
        plan = target.plan
        if not plan.commandable and not target.decoupled:
            if plan.kind.role == "input":
                raise self._denial(target, Property.presentValue, who)
            # The queue refuses it too, and says why in the log and the audit table.
            refused = None
            with suppress(PropertyError):
                refused = plan.point_value(_present_value(target, value))
            await self.submit(who, plan.slot, refused, priority)
            raise PropertyError("writeAccessDenied")
        if plan.commandable and _is_null(value):
            written = None
        else:
            present = _present_value(target, value)
            written = plan.point_value(present)
        if not target.decoupled:
            if reason := await self.submit(who, plan.slot, written, priority):
                raise _error_for(reason)
            return
        if plan.commandable:
            target.command_decoupled(priority, _checked(target, written), who)
        else:
            target.decoupled.present = present
        shown = target.decoupled.present
        self._parent.note(
            parts.DEVICE, f"{plan.label} is out of service, and shows {shown} for {who}"
        )

    async def _set_out_of_service(self, target: PointObject, is_out: bool, who: str) -> None:
        if is_out == (target.decoupled is not None):
            return
        state = "out of service" if is_out else "in service again"
        self._parent.note(parts.DEVICE, f"{target.plan.label} is {state}, by {who}")
        if is_out:
            target.decouple()
        else:
            await asyncio.shield(in_background(self._recouple(target)))

    async def _recouple(self, target: PointObject) -> None:
        """What was commanded meanwhile takes effect, in an order that shows no value between."""
        assert target.decoupled
        commands, target.decoupled = target.decoupled.commands, None
        filled = sorted(n for n, (value, _) in commands.items() if value is not None)
        released = sorted(commands.keys() - filled, reverse=True)
        answers = [
            self.submit(commands[n][1], target.plan.slot, commands[n][0], n)
            for n in filled + released
        ]
        await asyncio.gather(*answers)  # The gateway logs any that it refuses.
        self._subscriptions.changed(target)


def _is_null(value: Any) -> bool:
    tags = value.tagList[1:-1]
    return [(tag.tag_class, tag.tag_number) for tag in tags] == [(TagClass.application, 0)]


def _number(value: Any, wanted: int) -> float:
    """The one application-tagged value that a write must carry."""
    tags = value.tagList[1:-1]
    if [(tag.tag_class, tag.tag_number) for tag in tags] != [(TagClass.application, wanted)]:
        raise PropertyError("invalidDataType")
    data = bytes(tags[0].tag_data)
    if wanted == TagNumber.boolean:
        return int(tags[0].tag_lvt)
    if not data or (wanted == TagNumber.real and len(data) != 4):
        raise PropertyError("invalidDataType")
    return as_typed(data) if wanted == TagNumber.real else int.from_bytes(data)


def as_typed(real: bytes) -> float:
    """The shortest decimal that gives this REAL: 21.3, not 21.299999237."""
    exact: float = struct.unpack(">f", real)[0]
    if math.isfinite(exact) and not exact.is_integer():
        for digits in range(1, 10):
            if struct.pack(">f", short := float(f"{exact:.{digits}g}")) == real:
                return short
    return exact


def _present_value(target: PointObject, value: Any) -> float:
    family = target.plan.kind.family
    present = _number(value, _TAGS[family])
    if family == "analog":
        fits = math.isfinite(present)
    else:
        fits = present <= 1 if family == "binary" else 1 <= present <= len(target.plan.states)
    if not fits:
        raise PropertyError("valueOutOfRange")
    return present


def _checked(target: PointObject, value: Value | None) -> Value | None:
    """As the queue will check it, when the object is in service again."""
    plan = target.plan
    point = Point(plan.name, plan.point_type, plan.slot, ZERO[plan.point_type])
    point.minimum, point.maximum = plan.minimum, plan.maximum
    try:
        return None if value is None else convert(point, value)
    except Refused as refusal:
        raise _error_for(refusal.reason) from None
