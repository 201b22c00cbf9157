"""The server and the login as they stand now: the site file's, with what texts have changed."""

from dataclasses import dataclass, field
from pathlib import Path

from relaygate.adapters.adjustable import Adjustable
from relaygate.adapters.email.settings import EmailSettings, OAuthSettings


@dataclass(frozen=True)
class Account:
    settings: EmailSettings
    ca_file: Path | None
    host: str
    port: int
    username: str
    password: str = field(repr=False)
    oauth: OAuthSettings | None
    sender: str
    sender_name: str

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def timeout_s(self) -> float:
        return self.settings.timeout / 1000

    @property
    def retry_s(self) -> float:
        return self.settings.retry / 1000

    @property
    def has_login(self) -> bool:
        return bool(self.oauth or (self.username and self.password))


def account_of(settings: EmailSettings, current: Adjustable, ca_file: Path | None) -> Account:
    """The site file's password and tokens go only to the site file's server."""
    has_moved = current["SMTPADR"].lower() != current.given["SMTPADR"].lower()
    password = current.changed.get("SMTPPWD", "") if has_moved else current["SMTPPWD"]
    oauth = None if has_moved or password else settings.oauth
    return Account(
        settings=settings,
        ca_file=ca_file,
        host=current["SMTPADR"],
        port=int(current["SMTPPORT"]),
        username=current["SMTPUSER"] or (current["SENDEMAIL"] if settings.oauth else ""),
        password=password,
        oauth=oauth,
        sender=current["SENDEMAIL"],
        sender_name=current["SENDNAME"],
    )
