"""Joins the parts of long texts. No I/O: the time is passed in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from relaygate.adapters.sms.alphabet import mend
from relaygate.adapters.sms.pdu import Deliver

MAX_PARTS = 8


@dataclass(frozen=True)
class Incoming:
    sender: str
    sent_s: float
    """The service centre's time, in seconds since 1970 UTC."""
    text: str
    zone_s: float = 0
    """The offset from UTC that its stamp claims."""
    was_seen_arriving: bool = False
    is_too_long: bool = False
    is_old: bool = False


def whole(message: Deliver, was_seen_arriving: bool) -> Incoming:
    sent_at = message.sent_at
    zone_s = (sent_at.utcoffset() or timedelta()).total_seconds()
    text = message.text or ""
    return Incoming(message.sender, sent_at.timestamp(), text, zone_s, was_seen_arriving)


def key_of(message: Deliver) -> str:
    assert message.part
    return f"{message.sender} {message.part.reference} {message.part.total}"


def add_part(
    held: Mapping[str, Any] | None, message: Deliver, now_s: float, was_seen_arriving: bool
) -> Incoming | dict[str, Any]:
    """The whole text, or else what to hold under the part's key until the next one comes."""
    assert message.part
    number, sent_s = str(message.part.number), message.sent_at.timestamp()
    if held is None or held["parts"].get(number, message.text) != message.text:
        # Another text in the same place means that the phone has used the reference again.
        held = {"parts": {}, "sent": sent_s, "since": now_s, "prompt": True}
    parts = {**held["parts"], number: message.text}
    sent_s = min(held["sent"], sent_s)
    is_prompt = was_seen_arriving and held.get("prompt", False)
    if len(parts) < message.part.total:
        return {"parts": parts, "sent": sent_s, "since": held["since"], "prompt": is_prompt}
    text = mend([parts[n] for n in sorted(parts, key=int)])
    return replace(whole(message, is_prompt), sent_s=sent_s, text=text)


def has_expired(held: Mapping[str, Any], now_s: float, max_age_s: float) -> bool:
    return bool(abs(now_s - held["since"]) > max_age_s)
