"""What a server has at each address."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import get_args

from relaygate.adapters.modbus.addresses import ADDRESS_MAPS
from relaygate.adapters.modbus.addresses.areas import CLOCK, Area
from relaygate.adapters.modbus.codec import Codec, DataType, DoesNotFit
from relaygate.adapters.modbus.placement import Placement, codec_of, require_key
from relaygate.adapters.modbus.protocol import BIT_TABLES, MAX_READ_REGISTERS, Table
from relaygate.adapters.modbus.serving.settings import ServerSettings, UnitSettings
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.operands import Scope
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.registers import LONG, Register
from relaygate.config.document import Place
from relaygate.config.problems import shown

_BITS_IN_A_WORD = 16
_AI_ON_A_MODULE = 8
BIT, WORD = Codec("bool"), Codec("int16")


@dataclass(slots=True, eq=False)
class Cell:
    """One value at an address."""

    address: int
    codec: Codec
    point: Point | None = None
    """None for a part of the clock."""
    clock_part: int = 0
    marker: list[int] | None = None
    """Served in place of the value while that is bad."""
    others: "list[Cell]" = field(default_factory=list)
    """The further bits of the same register."""
    overlaps_next: bool = False


class Layout:
    def __init__(
        self, settings: UnitSettings, linker: Linker, place: Place, scope: Scope | None = None
    ) -> None:
        self.settings = settings
        self.named: list[tuple[str, Table, Cell]] = []
        self._namespace: Namespace = linker.namespace
        self._long = Codec("int32", settings.order)
        self._cells: dict[Table, dict[int, Cell]] = {table: {} for table in get_args(Table)}
        for name, placement in settings.points.items():
            full_name = scope.qualify(name) if scope else name
            self._add_named(full_name, placement, linker, place / "points" / name)
        areas = ADDRESS_MAPS[linker.namespace.model.name].areas if settings.registers else ()
        self.block = settings.block if isinstance(settings, ServerSettings) else None
        self._point_of: Callable[[Register], Point] = linker.namespace.register
        if self.block:
            from relaygate.adapters.modbus.serving.components import served_components

            areas, self._point_of = served_components(self.block, settings, linker, place)
        self.areas = {table: self._areas_of(table, areas) for table in self._cells}
        self._starts = {table: [a.address for a in found] for table, found in self.areas.items()}
        self._runs = {table: list(_runs(found)) for table, found in self.areas.items()}
        if not (settings.registers or settings.points or self.block):
            fix = "list some under 'points', or remove the key"
            (place / "registers").error("there is nothing to serve", fix)

    def cell(self, table: Table, address: int) -> Cell | None:
        """The cell that covers an address. A model's register gets its point on first use."""
        cells = self._cells[table]
        if address not in cells and (area := self._area(table, address)):
            index = (address - area.address) // area.step
            codec = BIT if table in BIT_TABLES else self._long if area.step == 2 else WORD
            cells[address] = self._model_cell(area, index, area.address + index * area.step, codec)
        return cells.get(address)

    def longs(self, table: Table, address: int, count: int) -> list[Cell] | None:
        """The 32-bit values that a request means, if it starts in an indexed area."""
        area = self._area(table, address)
        if not area or not area.indexed or count % 2 or address + count // 2 > area.end:
            return None
        first = address - area.address
        return [
            self._model_cell(area, first + index, address + 2 * index, self._long)
            for index in range(count // 2)
        ]

    def can_end_a_read(self, table: Table, address: int) -> bool:
        """A read starts and ends at addresses that exist. Those between need not."""
        return address in self._cells[table] or any(address in run for run in self._runs[table])

    def _area(self, table: Table, address: int) -> Area | None:
        index = bisect_right(self._starts[table], address) - 1
        area = self.areas[table][index] if index >= 0 else None
        return area if area and address < area.end else None

    def _model_cell(self, area: Area, index: int, address: int, codec: Codec) -> Cell:
        if area.kind == CLOCK:
            return Cell(address, codec, clock_part=index)
        register = Register(area.kind, area.numbers[index], area.module)
        return Cell(address, codec, self._point_of(register), overlaps_next=area.kind == "VW")

    def _areas_of(self, table: Table, areas: tuple[Area, ...]) -> list[Area]:
        """The input table repeats the holding table. Named points displace an indexed area."""
        taken = self._cells[table]
        return sorted(
            (
                part
                for area in areas
                if area.table == ("holding" if table == "input" else table)
                and not (area.indexed and any(area.address <= at < area.end for at in taken))
                for part in (_around(area, taken) if area.kind == "VW" else (area,))
            ),
            key=lambda area: area.address,
        )

    def _add_named(self, name: str, placement: Placement, linker: Linker, place: Place) -> None:
        is_quality = name.endswith(".good") and name not in self._namespace.names
        point = linker.source(name, place, "bool") if is_quality else linker.require(name, place)
        require_key(placement.table, "table", place)
        require_key(placement.address, "address", place)
        table, address = placement.table, placement.address
        if not point or not table or address is None:
            return
        errors_before = place.report.errors
        codec = codec_of(
            placement, table, _usual_type(point, placement), self.settings.order, place
        )
        if _is_inferred(point, linker):
            if table not in BIT_TABLES and placement.type is None and placement.bit is None:
                message = f"the type of {name} follows from its source, and may change with it"
                place.error(message, "say how to serve it, as in 'type: int16' or 'type: float32'")
        elif (codec.type == "text") != (point.type == "text"):
            fix = "use 'type: text' and a 'length' for a text, and for nothing else"
            place.error(f"{name} is of type {point.type}, and is served as {codec.type}", fix)
        elif codec.type == "bool" and point.type != "bool":
            fix = "serve it in the holding or the input table, with a numeric type"
            place.error(f"{name} is of type {point.type}, and cannot be served as one bit", fix)
        if place.report.errors > errors_before:
            return
        cell = Cell(address, codec, point, marker=_marker(codec, point, place))
        self._occupy(table, cell, place)
        self.named.append((name, table, cell))

    def _occupy(self, table: Table, cell: Cell, place: Place) -> None:
        for address in range(cell.address, cell.address + cell.codec.size):
            first = self._cells[table].setdefault(address, cell)
            if first is cell:
                continue
            bits = [other.codec.bit for other in (first, *first.others)]
            if None in (cell.codec.bit, *bits) or cell.codec.bit in bits:
                assert first.point
                message = f"{shown(first.point.name)} is served at {table} {address} too"
                (place / "address").error(message, "give each point addresses of its own")
                return
            first.others.append(cell)


def _around(area: Area, taken: Iterable[int]) -> Iterator[Area]:
    """What is left outside the named points. A client that reads across those gets 0 between."""
    reach = range(area.address - MAX_READ_REGISTERS, area.end + MAX_READ_REGISTERS)
    near = [at - area.address for at in taken if at in reach] or [len(area.numbers)]
    if before := area.numbers[: max(0, min(near))]:
        yield replace(area, numbers=before)
    if after := area.numbers[max(0, max(near) + 1) :]:
        yield replace(area, numbers=after, address=area.address_of(after.start))


def _is_inferred(point: Point, linker: Linker) -> bool:
    """Such a point's type is `bool` until the program is linked."""
    if point.type != "bool" or not point.driver or point.external:
        return False
    step = next((step for step in linker.steps if point in step.outputs), None)
    if step is None or not step.infers_type:
        return False
    return step.type.outputs[step.outputs.index(point)].type is None


def _usual_type(point: Point, placement: Placement) -> DataType:
    if point.type == "text" or placement.length:
        return "text"
    if point.register and point.register.limits == LONG:
        return "int32"
    return "float32" if point.type == "float" and placement.scale == 1 else "int16"


def _marker(codec: Codec, point: Point, place: Place) -> list[int] | None:
    if codec.type in ("bool", "text"):
        if codec.no_value:
            (place / "no_value").error(f"a {codec.type} has no such value", "remove the key")
        return None
    try:
        return codec.marker() if codec.no_value or point.fallback is None else None
    except DoesNotFit:
        (place / "no_value").error(
            f"it does not fit the type {codec.type}", "give a raw value that does"
        )
        return None


def _runs(areas: list[Area]) -> Iterator[range]:
    """Each kind's addresses, with the gaps between modules and up to the end of the last one."""
    blocks: dict[object, list[Area]] = {}
    for area in areas:
        blocks.setdefault(area.block or area, []).append(area)
    for first, *others in blocks.values():
        end = (others[-1] if others else first).end
        unit = _BITS_IN_A_WORD if first.type == "bool" else 1
        unit = _AI_ON_A_MODULE if first.kind == "AI" else unit
        yield range(first.address // unit * unit, -(-end // unit) * unit)
