"""The one namespace of points."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from relaygate.block_runtime.memory import SharedMemory
from relaygate.block_runtime.points import Image, Point, PointType, Value
from relaygate.block_runtime.registers import (
    BIT_KINDS,
    MEMORY_KINDS,
    Model,
    Register,
    parse_register,
)
from relaygate.config.problems import MAX_PROBLEMS, Invalid, shown, suggest


class Namespace:
    """Finds points by name. A register comes into being when it is first asked for."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.image = Image()
        self.memory = SharedMemory(self.image)
        self.names: dict[str, Point] = {}
        self.registers: dict[Register, Point] = {}
        self.published: dict[str, Point] = {}
        """The declared points and the devices' points, which interfaces show by default."""
        self.commands: dict[Point, Point] = {}
        """For each output of a device, the point that holds what it should be."""
        self.safe_values: dict[Point, Value] = {}
        """Of those outputs, for a simulation."""
        self.on_demand: dict[str, Callable[[], Point]] = {}
        """Points that cost scan time, and so exist only if the site uses them."""
        self.built_in: dict[str, Point] = {}
        """The gateway's own points. A name that the site uses hides one."""
        self.finders: dict[str, Callable[[str], Point | None]] = {}
        """By device, for those with too many names to list: makes `device.NAME` if it can."""
        self.owners: dict[str, Callable[[str], Point]] = {}
        """By block, for those with a memory: gives or lends `block.NAME`, or raises Invalid."""
        self.lasting: list[Point] = []
        """The points of `owners` that are not just lent, in the order in which they became so."""
        self.sketches: list[Callable[[], Iterator[Point]]] = []
        """Each describes the points that a block uses of its memory, and makes none of them."""
        self._fixes: dict[str, str] = {}

    def add(self, name: str, point_type: PointType, initial: Value | None = None) -> Point:
        self.check_free(name)
        point = self.names[name] = self.image.add(name, point_type, initial)
        return point

    def rename(self, name: str, new_name: str) -> None:
        """Free a name, if there is such a point. Other names for the point stay."""
        if point := self.names.pop(name, None):
            self.names[new_name] = point
            if point.name == name:
                point.name = new_name

    def check_free(self, name: str) -> None:
        if name in self.names or name in self.on_demand:
            raise Invalid(f"the name {shown(name)} is already taken", "choose another name")
        if register := parse_register(name):
            raise Invalid(
                f"the name {shown(name)} is that of the register {register}", "choose another name"
            )

    def find(self, name: str) -> Point | None:
        if point := self.names.get(name):
            return point
        if name in self.on_demand:
            point = self.names[name] = self.on_demand.pop(name)()
            return point
        device, _, rest = name.partition(".")
        if device in self.finders and (point := self.finders[device](rest)):
            return self.names.setdefault(name, point)
        with suppress(Invalid):
            if point := self._owned(name):
                return point
        if name in self.built_in:
            return self.built_in[name]
        register = parse_register(name)
        return self.register(register) if register and self.model.has(register) else None

    def _owned(self, name: str) -> Point | None:
        """The owner's own name has dots if it is in a macro, and what follows it may have one."""
        for dots in (1, 2):
            if (owner := name.rsplit(".", dots)[0]) != name and owner in self.owners:
                return self.owners[owner](name[len(owner) + 1 :])
        return None

    def close(self) -> None:
        """From now on, only registers and the points of `owners` come into being."""
        self.on_demand.clear()
        self.finders.clear()

    def require(self, name: str) -> Point:
        if point := self.find(name) or self._owned(name):
            return point
        if register := parse_register(name):
            raise Invalid(f"there is no register {shown(name)}", self.model.describe(register.kind))
        # A macro's instances repeat one mistake many times, and the search is slow.
        if name not in self._fixes:
            if len(self._fixes) >= MAX_PROBLEMS:
                self._fixes.clear()
            self._fixes[name] = self._likely_fix(name)
        raise Invalid(f"unknown point {shown(name)}", self._fixes[name])

    def _likely_fix(self, name: str) -> str:
        owner = name.rpartition(".")[0] + "."
        known = [*self.names, *self.on_demand, *self.built_in]
        siblings = [other for other in known if other.startswith(owner)]
        fix = "declare it under points:, blocks: or a device"
        if siblings:
            fix = "there are " + ", ".join(siblings[:12]) + (", ..." if siblings[12:] else "")
        return suggest(name, siblings or known, fix)

    def register(self, register: Register) -> Point:
        if register not in self.registers:
            point = self.image.add(str(register), "bool" if register.kind in BIT_KINDS else "int")
            point.register = register
            point.writable = register.kind in MEMORY_KINDS
            if point.type == "int":
                point.minimum, point.maximum = register.limits
            self.memory.attach(point)
            self.registers[register] = point
        return self.registers[register]

    def run(self, first: str, count: int) -> list[Point]:
        """`count` consecutive registers from `first`. VW and VD step by their width."""
        start = self.require(first).register or parse_register(first)
        if start is None:
            raise Invalid(f"{shown(first)} is not a register", "name one such as F1, AF1 or VB0")
        of_kind = self.model.registers(start.kind)
        stride = {"VW": 2, "VD": 4}.get(start.kind, 1)
        chosen = of_kind[of_kind.index(start) :: stride][:count]
        if len(chosen) < count:
            message = f"{count} registers from {start} go past the last one"
            raise Invalid(message, self.model.describe(start.kind))
        return [self.register(register) for register in chosen]

    def driver(self, point: Point) -> str | None:
        """What drives this point, or any of its bytes."""
        if point.driver or not (point.register or point.share):
            return point.driver
        driven = (view for view in self.memory.overlapping(point) if view.driver)
        return next((f"{v.driver}, through {v.register or v.name}" for v in driven), None)
