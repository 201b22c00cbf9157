"""The socket in the data directory through which commands talk to a running gateway.

Only the user who runs the gateway, and root, can connect.
"""

import asyncio
import json
import os
import socket
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import asdict
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relaygate.adapters.contract import Origin, Outcome, Service
from relaygate.block_runtime.points import GOOD, UNREAD, Point
from relaygate.block_runtime.views import View, view_of
from relaygate.config.problems import ConfigError, Invalid
from relaygate.gateway.control import address
from relaygate.gateway.control.client import TIMEOUT_S
from relaygate.gateway.holds import release_holds

if TYPE_CHECKING:
    from relaygate.gateway.runtime import Gateway

MAX_UNSENT_BYTES = 2**16
POINTS_PER_LINE = 500


class ControlServer(Service):
    name = "control socket"

    def __init__(self, gateway: "Gateway") -> None:
        self._gateway = gateway
        self._watchers: set[asyncio.StreamWriter] = set()
        self._file: Path | None = None
        self._is_gone = asyncio.Event()

    def is_reachable(self) -> bool:
        """Whether its file is still there. It blocks."""
        file = self._file
        return file is None or file.exists()

    def listen_anew(self) -> None:
        self._is_gone.set()

    async def run(self) -> None:
        try:
            while True:
                await self._listen()
        finally:
            for writer in self._watchers:
                writer.transport.abort()

    async def _listen(self) -> None:
        with socket.socket(socket.AF_UNIX) as listener:
            self._file = address.bind(listener, self._gateway.data_dir)
            self._is_gone.clear()
            server = await asyncio.start_unix_server(self._serve, sock=listener)
            try:
                await self._is_gone.wait()
            finally:
                server.close()
                address.unbind(self._gateway.data_dir)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            try:
                async with asyncio.timeout(TIMEOUT_S):
                    request = json.loads(await reader.readline())
                if address.user_at(writer.get_extra_info("socket")) not in (0, os.geteuid()):
                    raise Invalid("the gateway is another user's", "run the command as that user")
                if request["command"] == "watch":
                    await self._watch(list(map(str, request["points"])), reader, writer)
                else:
                    _send(writer, await self._answer(request))
            except ConfigError as error:
                _send(writer, {"problems": list(map(asdict, error.problems))})
            except Invalid as error:
                _send(writer, {"error": error.message, "fix": error.fix})
            except (ValueError, KeyError, TypeError):
                _send(writer, {"error": "the request is not understood, or is too long"})
        writer.close()

    async def _answer(self, request: dict[str, Any]) -> dict[str, Any]:
        gateway = self._gateway
        origin = Origin("command line", str(request["user"])[:100], may_write=True)
        match request:
            case {"command": "status"}:
                return gateway.status()
            case {"command": "get", "points": names}:
                views = _views(gateway, names).items()
                return {"points": {name: _show_with_hold(gateway, view) for name, view in views}}
            case {"command": "set", "point": str(name), "value": value}:
                outcome = await gateway.write(origin, [(name, value)])
                point = gateway.program.namespace.require(name)  # Its error has a likely spelling.
                return {**_done(outcome), "unit": point.unit}
            case {"command": "force", "point": str(name), "value": value, "for_ms": int(millis)}:
                return _done(await gateway.forces.force(origin, name, value, millis))
            case {"command": "release", "points": list(names), "all": everything}:
                names += [force.name for force in gateway.forces.active() if everything]
                priority = request.get("priority")
                return {
                    "holds": {
                        name: await self._release(origin, name, priority)
                        for name in dict.fromkeys(map(str, names))
                    }
                }
            case {"command": "reload"}:
                return {"warnings": list(map(str, await gateway.reload(origin)))}
            case {"command": "ack"}:
                return await self._acknowledge(origin, request)
        raise KeyError(request["command"])

    async def _release(self, origin: Origin, name: str, priority: int | None) -> list[int]:
        """A force goes first, since it hides a hold. Returns the priorities that were released."""
        gateway = self._gateway
        point = gateway.program.namespace.require(name)
        is_held = gateway.host.priorities.held_at(point) is not None
        if priority is None and (gateway.program.image.is_forced(point) or not is_held):
            _done(await gateway.forces.release(origin, name))
            return []
        return await release_holds(gateway.host, origin, name, priority)

    async def _acknowledge(self, origin: Origin, request: dict[str, Any]) -> dict[str, Any]:
        from relaygate.gateway.alarms import board

        host, names = self._gateway.host, [str(name) for name in request["alarms"]]
        if request["all"]:
            names += [alarm.name for alarm in board.alarms(host) if alarm.is_open]
        if names:
            _done(await board.acknowledge(host, origin, names))
        alarms = [alarm for alarm in board.alarms(host) if alarm.name in names or not names]
        return {"alarms": [asdict(alarm) for alarm in alarms]}

    async def _watch(
        self, names: list[str], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        _views(self._gateway, names)
        feed = _Feed(self._gateway, names, writer)
        self._watchers.add(writer)
        self._gateway.on_reload.append(feed.follow)
        catching_up = asyncio.create_task(feed.catch_up())
        try:
            feed.follow()
            await reader.read(1)
        finally:
            catching_up.cancel()
            feed.watch.close()
            self._gateway.on_reload.remove(feed.follow)
            self._watchers.remove(writer)


class _Feed:
    """Sends every change, or to a reader that is behind only the latest of each point."""

    def __init__(self, gateway: "Gateway", names: list[str], writer: asyncio.StreamWriter) -> None:
        self.watch = ExitStack()
        self._gateway = gateway
        self._names = names
        self._writer = writer
        self._views: dict[str, View] = {}
        self._by_point: dict[Point, list[str]] = {}
        self._shown: dict[str, dict[str, Any]] = {}
        self._stale: dict[str, None] = {}
        self._is_behind = asyncio.Event()

    def follow(self) -> None:
        """A name that a reload has taken away is passed over."""
        self._views, self._by_point, self._stale = {}, {}, {}
        for name in self._names or self._gateway.program.namespace.published:
            with suppress(Invalid):
                view = self._views[name] = view_of(self._gateway.program, name)
                if view.source:
                    self._by_point.setdefault(view.source, []).append(name)
        self.watch.close()
        self.watch.enter_context(self._gateway.host.watch(self._by_point, self._changed))
        self._offer(list(self._views))

    async def catch_up(self) -> None:
        with suppress(OSError):
            while await self._is_behind.wait():
                await self._writer.drain()
                oldest = list(islice(self._stale, POINTS_PER_LINE))
                for name in oldest:
                    del self._stale[name]
                self._send(oldest)
                if not self._stale:
                    self._is_behind.clear()
                await asyncio.sleep(0)

    def _changed(self, points: list[Point]) -> None:
        self._offer([name for point in points for name in self._by_point[point]])

    def _offer(self, names: list[str]) -> None:
        is_full = self._writer.transport.get_write_buffer_size() > MAX_UNSENT_BYTES
        if self._stale or is_full or len(names) > POINTS_PER_LINE:
            self._stale.update(dict.fromkeys(names))
            self._is_behind.set()
        else:
            self._send(names)

    def _send(self, names: Iterable[str]) -> None:
        readings = ((name, _show(self._gateway, self._views[name])) for name in names)
        news = {name: reading for name, reading in readings if reading != self._shown.get(name)}
        if news:
            self._shown.update(news)
            tick = self._gateway.program.tick
            time = datetime.fromtimestamp(tick.now / 1000, tick.zone)
            _send(self._writer, {"time": time.isoformat(timespec="milliseconds"), "points": news})


def _views(gateway: "Gateway", names: Iterable[str]) -> dict[str, View]:
    program = gateway.program
    return {name: view_of(program, name) for name in names or program.namespace.published}


def _show(gateway: "Gateway", view: View) -> dict[str, Any]:
    value = None if view.quality() == UNREAD else view.value()
    shown = {"value": value, "good": view.quality() == GOOD, "unit": view.unit}
    if view.source and gateway.program.image.is_forced(view.source):
        shown["forced"] = True
    return shown


def _show_with_hold(gateway: "Gateway", view: View) -> dict[str, Any]:
    """Not for `watch`, which would not hear of the hold's end."""
    priority = view.source and gateway.host.priorities.held_at(view.source)
    return _show(gateway, view) | ({"held_at": priority} if priority else {})


def _done(outcome: Outcome) -> dict[str, Any]:
    if outcome:
        raise outcome
    return {}


def _send(writer: asyncio.StreamWriter, reply: dict[str, Any]) -> None:
    if not writer.is_closing():
        writer.write(json.dumps(reply).encode() + b"\n")
