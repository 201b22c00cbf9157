"""Listing and deleting what is in the modem's message stores."""

import hashlib
from dataclasses import dataclass

from relaygate.adapters.sms import pdu
from relaygate.adapters.sms.at import values_of
from relaygate.adapters.sms.channel import Channel, ModemError, refusal
from relaygate.adapters.sms.errors import is_unsupported
from relaygate.adapters.sms.set_up import is_full

LIST_TIMEOUT_S = 20.0
MAX_READINGS = 4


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


@dataclass(frozen=True)
class Listing:
    entries: list[Entry]
    is_full: bool


async def list_store(channel: Channel, store: str) -> Listing:
    """Raises `ModemError`.

    A serial line has no checksum, and one wrong digit would be another command, or another text
    to delete. So the store is read until nothing of one reading is missing from the next.
    """
    usage = await channel.require(f'AT+CPMS="{store}"')
    full = is_full([usage.value(0), usage.value(1)])
    is_empty = usage.value() == "0"
    entries = await _read(channel, store, is_empty)
    if not entries and is_empty:
        return Listing([], full)
    for left in reversed(range(MAX_READINGS)):
        earlier, entries = entries, await _read(channel, store)
        used = int(usage.value()) if usage.value().isdecimal() else len(entries)
        # Some modems count entries that they never list.
        if set(earlier) <= set(entries) and (len(earlier) >= used or not left):
            return Listing(earlier, full)
    raise ModemError(f"the store {store} reads differently each time: check the serial line")


async def delete(channel: Channel, entry: Entry) -> None:
    """Raises `ModemError`."""
    await channel.require(f'AT+CPMS="{entry.store}"')
    await channel.require(f"AT+CMGD={entry.index}")


async def _read(channel: Channel, store: str, is_empty: bool = False) -> list[Entry]:
    reply = await channel.ask("AT+CMGL=4", at_least_s=LIST_TIMEOUT_S)
    # Some modems answer with an error if there is nothing to list.
    if not (reply.ok or (is_empty and (is_unsupported(reply) or reply.code("CMS") == 321))):
        raise refusal(reply)
    lines, entries = reply.lines, []
    for line, following in zip(lines, [*lines[1:], ""], strict=False):
        values = values_of(line)
        if line.startswith("+CMGL:") and values and values[0].isdecimal():
            pdu_hex = "" if following.startswith("+") else following
            entries.append(Entry(pdu_hex, values[-1], store, int(values[0])))
    return list(dict.fromkeys(entries))
