"""Hands a running program's values and state over to the program that replaces it."""

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any

from relaygate.block_runtime.memory import span
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.numbers import nearest
from relaygate.block_runtime.points import UNREAD, Point, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.steps import Step
from relaygate.block_runtime.writes import convert
from relaygate.config.problems import Invalid

_NUMBERS = {"int", "float"}


class Succession:
    """Making it only reads the old program, so that can happen on a thread while it runs."""

    def __init__(self, old: Program, new: Program) -> None:
        self._old = old
        self._new = new
        self._misfits: list[str] = []
        self._lasting = len(old.namespace.lasting)
        old_points = list(old.image.points)
        self._known = len(old_points)
        keyed = dict(_keyed(new.image.points, new.namespace))
        self.heirs: dict[Point, Point] = {
            point: heir
            for key, point in _keyed(old_points, old.namespace)
            if (heir := self._same_register(point, keyed.get(key)))
        }
        """For each old point, the one that stands for it in the new program."""
        steps = {(step.name, step.type): step for step in old.blocks}
        self._steps = [
            (steps[step.name, step.type], step)
            for step in new.blocks
            if (step.name, step.type) in steps
        ]
        going_on = {before for before, _ in self._steps}
        stored = (p for p in old_points if p.retain and not p.is_lent)
        stored = (p for p in stored if not p.parameter or old.image.value(p) != p.initial)
        self.left_behind = [
            *(point.name for point in stored if point not in self.heirs),
            *(step.name for step in steps.values() if step.retain and step not in going_on),
        ]
        """The retained points and blocks that nothing in the new program stands for."""

    def carry_over(self) -> list[str]:
        """Call it between two scans. Returns a sentence for each thing that no longer fits."""
        old, new = self._old, self._new
        for point in (*old.image.points[self._known :], *old.namespace.lasting[self._lasting :]):
            if heir := self._same_register(point, None):
                self.heirs[point] = heir
        self._carry_shared_memory()
        kept = {step for _, step in self._steps}
        anew = {point for step in new.blocks if step not in kept for point in step.outputs}
        results = []
        for point, heir in self.heirs.items():
            if heir.external or new.namespace.driver(heir):
                if heir not in anew and self._carry_result(point, heir):
                    results.append((old.image.unforced(point), heir))
            elif not (point.external or old.namespace.driver(point)):
                self._carry_setting(point, heir)
        for before, step in self._steps:
            self._carry_state(before, step)
        new.spread_unread()
        new.waiting.since = old.waiting.since
        for point, heir in results:
            new.image.qualities[heir.slot] = old.image.qualities[point.slot]
        return self._misfits

    def _same_register(self, point: Point, otherwise: Point | None) -> Point | None:
        """A register keeps its value whatever it is called, and though nothing names it."""
        namespace, register = self._new.namespace, point.register
        if point.is_lent:
            return None
        if point.share and not otherwise:
            if heir := namespace.find(point.name):
                heir.make_lasting()
            return heir
        if register and (otherwise is None or otherwise.register):
            return namespace.register(register) if namespace.model.has(register) else None
        return otherwise

    def _carry_shared_memory(self) -> None:
        """Its bytes have several names each, so they go over as bytes."""
        old, new = self._old.namespace, self._new.namespace
        data, start = bytearray(old.memory.snapshot()), new.memory.snapshot()
        views = [point for point in new.registers.values() if span(point.register)]
        driven = {at for point in views if point.driver for at in span(point.register)}
        outdated = [p for p in old.registers.values() if p.driver or p.external]
        for point in (*outdated, *(point for point in views if point.external)):
            for at in set(span(point.register)) - driven:
                data[at] = start[at]
        new.memory.load(data)
        for point in views:
            before = old.registers.get(point.register) if point.register else None
            if not (point.external or new.driver(point)):
                self._settle(point, new.image.value(point), before)

    def _carry_setting(self, point: Point, heir: Point) -> None:
        if span(point.register) and span(heir.register):
            return
        if heir.parameter and (heir.initial != point.initial or not heir.writable):
            return
        self._settle(heir, self._old.image.value(self._old.image.unforced(point)), point)

    def _settle(self, point: Point, value: Value, old: Point | None) -> None:
        """An edited `initial` wins, unless the value has been changed since the start."""
        try:
            if value == (old.initial if old else 0):
                value = point.initial
            elif not old or _range(old) != _range(point):
                value = convert(point, value)
        except Invalid as error:
            self._misfits.append(f"the value of {point.name} is not kept: {error}")
            value = point.initial
        if value != self._new.image.value(point):
            self._new.store(point, value)

    def _carry_result(self, point: Point, heir: Point) -> bool:
        """So that an output holds while a new input is awaited, and `previous` is right."""
        image = self._old.image
        source = image.unforced(point)
        value: Any = image.value(source)
        is_same = heir.type == point.type and heir.register in (None, point.register)
        if heir.external:
            is_read = point.external and image.qualities[source.slot] != UNREAD
            if not (is_same and is_read and heir.feed == point.feed):
                return False
        elif not is_same:
            if heir.register or {point.type, heir.type} != _NUMBERS:
                return False
            value = nearest(value) if heir.type == "int" else float(value)
        self._new.image.put(heir.slot, value)
        self._new.spread(heir.slot)
        return True

    def _carry_state(self, old: Step, new: Step) -> None:
        outputs = zip(old.outputs, new.outputs, strict=True)
        changes = {(was.type, now.type) for was, now in outputs if was.type != now.type}
        if any(set(change) != _NUMBERS for change in changes):
            self._misfits.append(f"the state of {new.name} is not kept: its type of output differs")
            return
        for name in new.type.state:
            value = getattr(old.block, name)
            setattr(new.block, name, _rounded(value) if ("float", "int") in changes else value)
        for name in new.type.running if old.task == new.task else ():
            setattr(new.block, name, getattr(old.block, name))
        new.block.take_over(old.block)


def _range(point: Point) -> Hashable:
    return point.type, point.minimum, point.maximum


def _rounded(state: Any) -> Any:
    if isinstance(state, tuple):
        return getattr(type(state), "_make", tuple)(map(_rounded, state))
    return nearest(state) if isinstance(state, float) else state


def _keyed(points: list[Point], namespace: Namespace) -> Iterator[tuple[Hashable, Point]]:
    """Points that have no name of their own, such as a device's commands, go by their order."""
    seen: Counter[str] = Counter()
    for point in points:
        if namespace.names.get(point.name) is point:
            yield point.name, point
        else:
            seen[point.name] += 1
            yield (point.name, seen[point.name]), point
