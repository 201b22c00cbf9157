"""SMTP's AUTH, with a password or with an access token."""

from aiosmtplib import SMTP, SMTPAuthenticationError
from aiosmtplib.auth import auth_xoauth2_encode

from relaygate.adapters.email.account import Account
from relaygate.adapters.email.failures import NotSent, Trouble
from relaygate.adapters.email.smtp_answers import unread_of
from relaygate.adapters.email.text import in_base64, quoted

LOGGED_IN = 235
CHALLENGE = 334
NOT_UNDERSTOOD = range(500, 505)


async def log_in(client: SMTP, account: Account, token: str, mechanisms: list[str]) -> None:
    """A refused one of the `mechanisms` is moved to their end.

    aiosmtplib's `login` tries a wrong password in three ways, and each counts towards a lock.
    """
    offered = client.server_auth_methods
    usable = [name for name in (["xoauth2"] if token else mechanisms) if name in offered]
    if not usable:
        raise NotSent(Trouble.SERVER, _explain_offer(offered, account, token))
    if token:
        await _with_token(client, account.username, token)
        return
    for name in usable:
        try:
            unread_of(client).clear()
            attempt = getattr(client, f"auth_{name.replace('-', '')}")
            await attempt(account.username, account.password)
        except SMTPAuthenticationError as error:
            if error.code >= 500:
                mechanisms.sort(key=name.__eq__)
            if error.code not in NOT_UNDERSTOOD or name == usable[-1]:
                raise
        else:
            return


def secrets_of(account: Account, token: str) -> list[str]:
    """In base64 a secret looks different after each prefix, so it is also given as it went."""
    if token:
        return [token, auth_xoauth2_encode(account.username, token).decode()]
    if password := account.password:
        return [password, in_base64(f"\0{account.username}\0{password}")]
    return []


async def _with_token(client: SMTP, username: str, token: str) -> None:
    try:
        await client.auth_xoauth2(username, token)
    except SMTPAuthenticationError as error:
        if error.code not in NOT_UNDERSTOOD:
            raise
        # A command may be limited to 512 bytes. RFC 4954 then has the token follow by itself.
        answer = await client.execute_command(b"AUTH", b"XOAUTH2")
        for line in (auth_xoauth2_encode(username, token), b""):
            if answer.code == CHALLENGE:
                answer = await client.execute_command(line)
        if answer.code != LOGGED_IN:
            raise SMTPAuthenticationError(answer.code, answer.message) from None


def _explain_offer(offered: list[str], account: Account, token: str) -> str:
    if not offered:
        hint = ": it may need TLS for one" if account.settings.tls_mode == "none" else ""
        return f"the server offers no login{hint}"
    ways = quoted(" ".join(offered), secrets_of(account, token)).upper()
    if token:
        return f"the server offers no XOAUTH2, only {ways}"
    hint = ": set oauth" if "xoauth2" in offered else ""
    return f"the server takes no password, only {ways}{hint}"
