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
from relaygate.adapters.sms.modem import REGISTERED, Modem, wait_for
from relaygate.config.problems import shown

FOLLOW_S = 0.25
ANSWERED_FOR_S = 10.0
LONGEST_RING_S = 120.0
DIAL_TIMEOUT_S = 30.0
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
        self._stirred = asyncio.Event()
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
            channel, message = self._modem.channel, next(iter(self._waiting.values()), None)
            # A call that the modem was lost in stays in the queue.
            with suppress(ModemError):
                if channel and self._is_rung:
                    await self._take_call(channel)
                    continue
                may_dial = message and self._modem.is_registered and self._allowance.allows(1, True)
                if channel and message and may_dial:
                    await self._dial(channel, message)
                    continue
            await wait_for(self._stirred, self._modem.settings.poll / 1000)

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

    async def _dial(self, channel: Channel, message: Message) -> None:
        try:
            result = await self._ring(channel, message)
        except ModemError:
            # A modem that hangs on a call would be made to hang again, and send no texts.
            if not channel.was_silent:
                raise
            result = Result.FAILED
        level = logging.WARNING if result is Result.FAILED else logging.INFO
        self._health.note(f"called {message.contact}: {_OUTCOMES[result]}", level)
        if self._waiting.pop(message.key, None):
            message.report(result)

    async def _ring(self, channel: Channel, message: Message) -> Result:
        if await self._current(channel, is_incoming=False):
            await self._hang_up(channel)  # An earlier run has left it.
        number = self._contacts.phone(message.contact)
        reply = await channel.ask(f"ATD{number};", at_least_s=DIAL_TIMEOUT_S)
        if reply.code("CME") == 30:
            self._modem.doubt_network()
            raise ModemError("there is no network")
        if not reply.ok:
            return Result.FAILED
        self._allowance.spend()
        self._health.counters["calls made"] += 1
        give_up_at, has_rung = time.monotonic() + self._modem.settings.ring_time / 1000, False
        while call := await self._current(channel, is_incoming=False):
            has_rung |= call.state == _ALERTING
            is_wanted = message.key in self._waiting and time.monotonic() < give_up_at
            if call.state == _ACTIVE or not is_wanted:
                await self._hang_up(channel)
                return Result.ANSWERED if call.state == _ACTIVE else Result.SENT
            await asyncio.sleep(FOLLOW_S)
        return Result.SENT if has_rung else Result.FAILED

    async def _take_call(self, channel: Channel) -> None:
        try:
            # One short ring may be over by now, and the notice has then told who it was.
            call = await self._current(channel, is_incoming=True)
            if call or self._caller:
                await self._serve(channel, (call and call.number) or self._caller)
        finally:
            self._is_rung, self._caller = False, ""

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
