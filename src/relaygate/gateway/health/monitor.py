"""Checks twice a second whether each part gets its work done, and feeds the health points."""

import asyncio
from collections.abc import Callable, Mapping
from time import monotonic

from relaygate.adapters.contract import Adapter, Service
from relaygate.adapters.health import Health
from relaygate.block_runtime.points import Value
from relaygate.gateway.health import points
from relaygate.gateway.health.block_faults import BlockFaults
from relaygate.gateway.health.waiting import WaitingLogic
from relaygate.gateway.site import Site

CHECK_INTERVAL_S = 0.5
START_LIMIT_S = 120.0
"""For the parts behind an `online` point, which logic may be waiting for."""


class Monitor(Service):
    name = "health monitor"

    def __init__(
        self,
        site: Site,
        health: Callable[[str], Health],
        parts: Callable[[], Mapping[str, Health]],
    ) -> None:
        self._program = site.program
        self._adapters = site.adapters
        self._parts = parts
        self._block_faults = BlockFaults(site.program, health)
        online = {adapter.online.name for adapter in site.adapters if adapter.online}
        self._logic = WaitingLogic(site.program.waiting, health, exempt=online)

    @property
    def waiting(self) -> dict[str, list[str]]:
        """By unread point: the names of the blocks, points and outputs that it holds back."""
        return self._program.waiting.held

    async def run(self) -> None:
        while True:
            await asyncio.sleep(CHECK_INTERVAL_S)
            await self._logic.search()
            self.check()

    def check(self) -> None:
        self._block_faults.check()
        self._logic.report(monotonic())
        self._show(points.WAITING, len(self.waiting))
        parts, now = self._parts(), monotonic()
        for part in parts.values():
            part.check(now)
        for adapter in self._adapters:
            self._show_online(adapter, parts, now)
        self._show(points.STORAGE_OK, points.is_storage_ok(parts.values()))
        self._show(points.OK, all(part.state != "failed" for part in parts.values()))

    def _show_online(self, adapter: Adapter, parts: Mapping[str, Health], now: float) -> None:
        own = [parts[name] for name in adapter.online_parts if name in parts]
        for part in own:
            if part.state == "starting" and now - part.made_at > START_LIMIT_S:
                part.fail(f"it has not started within {START_LIMIT_S:g} s")
        if adapter.online and (is_online := points.is_online(own)) is not None:
            self._program.image.feed([(adapter.online.slot, is_online)])

    def _show(self, name: str, value: Value) -> None:
        self._program.image.feed([(self._program.namespace.built_in[name].slot, value)])
