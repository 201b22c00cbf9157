"""Knows a write that has been done when it comes again, as a retry or as a duplicate.

Done a second time, it could undo what was written since, or give a second pulse. BACnet has only
the invoke id to tell it from a new write, so a request counts as new wherever there is doubt.
"""

from dataclasses import dataclass, field
from time import monotonic

REMEMBERED_S = 12.0
"""Four tries, 3 s apart, are what most clients make."""
REMEMBERED_REQUESTS = 128
"""For each client. Half of the 256 after which its invoke ids come round again."""
MAX_CLIENTS = 64


@dataclass(slots=True)
class Request:
    digest: int
    came_at: float
    is_done: bool = False
    """It is a write, and has been acknowledged."""


@dataclass
class _Client:
    requests: dict[int, Request] = field(default_factory=dict)
    """By invoke id, the oldest first."""
    reuses_ids: bool = False


class Repeats:
    def __init__(self) -> None:
        self._clients: dict[object, _Client] = {}

    def note(self, source: object, invoke_id: int, content: bytes) -> Request:
        """The earlier request, if this is the same again. Else a new one."""
        client = self._clients[source] = self._clients.pop(source, _Client())
        if len(self._clients) > MAX_CLIENTS:
            del self._clients[next(iter(self._clients))]
        requests, new = client.requests, Request(hash(content), monotonic())
        if earlier := requests.get(invoke_id):
            is_recent = new.came_at - earlier.came_at < REMEMBERED_S
            if earlier.digest != new.digest:
                client.reuses_ids |= is_recent or invoke_id == next(reversed(requests))
            elif is_recent and not client.reuses_ids:
                return earlier
            del requests[invoke_id]
        requests[invoke_id] = new
        if len(requests) > REMEMBERED_REQUESTS:
            del requests[next(iter(requests))]
        return new

    def forget(self, source: object) -> None:
        self._clients.pop(source, None)
