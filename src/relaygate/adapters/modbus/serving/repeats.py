"""Tells a datagram that comes again from a new write, so that no write is done twice."""

import math
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from relaygate.adapters.modbus.wire.frames import Frame

REMEMBERED_S = 10.0
MAX_CLIENTS = 256
MAX_WRITES = 64
"""For each client."""


@dataclass
class Write:
    request: Frame
    reply: bytes = b""
    """Empty while it waits, and if it has failed."""
    ended_at: float = math.inf

    def end(self) -> None:
        self.ended_at = monotonic()


@dataclass
class _Client:
    last: Frame
    numbers_requests: bool = True
    writes: dict[int, Write] = field(default_factory=dict)
    """By transaction id, the oldest first."""


class Repeats:
    """Some clients give every request the same transaction id, and mean each write that they send.

    That shows when an id comes again with another request, or for longer than any retry would.
    """

    def __init__(self) -> None:
        self._clients: dict[Any, _Client] = {}
        """Those that have written, by address and port. The one heard longest ago comes first."""

    def earlier(self, sender: Any, request: Frame) -> Write | None:
        """The write that this repeats, if it is under way or done. Show it all requests."""
        client = self._clients.get(sender)
        if client is None:
            return None
        last, client.last = client.last, request
        if request != last:
            client.numbers_requests = request.transaction != last.transaction
        write = client.writes.get(request.transaction)
        if write and write.request == request:
            if write.ended_at == math.inf:
                return write
            if monotonic() > write.ended_at + REMEMBERED_S:
                client.numbers_requests &= request != last
            elif write.reply and client.numbers_requests:
                return write
        client.writes.pop(request.transaction, None)
        return None

    def begin(self, sender: Any, request: Frame) -> Write:
        client = self._clients.pop(sender, None) or _Client(request)
        self._clients[sender] = client
        write = client.writes[request.transaction] = Write(request)
        if len(client.writes) > MAX_WRITES:
            del client.writes[next(iter(client.writes))]
        if len(self._clients) > MAX_CLIENTS:
            del self._clients[next(iter(self._clients))]
        return write
