# mypy: allow-untyped-calls
"""The device as a whole: its start, its reloads, its restarts and its silences."""

import asyncio
import logging
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

from bacpypes3.apdu import APDU, ConfirmedRequestPDU, UnconfirmedServiceChoice
from bacpypes3.pdu import GlobalBroadcast

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.device.clock import Clock
from relaygate.adapters.bacnet.device.control import DISABLE, ENABLE, Control
from relaygate.adapters.bacnet.device.cov import Recipient, Subscriptions
from relaygate.adapters.bacnet.device.device_object import DeviceObject, DeviceState
from relaygate.adapters.bacnet.device.link import in_background
from relaygate.adapters.bacnet.device.restart import RestartNotifications
from relaygate.adapters.bacnet.device.revision import next_revision
from relaygate.adapters.bacnet.device.served import Served
from relaygate.adapters.bacnet.device.services import Services, name_of
from relaygate.adapters.bacnet.device.stack import HEARD_WHILE_DISABLED, Stack
from relaygate.adapters.bacnet.device.writing import Writes
from relaygate.adapters.bacnet.parent import Parent
from relaygate.adapters.bacnet.plan import DEVICE_TYPE, DevicePlan, RestartReason

RELOAD_WAIT_S = 1.0
"""For how long a request waits for the objects of a reload, before the old ones answer it."""
NAMES_SHOWN = 5


class Device:
    """It serves once it has been given a plan to `follow`."""

    def __init__(
        self,
        parent: Parent,
        reason: RestartReason,
        stored: dict[str, Any],
        mstp: dict[str, Any] | None,
    ) -> None:
        self._parent = parent
        self._mstp = mstp
        self._counters = parent.counters(parts.DEVICE)
        self._state = DeviceState(reason)
        self._revision = stored.get("revision")
        self.stacks: list[Stack] = []
        self.has_objects = asyncio.Event()
        self.clock = Clock()
        self.control = Control(parent)
        self.control.on_silence = self._fall_silent
        may_initiate = self.control.may_initiate
        self.subscriptions = Subscriptions((DEVICE_TYPE, 0), may_initiate, self._counters)
        self.subscriptions.on_silent = self._report_silent
        self.served = Served(self.clock, self.subscriptions)
        self.writes = Writes(parent, self.subscriptions)
        self.restart_notifications = RestartNotifications(parent, stored.get("subscribers", {}))

    def follow(self, plan: DevicePlan) -> None:
        """At the start and at each reload, once `served` has been given the objects."""
        self.served.finish_change()
        self.subscriptions.device = DEVICE_TYPE, plan.instance
        self.clock.zone = ZoneInfo(plan.zone)
        self.control.password, self.writes.are_allowed = plan.password, plan.allow_write
        self._state.restarted_at = self._state.restarted_at or self.clock.now()
        # What nobody could undo any more ends here.
        if not plan.password or not self.stacks:
            self.control.switch(ENABLE, 0, "as the password has been removed")
        if not plan.allow_write:
            self._put_in_service()
        objects, self._services = self.served.objects, Services(self._parent, self, plan)
        bits, state = self._services.bits, self._state
        self.object = DeviceObject(
            plan, objects, bits, self.clock, self.subscriptions, state, self._mstp
        )
        self._revision = next_revision(self._revision, [self.object, *objects])
        state.revision = self._revision["number"]
        self._parent.send("store", "revision", self._revision)
        self._parent.send("ok", parts.DEVICE, f"device {plan.instance} has {len(objects)} objects")
        self.has_objects.set()

    def restart(self, reason: RestartReason, who: str) -> None:
        """The BACnet device starts anew. The program, which may be running a pump, does not."""
        self._parent.note(parts.DEVICE, f"reinitialized by {who}; the program runs on")
        self.subscriptions.cancel_all()
        self.control.switch(ENABLE, 0, f"by {who}")
        self._put_in_service()
        self._state.restart_reason, self._state.restarted_at = reason, self.clock.now()
        self.restart_notifications.restarted()
        for stack in self.stacks:
            stack.fall_silent(replies_too=False)
            self.joined(stack)

    def joined(self, stack: Stack) -> None:
        self.subscriptions.notify_again(stack)
        in_background(self._announce(stack))

    def set_gateway_silent(self, is_silent: bool) -> None:
        self._state.is_operational = not is_silent
        self.served.set_stale(is_silent)
        if is_silent:
            self._counters["gateway silences"] += 1
        else:
            text = "the gateway was not heard for a while, and all objects showed a fault"
            self._parent.note(parts.DEVICE, text, logging.WARNING)

    def hears(self, apdu: APDU) -> bool:
        if self.control.state != DISABLE:
            return True
        return isinstance(apdu, ConfirmedRequestPDU) and apdu.apduService in HEARD_WHILE_DISABLED

    async def execute(self, stack: Stack, request: APDU, room: int) -> APDU:
        self._counters["requests"] += 1
        if not self.has_objects.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(RELOAD_WAIT_S):
                    await self.has_objects.wait()
        return await self._services.execute(stack, request, room)

    async def execute_unconfirmed(self, stack: Stack, request: APDU) -> None:
        await self._services.execute_unconfirmed(stack, request)

    async def _announce(self, stack: Stack) -> None:
        if self.control.state == ENABLE:
            i_am = self.object.i_am(stack.link)
            await stack.tell(GlobalBroadcast(), UnconfirmedServiceChoice.iAm, i_am)
            await self.restart_notifications.send(stack, self.object)

    def _put_in_service(self) -> None:
        for each in self.served.objects:
            each.decoupled = None
            self.subscriptions.changed(each)

    def _fall_silent(self) -> None:
        for stack in self.stacks:
            stack.fall_silent(replies_too=self.control.state == DISABLE)

    def _report_silent(self, silent: list[Recipient]) -> None:
        if silent:
            names = ", ".join(name_of(each.address) for each in silent[:NAMES_SHOWN])
            more = f" and {len(silent) - NAMES_SHOWN} more" if silent[NAMES_SHOWN:] else ""
            text = f"notifications to {names}{more} are not acknowledged, and are sent again"
            self._parent.send("warn", parts.DEVICE, "subscribers", text)
        else:
            text = "no notification waits for a silent subscriber any more"
            self._parent.send("clear", parts.DEVICE, "subscribers", text)
