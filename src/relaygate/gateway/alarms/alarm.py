"""A running alarm: it joins a block, its escalation, the couriers, its points and the disk."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Mapping
from functools import partial
from uuid import uuid4

from pydantic import ValidationError

from relaygate.adapters.contract import Ending, Host, Origin, Outcome, Service
from relaygate.adapters.health import Health
from relaygate.adapters.message_blocks import AlarmView, Sender
from relaygate.adapters.messages import Courier, Message, Result
from relaygate.adapters.records import Records
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.writes import Reason, Refused
from relaygate.gateway.alarms.ending import ending_of
from relaygate.gateway.alarms.escalation import Escalation, Plan, State

MAX_EARLY_CHANGES = 8


class Alarm(Service):
    def __init__(self, name: str, plan: Plan, records: Records, host: Host) -> None:
        self.name = f"alarm {name}"
        self._block_name = name
        self._records = records
        self._health = host.health("alarms")
        self._loop = asyncio.get_running_loop()
        # The monotonic clock, but near the host's, so that a stored deadline means something.
        self._epoch_s = time.time() - self._loop.time()
        self._escalation = Escalation(plan, State(), self._now())
        self._early: deque[tuple[bool, str]] = deque()
        self._restored = asyncio.Event()
        self._moved = asyncio.Event()
        self._posted: dict[str, Courier] = {}
        self._has_heard = False
        self._logged = ("idle", False)
        self._own_health: Health | None = None
        """Only while it has reached nobody."""

    def follow(
        self,
        block: Sender,
        plan: Plan,
        points: Mapping[str, Point],
        couriers: Mapping[str, Courier],
        host: Host,
    ) -> None:
        self._block, block.line = block, self
        self._points = points
        self._couriers = couriers
        self._host = host
        host.forward(points["ack"], self._acknowledge)
        if self._own_health:
            self._own_health = host.health(self.name)
        if plan != self._escalation.plan:
            self._escalation = Escalation(plan, self._escalation.state, self._now())
            block.reported = None  # The new escalation has to hear how the fault stands.
        # What a courier that has been replaced was to send is handed to the new one.
        self._posted = {key: one for key, one in self._posted.items() if one in couriers.values()}
        self._moved.set()

    def fault(self, is_on: bool) -> None:
        # After the scan, when every point in the text has its value.
        self._loop.call_soon(self._render, is_on)

    async def restored(self) -> None:
        await self._restored.wait()

    def view(self) -> AlarmView:
        state = self._escalation.state
        return AlarmView(
            self._block_name,
            state.phase,
            state.active,
            state.text,
            state.since,
            tuple(state.told),
            state.acknowledged_by,
            state.acknowledged_at,
        )

    def ending(self) -> Ending | None:
        """What `retire` would end."""
        return ending_of(self._block_name, self._escalation.state)

    async def run(self) -> None:
        if not self._restored.is_set():
            await self._records.loaded()
            self._restore()
        while True:
            now = self._now()
            self._escalation.advance(now)
            self._carry_out()
            self._moved.clear()
            times = [self._escalation.next_due, self._check_reach(now)]
            delay_s = min(((due - now) / 1000 for due in times if due is not None), default=3600)
            timer = self._loop.call_later(delay_s, self._moved.set)
            try:
                await self._moved.wait()
            finally:
                timer.cancel()

    async def retire(self) -> None:
        while self._posted:
            key, courier = self._posted.popitem()
            courier.withdraw(key)
        self._escalation.state = State()
        self._records.drop("alarm", self._block_name)

    def _now(self) -> int:
        return int((self._epoch_s + self._loop.time()) * 1000)

    def _restore(self) -> None:
        try:
            state = State.model_validate(self._records.all("alarm").get(self._block_name, {}))
        except ValidationError:
            self._note("its stored state is damaged, and is not used")
            state = State()
        self._escalation = Escalation(self._escalation.plan, state, self._now())
        self._logged = (state.phase, state.active)
        self._restored.set()
        self._health.ok("watching")
        while self._early:
            self._take(*self._early.popleft())

    def _render(self, is_on: bool) -> None:
        text = self._block.templates[0 if is_on else 1].render(self._host.program.tick)
        if self._restored.is_set():
            self._take(is_on, text)
            return
        if len(self._early) >= MAX_EARLY_CHANGES:
            # They alternate, so leaving out a pair keeps the first and the last.
            self._early.pop()
            self._health.counters["repeats not sent"] += 1
        else:
            self._early.append((is_on, text))

    def _take(self, is_on: bool, text: str) -> None:
        text = text or (f"Alarm: {self._block_name}" if is_on else "")
        is_repeat, self._has_heard = self._has_heard, True
        if not is_on:
            self._escalation.fault_off(self._now(), text)
        elif self._escalation.fault_on(self._now(), text, uuid4().hex, self._host.program.tick.now):
            self._block.done = self._block.was_reset = False
            self._health.counters["raised"] += 1
            self._note(f"raised: {text[:200]}")
        elif is_repeat:
            self._health.counters["repeats not sent"] += 1
        self._moved.set()

    async def _acknowledge(self, value: Value, origin: Origin) -> Outcome:
        await self._restored.wait()
        if not value:
            return None
        if self._escalation.acknowledge(str(origin), self._host.program.tick.now):
            self._note(f"acknowledged by {origin}", logging.INFO)
            self._carry_out()
            self._moved.set()
        elif self._escalation.state.acknowledged_at is None:
            return Refused(Reason.OUT_OF_RANGE, f"{self._block_name} has nothing to acknowledge")
        if not await self._records.flush():
            return Refused(Reason.NOT_STORED, "acknowledged, but a restart would lose it")
        return None

    def _check_reach(self, now: int) -> int | None:
        """Fails while the alarm has reached nobody. Returns when to check again."""
        due = self._escalation.nobody_told_at
        if due is not None and due <= now:
            waiting = self._escalation.state.outgoing.values()
            ways = ", ".join(f"{one.via} to {one.contact}" for one in waiting)
            cause = f"still trying {ways}" if ways else "every message has failed"
            self._own_health = self._host.health(self.name)
            self._own_health.fail(f"it has reached nobody: {cause}")
            return None
        if self._own_health:
            self._own_health.ok("it has been told, acknowledged or raised anew")
            self._own_health = None
        return due

    def _report(self, courier: Courier, key: str, result: Result) -> None:
        # A courier may know the result at once, while `_carry_out` is still going through them.
        self._loop.call_soon(self._result, courier, key, result)

    def _result(self, courier: Courier, key: str, result: Result) -> None:
        # A courier that a reload has replaced may still have finished the message.
        if (holder := self._posted.pop(key, courier)) is not courier:
            holder.withdraw(key)
        message = self._escalation.state.outgoing.get(key)
        self._escalation.result(self._now(), key, result)
        self._store()  # At a stop, `run` may not get another turn.
        self._moved.set()
        confirm = self._block.confirm
        if message and result is Result.ANSWERED and confirm and confirm.by_call:
            origin = Origin("call", message.contact, may_write=True)
            self._host.write(origin, [(self._points["ack"], True)])

    def _carry_out(self) -> None:
        """Nothing here waits for the disk."""
        state = self._escalation.state
        for key in [key for key in self._posted if key not in state.outgoing]:
            self._posted.pop(key).withdraw(key)
        for key, outgoing in state.outgoing.items():
            if key not in self._posted:
                courier = self._posted[key] = self._couriers[outgoing.via]
                report = partial(self._report, courier, key)
                courier.send(Message(key, outgoing.contact, outgoing.text, report))
        self._store()
        self._block.done = self._escalation.is_done and not self._block.was_reset
        shown: dict[str, Value] = {
            "state": state.phase,
            "ack": state.phase == "acknowledged",
            "acknowledged_by": state.acknowledged_by,
        }
        self._host.program.image.feed((self._points[n].slot, value) for n, value in shown.items())
        self._log_change(state)

    def _store(self) -> None:
        if (state := self._escalation.state).since is not None:
            self._records.put("alarm", self._block_name, state.model_dump())

    def _log_change(self, state: State) -> None:
        (phase, active), self._logged = self._logged, (state.phase, state.active)
        if active and not state.active:
            self._note("the fault has cleared", logging.INFO)
        if phase != state.phase == "unanswered":
            self._note("nobody has answered")
        if phase != state.phase == "failed":
            self._note("not every contact could be told")

    def _note(self, message: str, level: int = logging.WARNING) -> None:
        self._health.note(f"{self._block_name}: {message}", level)
