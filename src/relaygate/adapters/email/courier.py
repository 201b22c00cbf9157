"""Sends the queue's mails, and checks the server while there are none."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import monotonic

from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.email.account import Account
from relaygate.adapters.email.compose import compose
from relaygate.adapters.email.failures import NotSent, Trouble
from relaygate.adapters.email.queue import Mail, MailQueue
from relaygate.adapters.email.retries import Retries
from relaygate.adapters.email.server import Server
from relaygate.adapters.email.smtp import Delivery, Session
from relaygate.adapters.email.tokens import Tokens
from relaygate.adapters.messages import Message, Result
from relaygate.adapters.records import Records
from relaygate.block_runtime.points import Point

STALL_MARGIN_S = 15.0
"""The part fails when it has finished nothing for this long on top of `timeout`."""
SLOW_S = 3.0
"""When a mail takes longer than this, the next one gets a connection of its own."""
MAX_CONNECTIONS = 3
"""Microsoft 365 allows no more. One of them is kept for mail that has not been tried yet."""
RETRY_GAP_S = 1.0
"""Between the retries of different mails, so that a long queue does not flood the server."""
LONGEST_CONFIRMATION_S = 600.0
"""RFC 5321's limit for the answer to the end of a mail."""


@dataclass
class _Try:
    session: Session
    mail: Mail | None
    """None for a check."""
    started_at: float


