"""Feeds the device's process with objects and values, and brings its writes to the write queue."""

import asyncio
from contextlib import ExitStack
from functools import partial
from itertools import count, islice
from time import monotonic

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.children import Child, MstpProcess, Reports, child_process
from relaygate.adapters.bacnet.plan import CLOCK_SLOT, DevicePlan, ObjectPlan, RestartReason
from relaygate.adapters.bacnet.settings import IpSettings
from relaygate.adapters.contract import Host, Origin, Outcome, Service
from relaygate.adapters.records import Records
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.writes import Reason, Refused

OBJECTS_PER_MESSAGE = 100
VALUES_PER_MESSAGE = 500
MAX_WRITE_AGE_S = 5.0
"""A write that has waited longer for a gateway that hung is refused: its client has moved on."""
RECORD_KIND = "device"


class Bridge(Service):
    name = parts.DEVICE

    def __init__(self, ip: IpSettings | None, mstp: MstpProcess | None, records: Records) -> None:
        self._ip = ip
        self._mstp = mstp
        self._records = records
        links = [parts.IP] * bool(ip) + [parts.BBMD] * bool(ip and ip.bbmd)
        self._reports = Reports(self.name, parts.SERVICES, *links)
        # Only a reload makes a bridge after the records have been read.
        self._reason = RestartReason.WARM_START if records.is_loaded else RestartReason.COLD_START
        self._child: Child | None = None
        self._watch = ExitStack()
        self._wake = asyncio.Event()
        self._plans: tuple[DevicePlan, list[ObjectPlan]] | None = None
        self._are_plans_sent = False
        self._known_slots: dict[tuple[str, str], int] = {}
        self._new_slots = count(CLOCK_SLOT + 1)

    def follow(self, device: DevicePlan, objects: list[ObjectPlan], host: Host) -> None:
        self._host = host
        self._image = host.program.image
        self._allow_write = device.allow_write
        self._renumber(objects, host.program.clock_offset)
        self._commandable = {self._points[plan.slot] for plan in objects if plan.commandable}
        if self._plans != (device, objects):
            self._plans, self._are_plans_sent = (device, objects), False
        # What the process has yet to hear of. Only the latest counts, so these stay bounded.
        self._stale_values: dict[Point, None] = {}
        self._stale_arrays: dict[Point, None] = {}
        self._arrays = host.prioritise(self._commandable, self._array_changed)
        self._reports.follow(host)

    async def run(self) -> None:
        shared = [self._mstp.device_end] if self._mstp else []
        async with child_process("device", self._reports, shared) as child:
            self._child, self._are_plans_sent = child, False
            work = [asyncio.create_task(each) for each in (self._feed(child), self._obey(child))]
            try:
                self.resume()
                await asyncio.gather(*work)
            finally:
                self._child = None
                self._reason = RestartReason.SOFTWARE_WATCHDOG
                self._watch.close()
                for task in work:
                    task.cancel()

    def resume(self) -> None:
        if self._child:
            changed = partial(self._values_changed, self._child)
            self._watch.close()
            self._watch.enter_context(self._host.watch(self._slots, changed))
            if not self._are_plans_sent:
                # At once, so that a request which follows the reload waits for the new objects.
                self._child.send("changing")
            self._mark_all_stale()

    def _renumber(self, objects: list[ObjectPlan], clock: Point) -> None:
        """The image's slots differ from one site to the next, so the process is given others.

        An object keeps its slot while it shows the same point, and no slot is used again. So a
        write that is on its way during a reload cannot reach another point.
        """
        known, self._known_slots = self._known_slots, {}
        self._points = {CLOCK_SLOT: clock}
        self._slots = {clock: [CLOCK_SLOT]}
        for plan in objects:
            point, key = self._image.points[plan.slot], (plan.label, plan.source)
            plan.slot = self._known_slots[key] = known.get(key) or next(self._new_slots)
            self._points[plan.slot] = point
            self._slots.setdefault(point, []).append(plan.slot)

    def _mark_all_stale(self) -> None:
        self._stale_values = dict.fromkeys(self._slots)
        self._stale_arrays = dict.fromkeys(self._commandable)
        self._wake.set()

    def _values_changed(self, child: Child, points: list[Point]) -> None:
        if self._stale_values or child.is_behind or len(points) > VALUES_PER_MESSAGE:
            self._stale_values.update(dict.fromkeys(points))
            self._wake.set()
        else:
            self._send(child, points)  # At once, so that a pulse of one scan is passed on.

    def _array_changed(self, point: Point) -> None:
        if point in self._commandable:  # Not so for the last site's, whose write ends late.
            self._stale_arrays[point] = None
            self._wake.set()

    async def _feed(self, child: Child) -> None:
        await self._records.loaded()
        ip, mstp = self._ip, self._mstp
        child.send(
            "start",
            ip and (ip.address, ip.bbmd, ip.ttl // 1000),
            mstp and (mstp.device_end.fileno(), mstp.settings.model_dump()),
            self._reason,
            self._records.all(RECORD_KIND),
        )
        while True:
            self._wake.clear()
            while not self._are_plans_sent:
                await self._send_plans(child)
            await self._catch_up(child)
            await self._wake.wait()

    async def _send_plans(self, child: Child) -> None:
        """The process serves the old objects until it has all the new ones, with their values."""
        assert self._plans
        (device, objects), self._are_plans_sent = self._plans, True
        child.send("device", vars(device))
        for start in range(0, len(objects), OBJECTS_PER_MESSAGE):
            child.send("objects", [*map(vars, objects[start : start + OBJECTS_PER_MESSAGE])])
            await child.drain()
        self._mark_all_stale()
        await self._catch_up(child)
        if self._are_plans_sent:  # Not if another reload has come meanwhile.
            child.send("serve")

    async def _catch_up(self, child: Child) -> None:
        """One round through what is stale now, in parts that don't hold up a scan."""
        waiting = max(len(self._stale_values), len(self._stale_arrays))
        for _ in range(0, waiting, VALUES_PER_MESSAGE):
            points = list(islice(self._stale_values, VALUES_PER_MESSAGE))
            for point in points:
                del self._stale_values[point]
            commanded = islice(self._stale_arrays, VALUES_PER_MESSAGE)
            self._send(child, list(dict.fromkeys((*points, *commanded))))
            await child.drain()

    def _send(self, child: Child, points: list[Point]) -> None:
        """A point's array goes with its value, so that the two are never seen to disagree."""
        image, slots, arrays, stale = self._image, self._slots, self._arrays, self._stale_arrays
        commanded = [point for point in points if point in stale] if stale else []
        for point in commanded:
            del stale[point]
        child.send(
            "values",
            [
                (slot, image.value(point), image.is_good(point), image.is_forced(point))
                for point in points
                for slot in slots[point]
            ],
            [(slot, arrays[p].slots, arrays[p].default) for p in commanded for slot in slots[p]],
        )

    async def _obey(self, child: Child) -> None:
        while True:
            match await child.receive():
                case ["store", key, record]:
                    self._records.put(RECORD_KIND, key, record)
                case ["write", number, sent_at, who, slot, value, priority]:
                    answer = self._write(sent_at, who, slot, value, priority)
                    answer.add_done_callback(partial(self._answer, child, number, slot))

    def _write(
        self, sent_at: float, who: str, slot: int, value: Value | None, priority: int | None
    ) -> asyncio.Future[Outcome]:
        origin, point = Origin("bacnet", who, self._allow_write), self._points.get(slot)
        if point is None:
            refusal = Refused(Reason.UNKNOWN_POINT, "a reload has removed or changed its object")
        elif monotonic() - sent_at > MAX_WRITE_AGE_S:
            refusal = Refused(Reason.BUSY, f"it waited over {MAX_WRITE_AGE_S:g} s for the gateway")
        elif priority is None:
            return self._host.write(origin, [(point, value)])
        else:
            return self._host.command(origin, point, priority, value)
        self._host.refuse(origin, point.name if point else "(BACnet object)", value, refusal)
        answer: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        answer.set_result(refusal)
        return answer

    def _answer(
        self, child: Child, number: int, slot: int, answer: asyncio.Future[Outcome]
    ) -> None:
        if child is not self._child:
            return
        # The value goes first, so that a read which follows the answer sees the write.
        if point := self._points.get(slot):
            self._send(child, [point])
        refusal = answer.result()
        child.send("answer", number, refusal.reason.name if refusal else None)
