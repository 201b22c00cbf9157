"""Holds points at chosen values, whatever their sources say.

A forced point's source goes on, into a stand-in. So the scan costs the same with forces as without,
and a release shows at once what the point would have been.
"""

from relaygate.block_runtime.points import GOOD, Point, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.writes import Reason, Refused


class Forcing:
    """Call it between scans."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._image = program.image
        self._spare: list[Point] = []

    def target(self, point: Point) -> Point:
        """What to force so that `point` follows: for a device's output, what is sent to it."""
        if point.momentary:
            raise Refused(Reason.READ_ONLY, f"{point.name} is an event", "write to it")
        if point.parameter and not point.writable:
            fix = "list it under its block's 'writable'"
            raise Refused(Reason.READ_ONLY, f"{point.name} is a constant", fix)
        return self._program.namespace.commands.get(point, point)

    def force(self, point: Point, value: Value) -> None:
        point.make_lasting()
        image, target = self._image, self.target(point)
        is_new = target.slot not in image.forced
        stand_in = self._stand_in(target) if is_new else image.forced.pop(target.slot)
        self._show(target, value, GOOD)
        image.forced[target.slot] = stand_in
        if is_new:
            self._program.recompile(target)
            image.marked.add(point.slot)
            image.changed.append(point.slot)

    def release(self, point: Point) -> None:
        image, target = self._image, self.target(point)
        stand_in = image.forced.pop(target.slot)
        self._show(target, image.value(stand_in), image.qualities[stand_in.slot])
        self._spare.append(stand_in)
        self._program.recompile(target)
        image.marked.remove(point.slot)
        image.changed.append(point.slot)

    def _show(self, point: Point, value: Value, quality: int) -> None:
        self._image.put(point.slot, value)
        self._image.qualify(point.slot, quality)
        if point.share:  # The other names for V memory go on showing what is really there.
            self._program.spread(point.slot)

    def _stand_in(self, point: Point) -> Point:
        image = self._image
        stand_in = self._spare.pop() if self._spare else image.add("a stand-in", point.type)
        stand_in.type, stand_in.fallback = point.type, point.fallback
        image.values[stand_in.slot] = image.value(point)
        image.qualities[stand_in.slot] = image.qualities[point.slot]
        return stand_in
