"""Decides which changes are worth their bytes: deadbands and minimum intervals. No I/O."""

from dataclasses import dataclass, field

from relaygate.adapters.selection import Rule
from relaygate.block_runtime.points import UNREAD, Image, Point, Value


@dataclass
class _Gate:
    """Points with the same minimum interval share one, and so share their messages."""

    opens_at: int = 0
    held: dict[Point, None] = field(default_factory=dict)


class Throttle:
    """Times are milliseconds on a monotonic clock. Call `passed` with whatever is published."""

    def __init__(self, rules: dict[Point, Rule], image: Image) -> None:
        self._rules = rules
        self._image = image
        self._last: dict[Point, tuple[Value, int, bool]] = {}
        self._gates = {rule.min_interval: _Gate() for rule in rules.values() if rule.min_interval}

    @property
    def next_release(self) -> int | None:
        return min((gate.opens_at for gate in self._gates.values() if gate.held), default=None)

    def due(self, changed: list[Point], now: int) -> list[Point]:
        """Those of the changed points, and of those held back, that are to be published now."""
        if not self._rules:
            return changed
        due = []
        for point in changed:
            rule = self._rules.get(point)
            if rule is None:
                due.append(point)
            elif self._is_news(point):
                # A point's first reading never waits.
                if rule.min_interval and self._last[point][1] != UNREAD:
                    self._gates[rule.min_interval].held[point] = None
                else:
                    due.append(point)
        for interval, gate in self._gates.items():
            if gate.held and now >= gate.opens_at and (released := self._release(gate)):
                gate.opens_at = now + interval
                due += released
        return due

    def release_all(self) -> list[Point]:
        return [point for gate in self._gates.values() for point in self._release(gate)]

    def passed(self, points: list[Point]) -> None:
        if self._rules:
            values, qualities, marks = self._image.values, self._image.qualities, self._image.marked
            for point in points:
                if point in self._rules:
                    slot = point.slot
                    self._last[point] = values[slot], qualities[slot], slot in marks

    def _release(self, gate: _Gate) -> list[Point]:
        held, gate.held = gate.held, {}
        return [point for point in held if self._is_news(point)]

    def _is_news(self, point: Point) -> bool:
        last, quality, was_forced = self._last[point]
        image = self._image
        value = image.values[point.slot]
        if quality != image.qualities[point.slot] or was_forced != image.is_forced(point):
            return True
        if value == last or isinstance(last, bool | str):
            return bool(value != last)
        return self._rules[point].deadband.is_exceeded(last, value)
