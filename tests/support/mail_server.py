"""aiosmtpd, with a certificate of its own authority."""

import asyncio
import ssl
from base64 import b64decode, b64encode
from email import message_from_bytes, policy

import trustme
from aiosmtpd.smtp import SMTP, AuthResult

from tests.support.processes import free_port


class LongLines(SMTP):
    line_length_limit = 12_288  # RFC 4954's limit after a challenge. A command's stays at 512.


class MailServer:
    def __init__(self, folder):
        self.port = free_port()
        self.mails = []
        self.recipients = []
        self.logins = []
        self.over_tls = []
        self.hellos = []
        self.password = None
        self.tokens = None
        """The access tokens that it takes. With a set here, it takes no password."""
        self.refusals = {}
        """Address -> the answers that it gets before it is taken."""
        self._authority = trustme.CA()
        self._authority.cert_pem.write_to_path(folder / "ca.pem")
        self._server = None

    async def start(self, tls="starttls", password=None, name="127.0.0.1"):
        context, self.password = self.tls_context(name), password

        def check(server, session, envelope, mechanism, login):
            self.logins.append((login.login.decode(), login.password.decode()))
            return AuthResult(success=login.password.decode() == self.password, handled=False)

        def connection():
            return LongLines(
                self,
                hostname="mail.example.org",
                tls_context=context if tls == "starttls" else None,
                require_starttls=tls == "starttls",
                authenticator=check,
                auth_required=password is not None or self.tokens is not None,
                auth_exclude_mechanism=["XOAUTH2"] if self.tokens is None else ["PLAIN", "LOGIN"],
                auth_require_tls=tls == "starttls",
            )

        self._server = await asyncio.get_running_loop().create_server(
            connection, "127.0.0.1", self.port, ssl=context if tls == "implicit" else None
        )

    def stop(self):
        if self._server:
            self._server.close()

    def tls_context(self, name="127.0.0.1"):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self._authority.issue_cert(name).configure_cert(context)
        return context

    async def auth_XOAUTH2(self, server, arguments):  # noqa: N802
        """It refuses as Gmail does, after a challenge. Unlike Gmail, it repeats the token."""
        login = b64decode(arguments[1]) if arguments[1:] else await server.challenge_auth("")
        user, bearer, *_ = login.decode().split("\x01")
        token = bearer.removeprefix("auth=Bearer ")
        self.logins.append((user.removeprefix("user="), token))
        if token in self.tokens:
            return AuthResult(success=True)
        await server.challenge_auth(b64encode(b'{"status":"401"}'), encode_to_b64=False)
        message = f"535 5.7.3 Token unknown: {token[:60]} in {b64encode(login).decode()}"
        return AuthResult(success=False, handled=False, message=message)

    async def handle_MAIL(self, server, session, envelope, address, options):  # noqa: N802
        self.hellos.append(session.host_name)
        envelope.mail_from = address
        return "250 OK"

    async def handle_RCPT(self, server, session, envelope, address, options):  # noqa: N802
        if self.refusals.get(address):
            return self.refusals[address].pop(0)
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        self.recipients += envelope.rcpt_tos
        self.over_tls.append(server.transport.get_extra_info("ssl_object") is not None)
        self.mails.append(message_from_bytes(envelope.content, policy=policy.default))
        return "250 OK"
