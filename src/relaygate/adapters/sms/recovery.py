"""What to do to a modem that answers, and still gets some of its work not done."""

from time import monotonic
from typing import NamedTuple

from relaygate.adapters.progress import Work

SET_UP_AT = 2
RESTART_AT = (4, 16, 64)
RESTART_EVERY = 256
"""All in the work's time limits. A restart ends calls and connections, so they grow rare."""


class Remedy(NamedTuple):
    restarts: bool
    """Otherwise the modem is only set up again."""
    reason: str


class Recovery:
    def __init__(self, work: Work) -> None:
        self._work = work
        self._done_at = work.done_at
        self._asked_at = 0.0
        self._limits = 0

    def next_remedy(self) -> Remedy | None:
        """Call it each time that the work has waited for another of its limits."""
        work, now = self._work, monotonic()
        if work.done_at != self._done_at or now - self._asked_at > 10 * max(work.limit_s, 1):
            self._limits = 0
        self._done_at, self._asked_at = work.done_at, now
        self._limits += 1
        restarts = self._limits in RESTART_AT or self._limits % RESTART_EVERY == 0
        return Remedy(restarts, work.reason) if restarts or self._limits == SET_UP_AT else None
