"""A text on its way out."""

from collections.abc import Callable
from dataclasses import dataclass, field

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.messages import Result
from relaygate.adapters.sms import pdu
from relaygate.adapters.sms.allowance import MAX_PARTS


@dataclass(eq=False)
class Text:
    contact: str
    text: str
    backoff: Backoff
    key: str = ""
    """Empty for a reply."""
    number: str = ""
    """Where a reply goes. An alarm goes to the number that its contact has by then."""
    report: Callable[[Result], object] | None = None
    reference: int = 0
    """What its parts have in common."""
    unsent: list[str] = field(default_factory=list)
    parts_sent: int = 0
    tries: int = 0
    """Those that failed for a reason other than an outage."""
    tried_at: float = 0
    """When the next part was last tried, by the host's clock. 0 if it has not been."""
    is_unconfirmed: bool = False
    early_report: pdu.Report | None = None
    """It shows that the last try has gone, whatever the modem said."""
    due: float = 0
    is_put_off: bool = False


def shorten(text: str, parts: int = MAX_PARTS) -> str:
    pieces = [piece for piece, _ in pdu.parts_of(text[: 160 * parts + 1], 0)]
    return text if len(pieces) <= parts else "".join(pieces[:parts])[:-3] + "..."
