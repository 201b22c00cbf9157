"""Samples, and how a few of them stand for many."""

import json
import zlib
from collections.abc import Sequence
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

from relaygate.adapters.database import Damaged
from relaygate.block_runtime.points import PointType

Row: TypeAlias = tuple[int, Any, int]
"""(ms since 1970 UTC, value, quality). The value holds until the next one."""

# These numbers are in users' files.
GOOD, BAD, GAP, FORCED = 0, 1, 2, 3
QUALITIES = ("good", "bad", "gap", "forced")
OUTLINE_ROWS = 6

time_of = itemgetter(0)
_COMPACT = json.JSONEncoder(separators=(",", ":"), check_circular=False)


class Label(NamedTuple):
    name: str
    type: PointType
    unit: str


class Run(NamedTuple):
    """A stretch of unbroken recording. It starts with a sample of every point."""

    id: int
    start: int
    end: int


class Batch(NamedTuple):
    run: Run
    rows: dict[Label, list[Row]]


def outline(rows: Sequence[Row]) -> list[Row]:
    """The lowest and highest value, the first row of each quality but good, and the last row."""
    values, qualities = [row[1] for row in rows], [row[2] for row in rows]
    kept = {qualities.index(quality) for quality in (BAD, GAP, FORCED) if quality in qualities}
    good = [n for n, quality in enumerate(qualities) if quality in (GOOD, FORCED)]
    # A point's type can change with the site file, and text doesn't compare with numbers.
    if comparable := [n for n in good if not isinstance(values[n], str)] or good:
        kept.update(pick(comparable, key=values.__getitem__) for pick in (min, max))
    return [rows[n] for n in sorted({*kept, len(rows) - 1})]


def as_json(rows: Sequence[Any]) -> str:
    return _COMPACT.encode(rows)


def from_json(text: str) -> list[Row]:
    try:
        return [(time, value, quality) for time, value, quality in json.loads(text)]
    except (ValueError, TypeError):
        raise Damaged("a row is malformed") from None


def packed(rows: Sequence[Row]) -> bytes:
    """By column, and times as steps, because that compresses best."""
    times, values, qualities = zip(*rows, strict=True)
    steps = [later - earlier for earlier, later in pairwise((0, *times))]
    return zlib.compress(as_json([steps, values, qualities]).encode())


def unpacked(data: bytes) -> list[Row]:
    """Raises `zlib.error` if a bit has changed."""
    steps, values, qualities = json.loads(zlib.decompress(data))
    return list(zip(accumulate(steps), values, qualities, strict=True))
