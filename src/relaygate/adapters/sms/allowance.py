"""The daily limit on texts and calls."""

from datetime import datetime

from relaygate.adapters.contract import Host
from relaygate.adapters.records import Records
from relaygate.adapters.sms.settings import SmsSettings
from relaygate.block_runtime.points import Point

MAX_PARTS = 6
"""Of one text."""


class Allowance:
    """The day is the host's, in the site's time zone, so that RTC cannot start a new one."""

    def __init__(self, settings: SmsSettings, records: Records, point: Point, host: Host) -> None:
        self._settings = settings
        self._records = records
        self._point = point
        self._program = host.program
        self._health = host.health("sms limit")

    def allows(self, count: int, is_alarm: bool) -> bool:
        limit = self._settings.daily_limit
        # A long alarm that there is any room for is sent whole.
        if self._used() < limit if is_alarm else self._used() + count <= self._for_replies:
            return True
        what = "alarms wait" if is_alarm else "replies are dropped"
        reason = f"{self._used()} of today's {limit} messages are used, so {what}: see daily_limit"
        if self._health.state == "failed" and is_alarm and reason != self._health.last_error:
            self._health.note(reason)
        self._health.fail(reason)
        return False

    def spend(self) -> None:
        self._records.put("count", "sent", {"day": self._today(), "count": self._used() + 1})
        self.show()

    def show(self) -> None:
        self._program.image.feed([(self._point.slot, self._used())])
        if self._used() < max(1, self._for_replies - MAX_PARTS) or self._health.state == "starting":
            self._health.ok(f"up to {self._settings.daily_limit} messages a day")

    @property
    def _for_replies(self) -> int:
        return self._settings.daily_limit - self._settings.reserve

    def _today(self) -> str:
        return datetime.now(self._program.tick.zone).date().isoformat()

    def _used(self) -> int:
        record = self._records.all("count").get("sent")
        return int(record["count"]) if record and record["day"] == self._today() else 0
