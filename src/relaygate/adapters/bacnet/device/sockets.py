"""The UDP sockets of a BACnet/IP address.

bacpypes3's own would retry a failed bind in silence, share the port with a second gateway, and
miss broadcasts to 255.255.255.255.
"""

import asyncio
import ipaddress
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from relaygate.adapters.bacnet.device.interfaces import Interface, host_interfaces

ANY_ADDRESS = "0.0.0.0"
ALL_ONES = "255.255.255.255"
MAX_DATAGRAM_BYTES = 2048

_IP_PKTINFO = 8  # Python names it from 3.12 on.
_PACKET_INFO = struct.Struct("=i4s4s")
"""The interface, this host's address, and the destination in the packet's header."""

Peer = tuple[str, int]


class Datagram(NamedTuple):
    data: bytes
    peer: Peer
    asked: str | None
    """The address to answer from, if the socket is bound to all of them."""
    is_broadcast: bool


class Sockets:
    def __init__(self, address: Peer, received: Callable[[Datagram], None]) -> None:
        """Raises `OSError`."""
        self._address = address
        self._received = received
        self._open: list[socket.socket] = []
        self._heard_on: list[Interface] = []
        self._had_network = False
        try:
            self._own = self._listen(self._new_socket(), address[0])
        except OSError:
            self._close_from(0)
            raise

    def send(self, data: bytes, peer: Peer, source: str | None = None) -> None:
        """Raises `OSError`."""
        if source:
            info = _PACKET_INFO.pack(0, socket.inet_aton(source), bytes(4))
            with suppress(OSError):  # If the host has lost that address, another has to do.
                self._own.sendmsg([data], [(socket.IPPROTO_IP, _IP_PKTINFO, info)], 0, peer)
                return
        self._own.sendto(data, peer)

    def broadcast(self, data: bytes) -> None:
        """Raises `OSError` if it goes out on no subnet."""
        errors = []
        addresses = {each.broadcast for each in self._interfaces() if each.broadcast}
        for address in addresses:
            try:
                self.send(data, (address, self._address[1]))
            except OSError as error:
                errors.append(error)
        if errors and len(errors) == len(addresses):
            raise errors[0]

    def is_on_subnet(self, peer: Peer) -> bool:
        """Whether a broadcast reaches it."""
        host = ipaddress.IPv4Address(peer[0])
        return peer[1] == self._address[1] and any(
            each.broadcast and host in each.address.network for each in self._heard_on
        )

    def follow_interface(self) -> list[Interface]:
        """The interfaces that work. If there is none, an `OSError` says why.

        Broadcasts are listened for anew if the interface has changed.
        """
        interfaces = self._interfaces()
        if self._address[0] == ANY_ADDRESS:
            has_network = any(not each.address.is_loopback for each in interfaces)
            self._had_network |= has_network
            if self._had_network and not has_network:
                raise OSError("this host has lost all its addresses")
        elif interfaces != self._heard_on:
            self._heard_on = []
            self._close_from(1)
            self._listen_for_broadcasts(interfaces)
        self._heard_on = interfaces
        if not interfaces:
            raise OSError("this host no longer has the address")
        running = [each for each in interfaces if each.is_running(self._own)]
        if not running:
            raise OSError(f"{interfaces[0].name} is down, or its cable is out")
        return running

    def _close_from(self, first: int) -> None:
        while self._open[first:]:
            asyncio.get_running_loop().remove_reader(self._open[-1])
            self._open.pop().close()

    def _interfaces(self) -> list[Interface]:
        """Those that the address is on. Asked anew each time, as a DHCP lease may come late."""
        host, every = ipaddress.IPv4Address(self._address[0]), host_interfaces()
        if host.is_unspecified:
            return [each for each in every if not each.address.is_loopback] or every
        exact = [each for each in every if each.address.ip == host]
        # An address on loopback makes its whole subnet the host's own.
        local = [each for each in every if each.name == "lo" and host in each.address.network]
        return (exact or local)[:1]

    def _listen_for_broadcasts(self, interfaces: list[Interface]) -> None:
        """A socket that is bound to a host's address hears none."""
        for interface in interfaces:
            for address in filter(None, (interface.broadcast, ALL_ONES)):
                listener, only_from = self._new_socket(), None
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
                try:
                    name = interface.name.encode()
                    listener.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
                except OSError:  # Before Linux 5.7 that needs a privilege.
                    only_from = interface.address.network
                self._listen(listener, address, only_from)

    def _new_socket(self) -> socket.socket:
        self._open.append(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._open[-1].setblocking(False)
        self._open[-1].setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
        self._open[-1].setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, True)
        return self._open[-1]

    def _listen(
        self, listener: socket.socket, host: str, only_from: ipaddress.IPv4Network | None = None
    ) -> socket.socket:
        def read() -> None:
            with suppress(OSError):
                data, extras, _, peer = listener.recvmsg(MAX_DATAGRAM_BYTES, room)
                _, own, destination = _PACKET_INFO.unpack(extras[0][2])
                asked = socket.inet_ntoa(own) if host == ANY_ADDRESS else None
                is_near = only_from is None or ipaddress.IPv4Address(peer[0]) in only_from
                if is_near and peer != self._address:
                    self._received(Datagram(data, peer, asked, own != destination))

        room = socket.CMSG_SPACE(_PACKET_INFO.size)
        listener.bind((host, self._address[1]))
        asyncio.get_running_loop().add_reader(listener, read)
        return listener
