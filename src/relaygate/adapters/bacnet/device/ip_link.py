# mypy: allow-untyped-calls
"""BACnet/IP (annex J), as a plain node or as a foreign device."""

import asyncio
import errno
import socket
from collections.abc import Callable
from typing import Any

from bacpypes3.comm import Client, Server, bind
from bacpypes3.ipv4.bvll import BVLLCodec
from bacpypes3.ipv4.service import BIPNormal
from bacpypes3.pdu import PDU, Address, IPv4Address, LocalBroadcast

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.device.bbmd import ForeignDevice
from relaygate.adapters.bacnet.device.link import Link, in_background
from relaygate.adapters.bacnet.device.sockets import Datagram, Peer, Sockets
from relaygate.adapters.bacnet.parent import Parent
from relaygate.adapters.health import explain

INTERFACE_CHECK_S = 2.0
MAX_ROUTERS = 256
_HAS_SOURCE_NETWORK = 0x08


class _Station(IPv4Address):
    """The library hands a request's source back as the destination of all that answers it."""

    asked: str | None = None
    """Which of this host's addresses it sent to. It takes a reply from no other."""


def _peer_of(mac: bytes) -> Peer:
    return socket.inet_ntoa(mac[:4]), int.from_bytes(mac[4:])


class _Udp(Server[PDU]):
    def __init__(self, parent: Parent) -> None:
        super().__init__()
        self.sockets: Sockets | None = None
        self._parent = parent

    async def indication(self, pdu: PDU) -> None:
        data, destination = bytes(pdu.pduData), pdu.pduDestination
        assert destination and self.sockets
        try:
            if mac := destination.addrAddr:
                self.sockets.send(data, _peer_of(mac), getattr(destination, "asked", None))
            else:
                self.sockets.broadcast(data)
        except OSError as error:
            text = f"cannot send to {destination if mac else 'the subnet'}: {explain(error)}"
            self._parent.incident(parts.IP, "packets dropped", text)


class IpLink(Link, Client[PDU]):
    part = parts.IP
    max_apdu = 1476
    apdu_timeout_ms = 3000
    segment_timeout_ms = 2000

    def __init__(self, parent: Parent, address: Peer, bbmd: Peer | None, ttl_s: int) -> None:
        Link.__init__(self)
        Client.__init__(self)
        self._parent = parent
        self._address = address[0], address[1]
        self._counters = parent.counters(self.part)
        self._foreign = ForeignDevice(parent, bbmd, ttl_s) if bbmd else None
        self._udp = _Udp(parent)
        self._routers: dict[bytes, _Station] = {}
        bind(self, self._foreign or BIPNormal(), BVLLCodec(), self._udp)

    @property
    def can_broadcast(self) -> bool:
        return not self._foreign or self._foreign.is_registered

    def reaches_by_broadcast(self, address: Address) -> bool:
        if self._foreign or address.addrNet or not address.addrAddr or not self._udp.sockets:
            return False
        return self._udp.sockets.is_on_subnet(_peer_of(address.addrAddr))

    def to_record(self, address: Address) -> dict[str, Any]:
        return {**super().to_record(address), "asked": getattr(address, "asked", None)}

    def from_record(self, record: dict[str, Any]) -> Address:
        if record["network"] is not None:
            return super().from_record(record)
        station = _Station(_peer_of(bytes.fromhex(record["mac"])))
        station.asked = record["asked"]
        return station

    async def indication(self, pdu: PDU) -> None:
        await self.request(pdu)

    async def confirmation(self, pdu: PDU) -> None:
        source, control = pdu.pduSource, pdu.pduData[1]
        if isinstance(source, _Station) and source.addrAddr and control & _HAS_SOURCE_NETWORK:
            # The library answers through the address object that it first saw for a router.
            router = self._routers.get(mac := bytes(source.addrAddr), source)
            if len(self._routers) < MAX_ROUTERS:
                self._routers[mac] = router
            if not pdu.pduDestination:
                router.asked = source.asked
            pdu.pduSource = router
        await self.response(pdu)

    async def run(self, joined: Callable[[], None]) -> None:
        sockets = await self._bind()
        registering = [self._foreign.run(joined)] if self._foreign else []
        await asyncio.gather(self._follow_interface(sockets, joined), *registering)

    async def _follow_interface(self, sockets: Sockets, joined: Callable[[], None]) -> None:
        """A network adapter that is plugged in again is a new interface."""
        where, working = "{}:{}".format(*self._address), set[object]()
        while True:
            try:
                now = set[object](sockets.follow_interface())
            except OSError as error:
                now = set()
                self._parent.send("fail", self.part, f"cannot serve on {where}: {explain(error)}")
            else:
                self._parent.send("ok", self.part, f"listening on {where}")
            if now - working:
                joined()
            working = now
            await asyncio.sleep(INTERFACE_CHECK_S)

    async def _bind(self) -> Sockets:
        backoff, where = Backoff(0.25, 5.0), "{}:{}".format(*self._address)
        while not self._udp.sockets:
            try:
                self._udp.sockets = Sockets(self._address, self._received)
            except OSError as error:
                reason = f"cannot listen on {where}: {explain(error)}"
                if error.errno == errno.EADDRNOTAVAIL:
                    reason += "; a container has the host's addresses only with host networking"
                self._parent.send("fail", self.part, reason)
                await asyncio.sleep(backoff.next_delay())
        return self._udp.sockets

    def _received(self, datagram: Datagram) -> None:
        self._counters["packets received"] += 1
        in_background(self._pass_up(datagram))

    async def _pass_up(self, datagram: Datagram) -> None:
        try:
            source = _Station(datagram.peer)
            source.asked = datagram.asked
            # Its header may call it a unicast all the same.
            destination = LocalBroadcast() if datagram.is_broadcast else None
            await self._udp.response(PDU(datagram.data, source=source, destination=destination))
        except Exception:  # The library raises all kinds for what it cannot decode.
            self._counters["packets not understood"] += 1
