"""A history that is fed by hand, on clocks that the test moves."""

from collections import Counter

from relaygate.adapters.selection import Deadband, Rule, Selection
from relaygate.block_runtime.points import Image
from relaygate.gateway.history.backlog import Backlog
from relaygate.gateway.history.reading import Reading, Window
from relaygate.gateway.history.sampler import Sampler
from relaygate.gateway.history.store import Bounds, HistoryStore

DAY = 86_400_000
START = 1_767_225_600_000


class Bench:
    def __init__(self, folder, names=("x",), rule=Rule(Deadband(), 0), age=30 * DAY, size=10**8):  # noqa: B008
        self.image = Image()
        self.points = {name: self.image.add(name, "float") for name in names}
        self.counters = Counter()
        self.backlog = Backlog(self.counters)
        self.sampler = Sampler(self.backlog)
        self.store = HistoryStore(folder)
        self.bounds = Bounds(age, size)
        self.wall, self.monotonic, self._committed_at = START, 0, 0
        chosen = {point: (name,) for name, point in self.points.items()}
        self.sampler.follow(self.image, Selection(chosen, dict.fromkeys(chosen, rule)), age, size)
        self.step(0)

    def step(self, millis, **values):
        """A value of None turns the point bad."""
        self.wall += millis
        self.monotonic += millis
        self.image.feed((self.points[name].slot, value) for name, value in values.items())
        self.image.changed.clear()
        self.sampler.advance(self.wall, self.monotonic)
        self.sampler.take(self.points[name] for name in values)
        self.sampler.release_due()

    def commit(self):
        batches = self.backlog.seal()
        self.store.write(batches, self.monotonic - self._committed_at, self.bounds)
        self.backlog.remove(batches)
        self._committed_at = self.monotonic

    def rows(self, name="x", start=0, end=2**50, most=10_000):
        """Their times count from START."""
        self.commit()
        window, live = Window(start, end), self.backlog.batches[-1].run
        rows, _ = self.store.read(
            lambda file: Reading(file, name, window, (), live).thinned(file, most)
        )
        return [(time - START, value, quality) for time, value, quality in rows]

    def values(self, *window, **named):
        return [value for _, value, _ in self.rows(*window, **named)]

    @property
    def bytes_on_disk(self):
        files = self.store.path.parent.glob("history.db*")
        return sum(file.stat().st_size for file in files)
