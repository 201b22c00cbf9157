"""Accepts connections, and keeps their number bounded.

asyncio's own server would let TLS handshakes that never end use up the file descriptors, which the
devices' connections need too.
"""

import asyncio
import logging
import socket
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import web

from relaygate.adapters.health import Health
from relaygate.gateway.web.routes import json_response
from relaygate.gateway.web.settings import Address

MAX_CONNECTIONS = 128
IDLE_TIMEOUT_S = 75.0
"""For a request's head to arrive. It is longer than the minute for which proxies keep theirs."""
HANDSHAKE_TIMEOUT_S = 10.0
UNACKNOWLEDGED_TIMEOUT_MS = 30_000
LAST_REPLY_TIMEOUT_S = 10.0

# aiohttp logs malformed requests with their text, which may hold a token.
_SILENT = logging.Logger("relaygate.web.http", logging.CRITICAL + 1)


class _Connection(web.RequestHandler):
    def __init__(self, server: web.Server) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=IDLE_TIMEOUT_S,
            logger=_SILENT,
            access_log=_SILENT,
            lingering_time=1.0,
            auto_decompress=False,
        )
        self.lost = asyncio.Event()
        self.request: web.BaseRequest | None = None

    @property
    def is_busy(self) -> bool:
        """It has said all that it wants, and waits for us."""
        return self.request is not None and self.request.content.is_eof()

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self.lost.set()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp's own reply quotes the request."""
        super().handle_error(request, status, exc, message)
        response = json_response({"error": "the request is not HTTP, or is too long"}, status)
        response.force_close()
        return response


class Listener:
    def __init__(
        self, answer: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]], health: Health
    ) -> None:
        self.certificate: ssl.SSLContext | None = None
        self._answer = answer
        self._health = health
        self._http = web.Server(self._handle, handler_cancellation=True)
        self._connections: dict[_Connection, asyncio.Task[None]] = {}
        """The one that was used longest ago comes first."""

    async def serve(self, address: Address, listening: Callable[[], None]) -> None:
        loop = asyncio.get_running_loop()
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        with socket.create_server(
            address, family=family, dualstack_ipv6=address.host == "::"
        ) as own:
            own.setblocking(False)
            listening()
            try:
                while True:
                    with suppress(ConnectionError):
                        self._admit((await loop.sock_accept(own))[0])
                    await asyncio.sleep(0)  # Accepting doesn't pause while more are waiting.
            finally:
                self._close_all()

    def _admit(self, peer: socket.socket) -> None:
        if len(self._connections) >= MAX_CONNECTIONS:
            self._health.counters["connections dropped"] += 1
            # Connections that say nothing, or never finish, must not keep an operator out.
            idle = next((one for one in self._connections if not one.is_busy), None)
            if idle is None:
                peer.close()
                return
            self._connections.pop(idle).cancel()
        connection = _Connection(self._http)
        task = self._connections[connection] = asyncio.create_task(self._keep(connection, peer))
        task.add_done_callback(lambda _: self._connections.pop(connection, None))

    async def _keep(self, connection: _Connection, peer: socket.socket) -> None:
        with suppress(OSError):
            # Ends the streams of a phone that has left, or of a program that has stopped reading.
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, UNACKNOWLEDGED_TIMEOUT_MS)
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                lambda: connection,
                peer,
                ssl=self.certificate,
                ssl_handshake_timeout=HANDSHAKE_TIMEOUT_S if self.certificate else None,
            )
            try:
                await connection.lost.wait()
            finally:
                if not connection.lost.is_set():
                    transport.abort()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = request.protocol
        assert isinstance(connection, _Connection)
        if connection in self._connections:
            self._connections[connection] = self._connections.pop(connection)
        connection.request = request
        try:
            return await self._answer(request)
        finally:
            connection.request = None

    def _close_all(self) -> None:
        """A request that is under way gets its answer: it may be the reload that ends this."""
        for connection, task in self._connections.items():
            if connection.is_busy:
                connection.close()
                asyncio.get_running_loop().call_later(LAST_REPLY_TIMEOUT_S, task.cancel)
            else:
                task.cancel()
