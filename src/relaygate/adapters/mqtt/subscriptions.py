"""What the gateway listens to. It subscribes anew on every connection.

A broker that has forgotten a subscription doesn't say so, so a quiet one is renewed now and then.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from relaygate.adapters.health import Health
from relaygate.adapters.mqtt import status
from relaygate.adapters.mqtt.connection import Connection
from relaygate.adapters.mqtt.packets import Message
from relaygate.adapters.mqtt.repeats import Redeliveries, Replays
from relaygate.adapters.mqtt.topics import matches
from relaygate.adapters.progress import Work

RETRY_S = 10.0
SUBACK_S = 4.0
RENEWAL_S = 30.0
RENEWAL_GRACE_S = 10.0
REPLAY_S = 2.0
"""Retained messages that come this long after a SUBACK, or after one another, are due to it."""
FETCH_S = 10.0
HANG_UPS_TO_REFUSAL = 3
LONGEST_RETRY_S = 300.0


def renewal_period(keepalive_s: float) -> float:
    """A long keep-alive is a sign of a metered link."""
    return max(RENEWAL_S, keepalive_s)


@dataclass(eq=False)
class Subscription:
    topic_filter: str
    receive: Callable[[Message], None]
    qos: int = 1
    as_published: bool = False
    """Whether a live message keeps its retained flag, where the protocol allows."""
    on_lost: Callable[[], None] = lambda: None
    on_alive: Callable[[], None] = lambda: None
    """Called when a SUBACK or a message has shown that the broker still has it."""
    is_needed: bool = True
    """One that is not is never renewed, and its refusal is only a warning."""
    topics: Sequence[str] = ()
    """What to subscribe to in place of the filter, at a broker that has no wildcards."""
    status: int = status.IDLE


@dataclass(eq=False)
class _Filter:
    text: str
    sharing: list[Subscription] = field(default_factory=list)
    timer: asyncio.TimerHandle | None = None
    is_confirmed: bool = False
    is_asking: bool = False
    is_fetching: bool = False
    """Whether it was last asked for with its retained messages, and not just renewed."""
    answered_at: float = 0.0
    alive_at: float = 0.0
    hang_ups: int = 0
    barred_until: float = 0.0

    @property
    def is_needed(self) -> bool:
        return any(subscription.is_needed for subscription in self.sharing)


class Subscriptions:
    def __init__(self, health: Health, work: Work, keepalive_s: float) -> None:
        self._renewal_s = renewal_period(keepalive_s)
        self.alive_within_s = self._renewal_s + RENEWAL_GRACE_S
        """The longest time from one `on_alive` to the next, if all is well."""
        self._health = health
        self._work = work
        self._loop = asyncio.get_running_loop()
        self._filters: dict[str, _Filter] = {}
        self._connection: Connection | None = None
        self._redeliveries = Redeliveries()
        self._replays = Replays()
        self._replayed_at = -math.inf

    @property
    def waiting(self) -> int:
        return sum(
            f.is_needed and (f.is_asking or not f.is_confirmed) for f in self._filters.values()
        )

    @property
    def is_unanswered(self) -> bool:
        return any(one.is_asking and one.is_needed for one in self._filters.values())

    def add(self, subscription: Subscription) -> None:
        text = subscription.topic_filter
        self._filters.setdefault(text, _Filter(text)).sharing.append(subscription)
        subscription.status = status.WAITING
        self.request(text)

    def remove(self, subscription: Subscription) -> None:
        def done(_refusal: str | None) -> None:
            subscription.status = status.IDLE

        one = self._filters[subscription.topic_filter]
        subscription.status = status.IDLE
        one.sharing.remove(subscription)
        if not one.sharing:
            del self._filters[one.text]
            self._plan(one, None)
            self._health.clear(one.text)
            if self._connection and not self._connection.lacks(one.text):
                subscription.status = status.UNSUBSCRIBING
                self._connection.unsubscribe(one.text, done)

    def request(self, topic_filter: str) -> None:
        """Asking again makes the broker send its retained messages again."""
        if one := self._filters.get(topic_filter):
            self._ask(one, is_fetching=True)

    def renew(self, topic_filter: str) -> None:
        """Ask again, and pass on only those retained messages that have not come yet."""
        if one := self._filters.get(topic_filter):
            self._ask(one, is_fetching=False)

    def connected(self, connection: Connection, is_continued: bool) -> None:
        """It `is_continued` if the last connection was ended on purpose, a moment ago."""
        self._connection = connection
        if not is_continued:
            self._replays = Replays()
        for one in self._filters.values():
            self._ask(one, is_fetching=not is_continued)

    def hung_up(self) -> str:
        """Some brokers refuse a subscription by hanging up. Returns the suspect, once sure."""
        one = next((one for one in self._filters.values() if one.is_asking), None)
        if not one:
            return ""
        one.hang_ups += 1
        if (beyond := one.hang_ups - HANG_UPS_TO_REFUSAL) < 0:
            return ""
        wait_s = min(RETRY_S * 2 ** min(beyond, 20), LONGEST_RETRY_S)
        one.barred_until = self._loop.time() + wait_s
        return f"the subscription to {one.text}"

    def pause(self) -> None:
        """There is no connection for a moment. Values stay good until they are overdue."""
        self._connection = None
        for one in self._filters.values():
            one.is_confirmed = one.is_asking = False
            self._plan(one, None)

    def lost(self) -> None:
        self.pause()
        for one in self._filters.values():
            for subscription in one.sharing:
                subscription.status = status.WAITING
                subscription.on_lost()

    def deliver(self, message: Message, is_duplicate: bool) -> None:
        if self._redeliveries.is_repeat(message, is_duplicate):
            self._health.counters["messages repeated"] += 1
            return
        matching = [one for one in self._filters.values() if matches(one.text, message.topic)]
        now = self._loop.time()
        is_needed = any(one.is_needed for one in matching)
        is_repeat = is_needed and self._replays.is_repeat(message)
        if is_repeat is not False and not self._is_replay(matching, now):
            is_repeat = False
        for one in matching:
            if one.is_confirmed and not message.is_retained:
                self._alive(one)
            is_wanted = one.is_fetching and (one.is_asking or now - one.answered_at < FETCH_S)
            for subscription in one.sharing:
                # In doubt, a reading is taken and a command is not.
                is_passed_over = subscription.as_published if is_repeat is None else is_repeat
                if is_wanted or not is_passed_over:
                    self._hand_over(subscription, message)

    def _is_replay(self, matching: list[_Filter], now: float) -> bool:
        """With MQTT 5, a command with the retained flag may also be live."""
        keeps_flag = any(sub.as_published for one in matching for sub in one.sharing)
        may_be_live = keeps_flag and self._connection and self._connection.is_v5
        if may_be_live and now - self._replayed_at > REPLAY_S:
            return any(one.is_asking for one in self._filters.values())
        self._replayed_at = now
        return True

    def _hand_over(self, subscription: Subscription, message: Message) -> None:
        """Not even a bug may end the connection: a retained message would do it again and again."""
        try:
            subscription.receive(message)
        except Exception as error:
            self._health.counters["messages not handled"] += 1
            if self._health.counters["messages not handled"] == 1:
                where = subscription.topic_filter
                self._health.note(f"a message for {where} failed: {error!r}", logging.ERROR)

    def _ask(self, one: _Filter, is_fetching: bool) -> None:
        connection, sharing = self._connection, one.sharing
        if not connection:
            return
        topics = [one.text]
        if lack := connection.lacks(one.text):
            topics = [topic for subscription in sharing for topic in subscription.topics]
        if not topics or self._loop.time() < one.barred_until:
            self._answered(one, "it hangs up" if topics else lack)
            return
        for subscription in sharing:
            if subscription.status == status.WAITING:
                subscription.status = status.SUBSCRIBING
        one.is_fetching = is_fetching or (one.is_fetching and one.is_asking)
        one.is_asking = True
        qos = max(subscription.qos for subscription in sharing)
        as_published = any(subscription.as_published for subscription in sharing)
        answer = partial(self._answered, one)
        connection.subscribe(topics, qos, as_published, not one.is_fetching, answer)
        self._plan(one, SUBACK_S if one.is_needed else None)

    def _answered(self, one: _Filter, refusal: str | None) -> None:
        if not one.sharing:
            return
        if one.is_asking:
            one.hang_ups = 0
        one.is_asking, one.is_confirmed = False, not refusal
        one.answered_at = self._replayed_at = self._loop.time()
        for subscription in one.sharing:
            subscription.status = status.NOT_SUBSCRIBED if refusal else status.SUBSCRIBED
            if refusal:
                subscription.on_lost()
        if refusal:
            line = f"the broker refused a subscription to {one.text}: {refusal}"
            self._health.warn(one.text, line)
            if one.is_needed:
                self._work.failed(line)
            self._plan(one, RETRY_S if one.is_needed or not one.hang_ups else None)
            return
        self._health.clear(one.text, f"subscribed to {one.text}")
        # One that works must not hide one that is refused.
        if not self.waiting:
            self._work.done()
        self._alive(one)
        self._plan(one, self._renewal_s if one.is_needed else None)

    def _alive(self, one: _Filter) -> None:
        one.alive_at = self._loop.time()
        for subscription in one.sharing:
            subscription.on_alive()

    def _plan(self, one: _Filter, delay_s: float | None) -> None:
        if one.timer:
            one.timer.cancel()
        one.timer = None if delay_s is None else self._loop.call_later(delay_s, self._due, one)

    def _due(self, one: _Filter) -> None:
        left_s = one.alive_at + self._renewal_s - self._loop.time()
        if one.is_asking:
            self._work.failed(f"the broker sends no SUBACK for {one.text}")
        elif one.is_confirmed and left_s > 0:
            self._plan(one, left_s)
            return
        self._ask(one, is_fetching=not (one.is_confirmed or one.is_asking))
