"""Takes texts out of the modem's stores, and hands each over at most once."""

import asyncio
import hashlib
import re
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Service
from relaygate.adapters.records import Records
from relaygate.adapters.sms import joining, pdu
from relaygate.adapters.sms.at import Notice, values_of
from relaygate.adapters.sms.channel import Channel, ModemError
from relaygate.adapters.sms.joining import Incoming
from relaygate.adapters.sms.modem import SET_UP, Modem, wait_for
from relaygate.config.problems import shown

STORES = ("ME", "SM", "SR")
POLLS_PER_SWEEP = 3
LIST_TIMEOUT_S = 20.0
MAX_REMEMBERED = 1000
MAX_UNFINISHED = 20
MAX_UNSTORED = 100


@dataclass(frozen=True)
class Entry:
    pdu_hex: str
    length: str
    """As the modem gives it."""
    store: str = ""
    """Empty for one that came with its notice."""
    index: int = 0

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.pdu_hex.upper().encode()).hexdigest()[:32]

    def decode(self) -> pdu.Pdu:
        message = pdu.decode(self.pdu_hex)
        if self.length.isdecimal() and pdu.length_of(self.pdu_hex) < int(self.length):
            raise pdu.BadPdu("it is cut short")
        return message


class Inbox(Service):
    """A notice only says where to look: each entry is judged by what its PDU turns out to be."""

    name = "sms inbox"

    def __init__(
        self, modem: Modem, records: Records, reported: Callable[[pdu.Report], None]
    ) -> None:
        self._modem = modem
        self._records = records
        self._reported = reported
        self._health = modem.health
        self._announced: set[str] = set()
        self._unstored: deque[Entry] = deque()
        self._doubted: deque[str] = deque(maxlen=MAX_REMEMBERED)
        self._discarded: deque[str] = deque(maxlen=MAX_REMEMBERED)
        self._is_stuck = False
        self._stirred = asyncio.Event()
        modem.listeners.append(self._noticed)

    def follow(
        self, contacts: Contacts, received: Callable[[str, Incoming, bool], Awaitable[None]]
    ) -> None:
        """`received` gets the contact, the text, and whether it is certain not to come again."""
        self._contacts = contacts
        self._received = received

    async def run(self) -> None:
        await self._records.loaded()
        sweep_at = 0.0
        while True:
            if time.monotonic() >= sweep_at:
                self._announced.update(STORES)
                sweep_at = time.monotonic() + POLLS_PER_SWEEP * self._modem.settings.poll / 1000
            self._expire_parts()
            if channel := self._modem.channel:
                with suppress(ModemError):
                    await self._sweep(channel)
            await wait_for(self._stirred, sweep_at - time.monotonic())

    def _noticed(self, notice: Notice) -> None:
        if notice.name == SET_UP:
            self._announced.update(STORES)
            self._contacts.country = self._contacts.country or self._modem.home_country
        elif notice.name in ("+CMTI", "+CDSI"):
            named = [store for store in notice.values[:1] if re.fullmatch("[A-Z]{2}", store)]
            self._announced.update(named + (["SR"] if notice.name == "+CDSI" else []))
        elif notice.name in ("+CMT", "+CDS"):
            if len(self._unstored) >= MAX_UNSTORED:
                self._unstored.popleft()
                self._health.counters["dropped"] += 1
            self._unstored.append(Entry(notice.pdu, "".join(notice.values[-1:])))
        else:
            return
        self._stirred.set()

    async def _sweep(self, channel: Channel) -> None:
        stores, self._announced = self._announced, set()
        entries = [entry for store in sorted(stores) for entry in await self._list(channel, store)]
        while self._unstored:
            entries.append(self._unstored.popleft())
        texts = []
        for entry in entries:
            try:
                message = entry.decode()
            except pdu.BadPdu as error:
                await self._refuse_damaged(channel, entry, error)
                continue
            if isinstance(message, pdu.Deliver):
                texts.append((entry, message))
                continue
            if isinstance(message, pdu.Report):
                self._reported(message)
            await self._delete(channel, entry)
        # A store fills its gaps first, so its order is not that of sending.
        for entry, message in sorted(texts, key=lambda pair: pair[1].sent_at):
            await self._take(channel, entry, message)

    @staticmethod
    async def _list(channel: Channel, store: str) -> list[Entry]:
        if not (await channel.ask(f'AT+CPMS="{store}"')).ok:
            return []
        lines = (await channel.ask("AT+CMGL=4", at_least_s=LIST_TIMEOUT_S)).lines
        entries = []
        for line, following in zip(lines, [*lines[1:], ""], strict=False):
            values = values_of(line)
            if line.startswith("+CMGL:") and values and values[0].isdecimal():
                pdu_hex = "" if following.startswith("+") else following
                entries.append(Entry(pdu_hex, values[-1], store, int(values[0])))
        return entries

    async def _refuse_damaged(self, channel: Channel, entry: Entry, error: pdu.BadPdu) -> None:
        if entry.store and entry.fingerprint not in self._doubted:
            # The serial line may have lost some of it, so it is read once more.
            self._doubted.append(entry.fingerprint)
            self._announced.add(entry.store)
            self._stirred.set()
        else:
            await self._discard(channel, entry, "damaged", f"refused a text: {error}")

    async def _discard(self, channel: Channel, entry: Entry, counter: str, note: str) -> None:
        if entry.fingerprint not in self._discarded:
            self._discarded.append(entry.fingerprint)
            self._health.counters[counter] += 1
            self._health.note(note)
        await self._delete(channel, entry)

    async def _take(self, channel: Channel, entry: Entry, message: pdu.Deliver) -> None:
        contact = self._contacts.with_number(message.sender)
        if entry.fingerprint in self._records.all("seen"):
            await self._delete(channel, entry)
        elif contact is None:
            note = f"ignored a text from {shown(message.sender)}, who is not a contact"
            await self._discard(channel, entry, "from strangers", note)
        elif message.text is None:
            await self._discard(channel, entry, "not text", f"ignored data from {contact}")
        else:
            self._records.put("seen", entry.fingerprint, {}, keep=MAX_REMEMBERED)
            whole = self._join(message, message.text)
            # Either of these two keeps it from running again after a power cut.
            is_noted = await self._records.flush()
            is_deleted = await self._delete(channel, entry)
            if whole and contact in self._contacts.by_name:  # A reload may have come between.
                self._health.counters["received"] += 1
                await self._received(contact, whole, is_noted or is_deleted)

    def _join(self, message: pdu.Deliver, text: str) -> Incoming | None:
        sent_s = message.sent_at.timestamp()
        if message.part is None:
            return Incoming(message.sender, sent_s, text)
        if message.part.total > joining.MAX_PARTS:
            return Incoming(message.sender, sent_s, "", True) if message.part.number == 1 else None
        self._expire_parts()
        key, unfinished = joining.key_of(message), self._records.all("parts")
        joined = joining.add_part(unfinished.get(key), message, time.time())
        if isinstance(joined, Incoming):
            self._records.drop("parts", key)
            return joined
        if key not in unfinished and len(unfinished) >= MAX_UNFINISHED:
            self._health.counters["incomplete"] += 1
        self._records.put("parts", key, joined, keep=MAX_UNFINISHED)
        return None

    def _expire_parts(self) -> None:
        for key, held in list(self._records.all("parts").items()):
            if joining.has_expired(held, time.time(), self._modem.settings.max_age / 1000):
                self._records.drop("parts", key)
                self._health.counters["incomplete"] += 1
                self._health.note(f"dropped a text from {key.split()[0]}: parts are missing")

    async def _delete(self, channel: Channel, entry: Entry) -> bool:
        if not entry.store:
            return True
        try:
            await channel.require(f'AT+CPMS="{entry.store}"')
            await channel.require(f"AT+CMGD={entry.index}")
        except ModemError as error:
            self._health.counters["not deleted"] += 1
            if not self._is_stuck:
                self._health.note(f"a text cannot be deleted from {entry.store}: {error}")
            self._is_stuck = True
            return False
        self._is_stuck = False
        return True
