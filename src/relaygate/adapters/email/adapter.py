"""Puts the `email:` section into a site."""

import ssl
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from relaygate.adapters.adjustable import Adjustable
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.email.settings import EmailSettings, is_loopback
from relaygate.adapters.health import explain
from relaygate.adapters.messages import MessageAdapter
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.program import Program


class EmailAdapter(MessageAdapter):
    settings_model = EmailSettings
    online_parts = ("email server",)
    settings: EmailSettings

    @property
    def ca_file(self) -> Path | None:
        return self.place.file(self.settings.ca_file) if self.settings.ca_file else None

    def declare(self, linker: Linker) -> None:
        settings, url = self.settings, self.settings.url
        password = settings.password.get_secret_value() if settings.password else url.password
        self.adjustable = Adjustable(
            {
                "SMTPADR": url.host,
                "SMTPPORT": str(url.port),
                "SMTPUSER": settings.username or url.username or "",
                "SMTPPWD": password or "",
                "SENDNAME": settings.sender_name or self.site_name,
                "SENDEMAIL": settings.sender,
            }
        )
        self.add_point(linker, "queued", "int", is_read=True)
        self.add_point(linker, "error", "text", is_read=True)
        if url.scheme == "smtps" and settings.tls_mode != "implicit":
            (self.place / "tls").error("smtps:// means implicit TLS", "write smtp:// in the URL")
        if settings.oauth:
            self._check_oauth(has_password=bool(password))
        elif password and not self.adjustable["SMTPUSER"]:
            (self.place / "password").error("there is no user for it", "add 'username: ...'")
        elif password and settings.tls_mode == "none":
            (self.place / "tls").warn("the password is sent in the clear", "remove 'tls: none'")
        if self.ca_file:
            try:
                ssl.create_default_context(cafile=self.ca_file)
            except (OSError, ValueError) as error:
                message = f"cannot read certificates from {self.ca_file}: {explain(error)}"
                (self.place / "ca_file").error(message, "name a PEM file")

    def describe(self, program: Program) -> Iterator[str]:
        settings = self.settings
        yield f"email from {settings.sender} through {settings.url}, tls: {settings.tls_mode}"
        if settings.oauth:
            yield f"email logs in with tokens from {settings.oauth.token_url}"

    def services(self, host: Host) -> Iterator[Service]:
        from relaygate.adapters.email.account import account_of
        from relaygate.adapters.email.courier import MailCourier
        from relaygate.adapters.records import lasting_records

        records = lasting_records(host, "email")
        account = partial(account_of, self.settings, self.adjustable, self.ca_file)
        courier = host.lasting("email", lambda: MailCourier(account(), records, host))
        courier.follow(account, self.site_name, self.contacts, self.points, host)
        self.adjustable.on_change = self.contacts.addresses.on_change = courier.try_again
        self.couriers["email"] = courier
        yield from (records, courier)

    def _check_oauth(self, has_password: bool) -> None:
        place = self.place / "oauth"
        if has_password:
            place.error("there is a password too", "keep either the password or oauth", at_key=True)
        if self.settings.tls_mode == "none" and not is_loopback(self.settings.url.host):
            (self.place / "tls").error("the token would be sent in the clear", "remove 'tls: none'")
        # By the file's text, because a simulation goes without the secrets.
        locate = place.document.locate
        secrets = (place / "client_secret", place / "refresh_token")
        oauth = self.settings.oauth
        is_given = oauth and (oauth.client_secret or oauth.refresh_token)
        if not is_given and all(locate(s.keys, True) == locate(place.keys, True) for s in secrets):
            fix = "add 'client_secret: ...' or 'refresh_token: ...'"
            place.error("there is nothing to get a token with", fix, at_key=True)


ADAPTER = EmailAdapter
