"""The mails that wait to go out. They are kept on disk, but do not wait for it."""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from relaygate.adapters.email.failures import NotSent, Trouble
from relaygate.adapters.email.retries import Retries
from relaygate.adapters.email.set_aside import SetAside
from relaygate.adapters.health import Health
from relaygate.adapters.messages import Message, Result
from relaygate.adapters.records import Record, Records

MAX_QUEUED = 1000
MAX_REMEMBERED = 1000


@dataclass(eq=False)
class Mail:
    key: str
    contact: str
    text: str
    written_s: float
    queued_at: float
    report: Callable[[Result], object] | None = None
    is_being_sent: bool = False
    due: float = 0
    put_off: NotSent | None = None
    retries: Retries | None = None
    unconfirmed: int = 0
    """How often the server may have taken it without saying so."""

    @property
    def topic(self) -> tuple[str, str]:
        """What an alarm and its all-clear have in common: their keys differ only after the dot."""
        return self.contact, self.key.partition(".")[0]

    @property
    def record(self) -> Record:
        return {"contact": self.contact, "text": self.text, "written": self.written_s}


class MailQueue:
    def __init__(
        self, records: Records, health: Health, show_error: Callable[[str], object]
    ) -> None:
        self.mails: dict[str, Mail] = {}
        """The oldest first."""
        self.set_aside = SetAside(records, health)
        self._records = records
        self._health = health
        self._show_error = show_error
        self._withdrawn: set[str] | None = set()
        """None once the file has been read."""

    def add(self, message: Message) -> None:
        key = message.key
        if key not in self.mails:
            self.mails[key] = Mail(
                key, message.contact, message.text, time.time(), time.monotonic()
            )
        self.mails[key].report = message.report
        if self._withdrawn is None:
            self._store(self.mails[key])
            self._make_room()

    def withdraw(self, key: str) -> None:
        if self._withdrawn is not None:
            self._withdrawn.add(key)
        self._remove(key)

    async def load(self) -> None:
        await self._records.loaded()
        if (withdrawn := self._withdrawn) is None:
            return
        newer, self.mails, self._withdrawn = self.mails, {}, None
        for key, record in list(self._records.all("mail").items()):
            if key in withdrawn:
                self._records.drop("mail", key)
            else:
                self._restore(key, record)
        for key, mail in newer.items():
            self.mails.setdefault(key, mail).report = mail.report
            self._store(self.mails[key])
        self._make_room()
        self.set_aside.show()

    def next_in_line(self) -> Iterator[Mail]:
        """Those that need not wait for another. No all-clear overtakes its alarm."""
        topics, refused_contacts = set(), set()
        for mail in self.mails.values():
            is_behind = mail.topic in topics or mail.contact in refused_contacts
            if not is_behind and not mail.is_being_sent:
                yield mail
            topics.add(mail.topic)
            if mail.put_off and mail.put_off.trouble is Trouble.RECIPIENT:
                refused_contacts.add(mail.contact)

    def finish(self, mail: Mail, result: Result) -> None:
        record = {"sent": result is Result.SENT}
        self._records.put("finished", mail.key, record, keep=MAX_REMEMBERED)
        if (waiting := self._remove(mail.key)) and waiting.report:
            waiting.report(result)

    def give_up(self, mail: Mail, reason: str) -> None:
        if mail.key not in self.mails:
            return
        if mail.unconfirmed:
            reason += " (it may have arrived all the same)"
        report = f"the mail to {mail.contact} is given up: {reason}"
        self._health.note(report, logging.ERROR)
        self._health.counters["given up"] += 1
        self._show_error(report)
        self.set_aside.add(mail.key, mail.record, reason)
        self.finish(mail, Result.FAILED)

    def _restore(self, key: str, record: Record) -> None:
        try:
            contact, text, written_s = record["contact"], record["text"], float(record["written"])
        except (KeyError, TypeError, ValueError):
            self._health.note(f"the stored mail {key} is damaged, and is not sent", logging.ERROR)
            self._records.drop("mail", key)
        else:
            self.mails[key] = Mail(key, str(contact), str(text), written_s, time.monotonic())

    def _store(self, mail: Mail) -> None:
        """After a restart, an alarm may ask again for a mail that has gone in the meantime."""
        if finished := self._records.all("finished").get(mail.key):
            self.finish(mail, Result.SENT if finished["sent"] else Result.FAILED)
        else:
            self._records.put("mail", mail.key, mail.record)

    def _make_room(self) -> None:
        while len(self.mails) > MAX_QUEUED:
            self._health.counters["dropped"] += 1
            oldest = next(mail for mail in self.mails.values() if not mail.is_being_sent)
            self.give_up(oldest, "the queue is full")

    def _remove(self, key: str) -> Mail | None:
        self._records.drop("mail", key)
        return self.mails.pop(key, None)
