import asyncio
import gc
import os
from functools import partial
from typing import Any

from bacpypes3.primitivedata import PropertyIdentifier as Property

from relaygate.adapters.bacnet.device import encoding
from relaygate.adapters.bacnet.device.clock import Clock
from relaygate.adapters.bacnet.device.ip_link import IpLink
from relaygate.adapters.bacnet.device.mstp_link import MstpLink
from relaygate.adapters.bacnet.device.point_object import PointObject
from relaygate.adapters.bacnet.device.services import Device
from relaygate.adapters.bacnet.device.stack import Stack
from relaygate.adapters.bacnet.device.writing import PART
from relaygate.adapters.bacnet.parent import Parent, run_child
from relaygate.adapters.bacnet.plan import DevicePlan, ObjectPlan

NICENESS = 5
"""Where the cores are few, the scan and the token go first."""


class Copy:
    """This process's copy of the points."""

    def __init__(self, clock: Clock) -> None:
        self.objects: list[PointObject] = []
        self._clock = clock
        self._by_slot: dict[int, list[PointObject]] = {}

    def add(self, plans: list[dict[str, Any]]) -> None:
        for plan in plans:
            self.objects.append(PointObject(ObjectPlan(**plan)))
            self._by_slot.setdefault(plan["slot"], []).append(self.objects[-1])

    def update(self, values: list[Any], arrays: list[Any]) -> list[PointObject]:
        """Returns the objects whose values came."""
        for slot, slots, default in arrays:
            for each in self._by_slot[slot]:
                each.slots, each.default = slots, default
        changed = []
        for slot, value, is_good, is_forced in values:
            if slot == self._clock.slot:
                self._clock.offset_ms = value
            for each in self._by_slot.get(slot, ()):
                each.follow(value, is_good, is_forced)
                changed.append(each)
        return changed


async def main(parent: Parent) -> None:
    _, fields, clock_slot = await parent.receive()
    plan = DevicePlan(**fields)
    clock = Clock(plan.zone, clock_slot)
    copy = Copy(clock)
    while (message := await parent.receive())[0] != "start":
        if message[0] == "objects":
            copy.add(message[1])
        else:
            copy.update(*message[1:])
    _, ip, mstp = message
    device = Device(parent, plan, copy.objects, clock)
    links: list[IpLink | MstpLink] = [IpLink(parent, *ip)] if ip else []
    if mstp:
        descriptor, settings = mstp
        links.append(MstpLink(parent, descriptor))
        add = device.object.add_optional
        add(Property.maxMaster, encoding.unsigned(settings["max_master"]))
        add(Property.maxInfoFrames, encoding.unsigned(settings["max_info_frames"]))
    device.stacks = [Stack(link, device) for link in links]
    gc.freeze()
    parent.send("ok", PART, f"device {plan.instance} has {len(copy.objects)} objects")
    running = [
        link.run(partial(device.announce, stack))
        for link, stack in zip(links, device.stacks, strict=True)
    ]
    await asyncio.gather(_follow(parent, copy, device), *running)


async def _follow(parent: Parent, copy: Copy, device: Device) -> None:
    while True:
        kind, *content = await parent.receive()
        if kind == "answer":
            device.writes.answered(*content)
        else:
            for each in copy.update(*content):
                device.subscriptions.changed(each)
        await asyncio.sleep(0)  # A backlog of values must not shut requests out.


if __name__ == "__main__":
    os.nice(NICENESS)
    run_child(PART, main)
