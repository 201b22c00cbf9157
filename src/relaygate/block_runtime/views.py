"""Reading a running program by name, also where the name has no slot in the image."""

from collections.abc import Callable
from dataclasses import dataclass

from relaygate.block_runtime.block import Kind
from relaygate.block_runtime.operands import Operand
from relaygate.block_runtime.points import GOOD, Point, PointType, Value
from relaygate.block_runtime.program import Program


@dataclass(frozen=True)
class View:
    type: PointType
    unit: str
    value: Callable[[], Value]
    quality: Callable[[], int]
    source: Point | None = None
    """The point to watch for its changes."""


def view_of(program: Program, name: str) -> View:
    """A point, `NAME.good`, or a block's pin that a point feeds. Raises `Invalid`."""
    namespace, image = program.namespace, program.image
    if name not in namespace.names:
        if name.endswith(".good"):
            of = view_of(program, name.removesuffix(".good"))
            return View("bool", "", lambda: of.quality() == GOOD, lambda: GOOD, of.source)
        block, _, pin = name.rpartition(".")
        pins = (step.arguments.get(pin, []) for step in program.blocks if step.name == block)
        if block and len(operands := next(pins, [])) == 1:
            return _view_of_pin(program, operands[0])
    point = namespace.require(name)
    return View(
        point.type,
        point.unit,
        lambda: image.value(point),
        lambda: image.qualities[point.slot],
        point,
    )


def _view_of_pin(program: Program, operand: Operand) -> View:
    constant = operand.constant
    if operand.point is None:
        assert constant is not None
        return View(operand.type, "", lambda: constant, lambda: GOOD)
    values, qualities, slot = program.image.values, program.image.qualities, operand.point.slot

    def value() -> Value:
        found: Value = qualities[slot] == GOOD if operand.reads_quality else values[slot]
        if operand.kind is Kind.DURATION:
            return round(float(found) * (operand.millis_per_count or 1))
        return not found if operand.negated else found

    if operand.kind is Kind.DURATION:
        return View("int", "ms", value, lambda: qualities[slot], operand.point)
    return View(
        operand.type,
        "",
        value,
        lambda: GOOD if operand.reads_quality else qualities[slot],
        operand.point,
    )
