"""Takes texts out of the modem's stores, and hands each over at most once."""

import asyncio
import re
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import replace

from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.records import Records
from relaygate.adapters.sms import joining, pdu, stores
from relaygate.adapters.sms.ages import Arrivals, Stamps
from relaygate.adapters.sms.at import Notice
from relaygate.adapters.sms.channel import Channel, ModemError, Unsupported
from relaygate.adapters.sms.joining import Incoming
from relaygate.adapters.sms.modem import LOST, OFF_NETWORK, REGISTERED, SET_UP, Modem, wait_for
from relaygate.adapters.sms.stores import Entry, Listing
from relaygate.config.problems import shown

STORES = ("ME", "SM", "SR")
POLLS_PER_SWEEP = 3
LONGEST_SWEEP_S = 60.0
QUICK_SWEEP_S = 3.0
"""While texts come without a notice, or the last sweep has left something undone."""
MAX_REMEMBERED = 1000
MAX_UNFINISHED = 20
MAX_UNSTORED = 100


class Inbox(Service):
    """A notice only says where to look: each entry is judged by what its PDU turns out to be."""

    name = "sms inbox"

    def __init__(
        self, modem: Modem, records: Records, reported: Callable[[pdu.Report], None], host: Host
    ) -> None:
        self._modem = modem
        self._records = records
        self._reported = reported
        self._health = modem.health
        self._arrivals = Arrivals()
        self._stamps = Stamps(records)
        self._due: set[str] = set()
        """The stores that are to be read."""
        self._unstored: deque[tuple[Entry, bool]] = deque()
        self._discarded: deque[str] = deque(maxlen=MAX_REMEMBERED)
        self._undeleted: set[Entry] = set()
        self._is_behind = False
        self._is_full = False
        self._has_store = False
        """The modem has shown that it stores texts. A simple one only sends, or hands them over."""
        self._has_heard_notice = False
        self._misses_notices = False
        self._stirred = asyncio.Event()
        self._sweeps = modem.track("readings of the stores", lambda: int(self._is_behind))
        # It has a part of its own, because texts still come in for as long as there is room.
        own_health = host.health(self.name)
        own_health.ok("texts are deleted once read")
        self._deletions = own_health.track(
            "deletions", lambda: len(self._undeleted), self._sweeps.limit_s
        )
        modem.listeners.append(self._noticed)

    def follow(
        self, contacts: Contacts, received: Callable[[str, Incoming, bool], Awaitable[None]]
    ) -> None:
        """`received` gets the contact, the text, and whether it is certain not to come again."""
        self._contacts = contacts
        self._received = received

    async def run(self) -> None:
        await self._records.loaded()
        swept_at = 0.0
        while True:
            if time.monotonic() >= swept_at + self._interval_s:
                self._read_all()
                swept_at = time.monotonic()
            self._expire_parts()
            if channel := self._modem.channel:
                self._is_behind = True
                try:
                    await self._sweep(channel)
                except ModemError as error:
                    self._sweeps.failed(str(error))
                    self._modem.doubt_network()
                else:
                    self._is_behind = False
                    self._sweeps.done()
            await wait_for(self._stirred, swept_at + self._interval_s - time.monotonic())

    @property
    def _interval_s(self) -> float:
        is_quick = self._modem.channel and (self._misses_notices or self._is_behind)
        longest_s = QUICK_SWEEP_S if is_quick else LONGEST_SWEEP_S
        return min(POLLS_PER_SWEEP * self._modem.settings.poll / 1000, longest_s)

    def _read_all(self) -> None:
        self._due.update(filter(None, (*STORES, self._modem.taken.store)))

    def _noticed(self, notice: Notice) -> None:
        if notice.name == SET_UP:
            self._read_all()
            self._contacts.country = self._contacts.country or self._modem.taken.home_country
            self._show_notices("" if self._modem.taken.announces else "the modem refuses AT+CNMI")
        elif notice.name == REGISTERED:
            self._read_all()
            if not self._is_full:
                self._arrivals.resume()
        elif notice.name in (LOST, OFF_NETWORK):
            self._arrivals.interrupt()
            return
        elif notice.name in ("+CMTI", "+CDSI"):
            self._announced(notice)
        elif notice.name in ("+CMT", "+CDS"):
            if len(self._unstored) >= MAX_UNSTORED:
                self._unstored.popleft()
                self._health.counters["dropped"] += 1
            entry = Entry(notice.pdu, "".join(notice.values[-1:]))
            self._unstored.append((entry, self._arrivals.is_watching))
        else:
            return
        self._stirred.set()

    def _announced(self, notice: Notice) -> None:
        store, index = [*notice.values, "", ""][:2]
        if re.fullmatch("[A-Z]{2}", store):
            self._due.add(store)
        else:
            self._read_all()
        if notice.name == "+CDSI":
            self._due.add("SR")
            return
        self._has_heard_notice = self._has_store = True
        self._show_notices("")
        if index.isdecimal():
            self._arrivals.announce(store, int(index))

    def _show_notices(self, trouble: str) -> None:
        self._misses_notices = bool(trouble)
        if trouble:
            self._health.warn("notices", f"{trouble}, so texts are found only by polling")
        else:
            self._health.clear("notices", "the modem announces texts again")

    async def _sweep(self, channel: Channel) -> None:
        """Raises `ModemError`, but only after all that could be read has been taken."""
        had_notice, self._has_heard_notice = self._has_heard_notice, False
        listings, trouble = await self._list_due(channel)
        if not self._arrivals.has_had_room and any(one.is_full for one in listings.values()):
            self._arrivals.interrupt()  # Texts may have gone there before the set-up.
        entries: list[tuple[Entry, bool]] = []
        for store, listing in listings.items():
            listed = {entry.index: entry.fingerprint for entry in listing.entries}
            new = self._arrivals.take_listing(store, listed)
            entries += [(entry, entry.index in new) for entry in listing.entries]
            self._undeleted = {
                one for one in self._undeleted if one.store != store or one in listing.entries
            }
        self._note_room(listings)
        is_unannounced = not (had_notice or self._has_heard_notice)
        self._has_heard_notice |= had_notice and bool(trouble)
        while self._unstored:
            entries.append(self._unstored.popleft())
        for entry, message, is_new in await self._texts_among(channel, entries):
            if is_new and is_unannounced and entry.store and not self._misses_notices:
                self._show_notices("a text has come without a notice")
            await self._take(channel, entry, message, is_new)
        if trouble:
            raise trouble
        if self._is_full:
            cause = f": {self._deletions.cause}" if self._undeleted else ""
            raise ModemError(f"the store {self._modem.taken.store} is full{cause}")

    def _note_room(self, listings: dict[str, Listing]) -> None:
        if receiving := listings.get(self._modem.taken.store):
            self._is_full = receiving.is_full
        if self._is_full:
            self._arrivals.interrupt()
        elif listings and self._modem.is_registered:
            self._arrivals.resume()
            self._arrivals.has_had_room = True

    async def _list_due(self, channel: Channel) -> tuple[dict[str, Listing], ModemError | None]:
        due, self._due = self._due, set()
        listings: dict[str, Listing] = {}
        errors: dict[str, ModemError] = {}
        for store in sorted(due):
            try:
                listings[store] = await stores.list_store(channel, store)
            except ModemError as error:
                errors[store] = error
            else:
                self._has_store |= bool(listings[store].entries) or store == self._modem.taken.store
                if not self._sweeps.cause:
                    self._sweeps.done()  # Between slow texts going out, a whole sweep takes long.
        # Few modems have all the stores.
        trouble = errors.get(self._modem.taken.store)
        if errors and not (listings or self._modem.taken.store):
            trouble = next(iter(errors.values()))
        if self._has_store:
            self._health.clear("stores", "the modem's stores can be read")
        elif isinstance(trouble, Unsupported):
            self._health.warn("stores", f"no stored text can be read: {trouble}")
            trouble = None
        if trouble or self._is_full:
            self._read_all()
        if any(listing.entries for listing in listings.values()):
            # In text mode, which a restart brings, every entry would pass for a damaged one.
            await self._modem.taken.verify(channel)
        return listings, trouble

    async def _texts_among(
        self, channel: Channel, entries: list[tuple[Entry, bool]]
    ) -> list[tuple[Entry, pdu.Deliver, bool]]:
        """It deals with all else."""
        texts = []
        for entry, is_new in entries:
            try:
                message = entry.decode()
            except pdu.BadPdu as error:
                await self._discard(channel, entry, "damaged", f"refused a text: {error}")
                continue
            if isinstance(message, pdu.Deliver):
                texts.append((entry, message, is_new))
                continue
            if isinstance(message, pdu.Report):
                self._reported(message)
            await self._delete(channel, entry)
        # A store fills its gaps first, so its order is not that of sending.
        return sorted(texts, key=lambda one: one[1].sent_at)

    async def _discard(self, channel: Channel, entry: Entry, counter: str, note: str) -> None:
        if entry.fingerprint not in self._discarded:
            self._discarded.append(entry.fingerprint)
            self._health.counters[counter] += 1
            self._health.note(note)
        await self._delete(channel, entry)

    async def _take(
        self, channel: Channel, entry: Entry, message: pdu.Deliver, is_new: bool
    ) -> None:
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
            whole = self._join(message, is_new)
            # Either of these two keeps it from running again after a power cut.
            is_noted = await self._records.flush()
            is_deleted = await self._delete(channel, entry)
            if whole and contact in self._contacts.by_name:  # A reload may have come between.
                self._health.counters["received"] += 1
                is_old = self._stamps.is_old(contact, whole, self._modem.settings.max_age / 1000)
                await self._received(contact, replace(whole, is_old=is_old), is_noted or is_deleted)
            self._sweeps.done()

    def _join(self, message: pdu.Deliver, is_new: bool) -> Incoming | None:
        if message.part is None:
            return joining.whole(message, is_new)
        if message.part.total > joining.MAX_PARTS:
            refused = replace(joining.whole(message, is_new), text="", is_too_long=True)
            return refused if message.part.number == 1 else None
        self._expire_parts()
        key, unfinished = joining.key_of(message), self._records.all("parts")
        joined = joining.add_part(unfinished.get(key), message, time.time(), is_new)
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
            await stores.delete(channel, entry)
        except ModemError as error:
            self._health.counters["not deleted"] += 1
            self._undeleted.add(entry)
            self._deletions.failed(str(error))
            return False
        self._undeleted.discard(entry)
        self._deletions.done()
        self._sweeps.done()
        return True
