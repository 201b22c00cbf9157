"""The status codes of the manual's MQTT blocks."""

IDLE = 0
WAITING = 2
PINGING = 3
PUBLISHING = 4
DISCONNECTED = 5
SUBSCRIBING = 6
UNSUBSCRIBING = 8
ACKNOWLEDGED = 14
SUBSCRIBED = 16
RESOLVING = 20
RESOLVED = 21
NOT_RESOLVED = 22
RECEIVED = 26
NOT_SUBSCRIBED = 36
FAILED = 50
WRONG_VERSION = 51
WRONG_CLIENT_ID = 52
UNAVAILABLE = 53
WRONG_LOGIN = 54
NOT_AUTHORIZED = 55
READY = 255


class ConnectionFailed(Exception):
    """Why there is no connection, in plain words.

    `needs_person` marks a cause that trying again will hardly cure, such as a wrong password.
    """

    def __init__(self, reason: str, status: int = FAILED, *, needs_person: bool = False) -> None:
        super().__init__(reason)
        self.status = status
        self.needs_person = needs_person
        self.reason_code = 0
        """That of the broker's CONNACK or DISCONNECT."""


class TakenOver(ConnectionFailed):
    """The broker says that another client has connected with the same id."""


class HungUp(ConnectionFailed):
    """The broker has ended a connection that it had accepted."""

    words = ""
    """Those of its DISCONNECT."""


class Stalled(ConnectionFailed):
    """The gateway has given the connection up, because the broker leaves its work undone."""


class WentSilent(ConnectionFailed):
    """The keep-alive ran out."""
