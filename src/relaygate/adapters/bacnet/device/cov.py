"""Subscriptions to changes of value, and their notifications."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from bacpypes3.apdu import ConfirmedServiceChoice, SimpleAckPDU, UnconfirmedServiceChoice
from bacpypes3.errors import ExecutionError
from bacpypes3.pdu import Address
from bacpypes3.primitivedata import PropertyIdentifier as Property

from relaygate.adapters.bacnet.device import encoding
from relaygate.adapters.bacnet.device.link import Link, in_background
from relaygate.adapters.bacnet.device.point_object import PointObject
from relaygate.adapters.bacnet.device.properties import Key
from relaygate.adapters.bacnet.device.stack import Stack

MAX_SUBSCRIPTIONS = 20_000
MAX_WAITING_STATES = 4
"""For each subscription, so that a short pulse is seen. Of an analog value only the latest is."""
ROUNDING = 1e-6
PAUSE_PER_SILENT_S = 5.0
LONGEST_PAUSE_S = 120.0


class Recipient(NamedTuple):
    stack: Stack
    address: Address


class Topic(NamedTuple):
    """What makes a subscription the same as an earlier one."""

    recipient: Recipient
    process: int
    watched: PointObject
    property_id: int | None
    """None for SubscribeCOV."""


@dataclass(eq=False)
class Subscription:
    topic: Topic
    confirmed: bool
    own_increment: float | None
    expiry: asyncio.TimerHandle | None = None
    last: tuple[float, tuple[bool, ...]] | None = None
    waiting: deque[bytes] = field(default_factory=deque)

    @property
    def increment(self) -> float:
        own = self.own_increment
        return self.topic.watched.plan.cov_increment if own is None else own

    @property
    def remaining_s(self) -> int:
        """0 means for ever."""
        if self.expiry is None:
            return 0
        return max(1, math.ceil(self.expiry.when() - asyncio.get_running_loop().time()))

    def has_news(self) -> bool:
        watched = self.topic.watched
        if self.last is None or self.last[1] != watched.status:
            return True
        if self.topic.property_id == Property.statusFlags:
            return False
        before, now = self.last[0], watched.present
        if abs(now - before) < self.increment * (1 - ROUNDING):
            return False
        return watched.encode_present(now) != watched.encode_present(before)


class Subscriptions:
    def __init__(self, device: Key, may_initiate: asyncio.Event, counters: Counter[str]) -> None:
        self.device = device
        self.on_silent: Callable[[list[Recipient]], None] = lambda _: None
        """Called with those who acknowledge nothing, whenever that list changes."""
        self._may_initiate = may_initiate
        self._counters = counters
        self._count = 0
        self._by_object: dict[PointObject, dict[Topic, Subscription]] = {}
        self._due: dict[Recipient, dict[Subscription, None]] = {}
        self._silent: dict[Recipient, asyncio.Event] = {}

    def add(self, topic: Topic, confirmed: bool, lifetime_s: int, increment: float | None) -> None:
        """Without an increment, the object's counts."""
        self.cancel(topic)
        if is_back := self._silent.get(topic.recipient):
            is_back.set()
        if self._count >= MAX_SUBSCRIPTIONS:
            self._make_room(topic.recipient)
        if self._count >= MAX_SUBSCRIPTIONS:
            self._counters["subscriptions refused"] += 1
            raise ExecutionError("resources", "noSpaceToAddListElement")
        subscription = Subscription(topic, confirmed, increment)
        if lifetime_s:
            subscription.expiry = asyncio.get_running_loop().call_later(
                lifetime_s, self.cancel, topic
            )
        self._by_object.setdefault(topic.watched, {})[topic] = subscription
        self._count += 1
        self._note(subscription)

    def cancel(self, topic: Topic) -> None:
        if subscription := self._by_object.get(topic.watched, {}).pop(topic, None):
            self._count -= 1
            self._due.get(topic.recipient, {}).pop(subscription, None)
            if subscription.expiry:
                subscription.expiry.cancel()

    def cancel_for(self, watched: PointObject) -> None:
        for topic in list(self._by_object.get(watched, ())):
            self.cancel(topic)
        self._by_object.pop(watched, None)

    def cancel_all(self) -> None:
        for watched in list(self._by_object):
            self.cancel_for(watched)

    def notify_again(self, stack: Stack) -> None:
        """What was sent while the link was away is lost."""
        for subscriptions in self._by_object.values():
            for topic, subscription in subscriptions.items():
                if topic.recipient.stack is stack and not subscription.waiting:
                    self._note(subscription)

    def changed(self, watched: PointObject) -> None:
        if subscriptions := self._by_object.get(watched):
            for subscription in subscriptions.values():
                if subscription.has_news():
                    self._note(subscription)

    def listing(self, link: Link) -> bytes:
        """Active_COV_Subscriptions. An address means something only on its own link."""
        return b"".join(
            _list_entry(subscription)
            for subscriptions in self._by_object.values()
            for topic, subscription in subscriptions.items()
            if topic.recipient.stack.link is link
        )

    def _make_room(self, asker: Recipient) -> None:
        """Subscriptions without a lifetime outlive their clients, and must not shut out others."""
        for recipient in self._silent:
            if recipient != asker and (subscription := next(iter(self._due[recipient]), None)):
                self.cancel(subscription.topic)
                self._counters["subscriptions dropped"] += 1
                return

    def _note(self, subscription: Subscription) -> None:
        recipient, _, watched, property_id = subscription.topic
        subscription.last = watched.present, watched.status
        values = encoding.property_value(Property.statusFlags, watched.encode_status())
        if property_id != Property.statusFlags:
            present = watched.encode_present(watched.present)
            values = encoding.property_value(Property.presentValue, present) + values
        keeps_pulses = watched.plan.kind.family != "analog" and self._may_initiate.is_set()
        while len(subscription.waiting) >= (MAX_WAITING_STATES if keeps_pulses else 1):
            subscription.waiting.popleft()
            self._counters["notifications superseded"] += 1
        subscription.waiting.append(values)
        if recipient not in self._due:
            self._due[recipient] = {}
            in_background(self._notify(recipient))
        self._due[recipient][subscription] = None

    async def _notify(self, recipient: Recipient) -> None:
        """One at a time for each recipient, so that a silent one delays only itself."""
        due = self._due[recipient]
        try:
            while due:
                await recipient.stack.link.has_room()
                while not self._may_initiate.is_set():
                    await self._may_initiate.wait()
                if subscription := next(iter(due), None):
                    del due[subscription]
                    values = subscription.waiting.popleft()
                    if subscription.waiting:
                        due[subscription] = None
                    if await self._send(subscription, values):
                        self._set_silent(recipient, False)
                    else:
                        self._keep_due(subscription)
                        await self._pause(recipient)
        finally:
            del self._due[recipient]
            self._set_silent(recipient, False)

    def _keep_due(self, subscription: Subscription) -> None:
        """A subscriber that comes back must not be left with an old value."""
        topic = subscription.topic
        is_current = self._by_object.get(topic.watched, {}).get(topic) is subscription
        if is_current and not subscription.waiting:
            self._note(subscription)

    async def _pause(self, recipient: Recipient) -> None:
        """On MS/TP each try holds the token, so the more are silent, the rarer each is tried."""
        if not self._may_initiate.is_set() or not self._due[recipient]:
            return
        self._set_silent(recipient, True)
        others = sum(each.stack is recipient.stack for each in self._silent) - 1
        is_back = self._silent[recipient]
        is_back.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(min(others * PAUSE_PER_SILENT_S, LONGEST_PAUSE_S)):
                await is_back.wait()

    def _set_silent(self, recipient: Recipient, is_silent: bool) -> None:
        if is_silent != (recipient in self._silent):
            if is_silent:
                self._silent[recipient] = asyncio.Event()
            else:
                del self._silent[recipient]
            self.on_silent(list(self._silent))

    async def _send(self, subscription: Subscription, values: bytes) -> bool:
        """False if an answer is due, and none comes. A refusal is an answer."""
        (stack, address), process, watched, _ = subscription.topic
        left_s = subscription.remaining_s
        data = encoding.notification(process, self.device, watched.key, left_s, values)
        self._counters["notifications"] += 1
        if not subscription.confirmed:
            await stack.tell(address, UnconfirmedServiceChoice.unconfirmedCOVNotification, data)
            return True
        reply = await stack.ask(address, ConfirmedServiceChoice.confirmedCOVNotification, data)
        if not isinstance(reply, SimpleAckPDU):
            self._counters["notifications not acknowledged"] += 1
        return reply is not None


def _list_entry(subscription: Subscription) -> bytes:
    (_, address), process, watched, property_id = subscription.topic
    station = encoding.recipient(address.addrNet or 0, bytes(address.addrAddr or b""))
    recipient = encoding.enclosed(0, station) + encoding.unsigned(process, 1)
    monitored = encoding.reference(watched.key, property_id or Property.presentValue, None)
    has_increment = watched.plan.kind.family == "analog" and property_id != Property.statusFlags
    return (
        encoding.enclosed(0, recipient)
        + encoding.enclosed(1, monitored)
        + encoding.boolean(subscription.confirmed, 2)
        + encoding.unsigned(subscription.remaining_s, 3)
        + (encoding.real(subscription.increment, 4) if has_increment else b"")
    )
