"""Keeps one connection to one of the site's brokers, and shares it among those who publish."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from pydantic import SecretStr

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.health import Health
from relaygate.adapters.mqtt import status
from relaygate.adapters.mqtt.connection import OFFLINE, Connection
from relaygate.adapters.mqtt.outages import STEADY_S, Outages
from relaygate.adapters.mqtt.sas import SasToken
from relaygate.adapters.mqtt.sending.limits import Limits
from relaygate.adapters.mqtt.sending.publishing import Publishing
from relaygate.adapters.mqtt.sending.set_aside import SetAside
from relaygate.adapters.mqtt.settings import BrokerSettings
from relaygate.adapters.mqtt.status import ConnectionFailed, HungUp, Stalled
from relaygate.adapters.mqtt.subscriptions import Subscriptions
from relaygate.adapters.mqtt.topics import OwnTopics
from relaygate.config.urls import Url

LAST_MESSAGES_S = 1.5
GOODBYE_S = 1.0
SETTINGS_WAIT_S = 0.1
STALL_S = 10.0
"""Work that waits this long, while none of its kind gets done, fails its part."""
LONGEST_RECOVERY_S = 300.0
MAX_BROKERS = 20
NO_ANSWER = "the broker does not answer"


class Sender(Protocol):
    @property
    def is_busy(self) -> bool:
        """Whether it has something to publish, now or in a moment."""

    def send_next(self, publishing: Publishing) -> bool:
        """Publish one message, if there is one."""

    def restart(self) -> None:
        """The connection is gone, and what was in flight will get no answer."""


class Uplink:
    """`settings` is asked before each round of attempts. It gives None while they are unknown."""

    def __init__(
        self,
        settings: Callable[[], BrokerSettings | None],
        written: BrokerSettings,
        topics: OwnTopics,
        set_aside: SetAside,
        health: Health,
    ) -> None:
        """`written` are the settings as the site has them, before V memory has filled any in."""
        self.count_data: Callable[[], int] = int
        self.count_blocks: Callable[[], int] = int
        self.data_work = health.track("data messages", self._data_waiting, STALL_S, self._recover)
        messages = health.track("messages", self._waiting, STALL_S, self._recover)
        requests = health.track("subscriptions", int, STALL_S, self._recover)
        for work in (self.data_work, messages, requests):
            work.usual_cause = NO_ANSWER
        self.publishing = Publishing(written, topics.data, set_aside, health, messages, self.wake)
        self.subscriptions = Subscriptions(health, requests, written.keepalive / 1000)
        requests.count_waiting = lambda: self.subscriptions.waiting if self.is_wanted else 0
        self.senders: deque[Sender] = deque()
        self._settings = settings
        self._status_topic = topics.status
        self._limits: dict[Url, Limits] = {}
        self._recovery = Backoff(2 * STALL_S, LONGEST_RECOVERY_S)
        self._recover_at = self._connected_at = 0.0
        self._last_waiting = 0
        self._is_renewing = False
        self._health = health
        self._outages = Outages(health)
        self._loop = asyncio.get_running_loop()
        self._connection: Connection | None = None
        self._status = status.IDLE
        self._has_failed = False
        self._enabled = asyncio.Event()
        self._disabled = asyncio.Event()
        self._progress = asyncio.Event()
        self._is_awake = False
        self._is_leaving = False
        self._is_muted = False
        self._is_status_due = False

    @property
    def is_connected(self) -> bool:
        return self._connection is not None

    @property
    def is_wanted(self) -> bool:
        return self._enabled.is_set()

    @property
    def trouble(self) -> str:
        """Why messages wait, unless the broker has said so."""
        return NO_ANSWER if self._connection else self._health.last_error or "no connection"

    @property
    def status(self) -> int:
        return status.PINGING if self._connection and self._connection.is_pinging else self._status

    def enable(self, is_wanted: bool) -> None:
        if not is_wanted and not self._connection and self._health.state != "ok":
            self._health.ok("switched off")
        if is_wanted != self._enabled.is_set():
            (self._enabled if is_wanted else self._disabled).set()
            (self._disabled if is_wanted else self._enabled).clear()

    def wake(self) -> None:
        """A sender has something new."""
        if self._connection and not self._is_awake:
            self._is_awake = True
            self._loop.call_soon(self._send)

    async def run(self) -> None:
        while True:
            await self._enabled.wait()
            self._is_leaving = self._has_failed = False
            self._status = status.WAITING
            async with asyncio.TaskGroup() as tasks:
                dialling = tasks.create_task(self._dial())
                await self._disabled.wait()
                await self.leave()
                dialling.cancel()
            self._status = status.DISCONNECTED

    async def leave(self) -> None:
        """Send what is waiting, say `offline`, and disconnect. If that fails, the will says it."""
        self._is_leaving = True
        connection = self._connection
        if not connection:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(LAST_MESSAGES_S):
                await self._until(lambda: not any(sender.is_busy for sender in self.senders))
        await self._disconnect(connection, self._status_topic)

    async def _disconnect(self, connection: Connection, status_topic: str) -> None:
        self._is_muted, publishing = True, self.publishing
        with suppress(TimeoutError):
            async with asyncio.timeout(GOODBYE_S):
                if status_topic:
                    await self._until(publishing.make_room)
                    if self._connection:
                        publishing.publish(status_topic, OFFLINE, retain=True)
                await self._until(lambda: not publishing.unanswered)
                await connection.disconnect()
        connection.close()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while self._connection and not condition():
            self._progress.clear()
            await self._progress.wait()

    async def _dial(self) -> None:
        while not self._is_leaving:
            settings = self._settings()
            if settings is None:
                await asyncio.sleep(SETTINGS_WAIT_S)
                continue
            for url in settings.url:
                # After a connection that lasted, the first broker of the list is preferred again.
                if self._is_leaving or await self._stay_with(url, settings) >= STEADY_S:
                    break
            await asyncio.sleep(self._outages.next_delay())

    async def _stay_with(self, url: Url, settings: BrokerSettings) -> float:
        """Returns the seconds that the last connection lasted."""
        if url not in self._limits:
            if len(self._limits) >= MAX_BROKERS:
                self._limits.clear()
            self._limits[url] = Limits(settings)
        try:
            while (lasted_s := await self._use(url, settings, self._limits[url])) is None:
                pass
            return lasted_s
        finally:
            self._is_renewing = False
            self.subscriptions.lost()

    async def _use(self, url: Url, settings: BrokerSettings, limits: Limits) -> float | None:
        """Returns the seconds that the connection lasted, or None to connect again at once."""
        token = SasToken(url.host, settings) if settings.sas_key else None
        if token:
            username = settings.username or url.username or token.username
            login = {"username": username, "password": SecretStr(token.password)}
            settings = settings.model_copy(update=login)
        connection = Connection(url, settings, self._status_topic, limits)
        try:
            await connection.open(self._show_step)
        except BaseException as error:
            connection.close()
            if not isinstance(error, ConnectionFailed):
                raise
            if not self._is_leaving:
                if limits.turned_down(error.reason_code):
                    return None
                limits.went_away()
                self._status, self._has_failed = error.status, True
                self._outages.not_reached(str(url), error)
            return 0.0
        began = self._loop.time()
        await self._hold(connection, str(url), limits, settings.client_id or "", token)
        return None if self._is_renewing and not self._is_leaving else self._loop.time() - began

    async def _hold(
        self,
        connection: Connection,
        broker: str,
        limits: Limits,
        client_id: str,
        token: SasToken | None,
    ) -> None:
        steady = self._loop.call_later(STEADY_S, self._outages.steady, broker)
        trial = self._loop.call_later(self._outages.trial_s, self._outages.recover, broker)
        renewal = asyncio.create_task(self._renew(connection, token)) if token else None
        cause: ConnectionFailed | None = None
        taken_before = self.publishing.taken
        try:
            self._outages.connected(broker)
            self._adopt(connection, limits)
            await connection.until_ended()
        except ConnectionFailed as failure:
            cause = None if self._is_leaving or self._is_renewing else failure
        finally:
            connection.close()
            steady.cancel()
            trial.cancel()
            if renewal:
                renewal.cancel()
            culprit = self._release(cause)
        if cause:
            self._status, self._has_failed = cause.status, True
            lasted_s = self._loop.time() - self._connected_at
            self._outages.lost(broker, cause, client_id, culprit, lasted_s)
            if limits.turned_down(cause.reason_code) or self.publishing.has_found_cause:
                self.publishing.has_found_cause = False
                self._outages.cause_found()
            elif culprit and self.publishing.taken > taken_before:
                self._outages.retry_soon()

    async def _renew(self, connection: Connection, token: SasToken) -> None:
        """A clean disconnection withdraws the will, so `status` stays `online`."""
        await token.until_due()
        if not self._is_leaving:
            self._is_renewing = True
            await self._disconnect(connection, "")

    def _show_step(self, code: int) -> None:
        """A failure stays on show through the attempts that follow it."""
        if not self._has_failed:
            self._status = code

    def _adopt(self, connection: Connection, limits: Limits) -> None:
        self._connection, self._connected_at = connection, self._loop.time()
        self._status, self._is_muted = status.READY, False
        self._is_status_due = bool(self._status_topic)
        connection.on_progress = self._send
        connection.on_message = self.subscriptions.deliver
        self.publishing.attach(connection, limits)
        self.subscriptions.connected(connection, self._is_renewing)
        self._is_renewing = False
        self._send()

    def _release(self, cause: ConnectionFailed | None) -> str:
        """Returns what the broker hung up at, if that is known."""
        self._connection = None
        self._progress.set()
        culprit = self.publishing.detach(cause)
        if isinstance(cause, HungUp) and (subscription := self.subscriptions.hung_up()):
            culprit, self.publishing.has_found_cause = subscription, True
        self.subscriptions.pause()
        for sender in self.senders:
            sender.restart()
        return culprit

    def _send(self) -> None:
        """The senders take turns, so that a backlog delays neither replies nor current values."""
        self._is_awake = False
        publishing, senders = self.publishing, self.senders
        without_any = 0
        while publishing.make_room() and not self._is_muted and without_any < len(senders):
            if self._is_status_due:
                self._is_status_due = False
                publishing.publish(self._status_topic, b"online", retain=True)
            elif not (publishing.retries.due and publishing.send_again()):
                senders.rotate(-1)
                without_any = 0 if senders[0].send_next(publishing) else without_any + 1
        if self._connection and publishing.is_used_up:
            self._give_up("it has left as many messages unanswered as it lets a client send")
        self._progress.set()

    def _data_waiting(self) -> int:
        return self.count_data() if self.is_wanted else 0

    def _waiting(self) -> int:
        """A new connection does not start the wait anew, or many short ones would hide it."""
        if self._connection:
            self._last_waiting = self.publishing.waiting + self.count_blocks()
        return self._last_waiting if self.is_wanted else 0

    def _recover(self) -> None:
        """A new connection may help where the broker answers pings and nothing else.

        It would not help a slow link, and a dead one is left to the keep-alive.
        """
        now, connection = self._loop.time(), self._connection
        is_due = now >= max(self._recover_at, self._connected_at + STALL_S / 2)
        if not (connection and is_due) or now - connection.heard_at > STALL_S:
            return
        if self.publishing.is_dropping or self.subscriptions.is_unanswered:
            if now > self._recover_at + LONGEST_RECOVERY_S:
                self._recovery.reset()
            self._recover_at = now + self._recovery.next_delay()
            self._give_up(f"it sends no {'PUBACK' if self.publishing.is_dropping else 'SUBACK'}")

    def _give_up(self, why: str) -> None:
        assert self._connection
        self._connection.end(Stalled(f"left the broker, as {why}", status.DISCONNECTED))
