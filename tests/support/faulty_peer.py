"""The TCP peer of a block: a unit, a device with a protocol of its own, or an upload server."""

import asyncio
import random
from contextlib import suppress

from tests.support.processes import free_port

PASSING_FAULTS = ("drop", "delay", "repeat", "cut", "before", "after", "close", "stall", "refuse")
LASTING_FAULTS = ("stall", "refuse", "rubbish", "close", "down")


class FaultyPeer:
    """`answer(request)` does what is asked and gives the reply. `refusal(request)` does nothing.

    A connection that has stalled stays so, even when the peer behaves again.
    """

    def __init__(self, seed, answer, refusal=lambda _: b"ERR\r\n", late_s=0.3):
        self.port = free_port()
        self.url = f"tcp://127.0.0.1:{self.port}"
        self.random = random.Random(seed)
        self.fault = None
        """One of the faults for every request, or `any` for one by chance."""
        self.requests = self.connections = 0
        self.writers = []
        self._answer, self._refusal, self._late_s = answer, refusal, late_s
        self._server = None

    async def __aenter__(self):
        await self.behave()
        return self

    async def __aexit__(self, *_):
        self._go_down()

    async def behave(self):
        self.fault = None
        if not self._server:
            self._server = await asyncio.start_server(self._talk, "127.0.0.1", self.port)

    def fail_for_good(self):
        self.fault = self.random.choice(LASTING_FAULTS)
        if self.fault == "down":
            self._go_down()

    def _go_down(self):
        if self._server:
            self._server.close()
            self._server = None
        for writer in self.writers:
            writer.transport.abort()

    async def _talk(self, reader, writer):
        self.connections += 1
        self.writers.append(writer)
        is_stalled = False
        with suppress(ConnectionError):
            while request := await reader.read(4096):
                self.requests += 1
                fault = self.fault
                if fault == "any":
                    fault = self.random.choice((*PASSING_FAULTS, *[None] * 6))
                is_stalled |= fault == "stall"
                if fault in ("close", "down"):
                    break
                if not (is_stalled or fault == "drop"):
                    await self._reply(request, fault, writer)
        self.writers.remove(writer)
        writer.close()

    async def _reply(self, request, fault, writer):
        noise = bytes(self.random.randrange(0x80, 0x100) for _ in range(self.random.randint(1, 5)))
        if fault in ("refuse", "rubbish"):
            writer.write(self._refusal(request) if fault == "refuse" else b"Bad Request\r\n")
            return
        reply = self._answer(request)
        if fault == "delay":
            await asyncio.sleep(self.random.uniform(0, self._late_s))
        cut = reply[: self.random.randrange(1, len(reply))]
        sent = {"repeat": reply * 2, "cut": cut, "before": noise + reply, "after": reply + noise}
        if not writer.is_closing():
            writer.write(sent.get(fault, reply))
