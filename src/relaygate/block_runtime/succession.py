"""Hands a running program's values and state over to the program that replaces it."""

from collections import Counter
from collections.abc import Hashable, Iterator

from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.points import UNREAD, Point
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.steps import Step
from relaygate.block_runtime.writes import convert
from relaygate.config.problems import Invalid


class Succession:
    """Making it only reads the old program, so that can happen on a thread while it runs."""

    def __init__(self, old: Program, new: Program) -> None:
        self._old = old
        self._new = new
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

    def carry_over(self) -> list[str]:
        """Call it between two scans. Returns a sentence for each value that no longer fits."""
        old, new, misfits = self._old, self._new, []
        for point in old.image.points[self._known :]:
            if heir := self._same_register(point, None):
                self.heirs[point] = heir
        kept = {step for _, step in self._steps}
        anew = {point for step in new.blocks if step not in kept for point in step.outputs}
        results, settings, fresh = [], [], []
        for point, heir in self.heirs.items():
            if self._has_source(new, heir):
                results += [] if heir in anew else [(point, heir)]
            elif self._has_source(old, point) or self._is_edited(point, heir):
                fresh.append((heir, new.image.value(heir)))
            else:
                settings.append((point, heir))
        carried = [pair for pair in results if self._carry_result(*pair)]
        for point, heir in settings:
            try:
                self._carry_setting(point, heir)
            except Invalid as error:
                misfits.append(f"the value of {heir.name} is not kept: {error}")
        for heir, value in fresh:  # Again, because the bytes of V memory have several names.
            new.store(heir, value)
        for before, step in self._steps:
            _carry_state(before, step)
        new.spread_unread()
        for point, heir in carried:
            new.image.qualities[heir.slot] = old.image.qualities[old.image.unforced(point).slot]
        return misfits

    def _same_register(self, point: Point, otherwise: Point | None) -> Point | None:
        """A register keeps its value whatever it is called, and though nothing names it."""
        namespace, register = self._new.namespace, point.register
        if point.share and not otherwise:
            return namespace.find(point.name)
        if register and (otherwise is None or otherwise.register):
            return namespace.register(register) if namespace.model.has(register) else None
        return otherwise

    @staticmethod
    def _has_source(program: Program, point: Point) -> bool:
        return bool(point.external or program.namespace.driver(point))

    def _is_edited(self, point: Point, heir: Point) -> bool:
        """The site file's new value wins, unless the point is a setting that has been changed."""
        image = self._old.image
        if point.parameter and not heir.writable:
            return True
        is_untouched = image.value(image.unforced(point)) == point.initial
        return heir.initial != point.initial and (heir.parameter or is_untouched)

    def _carry_result(self, point: Point, heir: Point) -> bool:
        """So that an output holds while a new input is awaited, and `previous` is right."""
        image = self._old.image
        source = image.unforced(point)
        if heir.type != point.type or (heir.external and not point.external):
            return False
        if image.qualities[source.slot] == UNREAD and heir.external:
            return False
        if heir.register and point.register != heir.register:
            return False
        self._new.image.put(heir.slot, image.value(source))
        self._new.spread(heir.slot)
        return True

    def _carry_setting(self, point: Point, heir: Point) -> None:
        image = self._old.image
        value = image.value(image.unforced(point))
        if value != self._new.image.value(heir):
            # A block may have stored a value that is outside the range of writes.
            is_same = all(
                getattr(point, key) == getattr(heir, key)
                for key in ("type", "minimum", "maximum", "register")
            )
            self._new.store(heir, value if is_same else convert(heir, value))


def _carry_state(old: Step, new: Step) -> None:
    types = ((was.type, now.type) for was, now in zip(old.outputs, new.outputs, strict=True))
    if any(was != now and (was, now) != ("int", "float") for was, now in types):
        return
    running = new.type.running if old.settings == new.settings else ()
    for name in (*new.type.state, *running):
        setattr(new.block, name, getattr(old.block, name))
    new.block.take_over(old.block)


def _keyed(points: list[Point], namespace: Namespace) -> Iterator[tuple[Hashable, Point]]:
    """Points that have no name of their own, such as a device's commands, go by their order."""
    seen: Counter[str] = Counter()
    for point in points:
        if namespace.names.get(point.name) is point:
            yield point.name, point
        else:
            seen[point.name] += 1
            yield (point.name, seen[point.name]), point
