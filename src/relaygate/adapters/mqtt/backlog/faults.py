"""The outbox's faults, of which there can be several at once."""

import asyncio
from pathlib import Path
from typing import Literal, TypeAlias

from relaygate.adapters.health import Health

Fault: TypeAlias = Literal["disk", "relapse", "read", "loss", "overflow", "broker"]

PROBATION_S = 60.0


class OutboxFaults:
    def __init__(self, part: Health, path: Path) -> None:
        self.part = part
        self._path = path
        self._faults: dict[Fault, str] = {}
        self._loop = asyncio.get_running_loop()
        self._probation: asyncio.TimerHandle | None = None

    def has(self, fault: Fault) -> bool:
        return fault in self._faults

    def show(self, fault: Fault, reason: str) -> None:
        if self._faults and fault not in self._faults and reason not in self._faults.values():
            self.part.note(reason)
        self._faults[fault] = reason
        self._report()

    def clear(self, fault: Fault) -> None:
        self._faults.pop(fault, None)
        self._report()

    def dropped(self, count: int) -> None:
        if count:
            self.part.counters["messages dropped"] += count
            self.show("overflow", "the outbox is full, and its oldest messages are being dropped")

    def disk_worked(self) -> None:
        """A nearly full disk works and fails in turn. A relapse stays on show until it is over."""
        if "disk" in self._faults:
            if self._probation:
                self._probation.cancel()
                self._faults["relapse"] = self._faults["disk"]
            self._probation = self._loop.call_later(PROBATION_S, self._end_probation)
        self.clear("disk")

    def file_lost(self, damaged: Path | None, waiting: int) -> None:
        """The part fails for long enough to raise an alarm. The warning stays."""
        reason = f"{self._path} has gone, and was made anew"
        if damaged:
            reason = f"a damaged outbox was put aside as {damaged}"
        if waiting:
            self.part.counters["messages dropped"] += waiting
            reason += f": {waiting:,} messages were waiting in it"
        self.show("loss", reason)
        self.part.warnings["loss"] = reason  # It is in the log already.
        self._loop.call_later(PROBATION_S, self.clear, "loss")

    def _end_probation(self) -> None:
        self._probation = None
        self.clear("relapse")

    def _report(self) -> None:
        if self._faults:
            self.part.fail("; ".join(dict.fromkeys(self._faults.values())))
        else:
            dropped = self.part.counters["messages dropped"]
            so_far = f", {dropped:,} dropped so far" if dropped else ""
            self.part.ok(f"messages are kept in {self._path}{so_far}")
