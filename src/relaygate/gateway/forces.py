"""The forces in effect: who has set each, and when it ends. A restart ends them all."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass

from relaygate.adapters.contract import Origin, Outcome
from relaygate.block_runtime.forcing import Forcing
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.writes import Reason, Refused, convert
from relaygate.config.problems import Invalid, shown
from relaygate.config.scalars import format_duration
from relaygate.gateway.audit import Audit

MAX_FORCES = 100
LONGEST_MS = 24 * 3_600_000
_EXPIRY = Origin("gateway", "(the force has expired)")
_RELOAD = Origin("gateway", "(the site has changed)")


@dataclass(frozen=True)
class ForceView:
    name: str
    value: Value
    underlying: Value | None
    """What the point would be without the force. None if it is unread."""
    origin: str
    remaining_ms: int


@dataclass
class _Force:
    point: Point
    target: Point
    value: Value
    origin: Origin
    expiry: asyncio.TimerHandle


class Forces:
    def __init__(self, program: Program, audit: Audit) -> None:
        self._program = program
        self._forcing = Forcing(program)
        self._audit = audit
        self._loop = asyncio.get_running_loop()
        self._forces: dict[Point, _Force] = {}

    def active(self) -> list[ForceView]:
        return [self._view(force) for force in self._forces.values()]

    async def force(self, origin: Origin, name: str, raw: object, duration_ms: int) -> Outcome:
        """Forcing a point again replaces its value and its time."""
        try:
            point = self._find(origin, name)
            target, value = self._forcing.target(point), convert(point, raw)
            if not 0 < duration_ms <= LONGEST_MS:
                raise Refused(Reason.OUT_OF_RANGE, "a force lasts for up to 24h")
            if point not in self._forces and len(self._forces) >= MAX_FORCES:
                raise Refused(Reason.BUSY, f"{MAX_FORCES} points are forced already", "release one")
        except Refused as refusal:
            self._record(origin, "to force it", name, raw, refusal)
            return refusal
        if earlier := self._forces.get(point):
            earlier.expiry.cancel()
        self._begin(point, target, value, origin, self._loop.time() + duration_ms / 1000)
        self._record(origin, f"forced for {format_duration(duration_ms)}", point.name, value, None)
        return None

    async def release(self, origin: Origin, name: str) -> Outcome:
        try:
            point = self._find(origin, name)
            if point not in self._forces:
                raise Refused(Reason.OUT_OF_RANGE, f"{point.name} is not forced")
        except Refused as refusal:
            return refusal
        self._end(point, origin)
        return None

    def follow(self, program: Program, heirs: Mapping[Point, Point]) -> None:
        """At a reload, each force goes on for the rest of its time if it still fits its point."""
        forces, self._forces = self._forces, {}
        self._program, self._forcing = program, Forcing(program)
        for force in forces.values():
            force.expiry.cancel()
            if not self._carry_on(force, heirs.get(force.point)):
                self._record(_RELOAD, "released", force.point.name, None, None)

    def close(self) -> None:
        for force in self._forces.values():
            force.expiry.cancel()

    def _carry_on(self, force: _Force, point: Point | None) -> bool:
        if point is None or point.name != force.point.name:
            return False
        try:
            target, value = self._forcing.target(point), convert(point, force.value)
        except Invalid:
            return False
        # One that only masked a reading must not begin to drive an output.
        if (target is point) != (force.target is force.point):
            return False
        self._begin(point, target, value, force.origin, force.expiry.when())
        return True

    def _begin(self, point: Point, target: Point, value: Value, origin: Origin, end: float) -> None:
        expiry = self._loop.call_at(end, self._end, point, _EXPIRY)
        self._forces[point] = _Force(point, target, value, origin, expiry)
        self._forcing.force(point, value)

    def _end(self, point: Point, origin: Origin) -> None:
        force = self._forces.pop(point)
        force.expiry.cancel()
        self._forcing.release(point)
        self._record(origin, "released", point.name, self._program.image.value(force.target), None)

    def _find(self, origin: Origin, name: str) -> Point:
        if not origin.may_write:
            raise Refused(Reason.NOT_ALLOWED, f"{origin.interface} is read-only")
        if point := self._program.namespace.find(name):
            return point
        raise Refused(Reason.UNKNOWN_POINT, f"unknown point {shown(name)}")

    def _view(self, force: _Force) -> ForceView:
        image = self._program.image
        stand_in = image.unforced(force.target)
        underlying = None if image.is_unread(stand_in) else image.value(stand_in)
        remaining_ms = max(0, round((force.expiry.when() - self._loop.time()) * 1000))
        return ForceView(force.point.name, force.value, underlying, str(force.origin), remaining_ms)

    def _record(
        self, origin: Origin, what: str, name: str, value: object, outcome: Outcome
    ) -> None:
        origin = Origin(origin.interface, f"{origin.who}, {what}".lstrip(", "))
        self._audit.record(self._program.tick.now, origin, name, value, outcome, changed=True)
