"""Works out the types that follow from a program's inputs, and checks what feeds each pin."""

from collections import deque

from relaygate.block_runtime.block import Kind
from relaygate.block_runtime.operands import DIGITAL_KINDS, Operand
from relaygate.block_runtime.points import ZERO, Image, Point
from relaygate.block_runtime.steps import Step
from relaygate.config.problems import Invalid
from relaygate.config.scalars import millis_per

_WIDTH = {"bool": 0, "int": 1, "float": 2, "text": 3}
_DECIDING_KINDS = (Kind.ANALOG, Kind.LOGIC, Kind.ANY)


def infer_types(steps: list[Step], image: Image) -> None:
    """Types only widen, so this ends even where feedback closes a loop."""
    readers: dict[Point, list[Step]] = {}
    for step in steps:
        for operand in step.operands():
            if operand.point:
                readers.setdefault(operand.point, []).append(step)
    pending, queued = deque(steps), set(steps)
    while pending:
        step = pending.popleft()
        queued.remove(step)
        types = [operand.type for operand in step.operands() if operand.kind in _DECIDING_KINDS]
        result = step.block.adapt(types)
        for output, point in zip(step.type.outputs, step.outputs, strict=True):
            if output.type is None and step.infers_type and _WIDTH[result] > _WIDTH[point.type]:
                point.type = result
                if result == "float" and output.limits:
                    point.minimum = point.maximum = None
                point.initial = image.values[point.slot] = ZERO[result]
                woken = [
                    reader
                    for reader in dict.fromkeys(readers.get(point, ()))
                    if reader not in queued
                ]
                pending.extend(woken)
                queued.update(woken)


def check_types(step: Step, broken_names: set[str]) -> None:
    for operands in step.arguments.values():
        for operand in operands:
            if operand.name and (operand.point is None or operand.name in broken_names):
                continue
            try:
                _check_operand(operand, operands)
                if step.is_wire:
                    _check_wire(operand, step.outputs[0])
            except Invalid as error:
                operand.place.reject(error)


def _check_operand(operand: Operand, siblings: list[Operand]) -> None:
    found = f"{operand.name or operand.constant} is of type {operand.type}"
    if (operand.kind in DIGITAL_KINDS or operand.negated) and operand.type != "bool":
        raise _needs_digital(found)
    if operand.kind is not Kind.ANY and operand.type == "text":
        raise Invalid(f"{found}, and this needs a number", "name a numeric point")
    if operand.kind is Kind.LOGIC and operand.type != "bool":
        is_mixed = any(other.point and other.type == "bool" for other in siblings)
        if operand.type != "int" or is_mixed:
            raise _needs_digital(found)
    if operand.kind is Kind.DURATION and operand.point:
        if operand.type == "bool":
            raise Invalid(f"{found}, and this needs a duration", "name a numeric point")
        if operand.millis_per_count is None:
            operand.millis_per_count = millis_per(operand.point.unit) or 1


def _check_wire(source: Operand, target: Point) -> None:
    found = f"{source.name or source.constant} is of type {source.type}"
    if target.type == "bool" and source.type != "bool":
        raise _needs_digital(found)
    if (target.type == "text") != (source.type == "text"):
        raise Invalid(
            f"{found}, and cannot drive the {target.type} point {target.name}", "match the types"
        )
    if (source.type, target.type) == ("float", "int"):
        source.place.warn(
            f"{found}, so {target.name} gets it rounded to a whole number",
            "to keep the decimals, use a float point, or give a device's register a scale",
        )


def _needs_digital(found: str) -> Invalid:
    fix = "compare it with an analog_threshold, or convert it with to_bool"
    return Invalid(f"{found}, and this needs a digital signal", fix)
