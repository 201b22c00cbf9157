"""The program as blocks and wires, a sheet at a time. The browser lays it out."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field
from typing_extensions import TypedDict

from relaygate.block_runtime.block import Kind
from relaygate.block_runtime.blocks.expression import Expression
from relaygate.block_runtime.declaration import Pin
from relaygate.block_runtime.operands import HIDDEN_MAIN_OUTPUT, Operand
from relaygate.block_runtime.points import Point, PointType
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.steps import Step
from relaygate.config.problems import shown
from relaygate.config.scalars import format_duration
from relaygate.gateway.web.api.fields import PointName
from relaygate.gateway.web.errors import HttpError
from relaygate.gateway.web.readings import find_point
from relaygate.gateway.web.routes import Call, Input, route
from relaygate.gateway.web.sheets import Sheets
from relaygate.gateway.web.slices import Work, in_slices

MAX_PINS = 20
"""On each side of a block, so that one stream can carry a whole sheet."""


class SheetChoice(Input):
    sheet: Annotated[int, Field(ge=1)] = 1
    find: PointName | None = None
    """In place of `sheet`: the one on which this point is driven, or else read."""
    trace: PointName | None = None
    """In place of `sheet`: what this point depends on and what depends on it, from all sheets."""


class Signal(TypedDict):
    name: str
    type: PointType
    unit: str


class InputPin(TypedDict):
    """It has a point, a constant, or both if the constant can be written."""

    pin: str
    meaning: str
    point: Signal | None
    constant: str | None
    negated: bool
    delayed: bool
    reads_quality: bool


class OutputPin(TypedDict):
    pin: str
    meaning: str
    point: Signal


class Node(TypedDict):
    """A block, or a point with `from`. `hidden_pins` counts those that did not fit."""

    name: str
    kind: Literal["block", "point"]
    type: str
    family: str
    label: str
    summary: str
    formula: str
    settings: list[str]
    description: str
    fault: str | None
    sheet: int
    inputs: list[InputPin]
    outputs: list[OutputPin]
    hidden_pins: int


class Diagram(TypedDict):
    """`sheet` is null for a trace. `focus` names the nodes that were asked for."""

    sheet: int | None
    sheets: int
    focus: list[str]
    nodes: list[Node]


@route("GET", "/api/diagram", "viewer")
async def get_diagram(call: Call, query: SheetChoice) -> Diagram:
    """One sheet of the program."""
    sheets = await call.console.sheets.get()
    program, count = call.gateway.program, len(sheets.sheets)
    number: int | None = query.sheet
    focus: tuple[int, ...] = ()
    if name := query.trace or query.find:
        slot = find_point(call.gateway, name).slot
        if not (focus := sheets.steps_at(slot)):
            raise HttpError(404, f"the program neither drives nor reads {shown(name)}")
        number = None if query.trace else sheets.sheet_of[focus[0]] + 1
    if number is None:
        steps = sheets.around(program, slot)
    elif number <= max(count, 1):
        steps = sorted(sheets.sheets[number - 1]) if count else []
    else:
        raise HttpError(404, f"there is no sheet {number}", f"give 1 to {max(count, 1)}")
    names = [_name(program.steps[step]) for step in focus]
    nodes = await in_slices(_nodes(program, sheets, steps))
    return {"sheet": number, "sheets": count, "focus": names, "nodes": nodes}


def _nodes(program: Program, sheets: Sheets, steps: list[int]) -> Work[list[Node]]:
    nodes = []
    for step in steps:
        nodes.append(_node(program, sheets, step))
        yield
    return nodes


def _name(step: Step) -> str:
    """A block whose name a macro's output has taken goes by that of its main output."""
    main = step.outputs[0].name
    return main if step.is_wire or main == f"{step.name}.{HIDDEN_MAIN_OUTPUT}" else step.name


def _node(program: Program, sheets: Sheets, number: int) -> Node:
    step = program.steps[number]
    main = program.namespace.find(_name(step)) or step.outputs[0]
    pins = list(_shown_pins(step))
    meanings = step.type.meanings
    outputs = [
        (pin.name, meanings.get(pin.attribute, ""), point)
        for pin, point in zip(step.type.outputs, (main, *step.outputs[1:]), strict=True)
    ]
    # Of an instruction list's components, those that the rest of the program reads.
    read = [point for point in step.parts if point.slot in sheets.readers]
    outputs += [(p.name.removeprefix(f"{step.name}."), p.description, p) for p in read]
    label = f"B{step.number:03}" if step.number else ""
    if step.is_wire and main.register and str(main.register) != main.name:
        label = str(main.register)
    return {
        "name": _name(step),
        "kind": "point" if step.is_wire else "block",
        "type": ("device output" if main.external else "point") if step.is_wire else step.type.name,
        "family": "" if step.is_wire else step.type.family,
        "label": label,
        "summary": "" if step.is_wire else " ".join(step.type.description.split("\n\n")[0].split()),
        "formula": step.block.expression.text if isinstance(step.block, Expression) else "",
        "settings": step.block.describe(),
        "description": main.description,
        "fault": program.faults.get(step),
        "sheet": sheets.sheet_of[number] + 1,
        "inputs": [
            _input(name, meanings.get(pin.name, ""), operand)
            for name, pin, operand in pins[:MAX_PINS]
        ],
        "outputs": [
            {"pin": name, "meaning": meaning, "point": _signal(point)}
            for name, meaning, point in outputs[:MAX_PINS]
        ],
        "hidden_pins": max(len(pins) - MAX_PINS, 0) + max(len(outputs) - MAX_PINS, 0),
    }


def _shown_pins(step: Step) -> Iterator[tuple[str, Pin, Operand]]:
    for pin in step.type.pins:
        for index, operand in enumerate(step.arguments.get(pin.name, ()), 1):
            if not (operand.is_fixed and operand.constant == pin.default):
                name = "" if pin.linked or step.is_wire else pin.name
                yield f"{name}{index}" if name and pin.is_list else name, pin, operand


def _input(name: str, meaning: str, operand: Operand) -> InputPin:
    constant = operand.constant
    if operand.kind is Kind.DURATION and constant is not None:
        constant = format_duration(int(constant))
    return {
        "pin": name,
        "meaning": meaning,
        "point": _signal(operand.point) if operand.point and not operand.is_fixed else None,
        "constant": None if constant is None else str(constant).lower(),
        "negated": operand.negated and not operand.is_fixed,
        "delayed": operand.delayed,
        "reads_quality": operand.reads_quality,
    }


def _signal(point: Point) -> Signal:
    return {"name": point.name, "type": point.type, "unit": point.unit}
