"""Voice calls, without sound: ringing a contact, and being rung by one."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import NamedTuple

from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Host, Origin, Service
from relaygate.adapters.message_blocks import Receiver, receivers
from relaygate.adapters.messages import Message, Result
from relaygate.adapters.sms.allowance import Allowance
from relaygate.adapters.sms.at import Notice
from relaygate.adapters.sms.channel import Channel, ModemError
from relaygate.adapters.sms.errors import in_words, is_outage
from relaygate.adapters.sms.modem import REGISTERED, Modem, wait_for
from relaygate.config.problems import shown

FOLLOW_S = 0.25
ANSWERED_FOR_S = 10.0
LONGEST_RING_S = 120.0
DIAL_TIMEOUT_S = 30.0
RETRY_S = 5.0
MAX_WAITING_CALLS = 1000
_ACTIVE, _ALERTING, _ENDED = "0", "3", "6"
_OUTCOMES = {
    Result.ANSWERED: "answered",
    Result.SENT: "no answer",
    Result.FAILED: "it did not ring",
}
_RINGS = ("RING", "+CRING", "+CLIP")


class Call(NamedTuple):
    state: str
    number: str


def _with_plus(number: str, kind: str) -> str:
    return f"+{number}" if kind == "145" and not number.startswith("+") else number


class Calls(Service):
    name = "sms calls"

    def __init__(self, modem: Modem) -> None:
        self._modem = modem
        self._health = modem.health
        self._waiting: dict[str, Message] = {}
        self._is_rung = False
        self._caller = ""
        self._has_rung = False
        self._is_over_limit = False
        self._stirred = asyncio.Event()
        self._work = modem.track("calls", self._count_waiting)
        modem.listeners.append(self._noticed)

    def follow(self, contacts: Contacts, allowance: Allowance, host: Host) -> None:
        self._contacts = contacts
        self._allowance = allowance
        self._host = host
        self._inputs = [block for block in receivers(host.program).values() if block.ring]

    def send(self, message: Message) -> None:
        if len(self._waiting) >= MAX_WAITING_CALLS:
            self._health.counters["dropped"] += 1
            message.report(Result.FAILED)
        else:
            self._waiting[message.key] = message
            self._stirred.set()

    def withdraw(self, key: str) -> None:
        self._waiting.pop(key, None)

    async def run(self) -> None:
        while True:
            if (channel := self._modem.channel) and self._is_rung:
                with suppress(ModemError):
                    await self._take_call(channel)
            # One that is ringing all the time doesn't keep the alarms from their turn.
            channel, message = self._modem.channel, next(iter(self._waiting.values()), None)
            if channel and message and self._modem.is_registered:
                self._is_over_limit = not self._allowance.allows(1, True)
                if not self._is_over_limit and await self._dial(channel, message):
                    continue
            retry_s = min(RETRY_S, self._modem.settings.poll / 1000)
            await wait_for(self._stirred, retry_s if self._waiting else None)

    def _count_waiting(self) -> int:
        """A call lasts for a limited time, and the part `sms limit` tells of the day's limit."""
        return 0 if self._modem.is_in_call or self._is_over_limit else len(self._waiting)

    def _noticed(self, notice: Notice) -> None:
        if notice.name == "+CLIP" and len(notice.values) >= 2:
            self._caller = _with_plus(*notice.values[:2])
        if notice.name in (*_RINGS, REGISTERED):
            self._is_rung |= notice.name in _RINGS
            self._stirred.set()

    @staticmethod
    async def _current(channel: Channel, is_incoming: bool) -> Call | None:
        """LTE modems list their data bearers too, with a mode other than 0."""
        for row in (await channel.ask("AT+CLCC")).rows:
            _, direction, state, mode, _, number, kind = [*row, *[""] * 7][:7]
            if mode == "0" and state != _ENDED and (direction == "1") == is_incoming:
                return Call(state, _with_plus(number, kind))
        return None

    @staticmethod
    async def _hang_up(channel: Channel) -> None:
        # ATH can take the data connection down too.
        if not (await channel.ask("AT+CHUP", at_least_s=DIAL_TIMEOUT_S)).ok:
            await channel.ask("ATH", at_least_s=DIAL_TIMEOUT_S)

    async def _dial(self, channel: Channel, message: Message) -> bool:
        """Whether the call has a result. If not, it goes to the end of the queue."""
        self._has_rung = is_dialling = False
        try:
            await self._modem.taken.verify(channel)
            if await self._current(channel, is_incoming=False):
                await self._hang_up(channel)  # An earlier run has left it.
            is_dialling = True
            result, words = await self._ring(channel, message)
        except ModemError as error:
            # A modem that hangs on a call would be made to hang again, and send no texts.
            if not (self._has_rung or (is_dialling and channel.was_silent)):
                self._put_off(message, str(error))
                return False
            result, words = Result.SENT if self._has_rung else Result.FAILED, str(error)
        finally:
            self._modem.is_in_call = False
        self._work.done()
        outcome = f"called {message.contact}: {_OUTCOMES[result]}" + (words and f" ({words})")
        self._health.clear(f"call {message.contact}")
        if result is Result.FAILED:
            self._health.counters["calls failed"] += 1
            self._health.warn(f"call {message.contact}", outcome)
        else:
            self._health.note(outcome, logging.INFO)
        if self._waiting.pop(message.key, None):
            message.report(result)
        return True

    def _put_off(self, message: Message, reason: str) -> None:
        self._work.failed(f"the call to {message.contact} is put off: {reason}")
        if self._waiting.pop(message.key, None):
            self._waiting[message.key] = message

    async def _ring(self, channel: Channel, message: Message) -> tuple[Result, str]:
        """With the modem's words for a failure."""
        number = self._contacts.phone(message.contact)
        reply = await channel.ask(f"ATD{number};", at_least_s=DIAL_TIMEOUT_S)
        if is_outage(reply) or reply.result == "NO DIALTONE":
            self._modem.doubt_network()
            raise ModemError(in_words(reply))
        if not reply.ok:
            # It may have restarted just now, or a call may be coming in.
            await self._modem.taken.verify(channel)
            if self._is_rung:
                raise ModemError("the modem is being called")
            return Result.FAILED, in_words(reply)
        self._modem.is_in_call = True
        self._allowance.spend()
        self._health.counters["calls made"] += 1
        give_up_at = time.monotonic() + self._modem.settings.ring_time / 1000
        while call := await self._current(channel, is_incoming=False):
            self._has_rung |= call.state in (_ALERTING, _ACTIVE)
            is_wanted = message.key in self._waiting and time.monotonic() < give_up_at
            if call.state == _ACTIVE or not is_wanted:
                with suppress(ModemError):
                    await self._hang_up(channel)
                return Result.ANSWERED if call.state == _ACTIVE else Result.SENT, ""
            await asyncio.sleep(FOLLOW_S)
        if self._has_rung:
            return Result.SENT, ""
        await self._modem.taken.verify(channel)
        return Result.FAILED, ""

    async def _take_call(self, channel: Channel) -> None:
        self._modem.is_in_call = True
        try:
            # One short ring may be over by now, and the notice has then told who it was.
            call = await self._current(channel, is_incoming=True)
            if call or self._caller:
                await self._serve(channel, (call and call.number) or self._caller)
        finally:
            self._is_rung, self._caller, self._modem.is_in_call = False, "", False

    async def _serve(self, channel: Channel, number: str) -> None:
        contact = self._contacts.with_number(number)
        inputs = [block for block in self._inputs if contact and self._may_ring(contact, block)]
        if not (contact and inputs):
            who = contact or f"{shown(number) if number else 'a hidden number'}, not a contact"
            self._health.counters["calls refused"] += 1
            self._health.note(f"refused a call from {who}")
            await self._hang_up(channel)
            return
        # These points are of this site, whichever runs when the call ends.
        host, origin = self._host, Origin("call", contact, may_write=True)
        points = [block.ring_point for block in inputs if block.ring_point]
        try:
            await host.write(origin, [(point, True) for point in points])
            is_answered = any(block.answer for block in inputs) and (await channel.ask("ATA")).ok
            end_at = time.monotonic() + (ANSWERED_FOR_S if is_answered else LONGEST_RING_S)
            while await self._current(channel, is_incoming=True):
                if time.monotonic() >= end_at:
                    await self._hang_up(channel)
                    break
                await asyncio.sleep(FOLLOW_S)
        finally:
            host.write(origin, [(point, False) for point in points])

    def _may_ring(self, name: str, block: Receiver) -> bool:
        """A call carries no PIN, so a contact that has one must be named by the block."""
        contact = self._contacts.by_name[name]
        return contact.control and (name in block.allowed or not (block.allowed or contact.pin))
