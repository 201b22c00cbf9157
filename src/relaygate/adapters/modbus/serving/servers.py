"""What all servers share, and the server on a serial line."""

import asyncio
from abc import abstractmethod
from weakref import WeakSet

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Host, Origin, Service
from relaygate.adapters.health import explain
from relaygate.adapters.modbus.options import admits
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.serving.layout import Layout
from relaygate.adapters.modbus.serving.sessions import Session
from relaygate.adapters.modbus.serving.settings import ServerSettings
from relaygate.adapters.modbus.serving.unit import Unit
from relaygate.adapters.modbus.serving.writes import Writes
from relaygate.adapters.modbus.wire.connection import line_of
from relaygate.adapters.serial_port import open_serial

EVICTABLE_AFTER_S = 10.0
"""A full server drops a client that has been silent for this long, in favour of a new one."""


class Server(Service):
    def __init__(self, settings: ServerSettings, port: Port, host: Host) -> None:
        self.name = f"modbus server {settings.url}"
        self._settings = settings
        self._port = port
        self._units: WeakSet[Unit] = WeakSet()
        self._health = host.health(self.name)
        self._backoff = Backoff(0.1, 5.0)
        self._port_changed = asyncio.Event()
        self._writes = Writes(self._health)

    def follow(self, layout: Layout, host: Host) -> None:
        self._layout = layout
        self._host = host
        for unit in self._units:
            unit.follow(layout, host)

    async def run(self) -> None:
        self._port.on_change.append(self._port_changed.set)
        try:
            await self._follow_port()
        finally:
            self._port.on_change.remove(self._port_changed.set)

    async def _follow_port(self) -> None:
        while True:
            self._port_changed.clear()
            changed = asyncio.create_task(self._port_changed.wait())
            tasks = [changed] if self._port.holds else [changed, asyncio.create_task(self._keep())]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
            for task in done:
                task.result()

    async def _keep(self) -> None:
        while True:
            try:
                await self._serve()
                self._health.fail("the port has closed")
            except OSError as error:
                self._health.fail(f"cannot serve: {explain(error)}")
            await asyncio.sleep(self._backoff.next_delay())

    @abstractmethod
    async def _serve(self) -> None: ...

    def _opened(self, where: object) -> None:
        self._backoff.reset()
        self._health.ok(f"serves unit {self._settings.unit_id} on {where}")

    def _session(
        self, who: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> Session:
        pause_s = self._settings.workarounds.pause / 1000
        return Session(self._unit(who), self._port, (reader, writer), pause_s, self._health)

    def _unit(self, who: str) -> Unit:
        unit = Unit(self._layout, self._host, self._health, self._writes, Origin("modbus", who))
        self._units.add(unit)
        return unit

    def _is_listed(self, who: str) -> bool:
        if self._settings.clients and not admits(self._settings.clients, who):
            message = f"{who} is turned away: it is not among the clients"
            self._count("connections refused, not listed", message)
            return False
        return True

    def _count(self, counter: str, first_message: str) -> None:
        if not self._health.counters[counter]:
            self._health.note(f"{first_message}. Further cases are only counted")
        self._health.counters[counter] += 1


class SerialServer(Server):
    async def _serve(self) -> None:
        line = line_of(self._port)
        reader, writer = await open_serial(line)
        try:
            self._health.clear("noise")
            self._opened(line)
            await self._session(line.path, reader, writer).run()
        finally:
            if not writer.transport.is_closing():
                writer.transport.abort()
