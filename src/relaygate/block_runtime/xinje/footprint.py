"""Which cells a program writes, as far as its text tells."""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator

from relaygate.block_runtime.xinje.components import AREAS, VALUE_AREAS, Component, component_at
from relaygate.block_runtime.xinje.listing import Statement
from relaygate.block_runtime.xinje.specials import CLEAR_RETENTIVE, CLEARED_KINDS

_WITH_VALUES = ("TMR", "TMR_A", "CNT", "CNT_D", "DCNT", "DCNT_D", "RST", "DRST", "ZRST")
_LONG_ROW = 100


class Spans:
    """A set of addresses, kept as the ranges that they make."""

    def __init__(self, ranges: Iterable[range]) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []
        for start, stop in sorted({(each.start, each.stop) for each in ranges if each}):
            if self._stops and start <= self._stops[-1]:
                self._stops[-1] = max(stop, self._stops[-1])
            else:
                self._starts.append(start)
                self._stops.append(stop)

    def meets(self, cells: range) -> bool:
        index = bisect_right(self._starts, cells.stop - 1) - 1
        return index >= 0 and self._stops[index] > cells.start


class Footprint:
    def __init__(self, statements: list[Statement], coils: Collection[Component]) -> None:
        self.driven_cells: set[int] = set()
        """Those that the site gives their values."""
        self._coils = {coil for coil in coils if not coil.offset}
        self._coil_cells = Spans(coil.cells(1) for coil in self._coils if coil.is_plain)
        written = [
            (statement, cells, is_certain)
            for statement in statements
            if not statement.is_broken
            for cells, is_certain in _written(statement)
        ]
        self._certain = [(statement, cells) for statement, cells, certain in written if certain]
        self._certain_cells = Spans(cells for _, cells in self._certain)
        clears = self._certain_cells.meets(range(CLEAR_RETENTIVE, CLEAR_RETENTIVE + 1))
        whole_areas = (AREAS[kind] for kind in ("SM", "SD", *(CLEARED_KINDS if clears else ())))
        self._possible = Spans(
            [
                *(cells for _, cells, _ in written),
                *(range(area.base, area.base + area.size) for area in whole_areas),
            ]
        )

    def may_write(self, cells: range) -> bool:
        return self._possible.meets(cells)

    def is_sure_to_write(self, cells: range) -> bool:
        return self._certain_cells.meets(cells)

    def may_change(self, cells: range) -> bool:
        """In the block's step: through the program, or with a value that the site drives."""
        return self.may_write(cells) or not self.driven_cells.isdisjoint(cells)

    def tables(self) -> Iterator[range]:
        """The long rows of cells that one instruction is sure to give values other than 0."""
        for statement, cells in self._certain:
            clears = statement.name == "ZRST" or (
                statement.name.endswith("FMOV") and statement.operands[0] == 0
            )
            if len(cells) >= _LONG_ROW and not clears:
                yield cells

    def has_coil(self, component: Component, cells: range) -> bool:
        return component in self._coils or self._coil_cells.meets(cells)

    def writer(self, component: Component, cells: range) -> Statement | None:
        """One that is sure to write there. Another bit of the same register is no conflict."""
        for statement, written in self._certain if self._certain_cells.meets(cells) else ():
            if written.start < cells.stop and cells.start < written.stop:
                first = statement.operands[0]
                is_bit = len(statement.operands) == 1 and isinstance(first, Component)
                bits = {component.bit, statement.component.bit if is_bit else None}
                if None in bits or len(bits) == 1:
                    return statement
        return None


def _written(statement: Statement) -> Iterator[tuple[range, bool]]:
    if statement.name == "STL":
        # A SET in the flow switches it off.
        yield statement.component.cells(1), False
    if not statement.instruction.parameters:
        return
    for cells, is_certain in statement.written():
        yield cells, is_certain
        area = component_at(cells.start).area
        if area in VALUE_AREAS and statement.name in _WITH_VALUES:
            shift, is_long = VALUE_AREAS[area].base - area.base, statement.name[0] == "D"
            yield range(cells.start + shift, cells.stop + shift + is_long), is_certain
