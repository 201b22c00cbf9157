"""A Modbus device that misbehaves, on any transport. It shares no framing code with the gateway."""

import asyncio
import random
import struct
from collections import defaultdict
from typing import NamedTuple

from relaygate.adapters.serial_port import Line, connect_serial
from tests.support.modbus_peers import rtu
from tests.support.processes import free_port

SCHEMES = ("tcp", "udp", "rtu+tcp", "rtu", "ascii")
TABLES = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 4: "input"}
HARMLESS = ("stray before", "stray after", "padding", "wrong length", "repeat", "pieces")
"""After each of these, the reply can still be told for what it is."""
FAULTS = (
    *HARMLESS,
    *("drop request", "drop reply", "slow", "late", "repeat later", "repeat previous"),
    *("cut short", "damage", "other unit", "busy", "illegal"),
    *("close before", "close unanswered", "close after", "restart", "stall"),
)
LASTING = ("drop request", "illegal", "busy", "close before", "cut short", "other unit", "stall")
"""With one of these at every request, nothing gets done."""


class Request(NamedTuple):
    unit: int
    function: int
    address: int
    count: int
    pdu: bytes
    transaction: int


class MisbehavingDevice:
    """`fault(request)` names what it does to each request, or is None for a right answer."""

    def __init__(self, scheme, ptys=None, timeout_s=0.1):
        self.scheme, self.ptys, self.port = scheme, ptys, free_port()
        self.is_serial = scheme in ("rtu", "ascii")
        where = f"{ptys.near}?baud=115200" if self.is_serial else f"127.0.0.1:{self.port}"
        self.url = f"{scheme}://{where}"
        self.timeout_s = timeout_s
        """The client's, by which delays are measured."""
        self.idle_s = None
        """It closes a connection that has been idle for this long."""
        self.wide = range(0)
        """The addresses that hold 32 bits."""
        self.coil, self.discrete, self.input, self.holding = (defaultdict(int) for _ in range(4))
        self.fault = lambda request: None
        self.requests, self.faults = [], []
        self.writes = []
        """(address, values)"""
        self.connections = 0
        self.random = random.Random(0)
        self._previous = b""
        self._ends, self._timers, self._server = set(), [], None

    def misbehave(self, seed, share=0.25):
        self.random = random.Random(f"{seed} {self.scheme}")
        self.fault = lambda _: self.random.choice(FAULTS) if self.random.random() < share else None

    def always(self, fault):
        self.fault = lambda _: fault

    def written(self, address):
        return [values[0] for at, values in self.writes if at == address]

    def reads(self):
        return [(r.address, r.count) for r in self.requests if r.function <= 4]

    async def start(self):
        loop, address = asyncio.get_running_loop(), ("127.0.0.1", self.port)
        if self.is_serial:
            await connect_serial(Line(str(self.ptys.far)), _End(self))
        elif self.scheme == "udp":
            await loop.create_datagram_endpoint(lambda: _End(self), address)
        else:
            self._server = await loop.create_server(lambda: _End(self), *address)
        return self

    async def stop(self):
        if self._server:
            self._server.close()
        for timer in self._timers:
            timer.cancel()
        for end in list(self._ends):
            end.transport.abort()
        await asyncio.sleep(0)

    def restart(self):
        """So quickly that no connection is refused."""
        self.coil.clear()
        self.holding.clear()
        for end in list(self._ends):
            end.hang_up()

    def later(self, seconds, action, *arguments):
        self._timers.append(asyncio.get_running_loop().call_later(seconds, action, *arguments))
        return self._timers[-1]

    def take_request(self, buffer):
        if self.scheme == "ascii":
            line, found, _ = bytes(buffer).partition(b"\r\n")
            size, body = len(line) + 2, bytes.fromhex(line[1:-2].decode()) if found else b""
        elif "rtu" in self.scheme:
            size = 9 + buffer[6] if len(buffer) > 6 and buffer[1] > 6 else 8
            body = bytes(buffer[: size - 2])
        else:
            size = 6 + int.from_bytes(buffer[4:6])
            body = bytes(buffer[6:size])
        if len(buffer) < size:
            return None
        request = Request(*struct.unpack_from(">BBHH", body), body[1:], int.from_bytes(buffer[:2]))
        del buffer[:size]
        return request

    def frame(self, request, pdu, more_length=0):
        body = bytes([request.unit]) + pdu
        if self.scheme == "ascii":
            return f":{body.hex()}{-sum(body) & 0xFF:02x}\r\n".upper().encode()
        if "rtu" in self.scheme:
            return rtu(body.hex())
        return struct.pack(">HHH", request.transaction, 0, len(body) + more_length) + body

    def carry_out(self, request):
        _, function, address, count, pdu, _ = request
        table = getattr(self, TABLES.get(function, "holding"))
        code = "I" if address in self.wide else "H"
        if function <= 4:
            values = [table[address + n] for n in range(count)]
            if function <= 2:
                bits = sum(bit << n for n, bit in enumerate(values))
                data = bits.to_bytes((count + 7) // 8, "little")
            else:
                data = struct.pack(f">{count}{code}", *values)
            return bytes([function, len(data)]) + data
        values = {5: [int(count > 0)], 6: [count]}.get(function)
        values = values or list(struct.unpack(f">{count}{code}", pdu[6:]))
        table.update(enumerate(values, start=address))
        self.writes.append((address, values))
        return pdu[:5]

    def answer(self, request, end):
        fault = self.fault(request)
        self.requests.append(request)
        self.faults.append(fault)
        if fault == "restart":
            self.restart()
        elif fault == "close before":
            end.hang_up()
        elif fault == "stall":
            end.is_stalled = self._server is not None
        elif fault in ("busy", "illegal"):
            code = 6 if fault == "busy" else 2
            end.send(self.frame(request, bytes([request.function | 0x80, code])))
        elif fault != "drop request":
            self._reply(fault, request, self.carry_out(request), end)

    def _reply(self, fault, request, pdu, end):
        chance, reply = self.random, self.frame(request, pdu)
        previous, self._previous = self._previous, reply
        stray, cut = chance.randbytes(chance.randint(1, 9)), chance.randrange(1, len(reply))
        swapped = int.from_bytes(request.transaction.to_bytes(2), "little")
        has_checksum = self.scheme not in ("tcp", "udp")
        flipped = reply[:cut] + bytes([reply[cut] ^ 1]) + reply[cut + 1 :]
        # (the delay in timeouts, the bytes)
        pieces = {
            "drop reply": [],
            "close unanswered": [],
            "stray before": [(0, stray + reply)],
            "stray after": [(0, reply + stray)],
            "padding": [(0, self.frame(request, pdu + b"\xaa"))],
            "wrong length": [(0, self.frame(request, pdu, chance.choice((-1, 1, 256))))],
            "repeat": [(0, reply * 2)],
            "repeat later": [(0, reply), (chance.uniform(0, 0.1), reply)],
            "repeat previous": [(0, previous), (0.02, reply)],
            "pieces": [(0, reply[:cut]), (0, reply[cut:])] if self.scheme != "udp" else None,
            "slow": [(chance.uniform(0.1, 0.7), reply)],
            "late": [(chance.uniform(1, 2.8), reply)],
            "cut short": [(0, reply[: min(cut, len(reply) - 3)])],
            "damage": [(0, flipped if has_checksum else reply[:2] + b"\1" + reply[3:])],
            "other unit": [(0, self.frame(request._replace(unit=99), pdu))],
            "swap transaction": [(0, self.frame(request._replace(transaction=swapped), pdu))],
        }.get(fault)
        for index, (delay, data) in enumerate([(0, reply)] if pieces is None else pieces):
            if delay or index:
                self.later(delay * self.timeout_s, end.send, data, end.peer)
            else:
                end.send(data)
        if fault in ("close after", "close unanswered"):
            end.hang_up()


class _End(asyncio.Protocol, asyncio.DatagramProtocol):
    def __init__(self, device):
        self.device, self.buffer = device, bytearray()
        self.peer = self.idle_timer = None
        self.is_stalled = False

    def connection_made(self, transport):
        self.transport = transport
        self.device._ends.add(self)
        self.device.connections += 1
        self._time_idleness()

    def connection_lost(self, error):
        self.device._ends.discard(self)

    def datagram_received(self, data, address):
        self.peer = address
        self.data_received(data)

    def data_received(self, data):
        self._time_idleness()
        self.buffer += data
        while not self.is_stalled and (request := self.device.take_request(self.buffer)):
            self.device.answer(request, self)

    def send(self, data, peer=None):
        if not data or self.transport.is_closing():
            return
        if self.peer:
            self.transport.sendto(data, peer or self.peer)
        else:
            self.transport.write(data)

    def hang_up(self):
        if self.device.scheme.endswith("tcp"):
            self.transport.close()

    def _time_idleness(self):
        if self.idle_timer:
            self.idle_timer.cancel()
        if self.device.idle_s:
            self.idle_timer = self.device.later(self.device.idle_s, self.hang_up)
