"""Whether the modem is on a network, and how strong the signal is."""

from relaygate.adapters.sms.channel import Channel
from relaygate.adapters.sms.errors import in_words

DOMAINS = ("+CREG", "+CEREG", "+CGREG", "+C5GREG")
"""Circuit switched, LTE, GPRS and 5G. Any one of them can carry texts."""

# At home or roaming: in full, for texts only, or without fallback for calls.
_ON_NETWORK = {"1", "5", "6", "7", "9", "10"}
_TROUBLES = {
    "3": "the network refuses this SIM: check its contract and its credit",
    "8": "the network allows emergency calls only",
}


async def find_trouble(channel: Channel) -> str:
    """Why the modem is not on a network. Empty if it is."""
    states: set[str] = set()
    said = []
    for domain in DOMAINS:
        reply = await channel.ask(f"AT{domain}?")
        # A notice of the same name has no second value, or a cell's area code there.
        states.update(row[1] for row in reply.rows if row[1:])
        if states & _ON_NETWORK:
            return ""
        said += reply.lines[:1]
    trouble = next((_TROUBLES[state] for state in _TROUBLES if state in states), None)
    words = "; ".join(said)[:200] or in_words(reply)
    return f"{trouble or 'the modem is searching for a network'} ({words})"


async def read_signal(channel: Channel) -> int | None:
    """In dBm."""
    reply = await channel.ask("AT+CSQ")
    # Without its second value, the line may have been cut within the first.
    level = reply.value() if reply.value(1) else ""
    return 2 * int(level) - 113 if level.isdecimal() and int(level) <= 31 else None
