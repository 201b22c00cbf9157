"""A paho-mqtt client that works on memory.

paho gets no socket and no thread. It connects with blocking calls, waits in select(), which fails
above 1,023 open files, and reads a packet whole, whatever its size. So it writes and reads packets
through memory, and the event loop moves the bytes.
"""

from typing import Any

from paho.mqtt.client import Client


class Pipe:
    """What paho takes for its socket."""

    def __init__(self) -> None:
        self.incoming = bytearray()
        self.outgoing = bytearray()

    def recv(self, count: int) -> bytes:
        if not self.incoming:
            raise BlockingIOError
        data = bytes(self.incoming[:count])
        del self.incoming[:count]
        return data

    def send(self, data: bytes) -> int:
        self.outgoing += data
        return len(data)

    def setblocking(self, _flag: bool) -> None: ...

    def close(self) -> None: ...


class PipedClient(Client):
    pipe: Pipe

    def _create_socket(self) -> Any:
        return self.pipe
