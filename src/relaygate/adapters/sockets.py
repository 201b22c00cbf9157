"""Connecting a socket without blocking the event loop."""

import asyncio
import socket
from typing import Any


async def connected_socket(family: int, address: Any) -> socket.socket:
    """A TCP connection to an address that has been looked up. Raises `OSError`."""
    opened = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        opened.setblocking(False)
        await asyncio.get_running_loop().sock_connect(opened, address)
    except BaseException:
        opened.close()
        raise
    return opened
