"""Unlocking the SIM, without ever running it into its PUK."""

import asyncio
import hashlib
import logging
import re
import time

from relaygate.adapters.health import Health
from relaygate.adapters.records import Records
from relaygate.adapters.sms.at import Reply, quoted
from relaygate.adapters.sms.channel import Channel, ModemError
from relaygate.adapters.sms.errors import in_words, is_busy

BUSY_PATIENCE_S = 60.0
BUSY_RETRY_S = 0.25
STILL_LOCKED_S = 5.0
ALL_TRIES = 3
_REFUSED = "the SIM has refused this PIN, so it is not tried again: correct sms.pin"


async def ask_patiently(channel: Channel, command: str) -> Reply:
    """A SIM is busy for many seconds after power-up and after its PIN."""
    give_up_at = time.monotonic() + BUSY_PATIENCE_S
    while is_busy(reply := await channel.ask(command)):
        if time.monotonic() > give_up_at:
            raise ModemError(f"the SIM stays busy: {reply.result}")
        await asyncio.sleep(BUSY_RETRY_S)
    return reply


class SimCard:
    def __init__(self, pin: str, records: Records, health: Health) -> None:
        self._pin = pin
        self._digest = hashlib.sha256(pin.encode()).hexdigest()
        self._records = records
        self._health = health
        self._unlocked: str | None = None
        """The card that the PIN has unlocked."""
        self._unclear: list[int | None] = []
        """For each try that got no clear answer, the tries that were left before it."""

    async def unlock(self, channel: Channel) -> None:
        """Returns once the SIM is ready. Raises `ModemError`."""
        reply = await ask_patiently(channel, "AT+CPIN?")
        if reply.value() == "SIM PIN":
            await self._enter(channel)
            reply = await _await_ready(channel)
        if reply.code("CME") == 10:
            raise ModemError("there is no SIM")
        if "PUK" in reply.value():
            raise ModemError("the SIM is blocked: enter its PUK in a phone")
        if reply.value() != "READY":
            raise ModemError(f"the SIM is not ready: {reply.value() or in_words(reply)}")
        self._unclear.clear()

    async def can_unlock_again(self, channel: Channel) -> bool:
        """False if a restart would lock it for good: something else has entered its PIN."""
        if self._pin and not self._is_refused(await _card_number(channel)):
            return True
        return (await channel.ask('AT+CLCK="SC",2', at_least_s=15)).value() != "1"

    async def _enter(self, channel: Channel) -> None:
        if not self._pin:
            raise ModemError("the SIM needs its PIN: give it as sms.pin")
        card = await _card_number(channel)
        if self._is_refused(card):
            raise ModemError(_REFUSED)
        left = await _tries_left(channel)
        if left is not None and any(left < (before or 0) for before in self._unclear):
            raise await self._refuse(card)
        # A modem that doesn't count may have lost a try to each unclear answer.
        assumed = ALL_TRIES - len(self._unclear) if left is None else left
        # Without the disk, a refusal before this start may have been forgotten.
        if assumed < (ALL_TRIES if self._records.health.state == "failed" else 2):
            few = f"has few tries left ({left})" if left is not None else "may have few tries left"
            raise ModemError(f"the SIM {few}: enter its PIN in a phone once")
        is_known = card == self._unlocked
        if not is_known:
            self._unclear = [*self._unclear[-ALL_TRIES:], left]
        reply = await channel.ask(f"AT+CPIN={quoted(self._pin)}", at_least_s=20)
        if reply.ok:
            self._unlocked, self._unclear = card, []
            return
        if is_busy(reply):
            del self._unclear[-1:]
        is_wrong = reply.code("CME") in (12, 16) or "incorrect password" in reply.result.lower()
        if is_wrong or (reply.result == "ERROR" and left is None and not is_known):
            raise await self._refuse(card)
        raise ModemError(f"the SIM does not take its PIN at present: {in_words(reply)}")

    def _is_refused(self, card: str) -> bool:
        return any(
            one["pin"] == self._digest and (card == one["card"] or not (card and one["card"]))
            for one in self._records.all("refused pin").values()
        )

    async def _refuse(self, card: str) -> ModemError:
        record = {"card": card, "pin": self._digest}
        self._records.put("refused pin", f"{card} {self._digest}", record, keep=20)
        self._health.note("the SIM has refused the PIN", logging.ERROR)
        await self._records.flush()
        return ModemError(_REFUSED)


async def _await_ready(channel: Channel) -> Reply:
    started = time.monotonic()
    while (reply := await channel.ask("AT+CPIN?")).value() != "READY":
        patience_s = STILL_LOCKED_S if reply.value() == "SIM PIN" else BUSY_PATIENCE_S
        if time.monotonic() - started > patience_s:
            raise ModemError("the SIM has taken its PIN, and does not get ready")
        await asyncio.sleep(BUSY_RETRY_S)
    return reply


async def _card_number(channel: Channel) -> str:
    serial = re.search(r"[0-9]{15,}", "".join((await channel.ask("AT+CCID")).lines))
    return serial[0] if serial else ""


async def _tries_left(channel: Channel) -> int | None:
    """No standard command tells. These are Quectel's and SIMCom's."""
    for command, index in (('AT+QPINC="SC"', 1), ("AT+SPIC", 0)):
        if (left := (await channel.ask(command)).value(index)).isdecimal():
            return int(left)
    return None
