"""A server on a TCP port."""

import asyncio
import socket
from collections import Counter
from dataclasses import dataclass, field
from time import monotonic

from relaygate.adapters.health import explain
from relaygate.adapters.modbus.serving import servers
from relaygate.adapters.modbus.serving.sessions import Session, Stalled
from relaygate.adapters.modbus.serving.sockets import bound
from relaygate.adapters.modbus.wire.connection import keep_alive
from relaygate.adapters.modbus.wire.frames import OutOfStep

ACCEPT_RETRY_S = 0.5
SEND_BUFFER_BYTES = 16384
"""Left to itself, the kernel would keep megabytes for a client that never reads."""


@dataclass(eq=False)
class _Client:
    who: str
    session: Session | None = None
    accepted_at: float = field(default_factory=monotonic)

    @property
    def use(self) -> tuple[bool, float]:
        """Whether it has asked anything, and since when it has been silent."""
        session = self.session
        return (session.has_asked, session.last_request) if session else (False, self.accepted_at)


class TcpServer(servers.Server):
    """It accepts by itself, because asyncio only logs that it cannot, with a traceback for each."""

    async def _serve(self) -> None:
        self._clients: dict[_Client, asyncio.Task[None]] = {}
        self._retries: dict[socket.socket, asyncio.TimerHandle] = {}
        loop = asyncio.get_running_loop()
        async with bound(self._settings.url) as listeners:
            try:
                for listener in listeners:
                    listener.listen()
                    loop.add_reader(listener, self._accept, listener)
                self._opened(self._settings.url.where)
                await asyncio.Future()
            finally:
                for listener in listeners:
                    loop.remove_reader(listener)
                for retry in self._retries.values():
                    retry.cancel()
                for task in self._clients.values():
                    task.cancel()

    def _accept(self, listener: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        if self._retries.pop(listener, None):
            loop.add_reader(listener, self._accept, listener)
        try:
            peer, (who, *_) = listener.accept()
        except (BlockingIOError, ConnectionError):
            pass
        except OSError as error:
            self._health.fail(f"cannot accept a connection: {explain(error)}")
            loop.remove_reader(listener)
            self._retries[listener] = loop.call_later(ACCEPT_RETRY_S, self._accept, listener)
            self._drop_idle(min_silence_s=ACCEPT_RETRY_S)
            return
        else:
            self._admit(peer, who)
        self._opened(self._settings.url.where)

    def _admit(self, peer: socket.socket, who: str) -> None:
        if not (self._is_listed(who) and self._make_room(who)):
            peer.close()
            return
        clients, client = self._clients, _Client(who)
        clients[client] = asyncio.create_task(self._talk(client, peer))

        def ended(_: object) -> None:
            if clients.pop(client, None):
                self._health.clear("full")
            if client.session is None:
                peer.close()

        clients[client].add_done_callback(ended)

    def _make_room(self, who: str) -> bool:
        if len(self._clients) < self._settings.max_connections:
            return True
        if self._drop_idle() or self._drop_from_busiest_host(who):
            self._health.clear("full")
            return True
        message = f"{who} is turned away: max_connections are in use"
        self._count("connections refused, too many", message)
        self._health.warnings["full"] = message  # `warn` would log it each time that it fills.
        return False

    def _drop_idle(self, min_silence_s: float = 0.0) -> bool:
        """One that has never asked anything goes first."""
        idlest = min(self._clients, key=lambda client: client.use, default=None)
        if idlest is None:
            return False
        has_asked, since = idlest.use
        if monotonic() - since < (servers.EVICTABLE_AFTER_S if has_asked else min_silence_s):
            return False
        self._drop(idlest, "as idle")
        return True

    def _drop_from_busiest_host(self, newcomer: str) -> bool:
        """No host keeps the others out, however busy it keeps its connections."""
        counts = Counter(client.who for client in self._clients)
        ((host, count),) = counts.most_common(1)
        if count < counts[newcomer] + 2:
            return False
        own = (client for client in self._clients if client.who == host)
        self._drop(min(own, key=lambda client: client.use), "for another host")
        return True

    def _drop(self, client: _Client, why: str) -> None:
        self._clients.pop(client).cancel()
        self._health.counters[f"connections dropped {why}"] += 1

    async def _talk(self, client: _Client, peer: socket.socket) -> None:
        who, writer = client.who, None
        try:
            keep_alive(peer)
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
            reader, writer = await asyncio.open_connection(sock=peer)
            client.session = self._session(who, reader, writer)
            await client.session.run()
        except OutOfStep as error:
            self._count("connections refused, not Modbus", f"{who} is dropped: it sent {error}")
        except Stalled as error:
            self._count("connections dropped as stalled", f"{who} is dropped: {error}")
        except OSError:
            self._health.counters["connections broken"] += 1
        except Exception as error:
            self._health.fail(f"a request from {who} could not be answered: {error}", error)
        finally:
            if writer:
                if writer.transport.get_write_buffer_size():
                    writer.transport.abort()
                writer.close()
