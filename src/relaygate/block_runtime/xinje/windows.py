"""The forms in which a point shows a machine's cells."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from relaygate.block_runtime.numbers import MAX_FLOAT32, clamp, shortest_float32
from relaygate.block_runtime.points import BAD, GOOD, ZERO, Point, PointType, Value
from relaygate.block_runtime.xinje.components import AREAS, Component, parse_component
from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import Cells, refer
from relaygate.block_runtime.xinje.specials import check_specials
from relaygate.config.problems import Invalid, shown, suggest

if TYPE_CHECKING:
    from relaygate.block_runtime.xinje.points import ComponentPoints

_Y = AREAS["Y"]


class Form(NamedTuple):
    type: PointType
    words: int
    limits: tuple[float, float]


BIT, WORD = Form("bool", 1, (0, 1)), Form("int", 1, (-(2**15), 2**15 - 1))
FORMS = {
    "uint16": Form("int", 1, (0, 2**16 - 1)),
    "int32": Form("int", 2, (-(2**31), 2**31 - 1)),
    "uint32": Form("int", 2, (0, 2**32 - 1)),
    "int64": Form("int", 4, (-(2**63), 2**63 - 1)),
    "float32": Form("float", 2, (-MAX_FLOAT32, MAX_FLOAT32)),
    "float64": Form("float", 4, (-sys.float_info.max, sys.float_info.max)),
}


def form_of(component: Component, suffix: str) -> Form:
    return FORMS[suffix] if suffix else BIT if component.is_bit else WORD


def parse_name(written: str) -> tuple[Component, str]:
    """`D10`, `D10.3`, `DM0` or `D10.float32`, as a component and a suffix. Raises `Invalid`."""
    text, _, suffix = written.partition(".")
    if suffix[:1].isdecimal():
        text, suffix = written, ""
    component = parse_component(text.upper())
    suffix = suffix.lower()
    if component.offset:
        raise Invalid("a point cannot have an offset", "name the component itself")
    if suffix and (suffix not in FORMS or component.is_bit):
        fix = "only a register has other forms" if component.is_bit else suggest(suffix, FORMS)
        raise Invalid(f"{component} has no form {shown(suffix)}", fix)
    size = form_of(component, suffix).words
    if not component.fits(size):
        message = f"{component}.{suffix} goes past the last {component.area.name}"
        raise Invalid(message, f"there are {component.area.extent}")
    check_specials(component, component.cells(size), writes=False)
    return component, suffix


@dataclass(slots=True, eq=False)
class Window:
    """The `Share` of one point."""

    owner: "ComponentPoints"
    point: Point
    ref: Cells
    cells: range
    limits: tuple[float, float]
    follows_program: bool = False
    """It has the block's quality."""

    @property
    def is_single(self) -> bool:
        """It is one cell, as the machine has it."""
        return self.ref.component.is_plain and self.limits in (BIT.limits, WORD.limits)

    def make_lasting(self) -> None:
        self.owner.make_lasting(self)

    def spread(self) -> None:
        self.take_unforced()
        self.owner.publish()

    def overlapping(self) -> list[Point]:
        return [window.point for window in self.owner.windows_on(self.cells) if self.meets(window)]

    def take_unforced(self) -> None:
        image = self.owner.image
        self.take(image.value(image.unforced(self.point)))

    def take(self, value: Value) -> None:
        self._put(self.ref, value)
        # What the point has to show may differ from this, though the cell has not changed.
        self.owner.machine.changed.add(self.cells.start)

    def read(self) -> Value | None:
        """None for a float that is not finite."""
        return self._get(self.ref)

    def after(self, writes: Sequence[tuple[Point, Value]]) -> Value | None:
        machine = self.owner.machine
        trial = Machine(machine.image)
        trial.cells.update((address, machine.get(address)) for address in self.cells)
        for point, value in writes:
            if isinstance(window := point.share, Window) and window.owner is self.owner:
                window._put(window._in(trial), value)
        return self._get(self._in(trial))

    def show(self) -> None:
        point, owner = self.point, self.owner
        if point.driver:
            return
        value = self.read()
        if self.ref.base == _Y.base and owner.are_outputs_off:
            value = ZERO[point.type]
        if value is not None:
            owner.image.put(point.slot, value)
        quality = owner.quality if self.follows_program else GOOD
        owner.image.qualify(point.slot, quality | BAD if value is None else quality)

    def meets(self, other: "Window") -> bool:
        """Two bits of one register have nothing in common."""
        return other is not self and None in (self.ref.component.bit, other.ref.component.bit)

    def _in(self, machine: Machine) -> Cells:
        return refer(machine, self.ref.component, self.ref.words, self.point.type == "float")

    def _put(self, ref: Cells, value: Value) -> None:
        ref.put(clamp(value, *self.limits) if isinstance(value, float) else value)

    def _get(self, ref: Cells) -> Value | None:
        value: float = ref.get()
        if self.point.type != "float":
            return value + (1 << ref.bits) if value < 0 <= self.limits[0] else value
        if not math.isfinite(value):
            return None
        return shortest_float32(value) if ref.words == 2 else value
