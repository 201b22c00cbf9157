"""Makes a device's points from its `points`, its `map` and its `model`."""

from typing import Any

from relaygate.adapters.modbus.addresses import ADDRESS_MAPS
from relaygate.adapters.modbus.addresses.areas import AddressMap, Area
from relaygate.adapters.modbus.placement import require_key
from relaygate.adapters.modbus.polling.fields import DevicePlan
from relaygate.adapters.modbus.polling.settings import DevicePointSettings, DeviceSettings
from relaygate.adapters.modbus.ports import Ports, Use
from relaygate.adapters.modbus.protocol import BROADCAST
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.registers import Register
from relaygate.config.document import Place
from relaygate.config.problems import Invalid, shown, suggest


def declare_device(
    linker: Linker, ports: Ports, name: str, settings: DeviceSettings, place: Place
) -> DevicePlan:
    port = ports.claim(settings.url, Use.ASKING, place / "url", settings.workarounds.echo)
    if settings.unit_id == BROADCAST and settings.url.framing != "mbap":
        message = "unit 0 is the broadcast on a serial line, and never answers"
        (place / "unit_id").error(message, "give 1 to 247, or broadcast with a modbus_write block")
    model = ADDRESS_MAPS[settings.model] if settings.model else None
    order = settings.order or (model.order if model else "ABCD")
    online = linker.add_external(f"{name}.online", "bool")
    online.description = "The device answers"
    online.feed = settings.url.where, settings.unit_id
    # The points move into the plan, so that a large site doesn't keep each of them twice.
    plan = DevicePlan(name, settings.model_copy(update={"points": {}}), port, order, online, place)
    if model and settings.map:
        (place / "map").error("a device has a model or a map, not both", "remove one of the two")
    source = _Model(linker, plan, model) if model else _Map(linker, plan)
    for key, point_settings in settings.points.items():
        source.add(key, point_settings, place / "points" / key)
    source.add_the_rest()
    return plan


def _with(settings: DevicePointSettings, usual: dict[str, Any]) -> DevicePointSettings:
    given = settings.model_fields_set
    return settings.model_copy(update={k: v for k, v in usual.items() if k not in given})


def _add_by_address(
    linker: Linker, plan: DevicePlan, key: str, settings: DevicePointSettings, place: Place
) -> None:
    if settings.table and settings.address is not None:
        plan.add(linker, key, settings, place)
        return
    require_key(settings.table, "table", place)
    require_key(settings.address, "address", place)
    place.report.broken_names.add(key)


def _has_no_address(settings: DevicePointSettings) -> bool:
    return settings.known_as is not None or (settings.table is None and settings.address is None)


class _Map:
    """Every row is a point. An entry under `points` adds to a row, or stands by itself."""

    def __init__(self, linker: Linker, plan: DevicePlan) -> None:
        self._linker = linker
        self._plan = plan
        self._rows: dict[str, dict[str, Any]] = {}
        self._used: set[str] = set()
        self._is_broken = "map" in plan.place.report.broken_names
        if options := plan.settings.map:
            from relaygate.adapters.modbus.maps.reader import read_map_of_device

            has_order = plan.settings.order is not None
            rows = read_map_of_device(options, plan.settings.unit_id, has_order, plan.place / "map")
            self._rows = {row.name: row.as_settings() for row in rows}
            self._is_broken = not rows
        if self._is_broken:
            plan.place.report.broken_names.add(plan.name)

    def add(self, key: str, settings: DevicePointSettings, place: Place) -> None:
        name = settings.known_as or key
        self._used.update((name, key))
        if name in self._rows:
            self._plan.add(self._linker, key, _with(settings, self._rows[name]), place)
        elif self._rows and _has_no_address(settings):
            fix = suggest(name, self._rows, "'relaygate import-map' lists the names that it has")
            place.error(f"the map has no {shown(name)}", fix, at_key=True)
            place.report.broken_names.add(key)
        elif self._is_broken and _has_no_address(settings):
            pass
        elif settings.known_as is not None:
            fix = "give the device a 'model' or a 'map', or the point a 'table' and an 'address'"
            (place / "register").error("the device has no registers by name", fix)
            place.report.broken_names.add(key)
        else:
            _add_by_address(self._linker, self._plan, key, settings, place)

    def add_the_rest(self) -> None:
        plain, place = DevicePointSettings(), self._plan.place / "map"
        for name, row in self._rows.items():
            if name not in self._used:
                self._plan.add(self._linker, name, plain.model_copy(update=row), place)


class _Model:
    """The CPU's own terminals are points, and so is any other register that the site names."""

    def __init__(self, linker: Linker, plan: DevicePlan, model: AddressMap) -> None:
        self._linker = linker
        self._plan = plan
        self._model = model
        self._points: dict[Register, Point | None] = {}

    def add(self, key: str, settings: DevicePointSettings, place: Place) -> None:
        register = self._model.parse(settings.known_as or key)
        area = self._model.area_of(register)
        if not _has_no_address(settings):
            _add_by_address(self._linker, self._plan, key, settings, place)
        elif register and area:
            name = key if settings.known_as else self._model.spell(register)
            self._add(name, register, area, settings, place)
        else:
            message = f"a {self._model.name} has no register {shown(settings.known_as or key)}"
            fix = "name one that it has, or give a 'table' and an 'address'"
            (place / "register").error(message, fix, at_key=True)
            place.report.broken_names.add(key)

    def add_the_rest(self) -> None:
        namespace = self._linker.namespace
        for register in self._model.terminals:
            if f"{self._plan.name}.{self._model.spell(register)}" not in namespace.names:
                self._point(register)
        namespace.finders[self._plan.name] = self._find

    def _find(self, name: str) -> Point | None:
        register = self._model.parse(name)
        return self._point(register) if register and self._model.area_of(register) else None

    def _point(self, register: Register) -> Point:
        area, name = self._model.area_of(register), self._model.spell(register)
        assert area
        point = self._points.get(register) or self._add(
            name, register, area, DevicePointSettings(), self._plan.place / "model"
        )
        if point is None:
            raise Invalid(f"{self._plan.name}.{name} is already taken", "rename the other")
        return point

    def _add(
        self, name: str, register: Register, area: Area, settings: DevicePointSettings, place: Place
    ) -> Point | None:
        usual: dict[str, Any] = {"table": area.table, "address": area.address_of(register.number)}
        if settings.bit is None:
            usual["type"] = area.type
        if not area.writable and (settings.source or settings.writable or settings.safe):
            message = f"{self._model.spell(register)} of a {self._model.name} cannot be written"
            place.error(message, "write to an output or a flag", at_key=True)
            settings = DevicePointSettings()
        point = self._plan.add(self._linker, name, _with(settings, usual), place, area.indexed)
        if settings.bit is None:
            self._points.setdefault(register, point)
        return point
