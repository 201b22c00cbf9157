"""An analog, binary or multi-state object: a copy of one point, as BACnet shows it."""

from dataclasses import dataclass, field

from bacpypes3.basetypes import StatusFlags
from bacpypes3.primitivedata import PropertyIdentifier as Property

from relaygate.adapters.bacnet.device import encoding
from relaygate.adapters.bacnet.device.link import Link
from relaygate.adapters.bacnet.device.properties import BacnetObject, Encoded
from relaygate.adapters.bacnet.plan import Fault, ObjectPlan
from relaygate.block_runtime.points import ZERO, Value

PRIORITIES = 16
NORMAL = 0

_ALWAYS = (Property.presentValue, Property.statusFlags, Property.eventState, Property.outOfService)
_COMMANDED = (Property.priorityArray, Property.relinquishDefault)
_STATUS = (StatusFlags.fault, StatusFlags.overridden, StatusFlags.outOfService)


@dataclass
class Decoupled:
    """What an object that is out of service shows in place of its point."""

    present: float
    reliability: int
    slots: list[Value | None]
    default: Value
    commands: dict[int, tuple[Value | None, str]] = field(default_factory=dict)
    """By priority: what has been written meanwhile, and by whom."""


class PointObject(BacnetObject):
    def __init__(self, plan: ObjectPlan) -> None:
        self.plan = plan
        self.key = plan.kind.number, plan.instance
        self.name = plan.name
        self.required, self.optional = _properties_of(plan)
        self.definition = plan.description, plan.units, plan.minimum, plan.maximum, plan.states
        self.is_stale = False
        """The gateway is silent, so the point may have changed."""
        self.slots: list[Value | None] = [None] * PRIORITIES
        self.default: Value | None = None
        self.decoupled: Decoupled | None = None
        self._value = ZERO[plan.point_type]
        self._present, _ = plan.present(self._value)
        self._reliability = Fault.UNRELIABLE_OTHER
        self._is_forced = False

    @property
    def present(self) -> float:
        return self.decoupled.present if self.decoupled else self._present

    @property
    def reliability(self) -> int:
        if self.decoupled:
            return self.decoupled.reliability
        return Fault.COMMUNICATION if self.is_stale else self._reliability

    @property
    def status(self) -> tuple[bool, bool, bool]:
        """(fault, overridden, out of service)"""
        return bool(self.reliability), self._is_forced, self.decoupled is not None

    def follow(self, value: Value, is_good: bool, is_forced: bool = False) -> None:
        self._value, self._is_forced = value, is_forced
        present, self._reliability = self.plan.present(value)
        if self._reliability != Fault.MULTI_STATE:  # Else the last state stays.
            self._present = present
        elif self.plan.commandable and self.slots.count(None) == PRIORITIES:
            self._show_default()
        if not is_good:
            self._reliability = (
                Fault.COMMUNICATION if self.plan.external else Fault.UNRELIABLE_OTHER
            )

    def follow_array(self, slots: list[Value | None], default: Value | None) -> None:
        """`follow` comes next. If that brings no state, a released command must not be the last."""
        holder = next((n for n, value in enumerate(self.slots) if value is not None), None)
        self.slots, self.default = slots, default
        if holder is not None and slots[holder] is None:
            self._show_default()

    def become(self, new: "PointObject") -> None:
        """At a reload. It stays out of service only if what was written to it means the same."""
        same = ("slot", "point_type", "commandable", "state_values", "minimum", "maximum")
        if all(getattr(self.plan, name) == getattr(new.plan, name) for name in same):
            new.decoupled = self.decoupled
        vars(self).update(vars(new))

    def decouple(self) -> None:
        self.decoupled = Decoupled(self.present, self.reliability, [*self.slots], self._default())

    def command_decoupled(self, priority: int, value: Value | None, who: str) -> None:
        copy = self.decoupled
        assert copy
        copy.slots[priority - 1] = value
        copy.commands[priority] = value, who
        in_effect = next((slot for slot in copy.slots if slot is not None), copy.default)
        copy.present, _ = self.plan.present(in_effect)

    def encode_present(self, present: float) -> bytes:
        family = self.plan.kind.family
        if family == "analog":
            return encoding.real(present)
        return (encoding.enumerated if family == "binary" else encoding.unsigned)(int(present))

    def encode_status(self) -> bytes:
        flags = zip(_STATUS, self.status, strict=True)
        return encoding.bits(4, [flag for flag, is_set in flags if is_set])

    def encoded(self, property_id: int, link: Link) -> Encoded:
        plan, copy = self.plan, self.decoupled
        match property_id:
            case Property.presentValue:
                return self.encode_present(self.present)
            case Property.statusFlags:
                return self.encode_status()
            case Property.reliability:
                return encoding.enumerated(self.reliability)
            case Property.outOfService:
                return encoding.boolean(copy is not None)
            case Property.eventState | Property.polarity:
                return encoding.enumerated(NORMAL)
            case Property.description:
                return encoding.text(plan.description)
            case Property.priorityArray:
                return [self._encode_value(slot) for slot in (copy.slots if copy else self.slots)]
            case Property.relinquishDefault:
                return self._encode_value(copy.default if copy else self._default())
            case Property.units:
                return encoding.enumerated(plan.units)
            case Property.covIncrement:
                return encoding.real(plan.cov_increment)
            case Property.minPresValue:
                return self._encode_value(plan.minimum)
            case Property.maxPresValue:
                return self._encode_value(plan.maximum)
            case Property.inactiveText | Property.activeText:
                return encoding.text(plan.states[property_id == Property.activeText])
            case Property.numberOfStates:
                return encoding.unsigned(len(plan.states))
        assert property_id == Property.stateText
        return [encoding.text(state) for state in plan.states]

    def _show_default(self) -> None:
        self._present, _ = self.plan.present(self._default())

    def _default(self) -> Value:
        """With no command in its array, a driven point or a device's is what it is."""
        return self._value if self.default is None else self.default

    def _encode_value(self, value: Value | None) -> bytes:
        return encoding.NULL if value is None else self.encode_present(self.plan.present(value)[0])


def _properties_of(plan: ObjectPlan) -> tuple[tuple[int, ...], tuple[int, ...]]:
    required, optional = [*_ALWAYS], [Property.description, Property.reliability]
    _, family, role = plan.kind
    if role == "output":
        required += _COMMANDED
    elif plan.commandable:
        optional += _COMMANDED
    if family == "analog":
        required.append(Property.units)
        optional.append(Property.covIncrement)
        optional += [] if plan.minimum is None else [Property.minPresValue]
        optional += [] if plan.maximum is None else [Property.maxPresValue]
    elif family == "binary":
        required += [] if role == "value" else [Property.polarity]
        optional += [Property.inactiveText, Property.activeText]
    else:
        required.append(Property.numberOfStates)
        optional.append(Property.stateText)
    return tuple(required), tuple(optional)
