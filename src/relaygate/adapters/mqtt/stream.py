"""The byte stream to a broker: TCP, with TLS if the URL says so."""

import asyncio
import socket
import ssl
from collections.abc import Callable, Sequence
from typing import Any

from relaygate.adapters.health import explain
from relaygate.adapters.mqtt import status
from relaygate.adapters.mqtt.settings import TLS_SCHEMES, BrokerSettings
from relaygate.adapters.mqtt.status import ConnectionFailed
from relaygate.adapters.mqtt.tls import make_context
from relaygate.adapters.sockets import connected_socket
from relaygate.adapters.threads import in_own_thread
from relaygate.config.urls import Url

READ_BYTES = 64 * 1024


class Stream:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @property
    def unsent(self) -> int:
        return self._writer.transport.get_write_buffer_size()

    async def read(self) -> bytes:
        """Raises `EOFError` or `OSError` at the end."""
        data = await self._reader.read(READ_BYTES)
        if not data:
            raise EOFError
        return data

    def write(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(data)

    def abort(self) -> None:
        self._writer.transport.abort()


async def connect(
    url: Url, settings: BrokerSettings, progress: Callable[[int], None]
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """Raises `ConnectionFailed` or `OSError`. The caller limits the time."""
    context: ssl.SSLContext | None = None
    if url.scheme in TLS_SCHEMES:
        context = await in_own_thread(lambda: make_context(settings.tls))
    progress(status.RESOLVING)
    try:
        found = await in_own_thread(
            lambda: socket.getaddrinfo(url.host, url.port, type=socket.SOCK_STREAM)
        )
    except (OSError, UnicodeError) as error:
        raise ConnectionFailed(explain(error), status.NOT_RESOLVED) from None
    progress(status.RESOLVED)
    opened = await _first_to_answer(found, settings.timeout / 1000)
    progress(status.WAITING)
    name = (settings.tls.server_name or url.host) if context else None
    return await asyncio.open_connection(sock=opened, ssl=context, server_hostname=name)


async def _first_to_answer(found: Sequence[Any], timeout_s: float) -> socket.socket:
    """The addresses share the time, so that a dead IPv6 route leaves some for IPv4."""
    share_s = timeout_s / min(len(found), 3)
    failure = OSError("the host has no address")
    for address in found:
        try:
            async with asyncio.timeout(share_s):
                return await connected_socket(address[0], address[4])
        except OSError as error:
            failure = error
    raise failure
