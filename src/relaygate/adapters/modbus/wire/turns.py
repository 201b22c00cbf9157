"""Those who share a link, and whose turn it is. Times are on the monotonic clock."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from operator import attrgetter

from relaygate.adapters.modbus.protocol import NoAnswer

NEVER = math.inf
MAX_WRITES_IN_A_ROW = 16


class Asker(ABC):
    """One who takes turns on a link."""

    timeout_s: float
    is_lost = False
    """Its last request went unanswered, retries and all."""
    wrote_at = 0.0
    """Kept by `Turns`."""

    @property
    @abstractmethod
    def is_active(self) -> bool:
        """It needs the connection to be open."""

    @property
    def is_in_doubt(self) -> bool:
        """Its last request went unanswered."""
        return self.is_lost

    @property
    def read_due(self) -> float:
        return NEVER

    @property
    def write_due(self) -> float:
        return NEVER

    async def read(self) -> None:  # noqa: B027
        """One request. Raises `NoAnswer`."""

    async def write(self) -> None:  # noqa: B027
        """One of the values that wait to be written. Raises `NoAnswer`."""

    @abstractmethod
    def missed(self, error: NoAnswer) -> None:
        """`read` or `write` has raised this."""

    @abstractmethod
    def lose(self, reason: str) -> None:
        """There is no connection to be had."""

    def connected(self) -> None:  # noqa: B027
        """The connection is a new one."""

    def interrupted(self) -> None:  # noqa: B027
        """The connection has ended, and not by the peer's habit. The peer may have restarted."""

    def running(self) -> AbstractContextManager[object]:
        """Entered for as long as the link runs."""
        return nullcontext()

    @property
    def has_last_words(self) -> bool:
        return False

    async def last_words(self, failure: NoAnswer | None) -> None:  # noqa: B027
        """At a clean stop, or when it is dismissed. `failure` says why there is no connection."""


class Turns:
    """Writes go first, one asker after the other, and reads in the order that they fell due.

    Once many writes have gone in a row, reads and writes alternate. After a timeout, those who
    answer go first for as long as it took, so silent units get at most half of a busy line.
    """

    def __init__(self) -> None:
        self._writes_in_a_row = 0
        self._answering_first_until = 0.0

    def choose(self, askers: Sequence[Asker], now: float) -> tuple[Asker, bool] | None:
        """Whose turn it is, and whether it is to write."""
        if now < self._answering_first_until:
            not_lost = [asker for asker in askers if not asker.is_lost]
            answering = [asker for asker in not_lost if not asker.is_in_doubt]
            if turn := self._among(answering, now) or self._among(not_lost, now):
                return turn
        return self._among(askers, now)

    def missed(self, began: float, now: float) -> None:
        self._answering_first_until = now + (now - began)

    def _among(self, askers: Sequence[Asker], now: float) -> tuple[Asker, bool] | None:
        reader = min(askers, key=_READ_DUE, default=None)
        if reader and reader.read_due > now:
            reader = None
        writers = [asker for asker in askers if asker.write_due <= now]
        if writers and not (reader and self._writes_in_a_row >= MAX_WRITES_IN_A_ROW):
            writer = min(writers, key=attrgetter("wrote_at"))
            writer.wrote_at = now
            self._writes_in_a_row += 1
            return writer, True
        self._writes_in_a_row = MAX_WRITES_IN_A_ROW - 1 if writers else 0
        return (reader, False) if reader else None


_READ_DUE = attrgetter("read_due")
