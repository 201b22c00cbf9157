"""One connection to the mail server, on aiosmtplib: it hands over one mail, or is only a check."""

import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum

import aiosmtplib
from aiosmtplib import SMTPResponseException

from relaygate.adapters.email.account import Account
from relaygate.adapters.email.connection import connect, disconnect, hello_name, tls_context
from relaygate.adapters.email.failures import NotSent, Trouble
from relaygate.adapters.email.login import log_in, secrets_of
from relaygate.adapters.email.smtp_answers import SEND_THE_TEXT, send_content, unread_of
from relaygate.adapters.email.text import quoted
from relaygate.adapters.health import explain

QUIT_TIMEOUT_S = 1.0
LOGIN_NEEDED = 530


class Stage(Enum):
    CONNECT = "connecting"
    GREETING = "the greeting"
    EHLO = "EHLO"
    STARTTLS = "STARTTLS"
    AUTH = "AUTH"
    MAIL = "MAIL FROM"
    RCPT = "RCPT TO"
    DATA = "DATA"
    END = "the end of the mail"


@dataclass(frozen=True)
class Delivery:
    content: Callable[[], bytes]
    confirm_within_s: float
    accepted: Callable[[], object]
    """Called on the session's thread, before QUIT, so that nothing after it can undo it."""


