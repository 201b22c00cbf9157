"""A Modbus client on any transport, which sends what a test tells it or misbehaves by seed."""

import asyncio
import random
import socket
from contextlib import suppress

from relaygate.adapters.serial_port import Line, connect_serial
from tests.support.modbus_peers import mbap, rtu

FAULTS = ("none", "before", "after", "cut", "cut and joined", "pieces", "repeat", "length", "close")


def ascii_frame(text):
    data = bytes.fromhex(text)
    return b":" + (data + bytes([-sum(data) % 256])).hex().upper().encode() + b"\r\n"


class RawClient(asyncio.Protocol):
    """`where` is a port, or the path of a serial port. What comes back gathers in `heard`."""

    def __init__(self, scheme, where, host="127.0.0.1", own_host=None):
        self.scheme, self.where, self.host = scheme, where, host
        self.heard = bytearray()
        self.transport = None
        self.is_closed = False
        self._own = own_host and (own_host, 0)
        self._transaction = 0

    async def __aenter__(self):
        loop, self.is_closed = asyncio.get_running_loop(), False
        if self.scheme == "udp":
            self.transport, _ = await loop.create_datagram_endpoint(
                lambda: self, self._own, (self.host, self.where)
            )
        elif isinstance(self.where, int):
            self.transport, _ = await loop.create_connection(
                lambda: self, self.host, self.where, local_addr=self._own
            )
        else:
            self.transport = await connect_serial(Line(str(self.where)), self)
        return self

    async def __aexit__(self, *_):
        if not self.is_closed:
            self.transport.abort()
            await asyncio.sleep(0)

    def data_received(self, data):
        self.heard += data

    def datagram_received(self, data, _sender):
        self.heard += data

    def connection_lost(self, _error):
        self.is_closed = True

    def send(self, data):
        (self.transport.sendto if self.scheme == "udp" else self.transport.write)(data)

    def frame(self, text):
        """A reply is framed with the transaction of the last `request`."""
        if self.scheme in ("tcp", "udp"):
            return mbap(text, self._transaction)
        return ascii_frame(text) if self.scheme == "ascii" else rtu(text)

    def request(self, text):
        self._transaction += 1
        return self.frame(text)

    async def hears(self, data, patience_s=30):
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while data not in self.heard and not self.is_closed:  # noqa: ASYNC110
                    await asyncio.sleep(0.005)
        return data in self.heard

    async def is_served(self):
        self.send(self.request("01 03 0c03 0001"))
        return await self.hears(self.frame("01 03 02 002c"))


class FaultyClient(RawClient):
    def __init__(self, scheme, where, seed):
        super().__init__(scheme, where)
        self.random = random.Random(f"{scheme} {seed}")
        self._sent = []

    async def send_badly(self, request):
        """Returns the fault, and whether the whole request was among what it sent."""
        chance, is_mbap = self.random, self.scheme in ("tcp", "udp")
        fault, noise = chance.choice(FAULTS), chance.randbytes(chance.randint(1, 9))
        # An ASCII frame is whole without its line end, once noise has given it another.
        cut = chance.randrange(1, len(request) - 2 * (self.scheme == "ascii"))
        # With no checksum, a cut and then just the bytes that it lacks is a request like any other.
        if is_mbap and self._sent[-1:] == [None] and fault not in ("after", "repeat"):
            fault = "none"
        if fault == "before":
            self.send(noise + request)
        elif fault == "after":
            self.send(request + noise[:1])
        elif fault == "cut":
            self.send(request[:cut])
        elif fault == "cut and joined":
            self.send(request[:cut] + self.request("01 03 0c00 0010"))
        elif fault == "pieces":
            self.send(request[:cut])
            await asyncio.sleep(chance.choice((0, 0.01, 0.1)))
            self.send(request[cut:])
        elif fault == "length" and is_mbap:
            self.send(request[:5] + bytes([chance.choice((0, 3, 5, 40, 255))]) + request[6:])
        elif fault == "close" and "tcp" in self.scheme:
            self.send(request[:cut])
            await self.__aexit__()
            await self.__aenter__()
        else:
            self.send(request)
            if fault == "repeat" and self.scheme == "udp":
                self.send(chance.choice([*filter(None, self._sent), request]))
            self._sent.append(request)
            return fault, True
        self._sent.append(None if fault == "cut" else b"")
        return fault, fault in ("before", "after") or (fault == "pieces" and self.scheme != "udp")


class FaultyCentre(FaultyClient):
    """It waits for the gateway to dial it, and then asks as a client does."""

    def __init__(self, port, seed):
        super().__init__("tcp", port, f"centre {seed}")

    async def __aenter__(self):
        loop = asyncio.get_running_loop()
        with socket.create_server(("127.0.0.1", self.where)) as listener:
            listener.setblocking(False)
            peer, _ = await loop.sock_accept(listener)
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self.transport, _ = await loop.connect_accepted_socket(lambda: self, peer)
        self.is_closed = False
        return self
