"""A scenario's run as CSV, with a row for each scan that changes something."""

import csv
from datetime import datetime
from typing import TextIO

from relaygate.adapters.spreadsheet import cell
from relaygate.gateway.scenarios.runner import Row


class Trace:
    def __init__(self, file: TextIO, names: list[str]) -> None:
        self._writer = csv.writer(file)
        self._writer.writerow(["seconds", "time", *names])

    def record(self, elapsed_ms: int, local: datetime, values: Row) -> None:
        time = local.isoformat(sep=" ", timespec="milliseconds")
        self._writer.writerow([f"{elapsed_ms / 1000:.3f}", time, *map(cell, values)])
