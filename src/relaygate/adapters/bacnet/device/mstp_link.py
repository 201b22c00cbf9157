"""MS/TP as a data link: packets go to and from the process that has the serial port."""

import asyncio
from collections.abc import Callable

from bacpypes3.pdu import PDU, LocalBroadcast, LocalStation

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.device.link import Link, in_background
from relaygate.adapters.bacnet.mstp.frames import BROADCAST
from relaygate.adapters.bacnet.mstp.packets import (
    CONGESTED,
    DROP_ALL,
    DROP_REQUESTS,
    JOINED,
    PacketSocket,
)
from relaygate.adapters.bacnet.parent import Parent


class MstpLink(Link):
    part = parts.MSTP
    max_apdu = 480
    apdu_timeout_ms = 10_000
    segment_timeout_ms = 5000

    def __init__(self, parent: Parent, descriptor: int) -> None:
        super().__init__()
        self._counters = parent.counters(self.part)
        self._packets = PacketSocket(descriptor, self._received)
        self._joined, self._clear = asyncio.Event(), asyncio.Event()
        self._clear.set()

    async def run(self, joined: Callable[[], None]) -> None:
        while True:
            joined()
            await self._joined.wait()
            self._joined.clear()

    def drop_unsent(self, replies_too: bool) -> None:
        self._packets.send(DROP_ALL if replies_too else DROP_REQUESTS)

    async def has_room(self) -> None:
        await super().has_room()
        await self._clear.wait()

    async def indication(self, pdu: PDU) -> None:
        assert pdu.pduDestination
        station = pdu.pduDestination.addrAddr or bytes([BROADCAST])
        if not self._packets.send(bytes(station + pdu.pduData)):
            self._counters["frames dropped"] += 1

    def _received(self, datagram: bytes) -> None:
        if len(datagram) > 1:
            in_background(self._pass_up(datagram))
        elif datagram == CONGESTED:
            self._clear.clear()
        elif datagram == JOINED:
            self._joined.set()
        else:
            self._clear.set()

    async def _pass_up(self, datagram: bytes) -> None:
        source = LocalStation(datagram[0])
        destination = LocalBroadcast() if datagram[1] == BROADCAST else None
        try:
            await self.response(PDU(datagram[2:], source=source, destination=destination))
        except Exception:  # The library raises all kinds for what it cannot decode.
            self._counters["packets not understood"] += 1
