"""Keeps the serial port open, and reports whether the line works."""

import asyncio
from collections import Counter
from typing import Any

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.mstp.frames import Unusable
from relaygate.adapters.bacnet.mstp.master import Master
from relaygate.adapters.bacnet.mstp.node import Node
from relaygate.adapters.bacnet.mstp.packets import (
    CLEAR,
    JOINED,
    PacketSocket,
)
from relaygate.adapters.bacnet.parent import Parent
from relaygate.adapters.health import explain
from relaygate.adapters.serial_port import Line, connect_serial

ALONE_AFTER_S = 30.0
"""Longer than it takes to be found on a bus of 128 addresses."""
BLOCKED_AFTER_S = 3.0
"""The longest frame takes half a second at the lowest baud rate."""
CHECK_INTERVAL_S = 1.0


class Port:
    def __init__(self, parent: Parent, descriptor: int, settings: dict[str, Any]) -> None:
        self._parent = parent
        self._settings = dict(settings)
        self._line = Line(self._settings.pop("port"), settings["baud"])
        self._counters = parent.counters(parts.MSTP)
        self._device = PacketSocket(descriptor, self._from_device)
        self._node: Node | None = None
        self._needs_token = False
        """The line has failed, and that the port opens does not show that it is over."""

    async def run(self) -> None:
        backoff, loop = Backoff(0.25, 5.0), asyncio.get_running_loop()
        while True:
            master = Master(loop.time(), **self._settings)
            node = Node(master, self._device, self._parent)
            try:
                await connect_serial(self._line, node)
            except OSError as error:
                reason = f"cannot open {self._line.path}: {explain(error)}"
                self._parent.send("fail", parts.MSTP, reason)
            else:
                self._node = node
                self._counters["openings"] += 1
                self._device.send(JOINED)
                await self._watch(node, master)
                self._node = None
                self._device.send(CLEAR)
                backoff.reset()
            self._parent.send("fail", parts.TOKEN, "the port is not open")
            await asyncio.sleep(backoff.next_delay())

    async def _watch(self, node: Node, master: Master) -> None:
        """Returns when the port is lost, or has been closed so that it is opened anew."""
        loop, heard = asyncio.get_running_loop(), Counter[str]()
        opened_at = loop.time()
        while not node.lost.done():
            heard.update(master.counters)
            if master.counters["tokens received"]:
                self._needs_token = False
                self._parent.send("ok", parts.TOKEN, "another master passes it")
            self._counters.update(master.counters)
            master.counters.clear()
            if node.blocked_s > BLOCKED_AFTER_S:
                self._fail(f"{self._line.path} takes no data, and will be opened again")
                return await node.close()
            alone_s = loop.time() - (master.token_received_at or opened_at)
            if alone_s < ALONE_AFTER_S / 3:
                heard.clear()  # It may be from before the fault.
            if alone_s > ALONE_AFTER_S:
                self._fail(f"no other master passes the token: {_cause(heard)}")
                node.drop_unsent()
                if node.deaf_s > ALONE_AFTER_S + CHECK_INTERVAL_S:
                    return await node.close()  # A USB adapter can hang until it is opened again.
            elif not self._needs_token:
                self._parent.send("ok", parts.MSTP, f"master {master.mac} on {self._line}")
            await asyncio.wait([node.lost], timeout=CHECK_INTERVAL_S)
        self._counters.update(master.counters)
        self._parent.send("fail", parts.MSTP, f"lost {self._line.path}, and will open it again")
        return None

    def _fail(self, reason: str) -> None:
        self._needs_token = True
        self._parent.send("fail", parts.TOKEN, "it does not come")
        self._parent.send("fail", parts.MSTP, reason)

    def _from_device(self, datagram: bytes) -> None:
        if self._node:
            self._node.send(datagram)
        elif len(datagram) > 1:
            self._counters["frames dropped"] += 1


def _cause(counted: Counter[str]) -> str:
    """From what has been heard while no token came."""
    if counted["frames from our own address"]:
        return "another node has our address"
    if counted["polls answered"]:
        return "they poll us, but do not hear the answer; check that the adapter can send"
    if counted["frames received"]:
        return "other nodes are heard, but none looks for us; check every node's max_master"
    if any(counted[each.value] for each in Unusable):
        return "only damaged frames are heard; check the baud rate and the polarity"
    return "no frame is heard; check the wiring, the baud rate and every node's max_master"
