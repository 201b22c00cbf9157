"""The history: what a sample costs, and how long a trend takes on a full file."""

import random
import re
import tempfile
import time
from pathlib import Path

from benchmarks.rig import verdict
from tests.support.history import START, Bench

MAX_BYTES = 100_000_000
POINTS = 10
COMMIT_EVERY = 10


def _written_bytes():
    return int(re.search(r"wchar: (\d+)", Path("/proc/self/io").read_text())[1])


def _wear(folder):
    """Bytes written in a day for 100 points that change every second."""
    names, chance = [f"p{n}" for n in range(100)], random.Random(1)
    bench, seconds = Bench(folder, names), 3600
    before, began = _written_bytes(), time.process_time()
    for second in range(seconds):
        bench.step(1000, **{name: chance.randrange(1000) for name in names})
        if second % COMMIT_EVERY == 0:
            bench.commit()
    samples, cpu_s = bench.counters["stored"], time.process_time() - began
    per_day = (_written_bytes() - before) * 86_400 / seconds
    bench.commit()
    print(f"  100 points a second: {cpu_s / samples * 1e6:.0f} µs of CPU a sample,", end=" ")
    print(f"{per_day / 1e6:.0f} MB written a day")


def _fill(bench):
    """Past the sampler, which would take minutes for so many."""
    chance, labels = random.Random(1), [track.label for track in bench.sampler.tracks.values()]
    while bench.bytes_on_disk < MAX_BYTES * 0.9:
        for label in labels:
            times = range(bench.wall + 1000, bench.wall + 5_000_001, 1000)
            bench.backlog.add(label, [(at, chance.randrange(1000), 0) for at in times])
        bench.wall += 5_000_000
        bench.backlog.extend_run(bench.wall)
        bench.commit()


def measure():
    print("The history")
    with tempfile.TemporaryDirectory() as folder:
        _wear(Path(folder))
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), [f"p{n}" for n in range(POINTS)], size=MAX_BYTES)
        _fill(bench)
        samples, size = bench.counters["stored"], bench.store.path.stat().st_size
        print(f"  {samples:,} samples of {POINTS} points take {size / samples:.1f} bytes each")
        slowest = 0
        for share in (1, 0.5, 0.3, 0.1, 0.01):
            start, began = bench.wall - int((bench.wall - START) * share), time.process_time()
            count = len(bench.rows("p0", start, bench.wall, most=1000))
            spent = time.process_time() - began
            slowest = max(slowest, spent)
            print(f"  a trend over {share:.0%} of the time: {count} samples, {spent * 1000:.0f} ms")
    return verdict("the slowest trend, CPU", slowest, 1, " s")
