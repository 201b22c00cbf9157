"""What lies under SMTP: the socket, the certificates to trust, and our own name."""

import asyncio
import re
import socket
import ssl
from contextlib import suppress
from pathlib import Path

from relaygate.adapters.email.failures import NotSent, Trouble
from relaygate.adapters.health import explain
from relaygate.adapters.sockets import connected_socket

MIN_SHARE = 1 / 3
"""Of the time limit, for each of a name's addresses. A dead one must leave time for the next."""
CLOSING_ROUNDS = 5
"""Of the event loop, for a transport to notice the end and let go of its socket."""
_FULL_NAME = re.compile(r"(?:[a-z0-9](?:[a-z0-9-]*[a-z0-9])?\.)+[a-z][a-z0-9-]*[a-z0-9]", re.I)
_PRIVATE_ENDINGS = (".local", ".localdomain", ".localhost", ".lan", ".home", ".internal")


async def connect(host: str, port: int, timeout_s: float) -> socket.socket:
    loop = asyncio.get_running_loop()
    failure = OSError("the host name has no address")
    async with asyncio.timeout(timeout_s):
        addresses = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        for family, *_, address in addresses:
            try:
                async with asyncio.timeout(timeout_s * max(MIN_SHARE, 1 / len(addresses))):
                    return await connected_socket(family, address)
            except OSError as error:
                failure = error
    raise failure


async def disconnect(connection: socket.socket) -> None:
    """TLS would wait for the server's goodbye. This way the transport sees the end at once."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    for _ in range(CLOSING_ROUNDS):
        await asyncio.sleep(0)


def tls_context(ca_file: Path | None, with_system: bool = False) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        reason = f"cannot read certificates from {ca_file}: {explain(error)}"
        raise NotSent(Trouble.SERVER, reason) from None
    if ca_file and with_system:
        context.load_default_certs()
    return context


def hello_name(given: str | None, own_address: str) -> str:
    """RFC 5321 asks for a full name or an address literal. Strict servers refuse all else."""
    name = given or socket.gethostname()
    if not given and (not _FULL_NAME.fullmatch(name) or name.lower().endswith(_PRIVATE_ENDINGS)):
        name = own_address.partition("%")[0]
    if ":" in name:
        return f"[IPv6:{name}]"
    return f"[{name}]" if name.replace(".", "").isdigit() else name
