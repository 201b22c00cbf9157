"""A server on a UDP port. Each datagram holds one Modbus TCP request."""

import asyncio
import socket
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from relaygate.adapters.health import explain
from relaygate.adapters.modbus.protocol import ERROR_BIT, Code
from relaygate.adapters.modbus.serving.repeats import Repeats
from relaygate.adapters.modbus.serving.servers import Server
from relaygate.adapters.modbus.serving.sessions import reply_to
from relaygate.adapters.modbus.serving.sockets import bound
from relaygate.adapters.modbus.serving.tcp_frames import WRITES, TcpFrames, quoted
from relaygate.adapters.modbus.serving.unit import exception_pdu
from relaygate.adapters.modbus.wire import frames
from relaygate.adapters.modbus.wire.frames import Frame, OutOfStep

MAX_DATAGRAM_BYTES = 512
_IP_PKTINFO = getattr(socket, "IP_PKTINFO", 8)  # Python names it from 3.12.
_PACKET_INFO = {
    socket.AF_INET: (socket.IPPROTO_IP, _IP_PKTINFO),
    socket.AF_INET6: (socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO),
}


class UdpServer(Server):
    async def _serve(self) -> None:
        self._repeats = Repeats()
        self._tasks: set[asyncio.Task[None]] = set()
        self._writing: Counter[str] = Counter()
        """By host, the writes that wait for their answers."""
        loop = asyncio.get_running_loop()
        async with bound(self._settings.url) as sockets:
            try:
                for own in sockets:
                    own.setsockopt(*_PACKET_INFO[own.family], True)
                    loop.add_reader(own, self._receive, own)
                self._opened(self._settings.url.where)
                await asyncio.Future()
            finally:
                for own in sockets:
                    loop.remove_reader(own)
                for task in self._tasks:
                    task.cancel()

    def _receive(self, own: socket.socket) -> None:
        """One datagram in each turn of the loop, which lets the scan in during a flood."""
        try:
            data, asked, _, sender = own.recvmsg(MAX_DATAGRAM_BYTES, socket.CMSG_SPACE(32))
        except OSError:
            return
        if not self._is_listed(sender[0]):
            return
        self._port.received += len(data)
        if request := self._request_in(data, sender[0]):
            send = partial(self._send, own, _from_the_same_address(asked), sender)
            task = asyncio.create_task(self._answer(request, sender, send))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    def _request_in(self, data: bytes, who: str) -> Frame | None:
        found, what = TcpFrames(), f"no whole request: {quoted(data)}"
        found.feed(data)
        found.fall_silent()
        try:
            # An exception is not answered, or two servers could answer each other without end.
            if (request := found.take()) and not request.pdu[0] & ERROR_BIT:
                return request
        except OutOfStep as error:
            what = str(error)
        self._count("datagrams ignored", f"a datagram from {who} is ignored: it holds {what}")
        return None

    async def _answer(self, request: Frame, sender: Any, send: Callable[[bytes], None]) -> None:
        who = sender[0]
        try:
            if earlier := self._repeats.earlier(sender, request):
                self._health.counters["writes repeated"] += 1
                reply = earlier.reply
            elif request.pdu[0] in WRITES:
                reply = await self._write(request, sender)
            else:
                reply = await reply_to(self._unit(who), "mbap", request)
        except Exception as error:
            self._health.fail(f"a request from {who} could not be answered: {error}", error)
            return
        if pause := self._settings.workarounds.pause:
            await asyncio.sleep(pause / 1000)
        if reply:
            send(reply)

    async def _write(self, request: Frame, sender: Any) -> bytes:
        who, writing, limit = sender[0], self._writing, self._settings.max_connections
        # One host gets half of the places, so that it cannot keep the others out.
        if writing.total() >= limit or 2 * writing[who] >= limit:
            self._health.counters["writes refused, too many"] += 1
            busy = exception_pdu(request.pdu[0], Code.DEVICE_BUSY)
            return frames.encode("mbap", request._replace(pdu=busy))
        write = self._repeats.begin(sender, request)
        writing[who] += 1
        try:
            reply = await reply_to(self._unit(who), "mbap", request)
        finally:
            writing -= Counter([who])
            write.end()
        if not reply[7] & ERROR_BIT:
            write.reply = reply
        return reply

    def _send(self, own: socket.socket, source: list[Any], to: Any, reply: bytes) -> None:
        try:
            with suppress(BlockingIOError):  # As if the network had lost it.
                self._port.sent += own.sendmsg([reply], source, 0, to)
        except OSError as error:
            self._count("replies not sent", f"cannot reply to {to[0]}: {explain(error)}")
        else:
            self._opened(self._settings.url.where)


def _from_the_same_address(asked: list[tuple[int, int, bytes]]) -> list[tuple[int, int, bytes]]:
    """A client takes a reply only from the address that it asked. The route picks the interface.

    IPv4 gives the interface and then the own address. IPv6 gives them the other way round, and
    needs the interface for a link-local address.
    """
    return [
        (level, kind, bytes(4) + data[4:] if level == socket.IPPROTO_IP else data)
        for level, kind, data in asked
    ]
