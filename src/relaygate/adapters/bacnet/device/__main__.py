import asyncio
import gc
import os
from functools import partial
from typing import Any

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.device.device import Device
from relaygate.adapters.bacnet.device.ip_link import IpLink
from relaygate.adapters.bacnet.device.link import Link
from relaygate.adapters.bacnet.device.mstp_link import MstpLink
from relaygate.adapters.bacnet.device.served import GatewayWatch
from relaygate.adapters.bacnet.device.stack import Stack
from relaygate.adapters.bacnet.parent import Parent, run_child
from relaygate.adapters.bacnet.plan import DevicePlan, RestartReason

NICENESS = 5
"""Where the cores are few, the scan and the token go first."""


async def main(parent: Parent) -> None:
    while (message := await parent.receive())[0] != "start":
        pass  # All of it comes again with the objects.
    _, ip, mstp, reason, stored = message
    device = Device(parent, RestartReason(reason), stored, mstp and mstp[1])
    await asyncio.gather(_follow(parent, device), _serve(parent, device, ip, mstp))


async def _serve(parent: Parent, device: Device, ip: Any, mstp: Any) -> None:
    await device.has_objects.wait()
    links: list[Link] = [IpLink(parent, *ip)] if ip else []
    if mstp:
        links.append(MstpLink(parent, mstp[0]))
    device.stacks += [Stack(link, device) for link in links]
    parent.on_check = GatewayWatch(device.set_gateway_silent).heard
    gc.freeze()
    await asyncio.gather(
        *(stack.link.run(partial(device.joined, stack)) for stack in device.stacks)
    )


async def _follow(parent: Parent, device: Device) -> None:
    while True:
        match await parent.receive():
            case ["values", values, arrays]:
                device.served.update(values, arrays)
                await asyncio.sleep(0)  # A backlog of values must not shut requests out.
            case ["answer", number, reason]:
                device.writes.answered(number, reason)
            case ["changing"]:
                device.has_objects.clear()
            case ["device", fields]:
                plan = DevicePlan(**fields)
                device.served.begin_change()
            case ["objects", plans]:
                device.served.add(plans)
            case ["serve"]:
                device.follow(plan)


if __name__ == "__main__":
    os.nice(NICENESS)
    run_child(parts.DEVICE, main)
