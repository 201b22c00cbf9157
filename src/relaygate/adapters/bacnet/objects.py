"""Ties each entry under `objects:` to its point, and checks that the two go together."""

from dataclasses import dataclass

from relaygate.adapters.bacnet.plan import KINDS, ObjectPlan
from relaygate.adapters.bacnet.settings import (
    MAX_TEXT_BYTES,
    BacnetSettings,
    ObjectSettings,
    check_printable,
    parse_label,
)
from relaygate.adapters.bacnet.units import NO_UNITS, unit_number
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.writes import Refused, check_access
from relaygate.config.document import Place
from relaygate.config.problems import Invalid, shown


@dataclass
class LinkedObject:
    prefix: str
    instance: int
    name: str
    point: Point
    settings: ObjectSettings

    def is_commandable(self, namespace: Namespace, allow_write: bool) -> bool:
        try:
            check_access(namespace, self.point)
        except Refused:
            return False
        return allow_write and KINDS[self.prefix].role != "input"

    def plan(self, namespace: Namespace, allow_write: bool) -> ObjectPlan:
        """Call it once the program is linked: only then is every point's type known."""
        point, settings = self.point, self.settings
        description = point.description if settings.description is None else settings.description
        cut = description.encode(errors="replace")[:MAX_TEXT_BYTES].decode(errors="ignore")
        plan = ObjectPlan(self.prefix, self.instance, self.name, point.slot, point.type, cut)
        plan.commandable = self.is_commandable(namespace, allow_write)
        plan.external, plan.source = point.external, settings.point
        plan.minimum, plan.maximum = point.minimum, point.maximum
        states = settings.states or []
        plan.states = list(states.values() if isinstance(states, dict) else states)
        if plan.kind.family == "analog":
            units = unit_number(point.unit) if settings.unit is None else settings.unit
            plan.units = NO_UNITS if units is None else units
            plan.cov_increment = settings.cov_increment or 0.0
        elif plan.kind.family == "binary":
            plan.states = plan.states or ["Off", "On"]
        else:
            plan.state_values = self._state_values(states)
        return plan

    def _state_values(self, states: list[str] | dict[int, str]) -> list[Value]:
        if isinstance(states, dict) or self.point.type == "text":
            return [*states]
        first = 0 if self.point.type == "bool" else 1
        return [*range(first, first + len(states))]


class ObjectLinker:
    def __init__(self, settings: BacnetSettings, device_name: str, linker: Linker) -> None:
        self._settings = settings
        self._linker = linker
        self._objects: dict[tuple[str, int], LinkedObject] = {}
        self._names = {device_name: "the device"}
        self._commanded: dict[Point, str] = {}
        self._wires = {s.outputs[0]: s for s in linker.steps if s.is_wire and s.infers_type}

    def link(self, section: Place) -> list[LinkedObject]:
        for label, settings in self._settings.objects.items():
            place, key = section / label, parse_label(label)
            if key in self._objects:
                message = f"there is already an object {key[0]}{key[1]}"
                place.error(message, "give it another number", at_key=True)
            elif point := self._linker.source(settings.point, place / "point"):
                name = settings.name or " ".join(settings.point.split())
                linked = self._objects[key] = LinkedObject(*key, name, point, settings)
                self._check_name(linked, label, place)
                self._check_keys(linked, place)
                self._check_states(linked, place)
                self._check_memory(linked, label, place)
        return list(self._objects.values())

    def _check_name(self, linked: LinkedObject, label: str, place: Place) -> None:
        fix = f"give it a name of its own: {label}: {{point: ..., name: ...}}"
        try:
            check_printable(linked.name)
        except Invalid as error:
            place.error(error.message, fix)
        if (owner := self._names.setdefault(linked.name, label)) != label:
            (place / "name").error(f"{owner} already has the name {shown(linked.name)}", fix)

    def _check_keys(self, linked: LinkedObject, place: Place) -> None:
        settings, unit = linked.settings, linked.point.unit
        if KINDS[linked.prefix].family != "analog":
            for key in ("unit", "cov_increment"):
                if getattr(settings, key) is not None:
                    message = f"only an analog object has a {key}"
                    (place / key).error(message, "remove the key", at_key=True)
        elif settings.unit is None and unit and unit_number(unit) is None:
            fix = "give the object a 'unit': a symbol, a BACnet name or number, or no-units"
            place.warn(f"the unit {shown(unit)} is not known to BACnet, so none is shown", fix)

    def _check_states(self, linked: LinkedObject, place: Place) -> None:
        family, states = KINDS[linked.prefix].family, linked.settings.states
        is_text = self._is_text(linked.point)
        if is_text and (family != "multi-state" or isinstance(states, dict)):
            fix = "use a multi-state object, and list the texts that it can have as its 'states'"
            (place / "point").error(f"{linked.settings.point} is of type text", fix)
        elif family == "analog" and states:
            fix = "remove the key, or use a multi-state object"
            (place / "states").error("an analog object has no states", fix, at_key=True)
        elif family == "binary" and states and (isinstance(states, dict) or len(states) != 2):
            fix = "list the text for off, then that for on"
            (place / "states").error("a binary object has two states", fix)
        elif family == "multi-state" and not states and "states" not in place.report.broken_names:
            fix = "write it like {point: mode, states: [Off, Low, High]}"
            place.error("a multi-state object needs its states", fix)

    def _check_memory(self, linked: LinkedObject, label: str, place: Place) -> None:
        """Two priority arrays cannot both decide one byte."""
        namespace, point = self._linker.namespace, linked.point
        if linked.is_commandable(namespace, self._settings.allow_write):
            self._commanded[point] = label
            for view in namespace.memory.overlapping(point):
                if other := self._commanded.get(view):
                    message = f"{point.name} shares memory with {view.name}, which {other} commands"
                    place.error(message, "make one of the two an input, or use another register")

    def _is_text(self, point: Point) -> bool:
        """A point with `from:` and no type gets its source's, but only after this has run."""
        seen = set()
        while point in self._wires and point not in seen:
            seen.add(point)
            (operand,) = self._wires[point].operands()
            point = self._linker.namespace.names.get(operand.name, point)
        return point.type == "text"
