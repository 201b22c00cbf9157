"""A running gateway: what stays the same from one site to the next, and the change between them."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from relaygate import __version__
from relaygate.adapters.contract import Ending, Origin, Outcome, Service
from relaygate.adapters.health import Health
from relaygate.adapters.threads import in_own_thread
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.succession import Succession
from relaygate.block_runtime.writes import Reason, Refused
from relaygate.config.problems import ConfigError, Invalid, Problem
from relaygate.config.scalars import format_duration
from relaygate.gateway.audit import Audit
from relaygate.gateway.collector import collector_paused, drop_old_site
from relaygate.gateway.control.server import ControlServer
from relaygate.gateway.cycle import Cycle
from relaygate.gateway.data_dir import own_data_dir
from relaygate.gateway.data_dir_check import DataDirCheck
from relaygate.gateway.forces import Forces
from relaygate.gateway.health.status import status_of, waiting_status
from relaygate.gateway.host import SiteHost
from relaygate.gateway.logs import dropped_lines
from relaygate.gateway.saver import Saver
from relaygate.gateway.site import Site, load_changed_site
from relaygate.gateway.state_store import StateStore
from relaygate.gateway.supervisor import Supervisor

LAST_WRITES_TIMEOUT_S = 2.0
SITE_IN_AUDIT = "(site)"
NAMES_SHOWN = 10
AT_START = Origin("start")


class Gateway:
    def __init__(self, site: Site, data_dir: Path) -> None:
        self.data_dir = data_dir
        self.own_parts = {name: Health(name) for name in ("gateway", "storage")}
        self.on_reload: list[Callable[[], None]] = []
        """Called once a new site has had its first scan."""
        self.around_reload: Callable[[], AbstractContextManager[None]] = nullcontext
        """Entered for each reload, whoever asks for it and however it ends."""
        self.audit = Audit(self.own_parts["gateway"])
        self.cycle = Cycle(site.cycle_ms, self._scan, self._wake)
        self.host = SiteHost(self, site)
        self.forces = Forces(site.program, self.audit)
        self.saver = Saver(StateStore(data_dir), self.audit, self.own_parts["storage"])
        self._control = ControlServer(self)
        self._own_services: list[Service] = [self.saver, self._control]
        self._supervisor = Supervisor(self.health)
        self._next_scan: Callable[[int], None] | None = None
        self._reloading = asyncio.Lock()
        self._changing = asyncio.Lock()
        self._reloads: set[asyncio.Task[list[Problem]]] = set()
        self._is_stopping = False

    @property
    def site(self) -> Site:
        return self.host.site

    @property
    def program(self) -> Program:
        return self.host.program

    @property
    def parts(self) -> dict[str, Health]:
        return {**self.own_parts, **self.host.parts}

    @property
    def restarts(self) -> int:
        """How often a task has died and been started again."""
        return self._supervisor.restarts

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Gateway"]:
        with own_data_dir(self.data_dir) as lock:
            health = self.own_parts[DataDirCheck.name] = Health(DataDirCheck.name)
            self._own_services.append(DataDirCheck(lock, self._control, health))
            try:
                await self._start()
                try:
                    yield self
                finally:
                    await self._stop()
            finally:
                await self.saver.close()

    def health(self, name: str) -> Health:
        return self.host.health(name)

    def write(
        self, origin: Origin, values: Sequence[tuple[Point | str, object]]
    ) -> asyncio.Future[Outcome]:
        return self.host.write(origin, values)

    async def flush(self) -> Outcome:
        return await self.saver.flush()

    def status(self) -> dict[str, Any]:
        if dropped := dropped_lines():
            self.own_parts["gateway"].counters["log lines dropped"] = dropped
        return {
            "name": self.site.name,
            "version": __version__,
            "state": "stalled" if self.cycle.is_stalled else "running",
            "time": self.program.tick.local.isoformat(),
            "cycle_ms": self.site.cycle_ms,
            "scan": asdict(self.cycle.statistics),
            "tasks": len(asyncio.all_tasks()),
            "forces": [asdict(force) for force in self.forces.active()],
            "waiting": waiting_status(self.host.monitor.waiting),
            "parts": {name: status_of(part) for name, part in self.parts.items()},
        }

    async def reload(self, origin: Origin) -> list[Problem]:
        """Run the site file as it is now, and return its warnings.

        With `ConfigError` or `Invalid`, nothing has changed. Cancelling the caller doesn't stop it.
        """
        if len(self._reloads) > 1:
            raise Invalid("a reload is running, and another is waiting", "try again later")
        task = asyncio.create_task(self._reload(origin))
        self._reloads.add(task)
        task.add_done_callback(self._reloads.discard)
        return await asyncio.shield(task)

    async def _start(self) -> None:
        await self.saver.load()
        await in_own_thread(partial(self.site.read_ahead, self.data_dir))
        host = self.host
        self.saver.restore(host.retention, host.priorities)
        await self.saver.flush()
        await self._end_left_alarms()
        services = host.make_services()
        self._note_misfits(host.priorities.restore())
        self.own_parts["gateway"].ok(self._summary())
        self.cycle.start()
        self._supervisor.start([*self._own_services, *services])

    async def _end_left_alarms(self) -> None:
        """It is not left to an adapter, because the site may have lost all its alarms."""
        path = self.data_dir / "alarms.db"
        if not await in_own_thread(path.exists):
            return
        from relaygate.gateway.alarms.ending import delete_from_file, left_in_file

        if endings := await in_own_thread(partial(left_in_file, path, self.program)):
            self._wake()
            self._report_endings(self.site, endings, AT_START)
            for ending in endings:
                self.own_parts["gateway"].note(ending.message)
            if not await self.saver.flush():
                await in_own_thread(partial(delete_from_file, path, endings))

    async def _reload(self, origin: Origin) -> list[Problem]:
        async with self._reloading, AsyncExitStack() as stack:
            stack.enter_context(self.around_reload())
            stack.enter_context(collector_paused())
            health = self.own_parts.setdefault("site file", Health("site file"))
            try:
                site, succession = await in_own_thread(self._load)
            except ConfigError as error:
                errors = [problem.as_line() for problem in error.problems if problem.is_error]
                reason = f"not reloaded, so the last good site runs on: {errors[0]}"
                for line in ([reason] if health.state == "failed" else []) + errors[1:]:
                    health.note(line)
                health.fail(reason)
                self._record_reload(origin, Refused(Reason.WRONG_TYPE, errors[0]))
                raise
            async with self._changing:
                services = await self._change_to(site, succession, origin)
                del succession
                self._record_reload(origin, None)
                health.ok("reloaded")
                for warning in site.warnings:
                    health.note(warning.as_line())
                await self._supervisor.replace([*self._own_services, *services])
            drop_old_site()
            return site.warnings

    def _load(self) -> tuple[Site, Succession]:
        site = load_changed_site(self.site.path)
        site.read_ahead(self.data_dir)
        return site, Succession(self.program, site.program)

    def _report_losses(self, site: Site, succession: Succession, origin: Origin) -> None:
        endings = [one for adapter in self.site.adapters for one in adapter.ended_by(site.program)]
        self._report_endings(site, endings, origin)
        ended = {ending.name for ending in endings}
        if names := [name for name in succession.left_behind if name not in ended]:
            more = f" and {len(names) - NAMES_SHOWN} more" if names[NAMES_SHOWN:] else ""
            message = f"nothing takes over the state of {', '.join(names[:NAMES_SHOWN])}{more}"
            fix = "if it was only renamed, give it the old name again: its state is still stored"
            site.warnings.append(Problem(str(site.path), 1, 1, message, fix, is_error=False))

    def _report_endings(self, site: Site, endings: list[Ending], origin: Origin) -> None:
        for one in endings:
            self.audit.record(self.program.tick.now, origin, one.name, one.message, None, True)
            warning = Problem(str(site.path), 1, 1, one.message, one.fix, is_error=False)
            site.warnings.append(warning)

    async def _change_to(self, site: Site, succession: Succession, origin: Origin) -> list[Service]:
        """It happens at the start of a cycle, so that no scan is added or left out."""
        changed: asyncio.Future[list[Service]] = asyncio.get_running_loop().create_future()

        def scan(dt: int) -> None:
            self._next_scan = None
            try:
                self._report_losses(site, succession, origin)
                services = self._take_over(site, succession)
                self._scan(dt)
                for service in self._supervisor.running(services):
                    service.resume()
                for reloaded in list(self.on_reload):
                    reloaded()
            except Exception as error:
                # Half of the adapters may follow the old site. A health check is to see that.
                self.cycle.stop()
                self._is_stopping = True
                self.own_parts["gateway"].fail(f"the reload broke off: {error!r}", error)
                changed.set_exception(Invalid("the reload broke off", "restart the gateway"))
            else:
                changed.set_result(services)

        async with self.host.writes.paused(LAST_WRITES_TIMEOUT_S):
            if self._is_stopping:
                raise Invalid("the gateway is stopping")
            self._next_scan = scan
            return await changed

    def _take_over(self, site: Site, succession: Succession) -> list[Service]:
        old, new = self.host, SiteHost(self, site)
        self.saver.restore(new.retention, new.priorities)
        self._note_misfits(succession.carry_over())
        site.program.tick.now = old.program.tick.now  # For the audit of what ends here.
        self.forces.follow(site.program, succession.heirs)
        site.program.resume(old.program.tick.now)
        new.freshness.take_over(old.freshness, succession.heirs)
        self.host = new
        services = new.make_services(old)
        self._note_misfits(new.priorities.take_over(old.priorities, succession.heirs))
        old.writes.pass_on_to(new.writes, succession.heirs)
        self.cycle.retime(site.cycle_ms)
        return services

    def _summary(self) -> str:
        cycle = format_duration(self.site.cycle_ms)
        return f"{self.site.name} runs {len(self.program.blocks)} blocks every {cycle}"

    def _note_misfits(self, misfits: list[str]) -> None:
        for misfit in misfits:
            self.own_parts["storage"].note(misfit)

    def _record_reload(self, origin: Origin, outcome: Outcome) -> None:
        self.audit.record(self.program.tick.now, origin, SITE_IN_AUDIT, "reload", outcome, True)

    def _scan(self, dt: int) -> int:
        if self._next_scan:
            self._next_scan(dt)
            return 0
        return self.host.scan(dt, time.time_ns() // 1_000_000)

    def _wake(self) -> None:
        self.program.set_time(time.time_ns() // 1_000_000)

    async def _stop(self) -> None:
        self._is_stopping = True
        if self._next_scan:
            self._next_scan(0)  # The next cycle may be a minute away.
        self.cycle.stop()
        # A change that has begun is finished, so that the new site's safe values are written.
        async with self._changing:
            self.forces.close()
        await self.host.writes.close(LAST_WRITES_TIMEOUT_S)
        # The state is saved alongside the farewells, so that a slow disk delays no safe value.
        await asyncio.gather(self.saver.flush(), self._supervisor.stop())
        self.host.freshness.close()
        await self.saver.flush()
