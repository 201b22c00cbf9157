"""What a simulated site gets from outside. It outlasts a power cut, and so does its loss."""

from collections.abc import Callable
from functools import partial

from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.points import BAD, UNREAD, Point, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.writes import convert
from relaygate.config.problems import Invalid
from relaygate.config.scalars import try_switch

WAITING = "gateway.waiting"


class SimulatedInputs:
    """Points go by name here, since each power cut makes them anew."""

    def __init__(self, current_program: Callable[[], Program]) -> None:
        self._current_program = current_program
        self._values: dict[str, Value] = {}
        self._lost: set[str] = set()
        self._good_once_set: set[str] = set()
        self.connect()

    @property
    def _program(self) -> Program:
        return self._current_program()

    @property
    def _namespace(self) -> Namespace:
        return self._program.namespace

    def connect(self) -> None:
        """Give a program that has not run yet its first readings. What is lost gives none."""
        program, image = self._program, self._program.image
        external = [point for point in image.points if point.external]
        self._unread_at_start = {point for point in external if not image.is_good(point)}
        image.feed((p.slot, _is_online_point(p) or image.value(p)) for p in external)
        for name, value in self._values.items():
            program.store(self._namespace.require(name), value)
        for name in self._lost:
            self._withhold(self._namespace.require(name))

    def start_unread(self, name: str) -> None:
        """A point, or all those of a device. Call it before the first scan. Raises `Invalid`."""
        online = self._namespace.names.get(f"{name}.online")
        if online and online.external and name not in self._namespace.names:
            self._set(online, False)
            points = self._points_beside(online)
        else:
            points = [self._source_of(self._namespace.require(name))]
            if points[0] not in self._unread_at_start:
                raise Invalid(f"{name} is never unread on a site", "name a device, or its point")
            self._good_once_set.add(points[0].name)
        for point in points:
            self._lost.add(point.name)
            self._withhold(point)

    def change(self, name: str, raw: object) -> Callable[[], None]:
        """What would give a point that value. Raises `Invalid`."""
        namespace = self._namespace
        is_quality = name.endswith(".good") and name not in namespace.names
        point = namespace.require(name.removesuffix(".good") if is_quality else name)
        point = self._source_of(point)
        if point is namespace.built_in.get(WAITING):
            raise Invalid(f"{WAITING} is counted", "list a point under the scenario's 'unread'")
        if is_quality:
            return partial(self._qualify, point, _checked_quality(point, raw))
        driver = namespace.driver(point)
        if driver and not self._program.is_settable(point):
            raise Invalid(f"{point.name} is driven by {driver}", "set what drives it instead")
        if point.parameter and not point.writable:
            raise Invalid(f"{point.name} is a constant", "list it under its block's 'writable'")
        return partial(self._set, point, convert(point, raw))

    def _set(self, point: Point, value: Value) -> None:
        image = self._program.image
        if point.external or (point.register and point.register.kind in ("I", "AI")):
            self._values[point.name] = value
        online = point.name.partition(".")[0] + ".online"
        is_offline = point.name != online and self._values.get(online) is False
        if is_offline and image.is_unread(point):
            return
        self._program.store(point, value)
        if point.name in self._good_once_set and not is_offline:
            self._qualify(point, True)
        elif image.is_unread(point) and point.external:
            image.qualify(point.slot, BAD)
        if _is_online_point(point):
            for other in self._points_beside(point):
                self._qualify(other, bool(value))

    def _qualify(self, point: Point, is_good: bool) -> None:
        image = self._program.image
        if is_good:
            self._lost.discard(point.name)
            self._good_once_set.discard(point.name)
            image.feed([(point.slot, self._values.get(point.name, image.value(point)))])
        else:
            self._lost.add(point.name)
            image.spoil(point)
        self._program.spread(point.slot)

    def _withhold(self, point: Point) -> None:
        """As on a site whose first try to read it has failed."""
        image = self._program.image
        if point in self._unread_at_start:
            image.put(point.slot, point.initial)
            image.qualify(point.slot, UNREAD)
        image.spoil(point)
        self._program.spread(point.slot)

    def _points_beside(self, online: Point) -> list[Point]:
        """The other points of its device."""
        device, built_in = online.name.removesuffix("online"), self._namespace.built_in.values()
        own = (p for p in self._namespace.published.values() if p.name.startswith(device))
        others = (p for p in own if p.external and p is not online and p not in built_in)
        return [] if online in built_in else list(others)

    def _source_of(self, point: Point) -> Point:
        """Setting `AI1: {from: io.level}` sets `io.level`."""
        driver = point.driver or ""
        source = self._namespace.names.get(driver) or self._namespace.built_in.get(driver)
        is_input = source and source.external and not source.driver
        return source if source and is_input and not point.external else point


def _checked_quality(point: Point, raw: object) -> bool:
    is_good = try_switch(str(raw))
    if is_good is None:
        raise Invalid(f"{point.name}.good takes true or false", "give true or false")
    if point.driver and not point.external:
        fix = "set the quality of an input instead"
        raise Invalid(f"the quality of {point.name} follows {point.driver}", fix)
    return is_good


def _is_online_point(point: Point) -> bool:
    return point.external and point.name.endswith(".online")
