"""Feeds the device's process with values, and brings its writes to the write queue."""

import asyncio
from contextlib import ExitStack
from functools import partial
from itertools import islice

from relaygate.adapters.bacnet.children import Child, MstpProcess, Reports, child_process
from relaygate.adapters.bacnet.plan import DevicePlan, ObjectPlan
from relaygate.adapters.bacnet.settings import IpSettings
from relaygate.adapters.contract import Host, Origin, Outcome, Service
from relaygate.block_runtime.points import Point

OBJECTS_PER_MESSAGE = 100
VALUES_PER_MESSAGE = 500


class Bridge(Service):
    name = "bacnet"

    def __init__(
        self,
        device: DevicePlan,
        objects: list[ObjectPlan],
        ip: IpSettings | None,
        mstp: MstpProcess | None,
    ) -> None:
        self._device = device
        self._objects = objects
        self._ip = ip
        self._mstp = mstp
        self._reports = Reports(self.name)
        self._child: Child | None = None
        self._watch = ExitStack()
        self._wake = asyncio.Event()

    def follow(self, points: list[Point], host: Host) -> None:
        """The objects' slots are indexes into `points`. The first is the clock's offset."""
        self._host = host
        self._image = host.program.image
        self._points = points
        self._numbers = {point: number for number, point in enumerate(points)}
        self._commandable = {points[plan.slot] for plan in self._objects if plan.commandable}
        # What the process has yet to hear of. Only the latest counts, so these stay bounded.
        self._stale_values: dict[Point, None] = {}
        self._stale_arrays: dict[Point, None] = {}
        self._arrays = host.prioritise(self._commandable, self._array_changed)
        self._reports.follow(host)

    async def run(self) -> None:
        shared = [self._mstp.device_end] if self._mstp else []
        async with child_process("device", self._reports, shared) as child:
            self._child = child
            work = [asyncio.create_task(each) for each in (self._feed(child), self._obey(child))]
            try:
                self.resume()
                await asyncio.gather(*work)
            finally:
                self._child = None
                self._watch.close()
                for task in work:
                    task.cancel()

    def resume(self) -> None:
        if self._child:
            changed = partial(self._values_changed, self._child)
            self._watch.close()
            self._watch.enter_context(self._host.watch(self._points, changed))
            self._stale_values = dict.fromkeys(self._points)
            self._stale_arrays = dict.fromkeys(self._commandable)
            self._wake.set()

    def _values_changed(self, child: Child, points: list[Point]) -> None:
        if self._stale_values or child.is_behind or len(points) > VALUES_PER_MESSAGE:
            self._stale_values.update(dict.fromkeys(points))
            self._wake.set()
        else:
            self._send(child, points, [])  # At once, so that a pulse of one scan is passed on.

    def _array_changed(self, point: Point) -> None:
        if point in self._commandable:  # Not so for the last site's, whose write ends late.
            self._stale_arrays[point] = None
            self._wake.set()

    async def _feed(self, child: Child) -> None:
        child.send("device", vars(self._device), 0)
        for start in range(0, len(self._objects), OBJECTS_PER_MESSAGE):
            child.send("objects", [*map(vars, self._objects[start : start + OBJECTS_PER_MESSAGE])])
            await child.drain()
        await self._catch_up(child)
        ip, mstp = self._ip, self._mstp
        child.send(
            "start",
            ip and (ip.address, ip.bbmd, ip.ttl // 1000),
            mstp and (mstp.device_end.fileno(), mstp.settings.model_dump()),
        )
        while True:
            await self._wake.wait()
            self._wake.clear()
            await self._catch_up(child)

    async def _catch_up(self, child: Child) -> None:
        """One round through what is stale now, in parts that don't hold up a scan."""
        waiting = max(len(self._stale_values), len(self._stale_arrays))
        for _ in range(0, waiting, VALUES_PER_MESSAGE):
            self._send(child, _take(self._stale_values), _take(self._stale_arrays))
            await child.drain()

    def _send(self, child: Child, changed: list[Point], commanded: list[Point]) -> None:
        image, numbers, arrays = self._image, self._numbers, self._arrays
        child.send(
            "values",
            [(numbers[p], image.value(p), image.is_good(p), image.is_forced(p)) for p in changed],
            [(numbers[p], arrays[p].slots, arrays[p].default) for p in commanded],
        )

    async def _obey(self, child: Child) -> None:
        while True:
            _, number, who, slot, value, priority = await child.receive()
            origin, point = Origin("bacnet", who, self._device.allow_write), self._points[slot]
            if priority is None:
                answer = self._host.write(origin, [(point, value)])
            else:
                answer = self._host.command(origin, point, priority, value)
            answer.add_done_callback(partial(self._answer, child, number, slot))

    def _answer(
        self, child: Child, number: int, slot: int, answer: asyncio.Future[Outcome]
    ) -> None:
        point = self._points[slot]
        # The value goes first, so that a read which follows the answer sees the write.
        self._send(child, [point], [point] if point in self._commandable else [])
        refusal = answer.result()
        child.send("answer", number, refusal.reason.name if refusal else None)


def _take(stale: dict[Point, None]) -> list[Point]:
    oldest = list(islice(stale, VALUES_PER_MESSAGE))
    for point in oldest:
        del stale[point]
    return oldest
