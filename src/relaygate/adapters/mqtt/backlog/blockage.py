"""Finds out why the oldest `data` message keeps failing: its size, its content, or the broker.

A message is given up only when the broker takes later ones in turn with refusing it. So a broker
that refuses everything for a while costs no message. No I/O.
"""

from dataclasses import dataclass, field

from relaygate.adapters.mqtt.sending.failures import Failure, Kind
from relaygate.adapters.mqtt.sending.limits import SMALLEST_GUESS

TRIES = 3
"""Before anything else is tried. Three times as many where the message is hardly the cause."""
PROOFS = 3
LARGE_BYTES = 1024
_MAY_BE_SIZE = (Kind.HUNG_UP, Kind.UNANSWERED, Kind.REFUSED)


@dataclass
class Blockage:
    seq: int
    failure: Failure
    failures: int = 0
    failures_alone: int = 0
    """Those between which the broker took some other message."""
    proofs: int = 0
    """How often in a row a later message was taken right after this one had failed."""
    is_later_due: bool = False
    later_failures: dict[int, int] = field(default_factory=dict)
    _has_small_failed: bool = False
    _taken: int = -1
    _is_refusing_all: bool = False

    @property
    def is_proven(self) -> bool:
        return self.proofs >= PROOFS

    def failed(self, failure: Failure, taken_so_far: int, is_refusing_all: bool) -> None:
        self.failure, self._is_refusing_all = failure, is_refusing_all
        self.failures += 1
        self.failures_alone = self.failures_alone + 1 if taken_so_far > self._taken else 1
        self._taken = taken_so_far
        is_general = is_refusing_all or failure.kind is Kind.BUSY
        self.is_later_due = self.failures >= (3 * TRIES if is_general else TRIES)

    def seems_too_large(self, size: int, largest_taken: int) -> bool:
        if self.failure.kind not in _MAY_BE_SIZE or self._is_refusing_all or size <= SMALLEST_GUESS:
            return False
        if self.proofs and size > largest_taken:
            return True
        if size > max(largest_taken, LARGE_BYTES) and self.failures_alone >= TRIES:
            return True
        is_likely = size > largest_taken and not self._has_small_failed
        return self.failures >= (2 if is_likely else 4) * TRIES

    def later_answered(self, seq: int, size: int, failure: Failure | None) -> None:
        self.is_later_due = False
        self.proofs = 0 if failure else self.proofs + 1
        if failure:
            self._has_small_failed |= size <= SMALLEST_GUESS
            self.later_failures[seq] = self.later_failures.get(seq, 0) + 1
