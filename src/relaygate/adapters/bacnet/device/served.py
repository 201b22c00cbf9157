"""This process's copy of the points, and how far it can be trusted."""

import asyncio
from collections.abc import Callable
from typing import Any

from relaygate.adapters.bacnet.device.clock import Clock
from relaygate.adapters.bacnet.device.cov import Subscriptions
from relaygate.adapters.bacnet.device.point_object import PointObject
from relaygate.adapters.bacnet.plan import CLOCK_SLOT, ObjectPlan

GATEWAY_SILENCE_S = 4.0
"""The gateway sends a check each second. After this long without one, no value is good."""


class Served:
    def __init__(self, clock: Clock, subscriptions: Subscriptions) -> None:
        self._clock = clock
        self._subscriptions = subscriptions
        self._is_stale = False
        self._by_slot: dict[int, PointObject] = {}
        self._coming: dict[int, PointObject] = {}
        """The objects of the next site, while they arrive."""

    @property
    def objects(self) -> list[PointObject]:
        return list(self._by_slot.values())

    def begin_change(self) -> None:
        self._coming = {}

    def add(self, plans: list[dict[str, Any]]) -> None:
        for plan in plans:
            self._coming[plan["slot"]] = PointObject(ObjectPlan(**plan))

    def finish_change(self) -> None:
        """An object that remains stays the same object, and so keeps its subscriptions."""
        old = {each.key: each for each in self._by_slot.values()}
        self._by_slot, self._coming = self._coming, {}
        for slot, new in self._by_slot.items():
            new.is_stale = self._is_stale
            if kept := old.pop(new.key, None):
                kept.become(new)
                self._by_slot[slot] = kept
                self._subscriptions.changed(kept)
        for removed in old.values():
            self._subscriptions.cancel_for(removed)

    def update(self, values: list[Any], arrays: list[Any]) -> None:
        for objects in filter(None, (self._by_slot, self._coming)):
            for slot, slots, default in arrays:
                if each := objects.get(slot):
                    each.follow_array(slots, default)
            for slot, value, is_good, is_forced in values:
                if each := objects.get(slot):
                    each.follow(value, is_good, is_forced)
                    self._subscriptions.changed(each)
        for slot, value, _, _ in values:
            if slot == CLOCK_SLOT:
                self._clock.offset_ms = value

    def set_stale(self, is_stale: bool) -> None:
        self._is_stale = is_stale
        for each in self._by_slot.values():
            each.is_stale = is_stale
            self._subscriptions.changed(each)


class GatewayWatch:
    """Tells when the gateway falls silent, and when it is back."""

    def __init__(self, changed: Callable[[bool], None]) -> None:
        self._changed = changed
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._is_silent = False
        self._due = 0.0
        self.heard(self._loop.time())

    def heard(self, sent_at: float) -> None:
        """Both processes read the same clock, so a check that lay in the pipe counts for less."""
        now, due = self._loop.time(), sent_at + GATEWAY_SILENCE_S
        if due <= max(now, self._due):
            return
        # Not at the first check: the gateway has yet to find which of its own values are overdue.
        if self._is_silent and now < self._due:
            self._set_silent(False)
        if self._timer:
            self._timer.cancel()
        self._due, self._timer = due, self._loop.call_at(due, self._set_silent, True)

    def _set_silent(self, is_silent: bool) -> None:
        if is_silent != self._is_silent:
            self._is_silent = is_silent
            self._changed(is_silent)
