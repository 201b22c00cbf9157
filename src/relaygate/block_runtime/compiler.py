"""Compiles a program's steps to straight-line Python.

The source is made of slot numbers, numeric constants and the attribute names of block classes. No
text from a site file enters it.

Each program is compiled in two forms. The plain form runs while every quality is good. The guarded
form also carries qualities from inputs to outputs, and holds blocks that need an unread input.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeAlias

from relaygate.block_runtime.block import Kind, Owner
from relaygate.block_runtime.deciding import Case, cases_of
from relaygate.block_runtime.declaration import Pin
from relaygate.block_runtime.memory import span
from relaygate.block_runtime.numbers import clamp, nearest
from relaygate.block_runtime.operands import DIGITAL_KINDS, Operand
from relaygate.block_runtime.points import BAD, UNREAD, Image, Point
from relaygate.block_runtime.steps import Step
from relaygate.block_runtime.tick import Tick

STEPS_PER_FUNCTION = 64
"""Few enough that forcing a point, which compiles its function again, holds the scan up little."""

Part: TypeAlias = Callable[[Tick, list[Any], list[int], Callable[[int], None]], int]
"""(tick, values, qualities, note a changed slot) -> the worst quality that it met."""


class Runtime(Protocol):
    """What the generated code calls back."""

    image: Image
    shadows: dict[Point, Point]
    faults: dict[Step, str]

    def fail(self, step: Step, error: Exception) -> int: ...

    def spread(self, slot: int) -> None: ...


def compile_part(steps: list[Step], number: int, runtime: Runtime, guarded: bool) -> Part:
    writer, start = SourceWriter(runtime, guarded), number * STEPS_PER_FUNCTION
    source = writer.function(steps[start : start + STEPS_PER_FUNCTION])
    exec(compile(source, "<scan>", "exec"), writer.names)
    part: Part = writer.names["part"]
    return part


def compile_steps(steps: list[Step], runtime: Runtime, guarded: bool) -> list[Part]:
    count = math.ceil(len(steps) / STEPS_PER_FUNCTION)
    return [compile_part(steps, number, runtime, guarded) for number in range(count)]


class SourceWriter:
    """In the source, `v` is the values, `q` the qualities, and `c` notes a change."""

    def __init__(self, runtime: Runtime, guarded: bool) -> None:
        self._shadows = runtime.shadows
        self._unforced = runtime.image.unforced
        self._guarded = guarded
        self.names: dict[str, Any] = {
            "clamp": clamp,
            "nearest": nearest,
            "fail": runtime.fail,
            "faults": runtime.faults,
            "spread": runtime.spread,
        }

    def function(self, steps: list[Step]) -> str:
        body = [line for index, step in enumerate(steps) for line in self._step(index, step)]
        lines = ["def part(tick, v, q, c):", *_indent(["worst = 0", *body, "return worst"])]
        return "\n".join(lines)

    def _step(self, index: int, step: Step) -> Iterator[str]:
        cases = cases_of(step) if self._guarded else []
        evaluation = self._evaluation(index, step, may_be_unread=bool(cases))
        if not self._guarded:
            yield from evaluation
            return
        carried = [operand for operand in step.operands() if operand.has_quality]
        yield "w = " + (" | ".join(map(self._quality, carried)) or "0")
        if cases:
            yield "if w:"
            yield from _indent(["worst |= w", *self._decisions(index, step, cases)])
        elif carried:
            yield "worst |= w"
        if carried and step.block.doubts:
            doubted = step.arguments[step.block.doubts]
            yield f"b{index}.qualities = {_tuple(map(self._quality, doubted))}"
        yield f"if w != {UNREAD}:"
        yield from _indent(evaluation)
        for point in map(self._unforced, step.outputs):
            yield f"if w != q[{point.slot}]: q[{point.slot}] = w; c({point.slot})"
        if isinstance(step.block, Owner):
            yield f"b{index}.qualify(w)"

    def _evaluation(self, index: int, step: Step, may_be_unread: bool) -> list[str]:
        lines: list[str] = []
        arguments = [
            self._argument(index, pin, step, lines, may_be_unread) for pin in step.type.pins
        ]
        if expression := step.block.inline(*arguments):
            return [*lines, *self._store(expression, step.outputs[0])]
        self.names.update(
            {f"b{index}": step.block, f"s{index}": step.block.step, f"n{index}": step}
        )
        written = [_tuple(a) if isinstance(a, list) else a for a in arguments]
        call = f"s{index}({', '.join(['tick'] * step.type.takes_tick + written)})"
        lines += self._store(call, step.outputs[0])
        for output, point in zip(step.type.outputs[1:], step.outputs[1:], strict=True):
            item = "" if output.index is None else f"[{output.index}]"
            lines += self._store(f"b{index}.{output.attribute}{item}", point)
        failed = f"fail(n{index}, error)"
        if self._guarded:
            lines.append(f"if faults: faults.pop(n{index}, None)")
            failed = f"w |= {failed}"
        return ["try:", *_indent(lines), f"except Exception as error: {failed}"]

    def _argument(
        self, index: int, pin: Pin, step: Step, lines: list[str], may_be_unread: bool
    ) -> str | list[str]:
        expressions = [self._read(operand) for operand in step.arguments[pin.name]]
        if pin.is_list:
            return expressions
        if not expressions:
            return "None"
        level, operand = expressions[0], step.arguments[pin.name][0]
        was, rose = f"b{index}.{pin.edge_state}", f"rose_{pin.name}"
        if may_be_unread and operand.has_quality and pin.kind in DIGITAL_KINDS:
            unread = was if pin.kind is Kind.EDGE else "False"
            level = f"({unread} if {self._quality(operand)} == {UNREAD} else {level})"
        if pin.kind is not Kind.EDGE or level == "False":
            return level
        lines.append(f"x = {level}; {rose} = x and not {was}; {was} = x")
        return rose

    def _store(self, expression: str, point: Point) -> list[str]:
        slot = self._unforced(point).slot
        spread = f"; spread({point.slot})" if span(point.register) else ""
        # CPython has no fast path for comparing bools, but there are only two of them.
        differs = "is not" if point.type == "bool" else "!="
        return [f"x = {expression}", f"if x {differs} v[{slot}]: v[{slot}] = x; c({slot}){spread}"]

    def _read(self, operand: Operand) -> str:
        if operand.is_fixed:
            assert isinstance(operand.constant, int | float)
            return f"({operand.constant!r})" if operand.constant < 0 else repr(operand.constant)
        slot = self._slot(operand)
        expression = f"(not q[{slot}])" if operand.reads_quality else f"v[{slot}]"
        if operand.negated:
            return f"(not {expression})"
        if operand.millis_per_count not in (None, 1):
            expression = f"{expression} * {operand.millis_per_count}"
        if operand.limits:
            expression = f"clamp({expression}, {operand.limits.low}, {operand.limits.high})"
        elif operand.kind is Kind.DURATION:
            expression = f"max({expression}, 0)"
        if operand.kind in (Kind.WHOLE, Kind.DURATION) and operand.type != "int":
            expression = f"nearest({expression})"
        return expression

    def _slot(self, operand: Operand) -> int:
        assert operand.point
        return (self._shadows[operand.point] if operand.delayed else operand.point).slot

    def _quality(self, operand: Operand) -> str:
        return f"q[{self._slot(operand)}]" if operand.has_quality else "0"

    def _decisions(self, index: int, step: Step, cases: list[Case]) -> Iterator[str]:
        """Each case that applies may improve `w` to the quality of the inputs that it needs."""
        operands = list(step.operands())
        self.names[f"b{index}"] = step.block
        for number, case in enumerate(cases):
            tests = [f"{'' if on else 'not '}{self._read(operands[p])}" for p, on in case.inputs]
            tests += [f"b{index}.{name} == {value!r}" for name, value in case.state]
            if case.find_needs:
                self.names[f"d{index}_{number}"] = case.quality_finder(step.block)
                values, qualities = map(self._read, operands), map(self._quality, operands)
                quality = f"d{index}_{number}({_tuple(values)}, {_tuple(qualities)})"
                yield f"if {' and '.join([*tests, f'(x := {quality}) < w'])}: w = x"
                continue
            terms = [
                self._quality(operand)
                if p in case.needs
                else f"({self._quality(operand)} == {BAD})"
                for p, operand in enumerate(operands)
                if p in case.needs or (operand.has_quality and not case.ignores_bad)
            ]
            # With 0 in front, the result is an integer even if all the terms are comparisons.
            quality = " | ".join(terms if case.needs else ["0", *terms])
            yield f"if {' and '.join([*tests, f'{quality} < w'])}: w = {quality}"


def _tuple(items: Iterable[str]) -> str:
    return f"({''.join(f'{item}, ' for item in items)})"


def _indent(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines]
