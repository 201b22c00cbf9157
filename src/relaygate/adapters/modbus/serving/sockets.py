"""The sockets on which a server listens."""

import errno
import socket
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

from relaygate.adapters.modbus.endpoints import Endpoint
from relaygate.adapters.threads import in_own_thread

_NO_SUCH_FAMILY = (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)


@asynccontextmanager
async def bound(url: Endpoint) -> AsyncIterator[list[socket.socket]]:
    """One for each address of the URL's host, as `localhost` has two. Raises `OSError`."""
    kind = socket.SOCK_DGRAM if url.medium == "udp" else socket.SOCK_STREAM
    try:
        found = socket.getaddrinfo(url.host, url.port, type=kind, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = await in_own_thread(lambda: socket.getaddrinfo(url.host, url.port, type=kind))
    sockets, errors = [], []
    with ExitStack() as opened:
        for family, _, number, _, address in dict.fromkeys(found):
            try:
                own = opened.enter_context(socket.socket(family, kind, number))
                own.setblocking(False)
                # On UDP this option would let two programs share the port, unnoticed.
                own.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
                if family == socket.AF_INET6:
                    own.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, True)
                own.bind(address)
                sockets.append(own)
            except OSError as error:
                if error.errno not in _NO_SUCH_FAMILY:
                    raise
                errors.append(error)
        if not sockets:
            raise errors[0]
        yield sockets
