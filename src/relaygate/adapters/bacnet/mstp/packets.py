"""The socket between the MS/TP process and the device's.

A datagram is a packet after its source and destination, or on the way out after its destination.
One byte alone is a signal.
"""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

JOINED, CONGESTED, CLEAR = b"J", b"X", b"C"
"""To the device."""
DROP_REQUESTS, DROP_ALL = b"R", b"A"
"""From the device, about the frames that wait for the token."""
MAX_DATAGRAM_BYTES = 2048


class PacketSocket:
    def __init__(self, descriptor: int, received: Callable[[bytes], None]) -> None:
        self._socket = socket.socket(fileno=descriptor)
        self._socket.setblocking(False)
        self._received = received
        # What came while this process was away is too old to act on.
        with suppress(BlockingIOError):
            while True:
                self._socket.recv(MAX_DATAGRAM_BYTES)
        asyncio.get_running_loop().add_reader(descriptor, self._read)

    def send(self, datagram: bytes) -> bool:
        """False if the other process is too far behind to take it."""
        try:
            self._socket.send(datagram)
        except OSError:
            return False
        return True

    def _read(self) -> None:
        with suppress(BlockingIOError):
            self._received(self._socket.recv(MAX_DATAGRAM_BYTES))
