"""Texts that are given up. They are kept in `sms.db`, and the status names them."""

import logging
from collections.abc import Collection
from datetime import UTC, datetime
from uuid import uuid4

from relaygate.adapters.health import Health
from relaygate.adapters.records import Record, Records

MAX_KEPT = 100
_KIND = "set aside"


class SetAside:
    """A contact's warning stands, also after a restart, until another text to them has gone."""

    def __init__(self, records: Records, health: Health) -> None:
        self._records = records
        self._health = health

    def add(self, contact: str, text: str, reason: str) -> None:
        at = datetime.now(UTC).isoformat(timespec="seconds")
        record = {"contact": contact, "text": text, "reason": reason, "at": at, "shown": True}
        self._records.put(_KIND, uuid4().hex, record, keep=MAX_KEPT)
        self._health.counters["given up"] += 1
        self._health.note(f"the text to {contact} is given up: {reason}", logging.ERROR)
        self._show(contact)

    def show_all(self, contacts: Collection[str]) -> None:
        for contact in {record["contact"] for record in self._records.all(_KIND).values()}:
            if contact in contacts:
                self._show(contact)
            else:
                self.end_warning(contact)

    def end_warning(self, contact: str) -> None:
        for key, record in self._shown(contact).items():
            self._records.put(_KIND, key, {**record, "shown": False})
        self._health.clear(f"{_KIND} {contact}")

    def _shown(self, contact: str) -> dict[str, Record]:
        kept = self._records.all(_KIND).items()
        return {key: one for key, one in kept if one["shown"] and one["contact"] == contact}

    def _show(self, contact: str) -> None:
        if shown := list(self._shown(contact).values()):
            last = shown[-1]
            what = f"texts to {contact} are set aside ({len(shown)}), the last at {last['at']}"
            self._health.warn(f"{_KIND} {contact}", f"{what}: {last['reason']}")
