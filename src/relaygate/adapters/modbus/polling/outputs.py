"""What is to be written to one device: its outputs, and writes passed on from other interfaces."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from time import monotonic

from relaygate.adapters.contract import Host, Origin, Outcome
from relaygate.adapters.health import Health
from relaygate.adapters.modbus.codec import DoesNotFit
from relaygate.adapters.modbus.polling.fields import DevicePlan, Field
from relaygate.adapters.modbus.protocol import ExceptionReply, NoAnswer
from relaygate.adapters.modbus.wire.client import Client
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.writes import Reason, Refused

MAX_WAITING_WRITES = 100
REFUSED_RETRY_S = 30.0
"""How long to leave a request that is illegal or ignored, or a write that doesn't stick."""


class Outputs:
    def __init__(
        self,
        plan: DevicePlan,
        host: Host,
        client: Client,
        health: Health,
        wake: Callable[[], None],
        answered: Callable[[], None],
    ) -> None:
        self.by_command = {field.command: field for field in plan.fields if field.command}
        self.with_safe_value = [field for field in plan.fields if field.safe is not None]
        self._before_driven: dict[Field, Value] = {}
        """What the device had in each output until the program first gave it a value."""
        self.closed_because = ""
        """Why writes from other interfaces are refused, if they are."""
        self._plan = plan
        self._client = client
        self._health = health
        self._wake = wake
        self._answered = answered
        self._image = host.program.image
        self._unwritten: dict[Field, None] = {}
        self._inherited: dict[object, Value] = {}
        self._undoing: dict[Field, Value] = {}
        self._refused: dict[Field, float] = {}
        """When each is to be tried again."""
        self._rewrite_after: dict[Field, float] = {}
        self._passed_on: deque[tuple[Field, Value, asyncio.Future[Outcome]]] = deque()
        self._tried_at: dict[Field, float] = {}
        self._confirmed: Field | None = None
        self._in_progress: Field | None = None
        """The output that is being written, or None for a write that was passed on."""
        for field in plan.fields:
            if field.point.writable:
                host.forward(field.point, partial(self._pass_on, field))

    @property
    def are_waiting(self) -> bool:
        return bool(self._unwritten or self._passed_on)

    def commands_changed(self, commands: list[Point]) -> None:
        for command in commands:
            field = self.by_command[command]
            if not self._image.is_unread(command):
                self._unwritten[field] = None
                self._undoing.pop(field, None)
                if field not in self._before_driven:
                    is_known = self._image.is_good(field.point)
                    found = self._image.value(field.point) if is_known else field.point.initial
                    self._before_driven[field] = self._inherited.get(field.point.feed, found)
            elif field in self._before_driven:
                # Only the end of a force makes it unread again, and must not leave it as forced.
                before = self._before_driven.pop(field)
                self._undoing[field] = before if field.safe is None else field.safe
                self._unwritten[field] = None
        self._wake()

    def take_over(self, old: "Outputs") -> None:
        self._inherited = {field.point.feed: was for field, was in old._before_driven.items()}

    def rewrite_all(self) -> None:
        self.commands_changed(list(self.by_command))

    def retry_refused(self) -> None:
        if self._refused:
            now = monotonic()
            due = [field for field, retry_at in self._refused.items() if retry_at <= now]
            self.commands_changed([field.command for field in due if field.command])

    def close(self, reason: str) -> None:
        self.closed_because = f"{self._plan.name} is {reason}"
        while self._passed_on:
            self._answer(Refused(Reason.DEVICE, self.closed_because))

    async def write_waiting(self) -> None:
        """One pass. Raises `NoAnswer`."""
        self._in_progress = None
        for _ in range(len(self._passed_on)):
            if not self.closed_because:
                await self._write_passed_on()
        for field in list(self._unwritten):
            if not self.closed_because:
                self._in_progress = field
                await self._write_output(field)

    async def write_all(self) -> None:
        """For a device with nothing to read, this is the only way to know that it is there."""
        now = monotonic()
        fields = self.by_command.values()
        due = [field for field in fields if self._refused.get(field, 0.0) <= now] or fields
        self.commands_changed([field.command for field in due if field.command])
        # Each try starts at another one, in case the device ignores the first.
        for field in sorted(self._unwritten, key=lambda field: self._tried_at.get(field, 0.0)):
            self._in_progress, self._tried_at[field] = field, monotonic()
            await self._write_output(field)

    @property
    def has_witness(self) -> bool:
        """Another output than the one in doubt has been confirmed before."""
        return self._confirmed not in (None, self._in_progress)

    async def write_witness(self) -> None:
        assert self._confirmed
        self._unwritten[self._confirmed] = None
        await self._write_output(self._confirmed)

    @property
    def has_passed_on(self) -> bool:
        return bool(self._passed_on)

    async def write_passed_on(self) -> None:
        while self._passed_on:
            await self._write_passed_on()

    async def write_safe_values(self) -> None:
        for field in self.with_safe_value:
            assert field.safe is not None
            try:
                await self._write(field, field.safe)
            except ExceptionReply as refusal:
                self._health.note(f"{field.point.name} refused its safe value: {refusal}")

    def ignored(self, error: NoAnswer) -> None:
        """The device is there, but does not answer the last write."""
        if field := self._in_progress:
            self._unwritten.pop(field, None)
            self._refuse(field, str(error), monotonic() + REFUSED_RETRY_S)
        elif self._passed_on:
            self._answer(Refused(Reason.DEVICE, f"{self._plan.name} ignored it: {error}"))

    def compare(self, field: Field) -> None:
        """Write an output again if it reads back differently from what it should be."""
        assert field.command
        wanted = field.codec.decode(field.codec.saturated(self._image.value(field.command)))
        if field in self._refused:
            self._image.spoil(field.point)
        elif self._image.value(field.point) == wanted:
            self._rewrite_after.pop(field, None)
        elif monotonic() >= self._rewrite_after.get(field, 0):
            # A device that clamps or clears a register would otherwise be written at every poll.
            self._rewrite_after[field] = monotonic() + REFUSED_RETRY_S
            self.commands_changed([field.command])

    async def _write_output(self, field: Field) -> None:
        assert field.command
        del self._unwritten[field]
        try:
            await self._write(field, self._undoing.get(field, self._image.value(field.command)))
        except ExceptionReply as refusal:
            self._refuse(field, str(refusal), 0.0)
        except BaseException:
            self._unwritten[field] = None
            raise
        else:
            self._refused.pop(field, None)
            self._confirmed = field

    def _refuse(self, field: Field, reason: str, retry_at: float) -> None:
        self._image.spoil(field.point)
        if field not in self._refused:
            self._health.note(f"cannot write {field.point.name}: {reason}")
        self._refused[field] = retry_at

    def _fitted(self, field: Field, value: Value, current: int) -> list[int]:
        try:
            return field.codec.encode(value, current)
        except DoesNotFit as error:
            counter = f"{field.point.name} saturated"
            if not self._health.counters[counter]:
                message = f"{field.point.name}: {error}, so the nearest that does is written"
                self._health.note(message)
            self._health.counters[counter] += 1
            return error.nearest_registers

    async def _write(self, field: Field, value: Value) -> None:
        current = 0
        try:
            if field.codec.bit is not None:
                (current,) = await self._client.read(field.table, field.address, 1)
            registers = self._fitted(field, value, current)
            await self._client.write(field.table, field.address, registers)
        except ExceptionReply:
            self._answered()
            raise
        self._answered()
        if not self.closed_because:
            self._image.feed([(field.point.slot, field.codec.decode(registers))])

    async def _pass_on(self, field: Field, value: Value, _origin: Origin) -> Outcome:
        try:
            field.codec.encode(value)
        except DoesNotFit as error:
            return Refused(Reason.OUT_OF_RANGE, str(error))
        if self.closed_because:
            return Refused(Reason.DEVICE, self.closed_because)
        if len(self._passed_on) >= MAX_WAITING_WRITES:
            self._health.counters["writes dropped"] += 1
            return Refused(Reason.BUSY, f"too many writes are waiting for {self._plan.name}")
        answer: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        self._passed_on.append((field, value, answer))
        self._wake()
        return await answer

    async def _write_passed_on(self) -> None:
        first = self._passed_on[0]
        outcome = None
        try:
            await self._write(first[0], first[1])
        except ExceptionReply as refusal:
            outcome = Refused(Reason.DEVICE, f"{self._plan.name} refused it: {refusal}")
        if self._passed_on and self._passed_on[0] is first:
            self._answer(outcome)

    def _answer(self, outcome: Outcome) -> None:
        _, _, answer = self._passed_on.popleft()
        if not answer.done():
            answer.set_result(outcome)
