"""Turns values bad that are not read again in time, whatever the reason. It is not in the scan."""

import asyncio
from collections.abc import Callable, Mapping, Sequence

from relaygate.block_runtime.points import Point
from relaygate.block_runtime.program import Program


class Deadline:
    """The time by which some points must be read again. Get it from `Freshness.deadline`."""

    __slots__ = ("_due", "_freshness", "_has_all", "_overdue", "_points", "_timer")

    def __init__(
        self, freshness: "Freshness", points: Sequence[Point], overdue: Callable[[], None] | None
    ) -> None:
        self._freshness = freshness
        self._points = points
        self._overdue = overdue
        self._due = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._has_all = False

    @property
    def left_s(self) -> float:
        """0 if it is not running."""
        return max(0.0, self._due - self._freshness.loop.time()) if self._timer else 0.0

    def renew(self, within_s: float) -> None:
        """The points have just been read. Any other deadline no longer counts for them."""
        if not self._has_all:
            self._claim()
        self._run_until(self._freshness.loop.time() + within_s)

    def cancel(self) -> None:
        """For points that have been turned bad already, or that cannot grow stale any more."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
            del self._freshness.running[self]

    def _claim(self) -> None:
        owners = self._freshness.owners
        for point in self._points:
            if other := owners.get(point):
                other._has_all = False
            owners[point] = self
        self._has_all = True

    def _own_points(self) -> Sequence[Point]:
        if self._has_all:
            return self._points
        owners = self._freshness.owners
        return [point for point in self._points if owners.get(point, self) is self]

    def _run_until(self, due: float) -> None:
        """The timer is left alone while the time only moves away, which keeps a renewal cheap."""
        self._due = due
        if (self._timer and due >= self._timer.when()) or self._freshness.is_closed:
            return
        self.cancel()
        self._timer = self._freshness.loop.call_at(due, self._expire, due)
        self._freshness.running[self] = None

    def _expire(self, timed_for: float) -> None:
        self.cancel()
        if self._due > timed_for:
            self._run_until(self._due)
            return
        program, points = self._freshness.program, self._own_points()
        for point in points:
            program.image.spoil(point)
            if point.register:
                program.spread(point.slot)
        if self._overdue and (points or not self._points):
            self._overdue()


class Freshness:
    """The deadlines of one site."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.loop = asyncio.get_running_loop()
        self.owners: dict[Point, Deadline] = {}
        """The deadline that was last renewed for each point."""
        self.running: dict[Deadline, None] = {}
        self.is_closed = False

    def deadline(
        self, points: Sequence[Point], overdue: Callable[[], None] | None = None
    ) -> Deadline:
        """It runs from its first `renew`. `overdue` is called after its points have turned bad."""
        return Deadline(self, points, overdue)

    def take_over(self, old: "Freshness", new_points: Mapping[Point, Point]) -> None:
        """At a reload. A value that was carried over keeps its deadline until it is read again."""
        for deadline in old.running:
            kept = [new_points[point] for point in deadline._own_points() if point in new_points]
            self.deadline([point for point in kept if point.external])._run_until(deadline._due)
        old.close()

    def close(self) -> None:
        self.is_closed = True
        for deadline in list(self.running):
            deadline.cancel()