class MailCourier(Service):
    name = "email"

    def __init__(self, account: Account, records: Records, host: Host) -> None:
        self._records = records
        self._health = health = host.health("email server")
        self._queue = MailQueue(records, health, self._show_error)
        self._tokens = Tokens(records)
        self._server = Server(account, self._tokens, health)
        self._tries: dict[asyncio.Task[None], _Try] = {}
        self._retry_after = 0.0
        self._error_is_the_servers = False
        self._is_stopping = False
        self._stirred = asyncio.Event()

    def follow(
        self,
        account: Callable[[], Account],
        site_name: str,
        contacts: Contacts,
        points: Mapping[str, Point],
        host: Host,
    ) -> None:
        self._account = account
        self._site_name = site_name
        self._contacts = contacts
        self._points = points
        self._image = host.program.image
        limit_s = account().timeout_s + STALL_MARGIN_S
        self._sending = self._health.track("mails", lambda: len(self._queue.mails), limit_s)
        self._checking = self._health.track("checks", self._count_checks, limit_s)
        self._sending.usual_cause = self._checking.usual_cause = "the server is slow to answer"
        self.try_again()

    def try_again(self) -> None:
        """Settings or addresses may have changed."""
        self._server.hurry()
        for mail in self._queue.mails.values():
            mail.due = 0
        self._stirred.set()

    def send(self, message: Message) -> None:
        if message.key not in self._queue.mails:
            self._server.expect_mail(is_first=not self._queue.mails)
        self._queue.add(message)
        self._show_queue()
        self._stirred.set()

    def withdraw(self, key: str) -> None:
        self._queue.withdraw(key)
        self._abandon(lambda one: one.mail is not None and one.mail.key == key)
        self._show_queue()
        self._stirred.set()

    async def run(self) -> None:
        await self._queue.load()
        try:
            while True:
                self._stirred.clear()
                self._collect()
                self._follow_settings()
                due = min(self._expire(), self._start_next())
                self._show_queue()
                with suppress(TimeoutError):
                    async with asyncio.timeout(due - monotonic()):
                        await self._stirred.wait()
        finally:
            self._tokens.close()
            for task in self._tries:
                task.cancel()

    async def farewell(self) -> None:
        """What is stored must say whether a mail has gone, or a restart would send it again."""
        self._is_stopping = True
        self._abandon(lambda one: True)
        # Mail that came before the file had been read is not in it yet.
        await self._queue.load()
        if self._tries:
            await asyncio.wait(self._tries)
        await self._tokens.settled()
        await self._records.flush()

    def _count_checks(self) -> int:
        return sum(one.mail is None for one in self._tries.values())

    def _abandon(self, is_unwanted: Callable[[_Try], bool]) -> None:
        for task, one in self._tries.items():
            if is_unwanted(one) and one.session.abandon():
                task.cancel()

    def _collect(self) -> None:
        for task in [task for task in self._tries if task.done()]:
            if mail := self._tries.pop(task).mail:
                mail.is_being_sent = False
            if not task.cancelled():
                task.result()

    def _follow_settings(self) -> None:
        if (account := self._account()) != self._server.account:
            self._server = Server(account, self._tokens, self._health)
            self._abandon(lambda one: True)
            for mail in self._queue.mails.values():
                mail.retries = None

    def _expire(self) -> float:
        """Returns when the next mail expires."""
        life_s = self._server.account.settings.give_up_after / 1000
        for mail in [mail for mail in self._queue.mails.values() if not mail.is_being_sent]:
            if mail.queued_at + life_s > monotonic():
                return mail.queued_at + life_s
            cause = self._server.failure or mail.put_off
            self._queue.give_up(mail, "it could not be sent in time" + (f": {cause}" * bool(cause)))
        return monotonic() + life_s

    def _start_next(self) -> float:
        """Starts what is due. Returns when to look again, if nothing happens before."""
        now, server, tries = monotonic(), self._server, self._tries.values()
        may_start = len(tries) < MAX_CONNECTIONS and all(
            one.session.is_past_login and now - one.started_at >= SLOW_S for one in tries
        )
        if self._is_stopping or not may_start:
            return now + SLOW_S
        may_retry = len(tries) < MAX_CONNECTIONS - 1
        dues = {
            mail: max(mail.due, self._retry_after) if mail.put_off else 0
            for mail in self._queue.next_in_line()
            if may_retry or not mail.put_off
        }
        mail = min(dues, key=lambda mail: mail.due if mail.put_off else -1, default=None)
        mail_due = max(dues[mail], server.mail_due) if mail else float("inf")
        if mail and mail_due <= now:
            self._start_mail(mail)
            return now
        if tries:
            return min(mail_due, now + SLOW_S)
        if server.check_due <= now:
            self._start(Session(server.account, self._contacts.email(server.refused_contact)), None)
            return now
        return min(mail_due, server.check_due)

    def _start_mail(self, mail: Mail) -> None:
        if not (address := self._contacts.email(mail.contact)):
            self._queue.give_up(mail, "the contact has no address any more")
            return
        account = self._server.account
        # To give up on this answer risks a second copy, so each try waits longer for it.
        patience_s = account.timeout_s * 2 ** min(mail.unconfirmed + 1, 16)
        delivery = Delivery(
            content=partial(compose, mail, address, self._site_name, account),
            confirm_within_s=min(patience_s, max(LONGEST_CONFIRMATION_S, account.timeout_s)),
            accepted=partial(
                asyncio.get_running_loop().call_soon_threadsafe, self._sent, self._server, mail
            ),
        )
        mail.is_being_sent = True
        self._start(Session(account, address, delivery), mail)

    def _start(self, session: Session, mail: Mail | None) -> None:
        task = asyncio.create_task(self._try(self._server, session, mail))
        task.add_done_callback(lambda task: self._stirred.set())
        self._tries[task] = _Try(session, mail, monotonic())

    async def _try(self, server: Server, session: Session, mail: Mail | None) -> None:
        try:
            await server.run(session)
        except NotSent as error:
            if server is self._server:
                self._not_sent(mail, error)
        else:
            if not mail:
                server.passed_check()
                self._checking.done()
                self._queue.set_aside.show()
                if self._error_is_the_servers:
                    self._show_error("")

    def _sent(self, server: Server, mail: Mail) -> None:
        if server is self._server:
            server.accepted()
        self._sending.done()
        self._health.note(f"sent a mail to {mail.contact}", logging.INFO)
        self._health.counters["sent"] += 1
        self._show_error("")
        self._queue.finish(mail, Result.SENT)
        self._queue.set_aside.show()
        self._show_queue()

    def _not_sent(self, mail: Mail | None, error: NotSent) -> None:
        server = self._server
        if error.trouble.stops_all_mail:
            server.failed(error)
            self._sending.failed(str(error))
            self._show_error(self._health.last_error)
            self._error_is_the_servers = True
            return
        server.reached()
        if not mail:
            server.refused(server.refused_contact, error, more_wait=False)
        elif error.trouble is Trouble.NEVER:
            self._queue.give_up(mail, str(error))
            server.refused(mail.contact, error, more_wait=bool(self._queue.mails))
        else:
            self._put_off(mail, error)

    def _put_off(self, mail: Mail, error: NotSent) -> None:
        retry_s = self._server.account.retry_s
        is_unconfirmed = error.trouble is Trouble.UNCONFIRMED
        mail.unconfirmed += is_unconfirmed
        mail.put_off, mail.retries = error, mail.retries or Retries(retry_s)
        mail.due = monotonic() + mail.retries.next_wait_s(is_costly=is_unconfirmed)
        self._retry_after = monotonic() + min(RETRY_GAP_S, retry_s)
        self._health.counters["unconfirmed" if is_unconfirmed else "put off"] += 1
        self._sending.failed(str(error))
        self._show_error(_describe_put_off(mail))

    def _show_queue(self) -> None:
        mails = self._queue.mails
        self._image.feed([(self._points["queued"].slot, len(mails))])
        if oldest := next((mail for mail in mails.values() if mail.put_off), None):
            self._health.warn("put off", _describe_put_off(oldest))
        else:
            self._health.clear("put off")
        if not mails:
            self._sending.failed("")

    def _show_error(self, text: str) -> None:
        self._error_is_the_servers = False
        self._image.feed([(self._points["error"].slot, text)])


def _describe_put_off(mail: Mail) -> str:
    risk = ", and may arrive twice" if mail.unconfirmed else ""
    return f"the mail to {mail.contact} is put off{risk}: {mail.put_off}"
