"""What the routes share. It lasts over reloads, and reaches the site only through the gateway."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import monotonic
from typing import TypeVar

from aiohttp.web import BaseRequest

from relaygate.adapters.health import Health
from relaygate.adapters.message_blocks import AlarmView, Sender
from relaygate.block_runtime.program import Program
from relaygate.config.problems import shown
from relaygate.gateway.panel.model import Panel
from relaygate.gateway.runtime import Gateway
from relaygate.gateway.web.accounts import Account, Accounts, Unreadable
from relaygate.gateway.web.attempts import Attempts, Refusals
from relaygate.gateway.web.errors import HttpError
from relaygate.gateway.web.passwords import digest_of
from relaygate.gateway.web.point_index import index_points
from relaygate.gateway.web.sessions import Session, Sessions
from relaygate.gateway.web.settings import WebSettings
from relaygate.gateway.web.sheets import divide_into_sheets
from relaygate.gateway.web.slices import Derived, Work
from relaygate.gateway.web.subscription import Subscription

T = TypeVar("T")

MAX_WAITING_JOBS = 32

log = logging.getLogger("relaygate")


class Worker:
    """A thread with a bounded queue. Each kind of work has its own, so none waits for another."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._thread = ThreadPoolExecutor(1, f"web {name}")
        self._waiting = 0

    async def run(self, job: Callable[[], T], limit: int = MAX_WAITING_JOBS) -> T:
        if self._waiting >= limit:
            message = f"too many requests are waiting for {self._name}"
            raise HttpError(503, message, "try again shortly", {"Retry-After": "1"})
        self._waiting += 1
        try:
            return await asyncio.wrap_future(self._thread.submit(job))
        finally:
            self._waiting -= 1


class Console:
    def __init__(self, gateway: Gateway, settings: WebSettings, health: Health) -> None:
        self.gateway = gateway
        self.settings = settings
        self.health = health
        self.sessions = Sessions()
        self.attempts = Attempts()
        self.refusals = Refusals()
        # Browsers share cookies among the ports of a host, and among the paths behind a proxy.
        self.cookie_name = f"relaygate-{digest_of(f'{gateway.site.name} {settings.listen}')[:8]}"
        self.hashing = Worker("a password check")
        self.disk = Worker("the disk")
        self.subscriptions: set[Subscription] = set()
        self.panel = Panel(gateway)
        self.revision = 0
        """Counts the reloads."""
        self.points = Derived(lambda: index_points(gateway.program))
        self.sheets = Derived(lambda: divide_into_sheets(gateway.program))
        self._senders = Derived(lambda: _find_senders(gateway.program))
        self._accounts = Accounts(gateway.data_dir)
        self._look_ups = Worker("the list of users")
        self._users_are_unreadable = False
        self._reported: set[type[Exception]] = set()

    def follow_reload(self) -> None:
        self.revision += 1
        for derived in (self.points, self.sheets, self._senders):
            derived.forget()
        for subscription in self.subscriptions:
            subscription.renew()

    def report_bug(self, path: str, error: Exception) -> None:
        """Once for each kind, because a page may ask again every second."""
        if type(error) not in self._reported:
            self._reported.add(type(error))
            log.error("cannot answer %s", shown(path), exc_info=error, extra={"part": "web"})

    async def alarms(self) -> list[AlarmView]:
        """As `board.alarms`, without a walk over all blocks for each page in each second."""
        return [sender.line.view() for sender in await self._senders.get() if sender.line]

    async def look_up(self, read: Callable[[Accounts], T]) -> T:
        """The file is read each time, so that a command takes effect with the next request."""
        try:
            # Each connection asks for one thing at a time, and their number is limited.
            found = await self._look_ups.run(partial(read, self._accounts), limit=1000)
        except Unreadable as error:
            self._users_are_unreadable = True
            self.health.fail(f"nobody can log in: {error}")
            raise HttpError(503, "the list of users cannot be read", "see the log") from None
        if self._users_are_unreadable:
            self._users_are_unreadable = False
            self.health.ok("the list of users can be read")
        return found

    async def identify(self, request: BaseRequest) -> tuple[Account | None, Session | None]:
        if (token := bearer_token(request)) is not None:
            return await self.look_up(lambda accounts: accounts.with_token(token)), None
        key = request.cookies.get(self.cookie_name, "")
        session = self.sessions.find(key, monotonic(), self.settings.session / 1000)
        if session is None:
            return None, None
        account = await self.look_up(lambda accounts: accounts.with_hash(session.account_hash))
        return account, session if account else None


def bearer_token(request: BaseRequest) -> str | None:
    """Other schemes are left alone: a proxy in front may ask for a password of its own."""
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


def _find_senders(program: Program) -> Work[list[Sender]]:
    senders = []
    for step in program.steps:
        if isinstance(step.block, Sender):
            senders.append(step.block)
        yield
    return senders
