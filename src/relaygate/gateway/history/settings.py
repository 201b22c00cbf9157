"""The `history:` section."""

from typing import Annotated

from pydantic import AfterValidator

from relaygate.adapters.selection import Choice
from relaygate.config import scalars
from relaygate.config.fields import Duration, Interval, parsed_by
from relaygate.config.problems import Invalid

MIN_BYTES = 1_000_000
MIN_AGE_MS = 60_000
MAX_COMMIT_INTERVAL_MS = 600_000


def _parse_size(text: str) -> int:
    if (size := scalars.parse_size(text)) < MIN_BYTES:
        raise Invalid("the history is too small", "give at least 1MB")
    return size


def _check_age(millis: int) -> int:
    if millis < MIN_AGE_MS:
        raise Invalid("the history is too short", "give at least 1min, such as 30d")
    return millis


def _check_commit_interval(millis: int) -> int:
    if millis > MAX_COMMIT_INTERVAL_MS:
        raise Invalid("samples would wait in memory for too long", "give at most 10min")
    return millis


class HistorySettings(Choice):
    min_interval: Duration | None = 1000
    """Of the changes within this time, only the peaks and the last are recorded."""
    max_age: Annotated[Duration, AfterValidator(_check_age)] = 30 * 86_400_000
    """How long samples are kept. Only the time in which the gateway runs counts."""
    max_size: Annotated[int, parsed_by(_parse_size)] = 100_000_000
    """The room on disk. Past it, the oldest samples are dropped."""
    commit_interval: Annotated[Interval, AfterValidator(_check_commit_interval)] = 10_000
    """Samples are stored together this often. A power cut loses those that wait."""
