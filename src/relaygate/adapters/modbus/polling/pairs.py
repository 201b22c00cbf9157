"""Makes sure that a value and its factor, read in two requests, come from the same moment."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from relaygate.adapters.modbus.polling.fields import Field, Pair
from relaygate.adapters.modbus.polling.reads import Read
from relaygate.block_runtime.points import Value

MAX_EXTRA_READS = 4
"""For one pair in one round."""
JUMP = 1.9


class _Seen(NamedTuple):
    value: Value | None
    read: Read
    at: int
    since: int
    """The first of this round's readings that gave this value."""


class Pairs:
    """The device may change its scale between the two requests. One of the pair then jumps.

    So after a jump they are read in turn, until one is the same before and after the other.
    """

    def __init__(self, pairs: Sequence[Pair]) -> None:
        self._pairs = pairs
        self._paired = {field for pair in pairs for field in (pair.value, pair.factor)}
        self._seen: dict[Field, _Seen] = {}
        self._before: dict[Pair, tuple[Value | None, Value | None]] = {}
        self._extra_reads: dict[Pair, int] = {}
        self._count = 0

    def reach_beyond(self, read: Read) -> bool:
        """It has one of a pair, and not the other."""
        fields = set(read.fields) if self._pairs else ()
        return any((pair.value in fields) != (pair.factor in fields) for pair in self._pairs)

    def add(self, read: Read, values: Sequence[Value | None]) -> None:
        self._count += 1
        for field, value in zip(read.fields, values, strict=True):
            if field in self._paired:
                last = self._seen.get(field)
                since = last.since if last and last.value == value else self._count
                self._seen[field] = _Seen(value, read, self._count, since)

    def forget(self, fields: Collection[Field]) -> None:
        for field in fields if self._seen else ():
            self._seen.pop(field, None)

    def to_read_again(self) -> Read | None:
        """Call it once all reads of a round are done."""
        for pair in self._pairs:
            extra_reads = self._extra_reads.get(pair, 0)
            if extra_reads < MAX_EXTRA_READS and (earlier := self._in_doubt(pair)):
                self._extra_reads[pair] = extra_reads + 1
                return earlier.read
        return None

    def end_round(self) -> list[Pair]:
        """Returns the pairs that are still in doubt."""
        in_doubt = [pair for pair in self._pairs if self._in_doubt(pair)]
        seen = self._seen
        self._before = {
            pair: (seen[pair.value].value, seen[pair.factor].value)
            for pair in self._pairs
            if pair.value in seen and pair.factor in seen and pair not in in_doubt
        }
        self._seen, self._extra_reads = {}, {}
        return in_doubt

    def _in_doubt(self, pair: Pair) -> _Seen | None:
        """The earlier of its two readings, if they may not belong together."""
        value, factor = self._seen.get(pair.value), self._seen.get(pair.factor)
        if not (value and factor) or value.at == factor.at:
            return None
        if before := self._before.get(pair):
            is_same_factor = before[1] == factor.value or (
                pair.kind == "product" and not _jumped(before[1], factor.value)
            )
            if is_same_factor and not _jumped(before[0], value.value):
                return None
        earlier, later = sorted((value, factor), key=lambda seen: seen.at)
        return None if later.since < earlier.at else earlier


def _jumped(before: Value | None, now: Value | None) -> bool:
    if not (isinstance(before, int | float) and isinstance(now, int | float)):
        return before != now
    low, high = sorted((abs(before), abs(now)))
    return high > JUMP * low or before * now < 0
