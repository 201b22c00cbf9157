"""The `email:` section."""

from ipaddress import ip_address
from typing import Annotated, Literal

from pydantic import AfterValidator

from relaygate.adapters.adjustable import check_host, check_line
from relaygate.adapters.contacts import parse_address
from relaygate.config.fields import Interval, Secret, Section, Text, one_of, parsed_by
from relaygate.config.problems import Invalid
from relaygate.config.urls import Url, parse_url

Line = Annotated[Text, AfterValidator(check_line)]
Tls = Annotated[Literal["starttls", "implicit", "none"], one_of("starttls", "implicit", "none")]


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _parse_token_url(text: str) -> Url:
    url = parse_url(text, {"https": 443, "http": 80})
    if url.scheme == "http" and not is_loopback(url.host):
        raise Invalid("the secret would be sent in the clear", "write https://")
    if url.username or url.password:
        raise Invalid("this URL cannot hold a login", "give client_id and client_secret")
    return url


class OAuthSettings(Section):
    token_url: Annotated[Url, parsed_by(_parse_token_url)]
    """Where access tokens come from. It must be https://, unless it is on loopback."""
    client_id: Line
    client_secret: Secret | None = None
    refresh_token: Secret | None = None
    """Without it, the client logs in by its own secret, as an application does at Microsoft 365."""
    scope: Line | None = None
    """Unless given, that of Microsoft 365, or with a refresh token the one that was granted."""


class EmailSettings(Section):
    url: Annotated[Url, parsed_by(lambda text: parse_url(text, {"smtp": 587, "smtps": 465}))]
    """smtp://host:port for STARTTLS, or smtps://host:port for implicit TLS."""
    sender: Annotated[Text, AfterValidator(parse_address)]
    """The address that mail comes from."""
    sender_name: Line | None = None
    """The site's name unless given."""
    tls: Tls | None = None
    """As the URL's scheme says, unless given."""
    ca_file: Text | None = None
    """The certificates to trust in place of the system's."""
    username: Line | None = None
    password: Secret | None = None
    """Write ${NAME} or ${file:path} to keep it out of the site file."""
    oauth: OAuthSettings | None = None
    """Log in with XOAUTH2, in place of a password."""
    hello_name: Annotated[Text, AfterValidator(check_host)] | None = None
    """The name to greet the server with. The host's full name or its address, unless given."""
    check_interval: Interval = 3_600_000
    """How often the server and the login are checked while no mail is sent."""
    timeout: Interval = 30_000
    """For each answer of the server."""
    retry: Interval = 300_000
    """The longest wait between two tries of a mail."""
    give_up_after: Interval = 4 * 86_400_000
    """How long a mail is tried. A restart starts this time anew."""

    @property
    def tls_mode(self) -> str:
        return self.tls or ("implicit" if self.url.scheme == "smtps" else "starttls")
