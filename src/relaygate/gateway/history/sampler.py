"""Turns the changes of the chosen points into runs of samples. No I/O: time is passed in."""

from collections.abc import Iterable

from relaygate.adapters.selection import Rule, Selection
from relaygate.block_runtime import points
from relaygate.block_runtime.points import Image, Point
from relaygate.gateway.history.backlog import MAX_WEIGHT, Backlog
from relaygate.gateway.history.samples import BAD, FORCED, GAP, GOOD, Label, Row
from relaygate.gateway.history.track import Track

JUMP_MS = 2000
"""The wall clock has been set if it moves this far against the monotonic one."""
FROZEN_MS = 30_000
"""With no call for this long, the process has stood still, and nothing was seen."""
RESTATE_MS = 3_600_000
BYTES_PER_RESTATEMENT = 200
"""All points are also restated after one sample for each so many bytes of `max_size`."""


class Sampler:
    """Call `advance` before the others, and at least every second."""

    def __init__(self, backlog: Backlog) -> None:
        self.tracks: dict[Point, Track] = {}
        self.labels: dict[str, Label] = {}
        self.time = 0
        """The wall clock. Within a run it never goes back."""
        self._backlog = backlog
        self._image = Image()
        self._holding: set[Track] = set()
        self._now = self._skew = 0
        self._restate_after = (RESTATE_MS, MAX_WEIGHT)
        self._restated_at = self._rows_since = 0

    def follow(self, image: Image, selection: Selection, max_age_ms: int, max_bytes: int) -> None:
        """A point that was recorded before goes on without a break."""
        before = {track.label: track for track in self.tracks.values()}
        self._image, self.tracks = image, {}
        for point, names in selection.names.items():
            label, rule = (
                Label(names[0], point.type, point.unit),
                selection.rules.get(point, Rule()),
            )
            self.tracks[point] = before.pop(label) if label in before else Track(label, rule)
            self.tracks[point].rule = rule
        kept = self.labels = {track.label.name: track.label for track in self.tracks.values()}
        for label, track in before.items():
            is_gone = label.name not in kept
            self._add(track, track.restate((self.time, None, GAP)) if is_gone else track.release())
        count = len(self.tracks)
        self._backlog.limit = max(MAX_WEIGHT, 4 * count)
        rows = max(max_bytes // BYTES_PER_RESTATEMENT, 20 * count)
        self._restate_after = min(RESTATE_MS, max_age_ms // 4), rows

    def advance(self, wall_ms: int, monotonic_ms: int) -> None:
        backlog, skew = self._backlog, wall_ms - monotonic_ms
        is_broken = abs(skew - self._skew) > JUMP_MS or monotonic_ms - self._now > FROZEN_MS
        if is_broken or backlog.weight >= backlog.limit:
            self.stop()
        self._now, self._skew = monotonic_ms, skew
        self.time = max(self.time, wall_ms) if backlog.is_recording else wall_ms
        if not backlog.is_recording and backlog.weight <= backlog.limit // 2:
            self._release_all()
            backlog.begin_run(self.time)
            self.restate()
        backlog.extend_run(self.time)

    def take(self, changed: Iterable[Point]) -> None:
        for point in changed:
            track = self.tracks[point]
            if rows := track.offer(self._row(point), self._now):
                self._add(track, rows)
            elif track.held:
                self._holding.add(track)

    def release_due(self) -> None:
        for track in self._holding:
            self._add(track, track.due(self._now))
        self._holding = {track for track in self._holding if track.held}
        after_ms, after_rows = self._restate_after
        is_due = self._now - self._restated_at >= after_ms or self._rows_since >= after_rows
        if is_due and self._backlog.is_recording:
            self.restate()

    def restate(self) -> None:
        """So that a point that never changes doesn't vanish with the oldest samples."""
        for point, track in self.tracks.items():
            self._add(track, track.restate(self._row(point)))
        self._restated_at, self._rows_since = self._now, 0

    def stop(self) -> None:
        """End the run where it is. The next `advance` begins another, if there is room."""
        self._release_all()
        self._backlog.is_recording = False

    def held(self, name: str) -> dict[Label, list[Row]]:
        return {t.label: list(t.held) for t in self._holding if t.label.name == name and t.held}

    def _release_all(self) -> None:
        for track in self._holding:
            self._add(track, track.release())
        self._holding.clear()

    def _row(self, point: Point) -> Row:
        quality = self._image.qualities[point.slot]
        value = None if quality == points.UNREAD else self._image.values[point.slot]
        if quality != points.GOOD:
            return self.time, value, BAD
        return self.time, value, FORCED if point.slot in self._image.marked else GOOD

    def _add(self, track: Track, rows: list[Row]) -> None:
        if rows:
            self._rows_since += len(rows)
            self._backlog.add(track.label, rows)
