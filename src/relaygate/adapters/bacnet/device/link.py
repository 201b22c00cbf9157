# mypy: allow-untyped-calls
"""What the device needs of a data link."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from bacpypes3.comm import Server
from bacpypes3.pdu import PDU, Address, LocalStation, RemoteStation

_tasks: set[asyncio.Task[None]] = set()


def in_background(work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    task = asyncio.create_task(work)
    _tasks.add(task)
    task.add_done_callback(_tasks.discard)
    return task


class Link(Server[PDU]):
    """`indication` sends without waiting; `response` hands a packet up.

    A packet that came by any kind of broadcast goes up with a broadcast as its destination.
    """

    part: str
    max_apdu: int
    apdu_timeout_ms: int
    segment_timeout_ms: int

    @property
    def can_broadcast(self) -> bool:
        return True

    async def run(self, joined: Callable[[], None]) -> None:
        """`joined` is called at the start, and after each time in which packets were lost."""
        raise NotImplementedError

    async def has_room(self) -> None:
        """Waits until it can take a packet that nobody has asked for."""
        await asyncio.sleep(0.001)

    def drop_unsent(self, replies_too: bool) -> None:
        """Forget the requests that wait to go out."""

    def reaches_by_broadcast(self, address: Address) -> bool:
        return address.addrNet is None

    def to_record(self, address: Address) -> dict[str, Any]:
        return {"network": address.addrNet, "mac": bytes(address.addrAddr or b"").hex()}

    def from_record(self, record: dict[str, Any]) -> Address:
        network, mac = record["network"], bytes.fromhex(record["mac"])
        return LocalStation(mac) if network is None else RemoteStation(network, mac)
