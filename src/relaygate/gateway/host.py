"""One loaded site, as its adapters see the gateway. A reload replaces it with another.

What still holds the old one sees the old program, standing still. Only its writes are passed on.
"""

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from relaygate.adapters.contract import (
    Carrier,
    Forwarder,
    Origin,
    Outcome,
    PriorityArray,
    Service,
    Unfinished,
)
from relaygate.adapters.freshness import Freshness
from relaygate.adapters.health import Health
from relaygate.block_runtime.blocks.files import FileBlock
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.rest import CLOCK_STEP_MS, Rest
from relaygate.block_runtime.retention import Retention
from relaygate.block_runtime.writes import Refused
from relaygate.gateway.file_service import FileService
from relaygate.gateway.health.monitor import Monitor
from relaygate.gateway.priorities import Priorities
from relaygate.gateway.site import Site
from relaygate.gateway.watchers import Watchers
from relaygate.gateway.write_queue import WriteQueue

if TYPE_CHECKING:
    from relaygate.gateway.runtime import Gateway

T = TypeVar("T")


class _Lasting(NamedTuple):
    key: object
    thing: Any
    parts: list[str]
    """The health records that it took when it was made."""


class SiteHost:
    def __init__(self, gateway: "Gateway", site: Site) -> None:
        self.gateway = gateway
        self.site = site
        self.program = site.program
        self.data_dir = gateway.data_dir
        self.carriers: dict[str, Carrier] = {}
        self.parts: dict[str, Health] = {}
        self.freshness = Freshness(self.program)
        self.monitor = Monitor(site, self.health, lambda: gateway.parts)
        self.retention = Retention(self.program)
        self.priorities = Priorities(self.program)
        health = gateway.own_parts["gateway"]
        self.writes = WriteQueue(
            self.program, self.retention, self.priorities, gateway.audit, gateway.flush, health
        )
        self._watchers = Watchers(self.program.image, health)
        self._rest = Rest(self.program)
        self._lasting: list[_Lasting] = []
        self._asked_for: list[str] | None = None
        self._left: list[_Lasting] = []
        self._left_parts: dict[str, Health] = {}

    def make_services(self, previous: "SiteHost | None" = None) -> list[Service]:
        if previous:
            self._left, self._left_parts = previous._lasting[::-1], previous.parts
        services: list[Service] = [self.monitor]
        if blocks := [s.block for s in self.program.steps if isinstance(s.block, FileBlock)]:
            files = self.lasting("files", lambda: FileService(self.data_dir, self.health("files")))
            files.serve(blocks)
            services.append(files)
        for adapter in self.site.adapters:
            services += adapter.services(self)
        for left in list(self._left):
            if isinstance(left.thing, Unfinished):
                services += left.thing.carry_on(self)
        self._left, self._left_parts = [], {}
        return services

    def scan(self, dt: int, host_time: int) -> int:
        """Returns the milliseconds for which no scan is needed, unless something happens."""
        writes = self.writes
        landed = writes.land() if writes.waiting else ()
        self.program.scan(dt, host_time)
        if landed or self.program.image.changed:
            self._rest.disturb()
            self.priorities.after_scan()
            writes.answer(landed)
            self._watchers.notify()
        elif dt and not writes.waiting and self._rest.has_come():
            # The time has been rounded down, so the step may be up to a millisecond nearer.
            return (-self.program.tick.now - 1) % CLOCK_STEP_MS
        return 0

    def lasting(self, key: object, make: Callable[[], T]) -> T:
        # They are mostly asked for in the order of last time, which is from the end.
        for index in reversed(range(len(self._left))):
            if self._left[index].key == key:
                kept = self._left.pop(index)
                for name in kept.parts:
                    self.health(name)
                break
        else:
            outer, parts = self._asked_for, list[str]()
            self._asked_for = parts
            kept = _Lasting(key, make(), parts)
            self._asked_for = outer
        self._lasting.append(kept)
        thing: T = kept.thing
        return thing

    def health(self, name: str) -> Health:
        if self._asked_for is not None:
            self._asked_for.append(name)
        if name not in self.parts:
            known = self.gateway.own_parts.get(name) or self._left_parts.get(name)
            self.parts[name] = known or Health(name)
        return self.parts[name]

    def watch(
        self, points: Iterable[Point], changed: Callable[[list[Point]], None]
    ) -> AbstractContextManager[None]:
        return self._watchers.watch(points, changed)

    def write(
        self, origin: Origin, values: Sequence[tuple[Point | str, object]]
    ) -> asyncio.Future[Outcome]:
        return self.writes.submit(origin, values)

    def refuse(self, origin: Origin, name: str, value: object, refusal: Refused) -> None:
        self.gateway.audit.record(self.program.tick.now, origin, name, value, refusal, False)

    def prioritise(
        self, points: Iterable[Point], changed: Callable[[Point], None]
    ) -> Mapping[Point, PriorityArray]:
        return self.priorities.add(points, changed)

    def follow_priorities(self, changed: Callable[[Point], None]) -> Mapping[Point, PriorityArray]:
        self.priorities.followers.append(changed)
        return self.priorities.arrays

    def command(
        self, origin: Origin, point: Point, priority: int, value: object
    ) -> asyncio.Future[Outcome]:
        return self.writes.submit(origin, [(point, value)], priority)

    def forward(self, point: Point, forwarder: Forwarder) -> None:
        self.writes.forwarders[point] = forwarder
