"""The site's clock: the host's, and an offset that the gateway keeps."""

import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

UNSPECIFIED = 255


class Clock:
    def __init__(self, zone: str = "UTC", offset_ms: int = 0) -> None:
        self.offset_ms = offset_ms
        self.zone = ZoneInfo(zone)

    def now(self) -> datetime:
        since_1970 = timedelta(seconds=time.time(), milliseconds=self.offset_ms)
        return (datetime.fromtimestamp(0, UTC) + since_1970).astimezone(self.zone)

    def zone_state(self) -> tuple[int, bool]:
        """(minutes that standard time is behind UTC, whether daylight saving is in effect)"""
        now, zero = self.now(), timedelta()
        saving = max(now.dst() or zero, zero)
        return (saving - (now.utcoffset() or zero)) // timedelta(minutes=1), bool(saving)

    def offset_for(self, date: tuple[int, ...], clock: tuple[int, ...], is_utc: bool) -> int:
        """Raises `ValueError` for a date or time that is a pattern, or does not exist."""
        (year, month, day, _), (hour, minute, second, hundredths) = date, clock
        if year == UNSPECIFIED:
            raise ValueError("the year is unspecified")
        microsecond = 0 if hundredths == UNSPECIFIED else hundredths * 10_000
        zone = UTC if is_utc else self.zone
        told = datetime(1900 + year, month, day, hour, minute, second, microsecond, zone)
        # An hour comes twice when the clocks go back. The one nearer to the site's time is meant.
        offsets = [round((told.replace(fold=n).timestamp() - time.time()) * 1000) for n in (0, 1)]
        return min(offsets, key=lambda offset: abs(offset - self.offset_ms))
