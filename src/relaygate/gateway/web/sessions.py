"""Who is logged in. It is kept in memory, so a restart logs everybody out."""

import secrets
from dataclasses import dataclass

from relaygate.gateway.web.passwords import digest_of

MAX_SESSIONS = 1000
MAX_SESSIONS_PER_ACCOUNT = 20


@dataclass(frozen=True)
class Session:
    digest: str
    account_hash: str
    csrf_token: str
    began_s: float


class Sessions:
    """Times are on the monotonic clock."""

    def __init__(self) -> None:
        self._sessions: dict[str, Session] = {}

    def begin(self, account_hash: str, now_s: float) -> tuple[str, Session]:
        """The key for the cookie, and its session. Past a limit, the oldest session ends."""
        own = [one for one in self._sessions.values() if one.account_hash == account_hash]
        if len(own) >= MAX_SESSIONS_PER_ACCOUNT:
            self.end(own[0])
        elif len(self._sessions) >= MAX_SESSIONS:
            self.end(next(iter(self._sessions.values())))
        key = secrets.token_urlsafe(32)
        session = Session(digest_of(key), account_hash, secrets.token_urlsafe(16), now_s)
        self._sessions[session.digest] = session
        return key, session

    def find(self, key: str, now_s: float, lifetime_s: float) -> Session | None:
        session = self._sessions.get(digest_of(key))
        if session and now_s - session.began_s >= lifetime_s:
            self.end(session)
            return None
        return session

    def end(self, session: Session) -> None:
        self._sessions.pop(session.digest, None)
