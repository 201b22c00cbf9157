# mypy: allow-untyped-calls
"""The restart procedure (clause 19.3): tells clients that their subscriptions have ended."""

import asyncio
from typing import Any

from bacpypes3.apdu import UnconfirmedServiceChoice
from bacpypes3.pdu import Address, LocalBroadcast
from bacpypes3.primitivedata import PropertyIdentifier as Property

from relaygate.adapters.bacnet.device import encoding
from relaygate.adapters.bacnet.device.link import in_background
from relaygate.adapters.bacnet.device.properties import BacnetObject
from relaygate.adapters.bacnet.device.stack import Stack
from relaygate.adapters.bacnet.parent import Parent

MAX_SUBSCRIBERS = 32
SAVE_DELAY_S = 60.0
"""Once the list is full. Clients that come from a new port each time must not wear the disk."""
NOTIFIED = (Property.systemStatus, Property.timeOfDeviceRestart, Property.lastRestartReason)


class RestartNotifications:
    """A local broadcast crosses no router, so the last subscribers are told one by one."""

    def __init__(self, parent: Parent, stored: dict[str, Any]) -> None:
        self._parent = parent
        self._subscribers: dict[str, Any] = stored
        self._saving: asyncio.TimerHandle | None = None
        self._told: set[Stack] = set()

    def remember(self, stack: Stack, address: Address) -> None:
        key, record = f"{stack.link.part} {address}", stack.link.to_record(address)
        is_known = self._subscribers.pop(key, None) == record
        self._subscribers[key] = record
        if len(self._subscribers) > MAX_SUBSCRIBERS:
            del self._subscribers[next(iter(self._subscribers))]
        if is_known or self._saving:
            return
        if len(self._subscribers) < MAX_SUBSCRIBERS:
            self._save()
        else:
            self._saving = asyncio.get_running_loop().call_later(SAVE_DELAY_S, self._save)

    def restarted(self) -> None:
        self._told.clear()

    async def send(self, stack: Stack, device: BacnetObject) -> None:
        """It is repeated when a link comes back, until a request shows that the link works."""
        if stack in self._told and stack.was_asked:
            return
        link, service = stack.link, UnconfirmedServiceChoice.unconfirmedCOVNotification
        values = [encoding.property_value(each, device.read(each, None, link)) for each in NOTIFIED]
        data = encoding.notification(0, device.key, device.key, 0, b"".join(values))
        if link.can_broadcast:
            self._told.add(stack)
            await stack.tell(LocalBroadcast(), service, data)
        for key, record in self._subscribers.items():
            if key.startswith(link.part):
                address = link.from_record(record)
                if not link.reaches_by_broadcast(address):
                    in_background(stack.tell(address, service, data))  # It may wait for a router.

    def _save(self) -> None:
        self._saving = None
        self._parent.send("store", "subscribers", self._subscribers)
