"""Decides what a contact's text is, and whether the contact may do that."""

import re
import time
from collections import defaultdict
from collections.abc import Callable

from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Host, Origin
from relaygate.adapters.message_blocks import Receiver, Sender, gist, receivers, senders
from relaygate.adapters.sms import language
from relaygate.adapters.sms.joining import Incoming
from relaygate.adapters.sms.language import Code, Rejected
from relaygate.adapters.sms.orders import Order, Orders
from relaygate.adapters.sms.parameters import is_pin
from relaygate.block_runtime.writes import Reason
from relaygate.config.scalars import format_duration

MAX_WRONG_PINS = 5
LOCKED_FOR_S = 900.0
_FIRST_WORD = re.compile(r"([A-Za-z0-9]*)[\s,;:.]*(.*)", re.DOTALL)
_OWN_REPLY = re.compile(r"ERROR \d+: |OK: (acknowledged |no alarm |\S+=)")


class Reception:
    def __init__(
        self,
        contacts: Contacts,
        orders: Orders,
        max_age_ms: int,
        reply: Callable[[str, str, str], None],
        host: Host,
    ) -> None:
        self._contacts = contacts
        self._orders = orders
        self._max_age_ms = max_age_ms
        self._reply = reply
        self._host = host
        self._health = host.health("sms modem")
        self._alarms = senders(host.program)
        self._inputs = receivers(host.program)
        self._wrong_pins = host.lasting("wrong PINs", lambda: defaultdict[str, list[float]](list))

    async def receive(self, contact: str, message: Incoming, is_once: bool) -> None:
        for block in self._alarms.values():
            if block.line:
                await block.line.restored()
        text = language.tidy(message.text)
        if _OWN_REPLY.match(text):
            # Two gateways that are each other's contacts would answer each other for ever.
            self._health.note(f"ignored a text from {contact} that looks like a gateway's reply")
            return
        try:
            if message.is_too_long:
                raise Rejected(Code.TOO_LONG, "the text has too many parts")
            if message.is_old:
                age = format_duration(self._max_age_ms)
                reason = f"the text is more than {age} old"
                if message.sent_s > time.time():
                    reason = "the text's time is ahead of the gateway's, so it may be old"
                raise Rejected(Code.FAILED, f"{reason}. Send it again")
            answer = await self._answer(contact, text, is_once)
        except Rejected as rejection:
            self._health.counters["refused"] += 1
            self._health.note(f"refused a text from {contact}: {rejection}")
            answer = str(rejection) + self._reminder(contact)
        self._reply(contact, message.sender, answer)

    async def _answer(self, name: str, text: str, is_once: bool) -> str:
        contact, match = self._contacts.by_name[name], _FIRST_WORD.fullmatch(text)
        assert match
        # While it is locked, no reply may tell the right PIN from a wrong one.
        takes_pin = contact.control and bool(contact.pin) and not self._is_locked(name)
        has_pin = takes_pin and is_pin(contact, match[1])
        text = match[2] if has_pin else text
        switched = self._switched(name, text)
        if not switched and (alarms := self._named_alarms(name, text)) is not None:
            return await self._acknowledge(name, alarms)
        if not switched and self._is_chat(text) and (alarms := self._waiting(name, None)):
            return await self._acknowledge(name, alarms)
        if not contact.control:
            raise Rejected(Code.NOT_CHANGEABLE, "this number may not command")
        if contact.pin and not has_pin:
            raise self._wrong_pin(name, "start the text with your PIN")
        order = self._switching(switched) if switched else self._order(name, text)
        if (order.values or order.settings) and not is_once:
            raise Rejected(Code.FAILED, "the text can be neither recorded nor deleted")
        answer = await self._orders.carry_out(name, order, self._phrases(name))
        if decided := [one for one in switched if one in self._alarms and self._is_open(one)]:
            await self._acknowledge(name, decided)
        return answer

    def _order(self, name: str, text: str) -> Order:
        commands = language.parse(text)
        if not commands:
            raise Rejected(Code.FAILED, "that is not understood. Send HELP")
        if self._is_locked(name):
            raise self._wrong_pin(name, "")
        try:
            return self._orders.check(name, commands)
        except Rejected as rejection:
            if rejection.code is Code.WRONG_PASSWORD:
                self._wrong_pins[name].append(time.monotonic())
            raise

    def _is_locked(self, name: str) -> bool:
        since = time.monotonic() - LOCKED_FOR_S
        self._wrong_pins[name] = [at for at in self._wrong_pins[name] if at > since]
        return len(self._wrong_pins[name]) >= MAX_WRONG_PINS

    def _wrong_pin(self, name: str, reason: str) -> Rejected:
        if self._is_locked(name):
            reason = f"too many wrong PINs. Wait {LOCKED_FOR_S / 60:.0f} minutes"
        else:
            self._wrong_pins[name].append(time.monotonic())
        return Rejected(Code.WRONG_PASSWORD, reason)

    def _is_chat(self, text: str) -> bool:
        """It is no attempt at a command, with or without a PIN before it."""
        phrases = [p for block in self._inputs.values() for p in (block.on, block.off) if p]
        if any(gist(text).endswith(gist(language.tidy(phrase))) for phrase in phrases):
            return False
        return not re.search(r"[=?#]|\b(status|help)\W*$", text, re.IGNORECASE)

    def _inputs_of(self, name: str) -> dict[str, Receiver]:
        return {n: b for n, b in self._inputs.items() if name in b.allowed or not b.allowed}

    def _phrases(self, name: str) -> list[str]:
        return [p for block in self._inputs_of(name).values() for p in (block.on, block.off) if p]

    def _switched(self, name: str, text: str) -> dict[str, bool]:
        return {
            block_name: is_on
            for block_name, block in self._inputs_of(name).items()
            for phrase, is_on in ((block.on, True), (block.off, False))
            if phrase and gist(language.tidy(phrase)) == gist(text)
        }

    def _switching(self, switched: dict[str, bool]) -> Order:
        order = Order()
        for name, is_on in switched.items():
            point = self._inputs[name].command_point
            assert point
            order.values.append((point, int(is_on)))
            order.confirmations.append(f"{name}={int(is_on)}")
        return order

    def _is_open(self, alarm: str) -> bool:
        line = self._alarms[alarm].line
        return bool(line and line.view().is_open)

    def _waiting(self, name: str, keyword: str | None) -> list[str]:
        """The open alarms with this keyword that the contact has been told of."""
        return [
            alarm
            for alarm, block in self._alarms.items()
            if block.confirm and block.line and _keyword(block) == keyword
            if self._is_open(alarm) and name in block.line.view().told
        ]

    def _named_alarms(self, name: str, text: str) -> list[str] | None:
        """Those that `KEYWORD` or `KEYWORD ALARM` stands for. None if the text is neither."""
        # A thumbs-up after the word changes nothing, but a question mark does.
        said = {gist(text), re.sub(r"[^\w?=]+$", "", gist(text))}
        may_control = self._contacts.by_name[name].control
        for alarm, block in self._alarms.items():
            is_theirs = name in block.to or (may_control and not self._contacts.by_name[name].pin)
            if is_theirs and (_keyword(block) or "ok") + gist(alarm) in said:
                return [alarm] if self._is_open(alarm) else []
        for block in self._alarms.values():
            if (keyword := _keyword(block)) in said:
                return self._waiting(name, keyword) + self._waiting(name, None)
        return None

    async def _acknowledge(self, name: str, alarms: list[str]) -> str:
        if not alarms:
            return self._nothing_waiting(name)
        origin = Origin("sms", name, may_write=True)
        for alarm in alarms:
            refusal = await self._host.write(origin, [(f"{alarm}.ack", True)])
            if refusal and refusal.reason is not Reason.NOT_STORED:
                raise Rejected(Code.FAILED, refusal.message)
        return f"OK: acknowledged {', '.join(alarms)}"

    def _reminder(self, name: str) -> str:
        """For someone who believes to have answered an alarm."""
        for block in self._alarms.values():
            if block.confirm and self._waiting(name, _keyword(block)):
                return f"\nTo acknowledge the alarm, send only: {block.confirm.keyword or 'OK'}"
        return ""

    def _nothing_waiting(self, name: str) -> str:
        views = [block.line.view() for block in self._alarms.values() if block.line]
        taken = [
            f"{view.name} was acknowledged by {view.acknowledged_by}"
            for view in views
            if view.state == "acknowledged" and name in view.told
        ]
        return "\n".join(["OK: no alarm is waiting for you", *taken])


def _keyword(block: Sender) -> str | None:
    keyword = block.confirm and block.confirm.keyword
    return gist(language.tidy(keyword)) if keyword else None
