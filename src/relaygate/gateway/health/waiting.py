"""Reports logic that waits for points that have never been read."""

import asyncio
from collections.abc import Callable, Collection
from heapq import nsmallest

from relaygate.adapters.health import Health
from relaygate.block_runtime.waiting import Waiting

PART = "logic"
WAIT_LIMIT_S = 10.0
POINTS_SHOWN = 10
POINTS_IN_FAILURE = 3
NAMES_SHOWN = 10
WORK_PER_TURN = 200
"""Of a search, between two turns of the event loop. It is about a millisecond."""
WORK_PER_CHECK = 5000
"""After a longer search some checks are left out, so that a large site spends little on them."""

_OTHERS = "other unread points that hold logic back"


class WaitingLogic:
    """The part `logic`. It exists once something has waited."""

    def __init__(
        self, waiting: Waiting, health: Callable[[str], Health], exempt: Collection[str]
    ) -> None:
        """The points in `exempt` are not reported, since their own parts have a time limit."""
        self._waiting = waiting
        self._health = health
        self._exempt = exempt
        self._shown: dict[str, list[str]] = {}
        self._oldest: list[str] = []
        self._checks_to_skip = 0

    async def search(self) -> None:
        if self._checks_to_skip:
            self._checks_to_skip -= 1
        elif self._waiting.is_outdated:
            work = 0
            for work, _ in enumerate(self._waiting.search(), start=1):
                if work % WORK_PER_TURN == 0:
                    await asyncio.sleep(0)
            self._checks_to_skip = work // WORK_PER_CHECK

    def report(self, now: float) -> None:
        held = self._waiting.held
        if held is not self._shown:
            self._note_times(now)
        if not (held or self._shown):
            return
        part = self._health(PART)
        if held is not self._shown:
            self._shown = held
            self._warn(part)
        if self._oldest and now - self._waiting.since[self._oldest[0]] > WAIT_LIMIT_S:
            more = len(held) - len(self._oldest)
            others = f"; {_OTHERS}: {more}" if more else ""
            part.fail("; ".join(map(self._sentence, self._oldest)) + others)
        else:
            part.ok("it waits for a first reading" if held else "nothing waits")

    def _note_times(self, now: float) -> None:
        before = self._waiting.since
        since = self._waiting.since = {name: before.get(name, now) for name in self._waiting.held}
        counted = (name for name in since if name not in self._exempt)
        self._oldest = nsmallest(POINTS_IN_FAILURE, counted, key=since.__getitem__)

    def _warn(self, part: Health) -> None:
        held = [name for name in self._waiting.held if name not in self._exempt]
        lines = [self._sentence(name) for name in held[:POINTS_SHOWN]]
        if more := len(held) - len(lines):
            lines.append(f"{_OTHERS}: {more}")
        # Keyed by line and not by point, or a large site would fill the log as it is first read.
        for number in range(POINTS_SHOWN + 1):
            if number < len(lines):
                part.warn(f"unread {number}", lines[number])
            else:
                part.clear(f"unread {number}")

    def _sentence(self, point: str) -> str:
        return f"{point} has never been read, and holds {listed(self._waiting.held[point])}"


def listed(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(names[:NAMES_SHOWN]) + more
