"""The access token for XOAUTH2, and the refresh token that gets the next one."""

import asyncio
import hashlib
from time import monotonic
from typing import Any

from pydantic import SecretStr

from relaygate.adapters.email.account import Account
from relaygate.adapters.email.own_loop import on_own_loop
from relaygate.adapters.email.settings import OAuthSettings
from relaygate.adapters.records import Records

MICROSOFT_SCOPE = "https://outlook.office365.com/.default"
RENEW_EARLY_S = 300.0
USUAL_LIFE_S = 3600.0
"""For a token whose life is not stated."""
LONGEST_LIFE_S = 86_400.0


class Tokens:
    def __init__(self, records: Records) -> None:
        self._records = records
        self._token = ""
        self._token_for: OAuthSettings | None = None
        self._renew_at = 0.0
        self._renewal: asyncio.Task[str] | None = None

    def current(self, oauth: OAuthSettings) -> str:
        """Empty if there is none, or if it expires soon."""
        return self._token if oauth == self._token_for and monotonic() < self._renew_at else ""

    def forget(self) -> None:
        self._token = ""

    async def renew(self, oauth: OAuthSettings, account: Account) -> str:
        """Raises `NotSent`. The request outlives a cancel: its answer may replace the old token."""
        await self.settled()
        if token := self.current(oauth):
            return token
        self._renewal = asyncio.create_task(self._renew(oauth, account))
        self._renewal.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(self._renewal)

    async def settled(self) -> None:
        while self._renewal and not self._renewal.done():
            await asyncio.wait([self._renewal])

    def close(self) -> None:
        if self._renewal:
            self._renewal.cancel()

    async def _renew(self, oauth: OAuthSettings, account: Account) -> str:
        form, asked_at = self._form(oauth), monotonic()

        async def request() -> dict[str, Any]:
            # Here, because aiohttp is slow to import, and a site with a password never needs it.
            from relaygate.adapters.email.token_request import request_token

            return await request_token(oauth.token_url, form, account.ca_file, account.timeout_s)

        answer = await on_own_loop(request)
        rotated, used = answer.get("refresh_token"), form.get("refresh_token")
        if used and rotated and isinstance(rotated, str) and rotated != used:
            self._records.put("token", "refresh", {"given": _digest(oauth), "value": rotated})
        life_s = _life_s(answer.get("expires_in"))
        self._token, self._token_for = str(answer["access_token"]), oauth
        self._renew_at = asked_at + life_s - min(RENEW_EARLY_S, life_s / 2)
        return self._token

    def _form(self, oauth: OAuthSettings) -> dict[str, str]:
        form = {"client_id": oauth.client_id, "client_secret": _text(oauth.client_secret)}
        if oauth.refresh_token is None:
            form |= {"grant_type": "client_credentials", "scope": oauth.scope or MICROSOFT_SCOPE}
        else:
            stored = self._records.all("token").get("refresh", {})
            is_successor = stored.get("given") == _digest(oauth)
            form |= {
                "grant_type": "refresh_token",
                "refresh_token": stored["value"] if is_successor else _text(oauth.refresh_token),
                "scope": oauth.scope or "",
            }
        return {name: value for name, value in form.items() if value}


def _text(secret: SecretStr | None) -> str:
    return secret.get_secret_value().strip() if secret else ""


def _digest(oauth: OAuthSettings) -> str:
    """A stored token stands in only for the one that it came from, and at the same host."""
    given = f"{oauth.token_url.host} {_text(oauth.refresh_token)}"
    return hashlib.sha256(given.encode(errors="replace")).hexdigest()


def _life_s(stated: Any) -> float:
    """Some servers give the number as a string."""
    try:
        return min(int(float(stated)), LONGEST_LIFE_S)
    except (TypeError, ValueError, OverflowError):
        return USUAL_LIFE_S
