"""Publishes one site's points as they change: to the outbox, and to the point topics."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack

from relaygate.adapters.contract import Host
from relaygate.adapters.mqtt import payloads
from relaygate.adapters.mqtt.outbox import Outbox
from relaygate.adapters.mqtt.plan import Plan
from relaygate.adapters.mqtt.point_topics import PointTopics
from relaygate.adapters.mqtt.throttle import Throttle
from relaygate.block_runtime.points import Point


class Reporter:
    def __init__(
        self, plan: Plan, host: Host, outbox: Outbox | None, wake: Callable[[], None]
    ) -> None:
        self._host = host
        self._outbox = outbox
        self._wake = wake
        self._names = plan.selection.names
        self._image = host.program.image
        self._snapshot_ms = plan.settings.publish.snapshot
        self._loop = asyncio.get_running_loop()
        self._throttle = Throttle(plan.selection.rules, self._image)
        self._watch = ExitStack()
        self._is_started = False
        self._next_snapshot: asyncio.TimerHandle | None = None
        self._release: asyncio.TimerHandle | None = None
        self._release_at: int | None = None
        self.point_topics = (
            PointTopics(plan.topics, self._names, self._image)
            if plan.settings.point_topics
            else None
        )

    def start(self) -> None:
        if not self._is_started:
            self._is_started = True
            self._watch.enter_context(self._host.watch(self._names, self._changed))
            self._take_snapshots()

    def stop(self) -> None:
        self._is_started = False
        self._watch.close()
        self._plan_release(None)
        if self._next_snapshot:
            self._next_snapshot.cancel()

    def release_all(self) -> None:
        """Publish what a minimum interval is holding back."""
        self._publish(self._throttle.release_all())

    def snapshot(self) -> None:
        self._publish(list(self._names))

    def withheld_changed(self, topic: str) -> None:
        if self.point_topics:
            self.point_topics.withheld_changed(topic)
            self._wake()

    def _take_snapshots(self) -> None:
        if self._snapshot_ms:
            delay_s = self._snapshot_ms / 1000
            self._next_snapshot = self._loop.call_later(delay_s, self._take_snapshots)
        self.snapshot()

    def _changed(self, points: list[Point]) -> None:
        self._publish(self._throttle.due(points, int(self._loop.time() * 1000)))
        self._plan_release(self._throttle.next_release)

    def _plan_release(self, time_ms: int | None) -> None:
        if time_ms != self._release_at:
            if self._release:
                self._release.cancel()
            self._release_at = time_ms
            if time_ms is not None:
                self._release = self._loop.call_at((time_ms + 1) / 1000, self._released)

    def _released(self) -> None:
        self._release_at = None
        self._changed([])

    def _publish(self, points: list[Point]) -> None:
        if not points:
            return
        self._throttle.passed(points)
        if self._outbox:
            now, most = self._host.program.tick.now, self._outbox.body_bytes
            for body in payloads.data_bodies(now, points, self._names, self._image, most):
                self._outbox.add(body)
        if self.point_topics:
            self.point_topics.changed(points)
            self._wake()
