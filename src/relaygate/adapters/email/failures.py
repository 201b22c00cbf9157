"""Why a try has failed, and who has to wait because of it."""

from enum import Enum, auto


class Trouble(Enum):
    SERVER = auto()
    """No mail can go for now."""
    LOGIN = auto()
    """No mail can go, and many tries could lock the account."""
    RECIPIENT = auto()
    """Mail to this address has to wait."""
    MAIL = auto()
    """This mail has to wait."""
    UNCONFIRMED = auto()
    """The whole mail was sent, and no answer came. The server may have it."""
    NEVER = auto()

    @property
    def stops_all_mail(self) -> bool:
        return self in (Trouble.SERVER, Trouble.LOGIN)


class NotSent(Exception):
    """Its text is safe to show."""

    def __init__(self, trouble: Trouble, reason: str) -> None:
        super().__init__(reason)
        self.trouble = trouble