class Session:
    """`run` is for a loop of its own. The other members are for the scan's loop."""

    def __init__(self, account: Account, to: str = "", delivery: Delivery | None = None) -> None:
        self.account = account
        self.stage = Stage.CONNECT
        self._to = to
        self._delivery = delivery
        self._is_abandoned = False
        self._token = ""
        self._unread = bytearray()

    @property
    def is_past_login(self) -> bool:
        return self.stage in (Stage.RCPT, Stage.DATA, Stage.END)

    def abandon(self) -> bool:
        """False if the mail is on its way, so that the server's answer has to be awaited."""
        # `_hand_over` does these two steps the other way round, so one side always sees the other.
        self._is_abandoned = True
        return self.stage is not Stage.END

    async def run(self, token: str, mechanisms: list[str]) -> None:
        """Raises `NotSent`. A refused one of the `mechanisms` is moved to their end."""
        self.stage, self._token = Stage.CONNECT, token
        account = self.account
        try:
            with await connect(account.host, account.port, account.timeout_s) as connection:
                has_tls = account.settings.tls_mode != "none"
                context = tls_context(account.ca_file) if has_tls else None
                client = aiosmtplib.SMTP(
                    sock=connection,
                    hostname=account.host,
                    local_hostname=hello_name(
                        account.settings.hello_name, connection.getsockname()[0]
                    ),
                    timeout=account.timeout_s,
                    use_tls=account.settings.tls_mode == "implicit",
                    start_tls=False,
                    tls_context=context,
                )
                try:
                    await self._talk(client, mechanisms)
                finally:
                    await disconnect(connection)
        except NotSent:
            raise
        except Exception as error:
            # Whatever it is, it must not end the service and so hold up the other mails.
            raise NotSent(self._trouble(error), self._explain(error)) from None

    async def _talk(self, client: aiosmtplib.SMTP, mechanisms: list[str]) -> None:
        try:
            await self._greet(client)
            if self.account.has_login:
                self._begin(Stage.AUTH)
                await log_in(client, self.account, self._token, mechanisms)
            await self._send(client)
            await _quit(client)
        except SMTPResponseException as error:
            if error.code >= 400 and self.stage is not Stage.GREETING:
                await _quit(client)
            raise
        finally:
            client.close()

    def _begin(self, stage: Stage) -> None:
        # aiosmtplib would take what is left of the last answer as the answer to the next command.
        self._unread.clear()
        self.stage = stage

    async def _greet(self, client: aiosmtplib.SMTP) -> None:
        self._begin(Stage.GREETING)
        await client.connect()
        self._unread = unread_of(client)
        self._begin(Stage.EHLO)
        mode = self.account.settings.tls_mode
        try:
            await client.ehlo()
        except aiosmtplib.SMTPHeloError as refusal:
            if refusal.code < 500 or mode == "starttls" or self.account.has_login:
                raise
            try:
                await client.helo()
            except (aiosmtplib.SMTPException, OSError):
                raise refusal from None
        if mode == "starttls":
            if not client.supports_extension("starttls"):
                reason = "the server offers no STARTTLS: to send in the clear, set tls: none"
                raise NotSent(Trouble.SERVER, reason)
            self._begin(Stage.STARTTLS)
            await client.starttls()
            self._begin(Stage.EHLO)
            await client.ehlo()

    async def _send(self, client: aiosmtplib.SMTP) -> None:
        # A check goes this far too: only here does a server say that it needs a login.
        self._begin(Stage.MAIL)
        await client.mail(self.account.sender)
        if self._to:
            self._begin(Stage.RCPT)
            await client.rcpt(self._to)
        if self._delivery:
            self._begin(Stage.DATA)
            await self._hand_over(client, self._delivery)

    async def _hand_over(self, client: aiosmtplib.SMTP, delivery: Delivery) -> None:
        """aiosmtplib's `data` does not tell whether it failed before or after the last byte."""
        content = delivery.content()
        answer = await client.execute_command(b"DATA")
        if answer.code != SEND_THE_TEXT:
            raise SMTPResponseException(answer.code, answer.message)
        self._begin(Stage.END)
        if self._is_abandoned:
            raise NotSent(Trouble.MAIL, "the try was broken off")
        await send_content(client, content, delivery.confirm_within_s)
        delivery.accepted()

    def _trouble(self, error: Exception) -> Trouble:
        code = error.code if isinstance(error, SMTPResponseException) else 0
        is_permanent = 500 <= code < 600
        if not self.is_past_login:
            is_about_login = self.stage in (Stage.AUTH, Stage.MAIL) and self.account.has_login
            return Trouble.LOGIN if is_about_login and is_permanent else Trouble.SERVER
        if is_permanent and code != LOGIN_NEEDED:
            return Trouble.NEVER
        if self.stage is Stage.END and not 400 <= code < 600:
            return Trouble.UNCONFIRMED
        return Trouble.RECIPIENT if self.stage is Stage.RCPT else Trouble.MAIL

    def _explain(self, error: Exception) -> str:
        if isinstance(error, SMTPResponseException):
            return self._explain_answer(error)
        cause, mode = error.__cause__ or error, self.account.settings.tls_mode
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({cause.verify_message}): see ca_file"
        if isinstance(cause, ssl.SSLError):
            is_plain = cause.reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE")
            if is_plain and self.stage is Stage.GREETING:
                return "this port does not speak implicit TLS: for STARTTLS, write smtp://"
            return f"TLS failed: {explain(cause)}"
        if self.stage is Stage.CONNECT:
            return explain(error)
        if isinstance(error, TimeoutError):
            if self.stage is Stage.GREETING and mode != "implicit":
                return "the server sends no greeting: if this port has implicit TLS, write smtps://"
            reason = f"no answer in time at {self.stage.value}"
        elif isinstance(error, ConnectionError):
            reason = f"the server closed the connection at {self.stage.value}"
        else:
            reason = f"{self._quote(explain(error))} at {self.stage.value}"
        words = self._quote(self._unread.decode(errors="replace"))
        return f"{reason}, after saying {words}" if words else reason

    def _explain_answer(self, error: SMTPResponseException) -> str:
        if error.code < 0:
            words = self._quote(error.message.removeprefix("Malformed SMTP response line: "))
            return f"the answer at {self.stage.value} is not SMTP: {words}"
        words = f"the server says {error.code} {self._quote(error.message)}"
        if self.stage is Stage.AUTH:
            return f"the login is refused: {words}"
        words += f" (at {self.stage.value})"
        if error.code == LOGIN_NEEDED and not self.account.has_login:
            words += ", and no password is set for this server"
        return words

    def _quote(self, words: str) -> str:
        return quoted(words, secrets_of(self.account, self._token))


async def _quit(client: aiosmtplib.SMTP) -> None:
    with suppress(aiosmtplib.SMTPException, OSError):
        await client.quit(timeout=QUIT_TIMEOUT_S)
