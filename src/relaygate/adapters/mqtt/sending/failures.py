"""Why the broker has not taken a message."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, TypeAlias


class Kind(Enum):
    TOO_LARGE = auto()
    DENIED = auto()
    """The topic is not allowed."""
    BUSY = auto()
    """A quota or a rate is exceeded."""
    REFUSED = auto()
    """For any other reason that the broker gave."""
    UNANSWERED = auto()
    """The broker has answered a later ping, and not this message."""
    HUNG_UP = auto()
    """The broker ended the connection while it had only this message to answer."""


class Failure(NamedTuple):
    kind: Kind
    words: str
    """The broker's own, where it gave any."""


Answer: TypeAlias = Callable[[Failure | None], None]
"""Gets None for a message that the broker has taken."""

_KINDS = {
    0x87: Kind.DENIED,
    0x89: Kind.BUSY,
    0x90: Kind.DENIED,
    0x95: Kind.TOO_LARGE,
    0x96: Kind.BUSY,
    0x97: Kind.BUSY,
}


def kind_of(reason_code: int, otherwise: Kind = Kind.REFUSED) -> Kind:
    return _KINDS.get(reason_code, otherwise)
