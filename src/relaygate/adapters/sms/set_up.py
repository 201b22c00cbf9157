"""Gives a modem its settings, and finds out later whether it still has them."""

import asyncio
import os
from dataclasses import dataclass, field
from pathlib import Path

from relaygate.adapters.phone_numbers import shared_country
from relaygate.adapters.sms.at import Reply
from relaygate.adapters.sms.channel import Channel, ModemError
from relaygate.adapters.sms.errors import in_words, is_busy
from relaygate.adapters.sms.registration import DOMAINS
from relaygate.adapters.sms.sim_card import SimCard, ask_patiently

QUIET_S = 0.1
FIRST_REPEAT_S = 0.5

# Texts are stored and announced. Reports come directly where possible, since an EC25 announces
# stored ones in the wrong place. Makers differ in the first value and the last, which only say
# how notices are buffered.
_INDICATIONS = (
    *(f"{mode},1,0,{reports},{end}" for reports in "120" for mode in "213" for end in "01"),
    *(f"{mode},1" for mode in "213"),
)
_OPTIONAL = ("AT+CSMS=0", "AT+CLIP=1", "AT+CRC=0", "AT+COLP=0", *(f"AT{d}=0" for d in DOMAINS))
_USB_MODEM_DRIVERS = ("option1", "qcserial", "GobiSerial", "cdc_acm")


@dataclass
class SetUp:
    """What a modem has taken."""

    answers: dict[str, list[list[str]]] = field(default_factory=dict)
    """To each query that it knows, just after the setting was made."""
    has_echo: bool = False
    store: str = ""
    """Where texts arrive. Empty if that is left to the modem."""
    announces: bool = False
    home_country: str | None = None

    async def verify(self, channel: Channel) -> None:
        """Raises `ModemError` if the modem has restarted, which not all of them announce."""
        for query, answer in self.answers.items():
            reply = await channel.ask(query)
            has_echo = reply.was_echoed and not self.has_echo
            if has_echo or (reply.rows != answer and not is_busy(reply)):
                said = "an echo" if has_echo else " ".join(reply.lines) or in_words(reply)
                channel.end(f"the modem has lost its settings: {query} gives {said[:80]}")
                raise ModemError(channel.why_ended)

    async def remember(self, channel: Channel, query: str) -> Reply:
        reply = await ask_patiently(channel, query)
        if reply.ok and reply.rows:
            self.answers[query] = reply.rows
        return reply


async def set_up(channel: Channel, sim: SimCard, is_on_usb: bool) -> SetUp:
    """Raises `ModemError`."""
    taken = SetUp()
    await _greet(channel)
    await channel.require("ATE0")
    taken.has_echo = (await channel.ask("AT+CMEE=1")).was_echoed
    await taken.remember(channel, "AT+CMEE?")
    if (await channel.ask("AT+CFUN?")).value() in ("0", "4"):
        await channel.ask("AT+CFUN=1", at_least_s=15)
    await taken.remember(channel, "AT+CFUN?")
    await _route_notices(channel, is_on_usb)
    await sim.unlock(channel)
    taken.answers["AT+CPIN?"] = [["READY"]]
    reply = await ask_patiently(channel, "AT+CMGF=0")
    if not reply.ok or (await taken.remember(channel, "AT+CMGF?")).value() == "1":
        raise ModemError(f"the modem does not take PDU mode: {in_words(reply)}")
    for command in _OPTIONAL:
        await ask_patiently(channel, command)
    taken.store = await _choose_store(channel)
    for indications in _INDICATIONS:
        if (await ask_patiently(channel, f"AT+CNMI={indications}")).ok:
            taken.announces = True
            await taken.remember(channel, "AT+CNMI?")
            break
    taken.home_country = shared_country([(await channel.ask("AT+CSCA?")).value()])
    return taken


def is_usb_modem(path: str) -> bool:
    """Not a modem's UART, be it behind a USB adapter. This blocks."""
    driver = Path("/sys/class/tty", Path(os.path.realpath(path)).name, "device/driver")
    return Path(os.path.realpath(driver)).name in _USB_MODEM_DRIVERS


def is_full(usage: list[str]) -> bool:
    """`usage` is a store's two values in the answer to AT+CPMS: places used, and places."""
    is_known = len(usage) == 2 and all(value.isdecimal() for value in usage)
    return is_known and int(usage[0]) >= int(usage[1])


async def _greet(channel: Channel) -> None:
    """A modem that finds the baud rate by itself uses up the first ATs for that."""

    async def repeat() -> None:
        for doublings in range(4):
            await asyncio.sleep(FIRST_REPEAT_S * 2**doublings)
            channel.write(b"AT\r")

    repeating = asyncio.create_task(repeat())
    try:
        await channel.ask("AT")
    finally:
        repeating.cancel()
    await asyncio.sleep(QUIET_S)
    if not (await channel.ask("AT+CSQ")).rows:
        # One that was only slow answers them all. Those OKs pass before this answer comes, which
        # no usable modem gives as a bare OK.
        await channel.ask("AT+CPIN?", needs_row=True)


async def _route_notices(channel: Channel, is_on_usb: bool) -> None:
    """Quectel's go to one port, at first a USB one. The modem keeps this in its flash."""
    port = (await channel.ask('AT+QURCCFG="urcport"')).value(1).lower()
    if port == "all" or port.startswith("usb" if is_on_usb else "uart"):
        return
    # Not every model has "all".
    for wanted in ("all", "usbat" if is_on_usb else "uart1"):
        if (await channel.ask(f'AT+QURCCFG="urcport","{wanted}"')).ok:
            return


async def _choose_store(channel: Channel) -> str:
    """The first with room, since a full one may hold what cannot be deleted."""
    chosen = ""
    for store in ("ME", "SM", "MT"):
        reply = await ask_patiently(channel, f'AT+CPMS="{store}","{store}","{store}"')
        if reply.ok:
            chosen = store
            if not is_full([reply.value(0), reply.value(1)]):
                break
    return chosen
