"""A server on a TCP port or a serial line."""

import asyncio
from abc import abstractmethod
from time import monotonic
from weakref import WeakSet

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.health import explain
from relaygate.adapters.modbus.options import admits
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.serving.layout import Layout
from relaygate.adapters.modbus.serving.sessions import Session
from relaygate.adapters.modbus.serving.settings import ServerSettings
from relaygate.adapters.modbus.serving.unit import Unit
from relaygate.adapters.modbus.wire.connection import keep_alive, line_of
from relaygate.adapters.modbus.wire.frames import OutOfStep
from relaygate.adapters.serial_port import open_serial

EVICTABLE_AFTER_S = 60.0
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
        unit = Unit(self._layout, self._host, self._health, "modbus", who)
        self._units.add(unit)
        return Session(unit, self._port, (reader, writer), self._settings.workarounds.pause / 1000)


class SerialServer(Server):
    async def _serve(self) -> None:
        line = line_of(self._port)
        reader, writer = await open_serial(line)
        try:
            self._opened(line)
            await self._session(line.path, reader, writer).run()
        finally:
            if not writer.transport.is_closing():
                writer.transport.abort()


class TcpServer(Server):
    async def _serve(self) -> None:
        self._sessions: dict[Session, asyncio.Task[None]] = {}
        url = self._settings.url
        listener = await asyncio.start_server(self._accept, url.host, url.port)
        try:
            self._opened(url.where)
            await asyncio.Future()
        finally:
            listener.close()
            for task in self._sessions.values():
                task.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        if not peer or not self._admit(peer[0]):
            writer.transport.abort()
            return
        keep_alive(writer.get_extra_info("socket"))
        sessions, session = self._sessions, self._session(peer[0], reader, writer)
        task = sessions[session] = asyncio.create_task(self._talk(session, peer[0]))

        def ended(_: object) -> None:
            sessions.pop(session, None)
            if writer.transport.get_write_buffer_size():
                writer.transport.abort()
            writer.close()

        task.add_done_callback(ended)

    def _admit(self, who: str) -> bool:
        if not admits(self._settings.clients, who):
            self._count("not listed", f"{who} is turned away: it is not among the clients")
            return False
        if len(self._sessions) < self._settings.max_connections:
            return True
        idlest = min(self._sessions, key=lambda session: session.last_request)
        if monotonic() - idlest.last_request < EVICTABLE_AFTER_S:
            self._count("too many", f"{who} is turned away: max_connections are in use")
            return False
        self._sessions.pop(idlest).cancel()
        self._health.counters["connections dropped as idle"] += 1
        return True

    async def _talk(self, session: Session, who: str) -> None:
        try:
            await session.run()
        except OutOfStep as error:
            self._count("not Modbus", f"{who} is dropped: it sent {error}")
        except OSError:
            self._health.counters["connections broken"] += 1
        except Exception as error:
            self._health.fail(f"a request from {who} could not be answered: {error}", error)

    def _count(self, kind: str, first_message: str) -> None:
        counter = f"connections refused, {kind}"
        if not self._health.counters[counter]:
            self._health.note(f"{first_message}. Further cases are only counted")
        self._health.counters[counter] += 1
