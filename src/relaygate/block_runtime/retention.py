"""What a program keeps over a power cut, as records that JSON can hold."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, TypeAlias

from pydantic import TypeAdapter, ValidationError

from relaygate.block_runtime.block import Fault
from relaygate.block_runtime.declaration import BlockType
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.steps import Step
from relaygate.block_runtime.writes import convert
from relaygate.config.problems import Invalid

Key: TypeAlias = tuple[str, str]
"""("point" or "block", its name)"""
Record: TypeAlias = dict[str, Any]


class Retention:
    """Restores a program before its first scan, then hands out what has changed."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._points = [p for p in program.image.points if p.retain and not p.is_lent]
        self._blocks = [step for step in program.steps if step.retain]
        self._kept = {*self._points, *program.retained_outputs}
        self._saved_values = {point: program.image.value(point) for point in self._points}
        self._saved_states = {step: self._state(step) for step in self._blocks}
        self._never_stored = set(self._points)
        self._known = len(program.namespace.lasting)

    def restore(self, records: Mapping[Key, Record]) -> list[str]:
        """Returns a sentence for each record that no longer fits the site."""
        misfits = []
        superseded = []
        restored: set[Point] = set()
        for kind, name in records if self._program.namespace.owners else ():
            if kind == "point" and (found := self._program.namespace.find(name)):
                found.make_lasting()
        self._adopt_new_points()
        for point in self._points:
            if (record := records.get(("point", point.name))) is not None:
                try:
                    self._restore_point(point, record)
                    restored.add(point)
                except Invalid as error:
                    misfits.append(f"the retained value of {point.name} is not used: {error}")
                    superseded += [point] if point.parameter else []
        for step in self._blocks:
            if (record := records.get(("block", step.name))) is not None:
                try:
                    self._restore_block(step, record)
                    restored.update(step.outputs)
                except Invalid as error:
                    misfits.append(f"the retained state of {step.name} is not used: {error}")
        self._saved_values = {point: self._program.image.value(point) for point in self._points}
        self._follow_wires(restored)
        # Storing the new constant keeps the old write from coming back if the edit is undone.
        self.note_writes(superseded)
        return misfits

    def note_writes(self, points: Iterable[Point]) -> bool:
        """Whether writing these points touched anything that is retained."""
        self._adopt_new_points()
        memory = self._program.namespace.memory
        touched = {view for point in points for view in (point, *memory.overlapping(point))}
        # A written value is stored even if it equals `initial`, which may be edited later.
        for point in touched & self._never_stored:
            self._saved_values.pop(point, None)
        return not touched.isdisjoint(self._kept)

    def take_changes(self) -> dict[Key, Record]:
        self._adopt_new_points()
        changes: dict[Key, Record] = {}
        values, forced = self._program.image.values, self._program.image.forced
        for point in self._points:
            if (value := values[forced.get(point.slot, point).slot]) != self._saved_values.get(
                point
            ):
                self._saved_values[point] = value
                self._never_stored.discard(point)
                record = changes["point", point.name] = {"value": value}
                if point.parameter:
                    record["constant"] = point.initial
        for step in self._blocks:
            if (state := self._state(step)) != self._saved_states[step]:
                self._saved_states[step] = state
                changes["block", step.name] = {
                    "type": step.type.name,
                    "output": state[0],
                    "state": dict(zip(step.type.state, state[1:], strict=True)),
                }
        return changes

    def _adopt_new_points(self) -> None:
        """A part of a block's memory becomes a point when it is first used."""
        points = self._program.namespace.lasting
        for point in points[self._known :]:
            if point.retain:
                self._points.append(point)
                self._kept.add(point)
                self._never_stored.add(point)
                self._saved_values[point] = point.initial
        self._known = len(points)

    def _follow_wires(self, restored: set[Point]) -> None:
        """What is wired from restored state gets its value, for those who read it a cycle late."""
        for step in self._program.steps:
            if not step.is_wire or (source := next(step.operands())).point not in restored:
                continue
            if source.point and not (source.delayed or source.reads_quality):
                value = self._program.image.value(source.point)
                with suppress(Fault):
                    value = step.block.step(not value if source.negated else value)
                    self._program.store(step.outputs[0], value)
                    restored.add(step.outputs[0])

    def _state(self, step: Step) -> tuple[Any, ...]:
        block, image = step.block, self._program.image
        output = image.value(image.unforced(step.outputs[0]))
        return (output, *[getattr(block, name) for name in step.type.state])

    def _restore_point(self, point: Point, record: Record) -> None:
        if point.parameter and record.get("constant") != point.initial:
            raise Invalid("the site file has been given a new value since")
        self._program.store(point, convert(point, record.get("value")))
        self._never_stored.discard(point)

    def _restore_block(self, step: Step, record: Record) -> None:
        if record.get("type") != step.type.name:
            raise Invalid(f"it was stored by a block of type {record.get('type')}")
        if not _fits(record.get("output"), step.outputs[0]):
            raise Invalid("its output has another type now")
        adapters = _state_adapters(step.type)
        try:
            stored = record["state"].items()
            state = {
                name: adapters[name].validate_python(v) for name, v in stored if name in adapters
            }
        except (ValidationError, KeyError, AttributeError):
            raise Invalid("it is damaged") from None
        for name, checked in state.items():
            setattr(step.block, name, _like(checked, record["state"][name]))
        for output, point in zip(step.type.outputs, step.outputs, strict=True):
            value: Any = record.get("output")
            if output.name:
                value = getattr(step.block, output.attribute)
            value = value if output.index is None else value[output.index]
            if _fits(value, point):
                self._program.image.put(point.slot, value)
        self._saved_states[step] = self._state(step)


def _fits(value: Any, point: Point) -> bool:
    return type(value) is type(point.initial) or (type(value), point.type) == (int, "float")


def _like(checked: Any, stored: Any) -> Any:
    """The stored value with the checked one's tuples. Checking turns whole numbers to floats."""
    if isinstance(checked, tuple):
        return getattr(type(checked), "_make", tuple)(map(_like, checked, stored))
    return stored if type(stored) is int and type(checked) is float else checked


@cache
def _state_adapters(block_type: BlockType) -> dict[str, TypeAdapter[Any]]:
    return {name: TypeAdapter(hint) for name, hint in block_type.state.items()}
