"""The texts that wait to go out, and the reports of their delivery."""

import asyncio
import logging
import random
import time
from collections import deque

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Service
from relaygate.adapters.messages import Message, Result
from relaygate.adapters.records import Records
from relaygate.adapters.sms import pdu
from relaygate.adapters.sms.allowance import Allowance
from relaygate.adapters.sms.at import Notice, Reply
from relaygate.adapters.sms.channel import Channel, ModemError, Unconfirmed
from relaygate.adapters.sms.errors import in_words, is_outage, is_permanent
from relaygate.adapters.sms.modem import REGISTERED, Modem, wait_for
from relaygate.adapters.sms.outgoing import Text, shorten
from relaygate.adapters.sms.set_aside import SetAside

MAX_WAITING_ALARMS = 1000
MAX_WAITING_REPLIES = 50
MAX_TRIES = 60
TRIES_IN_ORDER = 3
"""After these, a reply no longer holds up the later ones to its contact."""
FIRST_RETRY_S = 2.0
LONGEST_RETRY_S = 30.0
SEND_TIMEOUT_S = 120.0
REPORT_WAIT_S = 5.0
"""For the report that would show that an unconfirmed text has gone."""
REPORT_WINDOW_S = 120.0
CTRL_Z = b"\x1a"


def _new_text(contact: str, text: str) -> Text:
    return Text(contact, shorten(text), Backoff(FIRST_RETRY_S, LONGEST_RETRY_S))


