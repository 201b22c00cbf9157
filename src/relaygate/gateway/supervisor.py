"""Runs services, and restarts those that fail."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import TypeAlias

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import FAREWELL_TIMEOUT_S, Service
from relaygate.adapters.health import Health, explain

STEADY_AFTER_S = 2.0
"""A restarted service counts as recovered once it has run this long."""
CANCEL_ROUNDS = 20

LastWords: TypeAlias = Callable[[Service], Awaitable[None]]


class Supervisor:
    def __init__(self, health: Callable[[str], Health]) -> None:
        self.restarts = 0
        self._health = health
        self._tasks: dict[Service, asyncio.Task[None]] = {}

    def start(self, services: Iterable[Service]) -> None:
        for service in services:
            if service not in self._tasks:
                self._tasks[service] = asyncio.create_task(self._keep(service), name=service.name)

    def running(self, services: Iterable[Service]) -> list[Service]:
        return [service for service in services if service in self._tasks]

    async def replace(self, services: Collection[Service]) -> None:
        """Those that are left out end first, so that their ports and files are free."""
        wanted = set(services)
        leaving = [service for service in self._tasks if service not in wanted]
        await self._end(leaving, lambda one: one.retire())
        self.start(services)

    async def stop(self) -> None:
        await self._end(list(self._tasks), lambda one: one.farewell())

    async def _end(self, services: list[Service], last_words: LastWords) -> None:
        await asyncio.gather(*(self._hear(service, last_words) for service in services))
        running = {self._tasks.pop(service) for service in services}
        # Before Python 3.12, wait_for() inside a library can swallow a cancellation.
        for _ in range(CANCEL_ROUNDS):
            if not running:
                break
            for task in running:
                task.cancel()
            _, running = await asyncio.wait(running, timeout=0.1)

    async def _keep(self, service: Service) -> None:
        backoff = Backoff(0.25, 30.0)
        steady: asyncio.TimerHandle | None = None
        while True:
            try:
                await service.run()
                return
            except Exception as error:
                # A service gets a record of its own only once there is something to tell.
                health = self._health(service.name)
                is_bug = not isinstance(error, OSError)
                health.fail(
                    f"failed, and will restart: {explain(error)}", error if is_bug else None
                )
            finally:
                if steady:
                    steady.cancel()
            await asyncio.sleep(backoff.next_delay())
            self.restarts += 1
            health.counters["restarts"] += 1
            steady = asyncio.get_running_loop().call_later(STEADY_AFTER_S, _steady, health, backoff)

    async def _hear(self, service: Service, last_words: LastWords) -> None:
        try:
            async with asyncio.timeout(FAREWELL_TIMEOUT_S):
                await last_words(service)
        except Exception as error:
            self._health(service.name).note(f"did not stop cleanly: {explain(error)}")


def _steady(health: Health, backoff: Backoff) -> None:
    health.ok()
    backoff.reset()
