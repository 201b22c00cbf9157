"""What is known of the mail server: whether it works, and when it may be tried or checked."""

from functools import partial
from time import monotonic

from relaygate.adapters.email.account import Account
from relaygate.adapters.email.failures import NotSent, Trouble
from relaygate.adapters.email.own_loop import on_own_loop
from relaygate.adapters.email.retries import Retries, refusal_wait_s
from relaygate.adapters.email.smtp import Session, Stage
from relaygate.adapters.email.tokens import Tokens
from relaygate.adapters.health import Health

REFUSED_IN_A_ROW = 2
"""So many mails refused for good, with none accepted, mean that no mail gets out."""
RECENT_S = 60.0


class Server:
    """For one account. Other settings get another."""

    def __init__(self, account: Account, tokens: Tokens, health: Health) -> None:
        self.account = account
        self.mail_due = 0.0
        self.check_due = 0.0
        self.failure: NotSent | None = None
        """What stops all mail."""
        self.refused_contact = ""
        """While it refuses every mail: whose address a check asks for."""
        self._tokens = tokens
        self._health = health
        self._retries: Retries | None = None
        self._refused_logins = 0
        self._refused_mails = 0
        self._tried_at = 0.0
        self._accepted_at: float | None = None
        self._mechanisms = ["plain", "login", "cram-md5"]
        if account.settings.tls_mode == "none":
            self._mechanisms.sort(key="cram-md5".__ne__)  # It does not show the password.

    async def run(self, session: Session) -> None:
        """Raises `NotSent`."""
        if not (oauth := self.account.oauth):
            await self._run(session, "")
            return
        if token := self._tokens.current(oauth):
            try:
                await self._run(session, token)
                return
            except NotSent as error:
                # The token may have been revoked. A new one is tried at once.
                if error.trouble is not Trouble.LOGIN:
                    raise
        token = await self._tokens.renew(oauth, self.account)
        self._health.counters["tokens"] += 1
        await self._run(session, token)

    def hurry(self) -> None:
        """Bring the next try forward, though never so far that it could lock the account."""
        self.mail_due = min(self.mail_due, self._tried_at + self._shortest_wait_s())
        self.check_due = min(self.check_due, self._tried_at + refusal_wait_s(0))

    def expect_mail(self, is_first: bool) -> None:
        """A new mail is tried at once. While the login is refused, only the first one is."""
        if is_first or not self._shortest_wait_s():
            self.mail_due = 0

    def accepted(self) -> None:
        self._accepted_at = monotonic()
        self.passed_check()

    def passed_check(self) -> None:
        self._refused_mails, self.refused_contact = 0, ""
        self.reached()

    def reached(self) -> None:
        """It has let us in, whatever it then said of the mail."""
        self.failure = self._retries = None
        self._refused_logins, self._tried_at, self.mail_due = 0, monotonic(), 0
        if self.refused_contact:
            self.check_due = self._tried_at + refusal_wait_s(1)
        else:
            self.check_due = self._tried_at + self.account.settings.check_interval / 1000
            self._health.ok(f"mail goes through {self.account}")

    def refused(self, contact: str, error: NotSent, more_wait: bool) -> None:
        """It has refused a mail for good, or that contact's address in a check."""
        self._refused_mails += 1
        is_working = self._accepted_at is not None and monotonic() - self._accepted_at < RECENT_S
        beyond = self._refused_mails - REFUSED_IN_A_ROW
        if beyond >= 0 and not is_working and not more_wait:
            self.refused_contact = contact
            self._health.fail(f"{self.account} refuses every mail: {error}")
            self.check_due = monotonic() + refusal_wait_s(1 + beyond)

    def failed(self, error: NotSent) -> None:
        self.failure, self._tried_at = error, monotonic()
        if error.trouble is Trouble.LOGIN:
            wait_s = refusal_wait_s(self._refused_logins)
            self._refused_logins += 1
        else:
            self._retries = self._retries or Retries(self.account.retry_s)
            wait_s = self._retries.next_wait_s()
        self.check_due = self._tried_at + wait_s
        self.mail_due = self._tried_at + min(wait_s, self.account.retry_s)
        self._health.fail(f"cannot send through {self.account}: {error}")

    def _shortest_wait_s(self) -> float:
        is_refused = self.failure and self.failure.trouble is Trouble.LOGIN
        return refusal_wait_s(0) if is_refused else 0

    async def _run(self, session: Session, token: str) -> None:
        try:
            await on_own_loop(partial(session.run, token, self._mechanisms))
        except NotSent as error:
            if error.trouble is Trouble.LOGIN or session.stage is Stage.AUTH:
                self._tokens.forget()
            raise
