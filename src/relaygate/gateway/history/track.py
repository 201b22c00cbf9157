"""Decides which changes of one point are worth their bytes. No I/O."""

from relaygate.adapters.selection import Rule
from relaygate.gateway.history.samples import GOOD, Label, Row, outline

MAX_HELD_ROWS = 32


class Track:
    """`now` is in milliseconds on a monotonic clock. Methods return the rows to record."""

    __slots__ = ("_latest", "_opens_at", "_recorded", "held", "label", "rule")

    def __init__(self, label: Label, rule: Rule) -> None:
        self.label = label
        self.rule = rule
        self.held: list[Row] = []
        """What has come since the minimum interval began."""
        self._latest: Row | None = None
        self._recorded: Row | None = None
        self._opens_at = 0

    def offer(self, row: Row, now: int) -> list[Row]:
        if not self._is_news(row):
            return []
        self._latest = row
        self.held.append(row)
        if len(self.held) > MAX_HELD_ROWS:
            self.held = outline(self.held)
        return self.due(now)

    def due(self, now: int) -> list[Row]:
        if not self.held or now < self._opens_at:
            return []
        self._opens_at = now + self.rule.min_interval
        return self.release()

    def release(self) -> list[Row]:
        """Of what is held: the turning points, the changes of quality, and the last."""
        rows, self.held = self.held, []
        if len(rows) > 1:
            rows = outline(rows)
            around = zip([self._recorded, *rows], rows, [*rows[1:], None], strict=False)
            rows = [row for before, row, after in around if not _is_on_the_way(before, row, after)]
        if rows:
            self._recorded = rows[-1]
        return rows

    def restate(self, row: Row) -> list[Row]:
        """Record it whether or not it has changed."""
        rows = [*self.release(), row]
        self._latest = self._recorded = row
        return rows

    def _is_news(self, row: Row) -> bool:
        if self._latest is None or row[2] != self._latest[2]:
            return True
        last, value = self._latest[1], row[1]
        if value == last or last is None or isinstance(last, bool | str):
            return bool(value != last)
        return self.rule.deadband.is_exceeded(last, value)


def _is_on_the_way(before: Row | None, row: Row, after: Row | None) -> bool:
    if not (before and after and before[2] == row[2] == after[2] == GOOD):
        return False
    if isinstance(row[1], bool | str):
        return bool(row[1] == before[1])
    return bool(before[1] <= row[1] <= after[1] or before[1] >= row[1] >= after[1])
