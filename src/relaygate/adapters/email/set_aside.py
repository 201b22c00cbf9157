"""The mails that were given up. They are kept, and the status names the latest."""

import time
from datetime import UTC, datetime

from relaygate.adapters.email.text import one_line
from relaygate.adapters.health import Health
from relaygate.adapters.records import Record, Records

KIND = "set aside"
MAX_KEPT = 200
MAX_NAMED = 3
SHOWN_FOR_S = 7 * 86_400


class SetAside:
    def __init__(self, records: Records, health: Health) -> None:
        self._records = records
        self._health = health

    def add(self, key: str, mail: Record, reason: str) -> None:
        self._records.put(KIND, key, {**mail, "reason": reason, "at": time.time()}, keep=MAX_KEPT)
        self.show()

    def show(self) -> None:
        since = time.time() - SHOWN_FOR_S
        recent = [one for one in self._records.all(KIND).values() if one.get("at", 0) > since]
        if not recent:
            self._health.clear(KIND)
            return
        latest = "; ".join(_describe(one) for one in reversed(recent[-MAX_NAMED:]))
        where = self._records.path.name
        self._health.warn(KIND, f"mails set aside in {where} ({len(recent)}): {latest}")


def _describe(mail: Record) -> str:
    when = datetime.fromtimestamp(mail["at"], UTC).strftime("%Y-%m-%d %H:%M UTC")
    return f"{one_line(mail['text'][:40])!r} to {mail['contact']} at {when}: {mail['reason']}"
