"""The host's IPv4 addresses and their subnets, from Linux's routing socket."""

import fcntl
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Interface
from typing import NamedTuple

_HEADER = struct.Struct("=IHHII")
_ADDRESS = struct.Struct("=BBBBI")
_ATTRIBUTE = struct.Struct("=HH")
_RTM_NEWADDR, _RTM_GETADDR, _DUMP_REQUEST, _IFA_LOCAL = 20, 22, 0x301, 2
_FLAGS_REQUEST = struct.Struct("=16sH22x")
_SIOCGIFFLAGS, _IFF_RUNNING = 0x8913, 0x40


class Interface(NamedTuple):
    index_number: int
    name: str
    address: IPv4Interface

    @property
    def broadcast(self) -> str | None:
        network = self.address.network
        return str(network.broadcast_address) if network.prefixlen < 31 else None

    def is_running(self, any_socket: socket.socket) -> bool:
        """Whether it is up, and has a carrier. Raises `OSError`."""
        request = _FLAGS_REQUEST.pack(self.name.encode(), 0)
        _, flags = _FLAGS_REQUEST.unpack(fcntl.ioctl(any_socket, _SIOCGIFFLAGS, request))
        return bool(flags & _IFF_RUNNING)


def host_interfaces() -> list[Interface]:
    """One entry for each address. Raises `OSError`."""
    found = []
    for message in _address_messages():
        _, prefix_length, _, _, index = _ADDRESS.unpack_from(message)
        at = _ADDRESS.size
        while at < len(message):
            length, kind = _ATTRIBUTE.unpack_from(message, at)
            if kind == _IFA_LOCAL:
                address = IPv4Interface(
                    (message[at + _ATTRIBUTE.size : at + length], prefix_length)
                )
                with suppress(OSError):  # It has just been unplugged.
                    found.append(Interface(index, socket.if_indextoname(index), address))
            at += _aligned(length)
    return found


def _address_messages() -> Iterator[bytes]:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.settimeout(5)
        header = _HEADER.pack(_HEADER.size + _ADDRESS.size, _RTM_GETADDR, _DUMP_REQUEST, 1, 0)
        kernel.send(header + _ADDRESS.pack(socket.AF_INET, 0, 0, 0, 0))
        while True:
            data = kernel.recv(65536)
            while data:
                length, kind, *_ = _HEADER.unpack_from(data)
                if kind != _RTM_NEWADDR:
                    return
                yield data[_HEADER.size : length]
                data = data[_aligned(length) :]


def _aligned(length: int) -> int:
    return length + -length % 4
