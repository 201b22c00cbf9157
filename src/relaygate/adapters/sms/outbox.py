"""The texts that wait to go out, and the reports of their delivery."""

import asyncio
import logging
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Service
from relaygate.adapters.messages import Message, Result
from relaygate.adapters.records import Records
from relaygate.adapters.sms import pdu
from relaygate.adapters.sms.allowance import MAX_PARTS, Allowance
from relaygate.adapters.sms.at import Notice, Reply
from relaygate.adapters.sms.channel import Channel, ModemError
from relaygate.adapters.sms.modem import REGISTERED, Modem, wait_for
from relaygate.adapters.sms.sim_card import is_busy

MAX_WAITING_ALARMS = 1000
MAX_WAITING_REPLIES = 50
MAX_TRIES = 20
FIRST_RETRY_S = 2.0
LONGEST_RETRY_S = 120.0
SEND_TIMEOUT_S = 120.0
CTRL_Z = b"\x1a"

# Unassigned number, barred, rejected, unidentified or unknown subscriber, a PDU that is wrong.
_HOPELESS = (1, 8, 10, 21, 28, 30, 304)
# The network is out of order, has a temporary failure, is congested, or is not there.
_NETWORK_AWAY = (38, 41, 42, 47, 331)


@dataclass(eq=False)
class Text:
    contact: str
    text: str
    key: str = ""
    """Empty for a reply."""
    number: str = ""
    """Where a reply goes. An alarm goes to the number that its contact has by then."""
    report: Callable[[Result], object] | None = None
    unsent: list[str] = field(default_factory=list)
    parts_sent: int = 0
    tries: int = 0
    due: float = 0
    backoff: Backoff = field(default_factory=lambda: Backoff(FIRST_RETRY_S, LONGEST_RETRY_S))


def shorten(text: str, parts: int = MAX_PARTS) -> str:
    pieces = [piece for piece, _ in pdu.parts_of(text[: 160 * parts + 1], 0)]
    return text if len(pieces) <= parts else "".join(pieces[:parts])[:-3] + "..."


class Outbox(Service):
    """It is in memory: after a restart, an alarm asks again for what had not gone."""

    name = "sms outbox"

    def __init__(self, modem: Modem, records: Records) -> None:
        self._modem = modem
        self._records = records
        self._health = modem.health
        self._alarms: list[Text] = []
        self._replies: list[Text] = []
        self._awaiting_report: dict[int, Text] = {}
        self._reference = random.randrange(256)
        self._stirred = asyncio.Event()
        modem.listeners.append(self._noticed)

    def follow(self, contacts: Contacts, allowance: Allowance) -> None:
        self._contacts = contacts
        self._allowance = allowance
        self._stirred.set()

    def send(self, message: Message) -> None:
        text = Text(message.contact, shorten(message.text), message.key, report=message.report)
        self._add(self._alarms, text, MAX_WAITING_ALARMS)

    def withdraw(self, key: str) -> None:
        # One that is half sent is finished, or the phone would wait for the rest.
        self._alarms = [text for text in self._alarms if text.key != key or text.parts_sent]

    def reply(self, contact: str, number: str, text: str) -> None:
        self._add(self._replies, Text(contact, shorten(text), number=number), MAX_WAITING_REPLIES)

    def reported(self, report: pdu.Report) -> None:
        text = self._awaiting_report.get(report.reference)
        # References come round again after 256 texts, and start anew with the modem.
        is_ours = text and self._contacts.with_number(report.recipient) == text.contact
        if not (text and is_ours and report.is_final):
            return
        del self._awaiting_report[report.reference]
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
        while True:
            self._allowance.show()
            channel, now = self._modem.channel, time.monotonic()
            heads = self._heads() if self._modem.is_registered else []
            if channel and (ready := next((text for text in heads if text.due <= now), None)):
                await self._send_part(channel, ready)
            else:
                waits = [text.due - now for text in heads if channel]
                await wait_for(self._stirred, min([*waits, self._modem.settings.poll / 1000]))

    def _noticed(self, notice: Notice) -> None:
        if notice.name == REGISTERED:
            for text in (*self._alarms, *self._replies):
                text.due = 0
            self._stirred.set()

    def _add(self, queue: list[Text], text: Text, limit: int) -> None:
        if len(queue) >= limit:
            self._health.counters["dropped"] += 1
            self._fail(queue[0], "too many texts are waiting")
        queue.append(text)
        self._stirred.set()

    def _heads(self) -> list[Text]:
        """Alarms first. Each contact's go in order, and none waits for another contact's."""
        heads: dict[tuple[str, bool], Text] = {}
        for text in (*self._alarms, *self._replies):
            heads.setdefault((text.contact, bool(text.key)), text)
        return list(heads.values())

    def _prepare(self, text: Text) -> bool:
        """Whether the text may start now."""
        is_alarm = bool(text.key)
        self._reference += 1
        text.unsent = pdu.encode_submits(
            text.number or self._contacts.phone(text.contact),
            text.text,
            self._reference,
            is_alarm and self._modem.settings.delivery_reports,
        )
        if self._allowance.allows(len(text.unsent), is_alarm):
            return True
        if is_alarm:
            text.due = time.monotonic() + self._modem.settings.poll / 1000
        else:
            self._health.counters["replies over the limit"] += 1
            self._remove(text)
        return False

    async def _send_part(self, channel: Channel, text: Text) -> None:
        if not text.parts_sent and not self._prepare(text):
            return
        part = text.unsent[0]
        command = f"AT+CMGS={pdu.length_of(part)}"
        try:
            reply = await channel.ask(command, part.encode() + CTRL_Z, SEND_TIMEOUT_S)
        except ModemError as error:
            # It may or may not have gone. Twice is better than never.
            self._put_off(text, str(error), counts=channel.was_silent)
            return
        if not reply.ok:
            self._refused(text, reply)
            return
        self._allowance.spend()
        del text.unsent[0]
        text.parts_sent += 1
        if text.key and reply.value().isdecimal():
            self._awaiting_report[int(reply.value()) % 256] = text
        if not text.unsent:
            self._health.counters["sent"] += 1
            self._health.note(f"sent a text to {text.contact}", logging.INFO)
            self._remove(text)
            if text.report:
                text.report(Result.SENT)

    def _refused(self, text: Text, reply: Reply) -> None:
        self._modem.doubt_network()
        if reply.code("CMS") in _HOPELESS:
            self._fail(text, reply.result)
        else:
            is_away = (
                is_busy(reply) or reply.code("CMS") in _NETWORK_AWAY or reply.code("CME") == 30
            )
            self._put_off(text, reply.result, counts=not is_away)

    def _put_off(self, text: Text, reason: str, counts: bool) -> None:
        text.tries += counts
        if text.tries >= MAX_TRIES:
            self._fail(text, reason)
            return
        if counts and text.tries == 1:
            self._health.note(f"the text to {text.contact} is put off: {reason}")
        text.due = time.monotonic() + text.backoff.next_delay()

    def _fail(self, text: Text, reason: str) -> None:
        self._remove(text)
        self._health.counters["given up"] += 1
        self._health.note(f"the text to {text.contact} is given up: {reason}", logging.ERROR)
        if text.report:
            text.report(Result.FAILED)

    def _remove(self, text: Text) -> None:
        for queue in (self._alarms, self._replies):
            if text in queue:
                queue.remove(text)
