"""The samples that wait for the disk, by run. It is bounded, and does no I/O."""

import secrets
from collections import Counter

from relaygate.gateway.history.samples import Batch, Label, Row, Run

MAX_WEIGHT = 100_000
"""About 15 MB of memory."""
CHARACTERS_PER_WEIGHT = 64


class Backlog:
    def __init__(self, counters: Counter[str]) -> None:
        self.batches: list[Batch] = []
        """While recording, the last one takes the new rows."""
        self.is_recording = False
        self.weight = 0
        """One for a row, and more for a long text."""
        self.limit = MAX_WEIGHT
        self._counters = counters

    def begin_run(self, time: int) -> None:
        # A random number needs no look into the file, which may be out of reach.
        self.batches.append(Batch(Run(secrets.randbits(47), time, time), {}))
        self.is_recording = True

    def extend_run(self, time: int) -> None:
        if self.is_recording:
            run, rows = self.batches[-1]
            self.batches[-1] = Batch(run._replace(end=time), rows)

    def add(self, label: Label, rows: list[Row]) -> None:
        if self.is_recording:
            self.batches[-1].rows.setdefault(label, []).extend(rows)
            self.weight += _weight(label, rows)
        else:
            self._counters["dropped"] += len(rows)

    def seal(self) -> list[Batch]:
        """All that waits. Nothing is added to these any more, so a thread may read them."""
        sealed = list(self.batches)
        if self.is_recording:
            run, rows = sealed[-1]
            if rows:
                self.batches.append(Batch(run, {}))
            else:
                sealed[-1] = Batch(run, {})
        return sealed

    def remove(self, stored: list[Batch]) -> None:
        # One that was sealed without rows is a copy, whose original may have got some since.
        count = len(stored) - (self.batches[len(stored) - 1].rows is not stored[-1].rows)
        del self.batches[:count]
        for batch in stored:
            self.weight -= sum(_weight(label, rows) for label, rows in batch.rows.items())
            self._counters["stored"] += sum(map(len, batch.rows.values()))


def _weight(label: Label, rows: list[Row]) -> int:
    if label.type != "text":
        return len(rows)
    return sum(1 + len(row[1] or "") // CHARACTERS_PER_WEIGHT for row in rows)
