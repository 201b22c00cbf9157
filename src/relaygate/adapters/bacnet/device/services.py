# mypy: allow-untyped-calls
"""The services that the device executes. What it says that it supports comes from these tables."""

import math
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from bacpypes3 import apdu as pdus
from bacpypes3.apdu import APDU, UnconfirmedServiceChoice
from bacpypes3.basetypes import ServicesSupported as Bit
from bacpypes3.errors import (
    ExecutionError,
    MissingRequiredParameter,
    ObjectError,
    ParameterOutOfRange,
    PropertyError,
    ServicesError,
    UndefinedEnumeration,
    UnrecognizedService,
)
from bacpypes3.pdu import Address
from bacpypes3.primitivedata import PropertyIdentifier as Property

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.device import encoding
from relaygate.adapters.bacnet.device.control import (
    DISABLE,
    DISABLE_INITIATION,
    ENABLE,
    MAX_MINUTES,
)
from relaygate.adapters.bacnet.device.cov import Recipient, Topic
from relaygate.adapters.bacnet.device.device_object import DeviceObject, key_of
from relaygate.adapters.bacnet.device.link import Link
from relaygate.adapters.bacnet.device.point_object import PointObject
from relaygate.adapters.bacnet.device.reading import index_of, read_multiple, read_property
from relaygate.adapters.bacnet.device.stack import Stack, decode
from relaygate.adapters.bacnet.parent import Parent
from relaygate.adapters.bacnet.plan import CLOCK_SLOT, DevicePlan, RestartReason

if TYPE_CHECKING:
    from relaygate.adapters.bacnet.device.device import Device

MAX_UNSIGNED_32 = 2**32 - 1
CLOCK_TOLERANCE_MS = 500
"""A smaller correction is not made: each one is written to the disk."""
_RESTARTS = {0: RestartReason.COLD_START, 1: RestartReason.WARM_START}
"""By the state that ReinitializeDevice asks for."""


def name_of(address: Address) -> str:
    return f"station {address}" if str(address).isdigit() else str(address)


class Call(NamedTuple):
    request: Any
    stack: Stack
    room: int = 0

    @property
    def link(self) -> Link:
        return self.stack.link

    @property
    def who(self) -> str:
        return name_of(self.request.pduSource)


class Service(NamedTuple):
    request_class: Any
    bit: int
    execute: Callable[[Call], Awaitable[bytes | None]]
    """Returns the data of a ComplexACK, or None for a SimpleACK."""


class _FirstFailure(Exception):
    """The encoded error of a WritePropertyMultiple."""


