"""The mails that wait to go out. They are kept on disk, but do not wait for it."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.email.smtp import NotSent, Server, Trouble
from relaygate.adapters.messages import Message, Result
from relaygate.adapters.records import Records
from relaygate.block_runtime.points import Point

MAX_QUEUED = 1000
MAX_REMEMBERED = 200
FIRST_RETRY_S = 2.0


@dataclass
class Mail:
    contact: str
    text: str
    written_s: float
    give_up_at: float
    backoff: Backoff
    due: float = 0
    report: Callable[[Result], object] | None = None


class MailQueue(Service):
    name = "email"

    def __init__(self, server: Server, records: Records, host: Host) -> None:
        self._server = server
        self._records = records
        self._health = host.health("email server")
        self._mails: dict[str, Mail] = {}
        self._withdrawn: set[str] | None = set()
        """None once the file has been read."""
        self._backoff = self._new_backoff()
        self._server_due = 0.0
        self._stirred = asyncio.Event()

    def follow(
        self,
        server: Server,
        site_name: str,
        contacts: Contacts,
        points: Mapping[str, Point],
        host: Host,
    ) -> None:
        earlier, self._server = self._server, server
        if server.settings != earlier.settings:
            self._backoff = self._new_backoff()
            self._try_at_once()
        self._site_name = site_name
        self._contacts = contacts
        self._points = points
        self._image = host.program.image
        server.current.on_change = self._try_at_once

    def send(self, message: Message) -> None:
        if message.key not in self._mails:
            self._add(message.key, message.contact, message.text, time.time())
        self._mails[message.key].report = message.report
        if self._withdrawn is None:
            self._store(message.key)

    def withdraw(self, key: str) -> None:
        if self._withdrawn is not None:
            self._withdrawn.add(key)
        self._remove(key)

    async def run(self) -> None:
        await self._take_up_the_file()
        while True:
            self._stirred.clear()
            now = time.monotonic()
            for key in [key for key, mail in self._mails.items() if mail.give_up_at <= now]:
                self._fail(key, "it could not be sent in time")
            # A contact's mails go in order, so that no all-clear overtakes its alarm.
            firsts = {mail.contact: key for key, mail in reversed(self._mails.items())}
            times = {
                key: max(mail.due, self._server_due)
                for key, mail in self._mails.items()
                if firsts[mail.contact] == key
            }
            if ready := next((key for key, due in times.items() if due <= now), None):
                await self._try(ready, self._mails[ready])
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(min(times.values()) - now if times else None):
                    await self._stirred.wait()

    async def farewell(self) -> None:
        """Mail that came before the file had been read is not in it yet."""
        await self._take_up_the_file()

    async def _take_up_the_file(self) -> None:
        await self._records.loaded()
        if (withdrawn := self._withdrawn) is None:
            return
        newer, self._mails, self._withdrawn = self._mails, {}, None
        for key, record in list(self._records.all("mail").items()):
            if key in withdrawn:
                self._records.drop("mail", key)
            else:
                self._add(key, record["contact"], record["text"], record["written"])
        for key, mail in newer.items():
            self._mails.setdefault(key, mail).report = mail.report
        for key in newer:
            self._store(key)
        self._health.ok(f"mail goes through {self._server}")

    def _new_backoff(self) -> Backoff:
        return Backoff(FIRST_RETRY_S, self._server.settings.retry / 1000)

    def _add(self, key: str, contact: str, text: str, written_s: float) -> None:
        if len(self._mails) >= MAX_QUEUED:
            self._health.counters["dropped"] += 1
            self._fail(next(iter(self._mails)), "the queue is full")
        give_up_at = time.monotonic() + self._server.settings.give_up_after / 1000
        self._mails[key] = Mail(contact, text, written_s, give_up_at, self._new_backoff())
        self._show_length()
        self._try_at_once()

    def _store(self, key: str) -> None:
        """After a restart, an alarm may ask again for a mail that has gone in the meantime."""
        if finished := self._records.all("finished").get(key):
            self._finish(key, Result.SENT if finished["sent"] else Result.FAILED)
        elif mail := self._mails.get(key):
            record = {"contact": mail.contact, "text": mail.text, "written": mail.written_s}
            self._records.put("mail", key, record)

    def _try_at_once(self) -> None:
        self._server_due = 0
        self._stirred.set()

    async def _try(self, key: str, mail: Mail) -> None:
        if not (address := self._contacts.email(mail.contact)):
            self._fail(key, "the contact has no address any more")
            return
        first_line = mail.text.strip().partition("\n")[0]
        subject = f"{self._site_name}: {first_line}"
        try:
            await self._server.send(key, address, subject, mail.text, mail.written_s)
        except NotSent as error:
            self._not_sent(key, mail, error)
        else:
            self._backoff.reset()
            self._health.ok(f"mail goes through {self._server}")
            self._health.note(f"sent a mail to {mail.contact}", logging.INFO)
            self._health.counters["sent"] += 1
            self._show_error("")
            self._finish(key, Result.SENT)

    def _not_sent(self, key: str, mail: Mail, error: NotSent) -> None:
        if error.trouble is Trouble.SERVER:
            self._health.fail(f"cannot send through {self._server}: {error}")
            self._show_error(self._health.last_error)
            self._server_due = time.monotonic() + self._backoff.next_delay()
            # In case it is this mail that the server chokes on, the others go first next time.
            others = {k: m for k, m in self._mails.items() if m.contact != mail.contact}
            self._mails = {**others, **self._mails}
            return
        self._health.ok(f"mail goes through {self._server}")
        if error.trouble is Trouble.NEVER:
            self._fail(key, str(error))
            return
        if not mail.due:
            self._health.note(f"the mail to {mail.contact} is put off: {error}")
        self._health.counters["put off"] += 1
        mail.due = time.monotonic() + mail.backoff.next_delay()

    def _fail(self, key: str, reason: str) -> None:
        if mail := self._mails.get(key):
            report = f"the mail to {mail.contact} is given up: {reason}"
            self._health.note(report, logging.ERROR)
            self._health.counters["given up"] += 1
            self._show_error(report)
            self._finish(key, Result.FAILED)

    def _finish(self, key: str, result: Result) -> None:
        self._records.put("finished", key, {"sent": result is Result.SENT}, keep=MAX_REMEMBERED)
        if (mail := self._remove(key)) and mail.report:
            mail.report(result)

    def _remove(self, key: str) -> Mail | None:
        mail = self._mails.pop(key, None)
        self._records.drop("mail", key)
        self._show_length()
        return mail

    def _show_length(self) -> None:
        self._image.feed([(self._points["queued"].slot, len(self._mails))])

    def _show_error(self, text: str) -> None:
        self._image.feed([(self._points["error"].slot, text)])
