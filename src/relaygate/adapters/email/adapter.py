"""Puts the `email:` section into a site."""

import ssl
from collections.abc import Iterator
from pathlib import Path

from relaygate.adapters.adjustable import Adjustable
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.email.settings import EmailSettings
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
        if password and not self.adjustable["SMTPUSER"]:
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

    def services(self, host: Host) -> Iterator[Service]:
        from relaygate.adapters.email.queue import MailQueue
        from relaygate.adapters.email.smtp import Server
        from relaygate.adapters.records import lasting_records

        records = lasting_records(host, "email")
        server = Server(self.settings, self.adjustable, self.ca_file)
        queue = host.lasting("email", lambda: MailQueue(server, records, host))
        queue.follow(server, self.site_name, self.contacts, self.points, host)
        self.couriers["email"] = queue
        yield from (records, queue)


ADAPTER = EmailAdapter