class Services:
    def __init__(self, parent: Parent, device: "Device", plan: DevicePlan) -> None:
        self._parent = parent
        self._device = device
        self._control, self._clock, self._writes = device.control, device.clock, device.writes
        offered = self._offered(plan)
        self.bits = [each.bit for each in offered]
        self._services = {
            (each.request_class.pduType, int(each.request_class.service_choice)): each
            for each in offered
        }

    @property
    def _object(self) -> DeviceObject:
        return self._device.object

    def _offered(self, plan: DevicePlan) -> list[Service]:
        rows = [
            (pdus.WhoIsRequest, Bit.whoIs, self._who_is),
            (pdus.WhoHasRequest, Bit.whoHas, self._who_has),
            (pdus.ReadPropertyRequest, Bit.readProperty, self._read),
            (pdus.ReadPropertyMultipleRequest, Bit.readPropertyMultiple, self._read_multiple),
            (pdus.WritePropertyRequest, Bit.writeProperty, self._write),
            (pdus.WritePropertyMultipleRequest, Bit.writePropertyMultiple, self._write_multiple),
            (pdus.SubscribeCOVRequest, Bit.subscribeCOV, self._subscribe),
            (pdus.SubscribeCOVPropertyRequest, Bit.subscribeCOVProperty, self._subscribe),
        ]
        if plan.allow_write:
            rows += [
                (pdus.TimeSynchronizationRequest, Bit.timeSynchronization, self._set_time),
                (pdus.UTCTimeSynchronizationRequest, Bit.utcTimeSynchronization, self._set_time),
            ]
        if plan.password:
            rows += [
                (
                    pdus.DeviceCommunicationControlRequest,
                    Bit.deviceCommunicationControl,
                    self._mute,
                ),
                (pdus.ReinitializeDeviceRequest, Bit.reinitializeDevice, self._reinitialize),
            ]
        return [Service(*row) for row in rows]

    async def execute(self, stack: Stack, request: APDU, room: int) -> APDU:
        service = self._services.get((request.apduType, request.apduService))
        if service is None:
            raise UnrecognizedService
        reply: APDU = pdus.ErrorPDU(context=request)
        try:
            data = await service.execute(Call(decode(service.request_class, request), stack, room))
        except ExecutionError as failure:
            data = encoding.error(failure)
        except _FirstFailure as failure:
            data = failure.args[0]
        else:
            reply = (pdus.SimpleAckPDU if data is None else pdus.ComplexAckPDU)(context=request)
        reply.put_data(data or b"")
        return reply

    async def execute_unconfirmed(self, stack: Stack, request: APDU) -> None:
        if service := self._services.get((request.apduType, request.apduService)):
            await service.execute(Call(decode(service.request_class, request), stack))

    def _is_within(self, limits: Any) -> bool:
        low, high = limits.deviceInstanceRangeLowLimit, limits.deviceInstanceRangeHighLimit
        if low is None or high is None:
            return low is None and high is None
        return bool(low <= self._object.key[1] <= high)

    async def _who_is(self, call: Call) -> None:
        # To the asker alone: that also reaches one on another port or subnet, and floods no bus.
        if self._is_within(call.request):
            i_am = self._object.i_am(call.link)
            await call.stack.tell(call.request.pduSource, UnconfirmedServiceChoice.iAm, i_am)

    async def _who_has(self, call: Call) -> None:
        limits, wanted = call.request.limits, call.request.object
        if self._control.state != ENABLE or (limits is not None and not self._is_within(limits)):
            return
        if wanted.objectIdentifier is None:
            found = self._object.by_name.get(str(wanted.objectName))
        else:
            found = self._object.by_key.get(key_of(wanted.objectIdentifier))
        if found:
            owner, identifier = map(encoding.identifier, (self._object.key, found.key))
            i_have = owner + identifier + encoding.text(found.name)
            await call.stack.tell(call.request.pduSource, UnconfirmedServiceChoice.iHave, i_have)

    async def _read(self, call: Call) -> bytes:
        return read_property(self._object, call.request, call.link)

    async def _read_multiple(self, call: Call) -> bytes:
        return await read_multiple(self._object, call.request, call.link, call.room)

    async def _write(self, call: Call) -> None:
        request = call.request
        target = self._object.find(key_of(request.objectIdentifier))
        await self._writes.write(target, request, request.propertyValue, call.who, call.link)

    async def _write_multiple(self, call: Call) -> None:
        """In order, up to the first that fails. Those before it stay, as the standard has it."""
        if not call.request.listOfWriteAccessSpecs:
            raise MissingRequiredParameter
        for wanted in call.request.listOfWriteAccessSpecs:
            key = key_of(wanted.objectIdentifier)
            for entry in wanted.listOfProperties:
                try:
                    target = self._object.find(key)
                    await self._writes.write(target, entry, entry.value, call.who, call.link)
                except ExecutionError as failure:
                    where = encoding.reference(key, int(entry.propertyIdentifier), index_of(entry))
                    error = encoding.enclosed(0, encoding.error(failure))
                    raise _FirstFailure(error + encoding.enclosed(1, where)) from None

    async def _subscribe(self, call: Call) -> None:
        request = call.request
        confirmed, lifetime = request.issueConfirmedNotifications, request.lifetime
        process = int(request.subscriberProcessIdentifier)
        if confirmed is None and lifetime is not None:
            raise MissingRequiredParameter
        if max(process, lifetime or 0) > MAX_UNSIGNED_32:
            raise ParameterOutOfRange
        watched = self._object.find(key_of(request.monitoredObjectIdentifier))
        if not isinstance(watched, PointObject):
            raise ObjectError("optionalFunctionalityNotSupported")
        property_id = increment = None
        if isinstance(request, pdus.SubscribeCOVPropertyRequest):
            reference = request.monitoredPropertyIdentifier
            property_id = int(reference.propertyIdentifier)
            watched.read(property_id, index_of(reference), call.link)
            if property_id not in (Property.presentValue, Property.statusFlags):
                raise PropertyError("notCovProperty")
            if request.covIncrement is not None and watched.plan.kind.family == "analog":
                increment = float(request.covIncrement)
            if not 0 <= (increment or 0) < math.inf:
                raise ServicesError("valueOutOfRange")
        topic = Topic(Recipient(call.stack, request.pduSource), process, watched, property_id)
        if confirmed is None:
            self._device.subscriptions.cancel(topic)
        else:
            self._device.subscriptions.add(topic, bool(confirmed), int(lifetime or 0), increment)
            self._device.restart_notifications.remember(*topic.recipient)

    async def _set_time(self, call: Call) -> None:
        is_utc = isinstance(call.request, pdus.UTCTimeSynchronizationRequest)
        told = call.request.time
        try:
            offset_ms = self._clock.offset_for(tuple(told.date), tuple(told.time), is_utc)
        except ValueError as error:
            self._parent.incident(
                parts.DEVICE, "times refused", f"{call.who} sent no usable time: {error}"
            )
            return
        if abs(offset_ms - self._clock.offset_ms) > CLOCK_TOLERANCE_MS:
            self._writes.submit(call.who, CLOCK_SLOT, offset_ms, None)

    async def _mute(self, call: Call) -> None:
        state, minutes = call.request.enableDisable, int(call.request.timeDuration or 0)
        if state is None:
            raise MissingRequiredParameter
        if int(state) not in (ENABLE, DISABLE, DISABLE_INITIATION):
            raise UndefinedEnumeration
        if minutes > MAX_MINUTES:
            raise ParameterOutOfRange
        self._control.check_password(call.request.password, call.who)
        self._control.switch(int(state), minutes, f"by {call.who}")

    async def _reinitialize(self, call: Call) -> None:
        self._control.check_password(call.request.password, call.who)
        if reason := _RESTARTS.get(int(call.request.reinitializedStateOfDevice)):
            self._device.restart(reason, call.who)
        elif self._control.state == DISABLE:
            raise ServicesError("communicationDisabled")
        else:
            raise ServicesError("optionalFunctionalityNotSupported")
