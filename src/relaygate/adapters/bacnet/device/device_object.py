"""The Device object, and the objects that it lists."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from bacpypes3.basetypes import Segmentation
from bacpypes3.errors import ObjectError
from bacpypes3.primitivedata import PropertyIdentifier as Property

from relaygate import __version__
from relaygate.adapters.bacnet.device import encoding
from relaygate.adapters.bacnet.device.clock import Clock
from relaygate.adapters.bacnet.device.cov import Subscriptions
from relaygate.adapters.bacnet.device.link import Link
from relaygate.adapters.bacnet.device.point_object import PointObject
from relaygate.adapters.bacnet.device.properties import BacnetObject, Encoded, Key
from relaygate.adapters.bacnet.device.stack import APDU_RETRIES
from relaygate.adapters.bacnet.device.transaction import MAX_SEGMENTS_ACCEPTED
from relaygate.adapters.bacnet.plan import (
    DEVICE_TYPE,
    KINDS,
    MAX_INSTANCE,
    DevicePlan,
    RestartReason,
)

VENDOR_ID = 999
"""One of those that ASHRAE gives to nobody. relaygate has none of its own."""
PROTOCOL_REVISION = 14
# The lengths of the two bit strings in that revision.
SERVICE_BITS = 41
OBJECT_TYPE_BITS = 55
OPERATIONAL, NON_OPERATIONAL = 0, 4
THIS_DEVICE = DEVICE_TYPE, MAX_INSTANCE + 1


@dataclass
class DeviceState:
    """What lasts through a reload, which makes a new Device object."""

    restart_reason: RestartReason
    restarted_at: datetime | None = None
    revision: int = 0
    is_operational: bool = True


class DeviceObject(BacnetObject):
    def __init__(
        self,
        plan: DevicePlan,
        objects: list[PointObject],
        services: Iterable[int],
        clock: Clock,
        subscriptions: Subscriptions,
        state: DeviceState,
        mstp: dict[str, Any] | None,
    ) -> None:
        self.key = DEVICE_TYPE, plan.instance
        self.name = plan.name
        self.definition = plan.description, plan.location
        self._state = state
        everything: list[BacnetObject] = [self, *objects]
        self.by_key = {each.key: each for each in everything}
        self.by_name = {each.name: each for each in everything}
        self._clock = clock
        self._subscriptions = subscriptions
        types = [DEVICE_TYPE, *(kind.number for kind in KINDS.values())]
        self._fixed: dict[int, Encoded] = {
            Property.vendorName: encoding.text("relaygate"),
            Property.vendorIdentifier: encoding.unsigned(VENDOR_ID),
            Property.modelName: encoding.text("relaygate"),
            Property.firmwareRevision: encoding.text(__version__),
            Property.applicationSoftwareVersion: encoding.text(__version__),
            Property.protocolVersion: encoding.unsigned(1),
            Property.protocolRevision: encoding.unsigned(PROTOCOL_REVISION),
            Property.protocolServicesSupported: encoding.bits(SERVICE_BITS, services),
            Property.protocolObjectTypesSupported: encoding.bits(OBJECT_TYPE_BITS, types),
            Property.objectList: [encoding.identifier(each.key) for each in everything],
            Property.segmentationSupported: encoding.enumerated(Segmentation.segmentedBoth),
            Property.numberOfApduRetries: encoding.unsigned(APDU_RETRIES),
            Property.deviceAddressBinding: b"",
        }
        self.required = (
            Property.systemStatus,
            *self._fixed,
            Property.databaseRevision,
            Property.maxApduLengthAccepted,
            Property.apduTimeout,
        )
        self.optional = (
            Property.apduSegmentTimeout,
            Property.localDate,
            Property.localTime,
            Property.utcOffset,
            Property.daylightSavingsStatus,
            Property.activeCovSubscriptions,
            Property.lastRestartReason,
            Property.timeOfDeviceRestart,
        )
        self._add_optional(Property.description, encoding.text(plan.description))
        self._add_optional(Property.location, encoding.text(plan.location))
        self._add_optional(Property.maxSegmentsAccepted, encoding.unsigned(MAX_SEGMENTS_ACCEPTED))
        self._add_optional(Property.restartNotificationRecipients, encoding.recipient(0, b""))
        if mstp:
            self._add_optional(Property.maxMaster, encoding.unsigned(mstp["max_master"]))
            self._add_optional(Property.maxInfoFrames, encoding.unsigned(mstp["max_info_frames"]))

    def _add_optional(self, property_id: int, value: bytes) -> None:
        self._fixed[property_id] = value
        self.optional += (property_id,)

    def find(self, key: Key) -> BacnetObject:
        found = self if key == THIS_DEVICE else self.by_key.get(key)
        if found is None:
            raise ObjectError("unknownObject")
        return found

    def i_am(self, link: Link) -> bytes:
        return (
            encoding.identifier(self.key)
            + encoding.unsigned(link.max_apdu)
            + encoding.enumerated(Segmentation.segmentedBoth)
            + encoding.unsigned(VENDOR_ID)
        )

    def encoded(self, property_id: int, link: Link) -> Encoded:
        state = self._state
        match property_id:
            case Property.systemStatus:
                return encoding.enumerated(OPERATIONAL if state.is_operational else NON_OPERATIONAL)
            case Property.databaseRevision:
                return encoding.unsigned(state.revision)
            case Property.lastRestartReason:
                return encoding.enumerated(state.restart_reason)
            case Property.timeOfDeviceRestart:
                assert state.restarted_at
                moment = encoding.date(state.restarted_at) + encoding.time(state.restarted_at)
                return encoding.enclosed(2, moment)
            case Property.maxApduLengthAccepted:
                return encoding.unsigned(link.max_apdu)
            case Property.apduTimeout:
                return encoding.unsigned(link.apdu_timeout_ms)
            case Property.apduSegmentTimeout:
                return encoding.unsigned(link.segment_timeout_ms)
            case Property.localDate:
                return encoding.date(self._clock.now())
            case Property.localTime:
                return encoding.time(self._clock.now())
            case Property.utcOffset:
                return encoding.signed(self._clock.zone_state()[0])
            case Property.daylightSavingsStatus:
                return encoding.boolean(self._clock.zone_state()[1])
            case Property.activeCovSubscriptions:
                return self._subscriptions.listing(link)
        return self._fixed[property_id]


def key_of(identifier: tuple[int, int]) -> Key:
    """The library's types don't hash like numbers."""
    return int(identifier[0]), int(identifier[1])
