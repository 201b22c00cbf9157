"""Shows a machine's components as points. One is made when it is first named."""

from collections import OrderedDict
from collections.abc import Iterable

from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.points import GOOD, NO_SLOT, ZERO, Point
from relaygate.block_runtime.xinje.components import (
    AREAS,
    FIRST_RETENTIVE,
    Component,
    component_at,
)
from relaygate.block_runtime.xinje.footprint import Footprint
from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import refer
from relaygate.block_runtime.xinje.specials import OUTPUTS_OFF, STOPPED_BY_FAULT
from relaygate.block_runtime.xinje.windows import Form, Window, form_of, parse_name

MAX_LENT = 10_000
"""Besides those that are watched. Or whoever may read could fill the memory with points."""

_Y = AREAS["Y"]
_READ_ONLY_KINDS = ("X", "ID", "SM", "SD")


class ComponentPoints:
    def __init__(
        self, name: str, namespace: Namespace, machine: Machine, footprint: Footprint, retains: bool
    ) -> None:
        self.image = namespace.image
        self.machine = machine
        self.quality = GOOD
        self.windows: dict[Window, None] = {}
        self.is_linked = False
        self._name, self._namespace = name, namespace
        self._footprint, self._retains = footprint, retains
        self._plain: set[int] = set()
        self._by_cell: dict[int, list[Window]] = {}
        self._outputs: dict[Window, None] = {}
        self._lent: OrderedDict[str, Window] = OrderedDict()
        self._limited: set[Window] = set()

    @property
    def are_outputs_off(self) -> bool:
        return bool(self.machine.get(OUTPUTS_OFF) or self.machine.get(STOPPED_BY_FAULT))

    def named(self, written: str) -> Point:
        """Once the site is linked, a point that it does not have is only lent. Raises `Invalid`."""
        component, suffix = parse_name(written)
        return self._lend(component, suffix) if self.is_linked else self.point(component, suffix)

    def point(self, component: Component, suffix: str = "") -> Point:
        """It lasts as long as the site."""
        name = self._full_name(component, suffix)
        if point := self._namespace.names.get(name):
            return point
        window = self._lent.get(name) or self._open(component, suffix)
        self.make_lasting(window)
        return window.point

    def make_lasting(self, window: Window) -> None:
        point, component = window.point, window.ref.component
        self._lent.pop(point.name, None)
        point.is_lent = False
        self._namespace.names[point.name] = point
        self._namespace.lasting.append(point)
        if window.is_single:
            self._plain.add(component.address)
        elif component.area.is_retentive:
            # The cells are stored one by one, whatever form they are written in.
            self.keep(window.cells)

    def keep(self, cells: Iterable[int]) -> None:
        """A retentive cell is stored as its point."""
        for address in cells if self._retains else ():
            if address >= FIRST_RETENTIVE and address not in self._plain:
                self.point(component_at(address))

    def sketch(self, component: Component, suffix: str) -> Point:
        """How its point would be, without making it. Its slot is that of its quality, if any."""
        form = form_of(component, suffix)
        point = Point(self._full_name(component, suffix), form.type, NO_SLOT, ZERO[form.type])
        if self._window(point, component, form).follows_program:
            point.slot = self._namespace.names[self._name].slot
        return point

    def extend_limits(self) -> None:
        """What the site has made read-only or given a range is not written by another name."""
        for window in self.windows:
            point = window.point
            if point.has_own_range or (self._is_usually_writable(window) and not point.writable):
                self._limited.add(window)
        declared = set(self._namespace.published.values())
        for window in self.windows_on(cell for each in self._limited for cell in each.cells):
            if window.point not in declared and self._evades_a_limit(window):
                window.point.writable = False

    def windows_on(self, cells: Iterable[int]) -> dict[Window, None]:
        by_cell = self._by_cell
        return {window: None for address in cells for window in by_cell.get(address, ())}

    def publish(self) -> None:
        """Bring the points up to date with the cells that have changed."""
        changed = self.machine.changed
        for window in self.windows_on(self._by_cell.keys() & changed):
            window.show()
        if max(changed, default=0) >= FIRST_RETENTIVE:
            self.keep(changed)
        if OUTPUTS_OFF in changed or STOPPED_BY_FAULT in changed:
            for window in self._outputs:
                window.show()
        changed.clear()

    def qualify(self, quality: int) -> None:
        self.quality = quality
        for window in self.windows:
            if window.follows_program:
                window.show()

    def apply_forces(self) -> list[Window]:
        """Before a scan. Driven components get theirs with their other values."""
        image = self.image
        shares = (image.points[slot].share for slot in image.forced)
        forced = [w for w in shares if isinstance(w, Window) and w.owner is self]
        forced = [window for window in forced if not window.point.driver]
        for window in forced:
            window.take(image.value(window.point))
        return forced

    def lift_forces(self, forced: list[Window]) -> None:
        """After it, so that a release shows what the program has written, or what was there.

        A write of the forced value leaves no trace, so in doubt a bit of the program's is off.
        """
        for window in forced:
            value = self.image.value(window.point)
            if window.read() == value and not (value is False and window.follows_program):
                window.take_unforced()

    def take_over(self, old: "ComponentPoints") -> None:
        """An edited `initial` wins, unless the value has been changed since the start."""
        for window in self.windows:
            point = window.point
            before = old._namespace.names.get(point.name)
            initial = before.initial if before else ZERO[point.type]
            if point.initial != initial and window.read() == initial:
                window.take(point.initial)
        self.publish()
        for window in self.windows:
            window.show()

    def restore_initials(self) -> None:
        """After a stop has cleared them. It switches no output on."""
        for window in self.windows:
            is_cleared = self._footprint.may_write(window.cells) and window.ref.base != _Y.base
            if window.point.initial and is_cleared and not self.is_retained(window.cells.start):
                window.take(window.point.initial)

    def is_retained(self, address: int) -> bool:
        views = self._by_cell.get(address, ())
        return address >= FIRST_RETENTIVE or any(window.point.retain for window in views)

    def _lend(self, component: Component, suffix: str) -> Point:
        name = self._full_name(component, suffix)
        if point := self._namespace.names.get(name):
            return point
        if name not in self._lent:
            self._lent[name] = self._open(component, suffix, self._take_one_back())
            self._lent[name].point.is_lent = True
        self._lent.move_to_end(name)
        return self._lent[name].point

    def _take_one_back(self) -> int | None:
        """If too many are lent: the slot of the one that was asked for longest ago."""
        lent, watched = self._lent, self.image.watched_loans
        if len(lent) < MAX_LENT + len(watched):
            return None
        while (window := next(iter(lent.values()))).point.slot in watched:
            lent.move_to_end(window.point.name)
        del lent[window.point.name], self.windows[window]
        self._outputs.pop(window, None)
        for address in window.cells:
            self._by_cell[address].remove(window)
            if not self._by_cell[address]:
                del self._by_cell[address]
        window.point.share = None
        return window.point.slot

    def _open(self, component: Component, suffix: str, slot: int | None = None) -> Window:
        form = form_of(component, suffix)
        point = self.image.add(self._full_name(component, suffix), form.type, slot=slot)
        window = self._window(point, component, form)
        self.windows[window] = None
        if component.area is _Y:
            self._outputs[window] = None
        for address in window.cells:
            self._by_cell.setdefault(address, []).append(window)
        window.show()
        return window

    def _window(self, point: Point, component: Component, form: Form) -> Window:
        cells = component.cells(form.words)
        ref = refer(self.machine, component, form.words, form.type == "float")
        window = point.share = Window(self, point, ref, cells, form.limits)
        window.follows_program = self._footprint.may_change(cells)
        if form.type != "bool":
            point.minimum, point.maximum = form.limits
        point.writable = self._is_usually_writable(window) and not self._evades_a_limit(window)
        point.retain = self._retains and window.is_single and component.area.is_retentive
        return window

    def _is_usually_writable(self, window: Window) -> bool:
        component = window.ref.component
        is_coil = self._footprint.has_coil(component, window.cells)
        return not (is_coil or component.area.name in _READ_ONLY_KINDS)

    def _evades_a_limit(self, window: Window) -> bool:
        """A single register stays open under a wider range: Modbus has no other way to write."""
        return bool(self._limited) and any(
            other in self._limited
            and window.meets(other)
            and not (other.point.writable and window.is_single)
            for other in self.windows_on(window.cells)
        )

    def _full_name(self, component: Component, suffix: str) -> str:
        return f"{self._name}.{component}" + f".{suffix}" * bool(suffix)
