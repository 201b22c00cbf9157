"""A link in front of a local server, which can die without a word as a cellular one does."""

import asyncio
from contextlib import suppress

from tests.support.processes import free_port


class TcpLink:
    def __init__(self, server_port):
        self.port = free_port()
        self.connections = 0
        self.swallows_up = False
        self.swallows_down = False
        self.swallowed = bytearray()
        self.sent_up = bytearray()
        self.flowing = asyncio.Event()
        """While it is cleared, data waits."""
        self.flowing.set()
        self._server_port = server_port
        self._writers = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._carry, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self._writers:
            writer.transport.abort()

    def black_hole(self, is_on=True):
        """Neither data nor the closing of a connection gets through."""
        self.swallows_up = self.swallows_down = is_on

    async def _carry(self, reader, writer):
        self.connections += 1
        self._writers.append(writer)
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._server_port)
        except OSError:
            writer.close()
            return
        self._writers.append(far_writer)
        await asyncio.gather(
            self._copy(reader, far_writer, is_up=True), self._copy(far_reader, writer, is_up=False)
        )

    async def _copy(self, reader, writer, is_up):
        is_dead = False
        with suppress(OSError):
            while data := await reader.read(65536):
                await self.flowing.wait()
                is_dead |= self._swallows(is_up)
                if is_dead:
                    self.swallowed += data
                else:
                    self.sent_up += data if is_up else b""
                    writer.write(data)
        if not (is_dead or self._swallows(is_up)):
            writer.close()

    def _swallows(self, is_up):
        return self.swallows_up if is_up else self.swallows_down