class Outbox(Service):
    """It is in memory: after a restart, an alarm asks again for what had not gone."""

    name = "sms outbox"

    def __init__(self, modem: Modem, records: Records) -> None:
        self._modem = modem
        self._records = records
        self._health = modem.health
        self._set_aside = SetAside(records, modem.health)
        self._alarms: list[Text] = []
        self._replies: list[Text] = []
        self._over_limit: set[Text] = set()
        self._awaiting_report: dict[int, Text] = {}
        self._unreported: deque[tuple[Text, float]] = deque(maxlen=256)
        """Each try that may yet bring a report, with its time."""
        self._last_references: deque[int] = deque(maxlen=32)
        self._reference = random.randrange(256)
        self._stirred = asyncio.Event()
        self._sending = asyncio.Lock()
        self._work = modem.track("texts", self._count_waiting)
        modem.listeners.append(self._noticed)

    def follow(self, contacts: Contacts, allowance: Allowance) -> None:
        self._contacts = contacts
        self._allowance = allowance
        self._set_aside.show_all(contacts.by_name)
        self._stirred.set()

    def send(self, message: Message) -> None:
        text = _new_text(message.contact, message.text)
        text.key, text.report = message.key, message.report
        self._add(self._alarms, text, MAX_WAITING_ALARMS)

    def withdraw(self, key: str) -> None:
        # One that is half sent is finished, or the phone would wait for the rest.
        for text in [text for text in self._alarms if text.key == key and not text.parts_sent]:
            self._remove(text)

    def reply(self, contact: str, number: str, text: str) -> None:
        reply = _new_text(contact, text)
        reply.number = number
        self._add(self._replies, reply, MAX_WAITING_REPLIES)

    def reported(self, report: pdu.Report) -> None:
        contact = self._contacts.with_number(report.recipient)
        text = self._awaiting_report.get(report.reference)
        # References come round again after 256 texts, and start anew with the modem.
        if not text or text.contact != contact:
            self._match_with_try(report, contact)
            return
        if not report.is_final:
            return
        del self._awaiting_report[report.reference]
        if earliest := next((one for one in self._unreported if one[0] is text), None):
            self._unreported.remove(earliest)
        if not report.is_delivered:
            self._awaiting_report = {
                reference: one for reference, one in self._awaiting_report.items() if one != text
            }
            self._fail(text, f"the network could not deliver it (status {report.status:#04x})")
        elif not text.unsent and text not in self._awaiting_report.values():
            self._health.counters["delivered"] += 1
            self._health.note(f"the text to {text.contact} is delivered", logging.INFO)

    async def run(self) -> None:
        await self._records.loaded()
        self._set_aside.show_all(self._contacts.by_name)
        while True:
            self._allowance.show()
            channel, now = self._modem.channel, time.monotonic()
            heads = self._heads() if self._modem.is_registered else []
            if channel and (ready := [text for text in heads if text.due <= now]):
                async with self._sending:
                    # However long a refusal takes, each of the others gets its turn in between.
                    await self._send_part(channel, min(ready, key=lambda text: text.tried_at))
            else:
                waits = [text.due - now for text in heads if channel]
                await wait_for(self._stirred, min([*waits, self._modem.settings.poll / 1000]))

    async def farewell(self) -> None:
        """A text that is on its way gets its result, or it would be sent again. No other starts."""
        await self._sending.acquire()

    def _count_waiting(self) -> int:
        """The part `sms limit` tells of those that wait for the next day."""
        return len(self._replies) + (0 if self._over_limit else len(self._alarms))

    def _noticed(self, notice: Notice) -> None:
        if notice.name == REGISTERED:
            for text in (*self._alarms, *self._replies):
                text.due = time.monotonic() + (REPORT_WAIT_S if text.is_unconfirmed else 0)
            self._stirred.set()

    def _match_with_try(self, report: pdu.Report, contact: str | None) -> None:
        """A report with an unknown reference counts only if it can be of no other try."""
        sent_s = report.sent_at.timestamp()
        tries = [
            (text, at)
            for text, at in self._unreported
            if text.contact == contact and abs(sent_s - at) <= REPORT_WINDOW_S
        ]
        if len(tries) == 1 and report.reference not in self._last_references:
            ((text, at),) = tries
            if at == text.tried_at and sent_s >= at - 2:
                text.early_report, text.due = report, 0
                self._stirred.set()

    def _add(self, queue: list[Text], text: Text, limit: int) -> None:
        if len(queue) >= limit:
            self._health.counters["dropped"] += 1
            self._fail(queue[0], "too many texts are waiting")
        self._reference = text.reference = self._reference + 1
        queue.append(text)
        self._stirred.set()

    def _heads(self) -> list[Text]:
        """Alarms first. A contact gets each alarm's texts in order, and the replies in theirs."""
        heads: dict[object, Text] = {}
        for text in (*self._alarms, *self._replies):
            is_in_order = text.key or text.tries < TRIES_IN_ORDER
            alarm = text.key.partition(".")[0]
            heads.setdefault((text.contact, alarm) if is_in_order else text, text)
        return list(heads.values())

    def _prepare(self, text: Text) -> bool:
        """Whether the text may start now."""
        is_alarm = bool(text.key)
        text.unsent = pdu.encode_submits(
            text.number or self._contacts.phone(text.contact),
            text.text,
            text.reference,
            is_alarm and self._modem.settings.delivery_reports,
        )
        self._over_limit.discard(text)
        if self._allowance.allows(len(text.unsent), is_alarm):
            return True
        if is_alarm:
            self._over_limit.add(text)
            text.due = time.monotonic() + self._modem.settings.poll / 1000
        else:
            self._health.counters["replies over the limit"] += 1
            self._remove(text)
        return False

    async def _send_part(self, channel: Channel, text: Text) -> None:
        if text.early_report:
            self._accepted(text, text.early_report.reference)
            return
        if not text.parts_sent and not self._prepare(text):
            return
        try:
            reply = await self._submit(channel, text)
        except ModemError as error:
            # If no report comes, it is sent again: twice is better than never.
            text.is_unconfirmed = bool(text.key) and isinstance(error, Unconfirmed)
            self._put_off(text, str(error), counts=channel.was_silent)
            return
        if reply and reply.ok:
            self._accepted(text, int(reply.value()) % 256 if reply.value().isdecimal() else None)
        elif reply:
            self._refused(text, reply)

    async def _submit(self, channel: Channel, text: Text) -> Reply | None:
        """None if the text is no longer to be sent."""
        # A modem that has restarted would take the PDU for a text, or refuse it as a wrong one.
        await self._modem.taken.verify(channel)
        if not self._is_waiting(text) or text.early_report:
            return None
        part, text.tried_at, text.is_unconfirmed = text.unsent[0], time.time(), False
        command = f"AT+CMGS={pdu.length_of(part)}"
        self._unreported.append(this_try := (text, text.tried_at))
        reply = await channel.ask(command, part.encode() + CTRL_Z, SEND_TIMEOUT_S)
        if (is_outage(reply) or not text.key) and this_try in self._unreported:
            self._unreported.remove(this_try)
        if is_permanent(reply):
            await self._modem.taken.verify(channel)
        return reply

    def _accepted(self, text: Text, reference: int | None) -> None:
        self._allowance.spend()
        self._work.done()
        self._modem.trust_network()
        del text.unsent[0]
        text.parts_sent += 1
        report, text.early_report, text.tried_at = text.early_report, None, 0
        if reference is not None:
            self._last_references.append(reference)
            if text.key:
                self._awaiting_report[reference] = text
        for other in (*self._alarms, *self._replies):
            if other.tried_at and not (other.tries or other.is_unconfirmed):
                other.due = 0  # The outage may be over.
        if not text.unsent:
            self._health.counters["sent"] += 1
            self._health.note(f"sent a text to {text.contact}", logging.INFO)
            self._set_aside.end_warning(text.contact)
            self._remove(text)
            if text.report:
                text.report(Result.SENT)
        if report and report.reference == reference:
            self.reported(report)

    def _refused(self, text: Text, reply: Reply) -> None:
        self._modem.doubt_network()
        # The modem also says 304 of a PDU that the serial line has damaged.
        is_damaged = reply.code("CMS") == 304 and text.tries + 1 < TRIES_IN_ORDER
        if is_permanent(reply) and not is_damaged:
            self._fail(text, in_words(reply))
        else:
            self._put_off(text, in_words(reply), counts=not is_outage(reply))

    def _put_off(self, text: Text, reason: str, counts: bool) -> None:
        if not self._is_waiting(text):
            return
        text.tries += counts
        if text.tries >= MAX_TRIES:
            self._fail(text, reason)
            return
        cause = f"the text to {text.contact} is put off: {reason}"
        if not text.is_put_off:
            text.is_put_off = True
            self._health.note(cause)
        self._work.failed(cause)
        text.due = time.monotonic() + text.backoff.next_delay()

    def _fail(self, text: Text, reason: str) -> None:
        self._remove(text)
        self._set_aside.add(text.contact, text.text, reason)
        if text.report:
            text.report(Result.FAILED)

    def _is_waiting(self, text: Text) -> bool:
        return text in self._alarms or text in self._replies

    def _remove(self, text: Text) -> None:
        self._over_limit.discard(text)
        for queue in (self._alarms, self._replies):
            if text in queue:
                queue.remove(text)
