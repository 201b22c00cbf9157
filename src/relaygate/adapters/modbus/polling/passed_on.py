"""Writes from other interfaces to one device. Each is answered, and none is carried out twice."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from relaygate.adapters.contract import Host, Origin, Outcome
from relaygate.adapters.health import Health
from relaygate.adapters.modbus.codec import DoesNotFit
from relaygate.adapters.modbus.polling.fields import DevicePlan, Field
from relaygate.adapters.modbus.polling.writing import write_value
from relaygate.adapters.modbus.protocol import ExceptionReply, NoAnswer
from relaygate.adapters.modbus.wire.client import Client
from relaygate.adapters.progress import Work
from relaygate.block_runtime.points import Value
from relaygate.block_runtime.writes import Reason, Refused

MAX_WAITING_WRITES = 100


@dataclass(eq=False)
class _Write:
    field: Field
    value: Value
    answer: asyncio.Future[Outcome]
    may_have_arrived: bool = False
    misses: int = 0


class PassedOnWrites:
    """A write is sent once. If it goes unanswered, a read may still confirm it.

    A read that differs proves nothing: the device may have acted, and then cleared or lost it.
    """

    work: Work

    def __init__(
        self,
        plan: DevicePlan,
        host: Host,
        client: Client,
        health: Health,
        wake: Callable[[], None],
        answered: Callable[[], None],
        show: Callable[[Field, Value | None], None],
    ) -> None:
        self.waiting: deque[_Write] = deque()
        self.closed_because = ""
        """Why new ones are refused, if they are."""
        self.fields = [field for field in plan.fields if field.point.writable]
        self._name = plan.name
        self._client = client
        self._health = health
        self._wake = wake
        self._answered = answered
        self._show = show
        self._last: _Write | None = None
        self._sent_before: int | None = None
        for field in self.fields:
            host.forward(field.point, partial(self._pass_on, field))

    def close(self, state: str) -> None:
        self.closed_because = f"{self._name} is {state}"
        self.refuse_waiting(self.closed_because)

    def refuse_waiting(self, reason: str) -> None:
        for write in list(self.waiting):
            self._refuse(write, reason)

    async def write_next(self) -> None:
        """Raises `NoAnswer`."""
        write = self._last = self.waiting[0]
        field, self._sent_before = write.field, self._client.writes_sent
        shown = field.codec.decode(field.codec.encode(write.value))
        try:
            if not write.may_have_arrived:
                await write_value(self._client, field, write.value, may_repeat=False)
            elif not await self._has_arrived(write):
                self._refuse(write, f"{self._name} did not confirm it, and holds another value")
                self._answered()
                self.work.done()
                return
        except ExceptionReply as refusal:
            self._sent_before = None
            self._refuse(write, f"{self._name} refused it: {refusal}")
            self._answered()
        except NoAnswer as error:
            write.may_have_arrived |= self._is_on_its_way(write)
            if write.may_have_arrived and not field.is_polled:
                self._refuse(write, f"{self._name} did not confirm it: {error}")
                self._show(field, None)
            raise
        else:
            self._answer(write, None)
            self._answered()
            self._show(field, shown)
        finally:
            self._sent_before = None
        self.work.done()

    def missed(self, error: NoAnswer) -> int:
        """Returns how often that write has gone unanswered."""
        assert self._last
        self.work.failed(str(error))
        self._last.misses += 1
        return self._last.misses

    def ignored(self, error: NoAnswer) -> None:
        """The device is there, but does not answer the last write."""
        assert self._last
        self._refuse(self._last, f"{self._name} ignored it: {error}")
        self.work.done()

    async def _has_arrived(self, write: _Write) -> bool:
        field, codec = write.field, write.field.codec
        count = field.end - field.address
        found = await self._client.read(field.table, field.address, count, field.is_wide)
        return list(found) == codec.encode(write.value, found[0])

    def _is_on_its_way(self, write: _Write) -> bool:
        return write is self._last and self._sent_before not in (None, self._client.writes_sent)

    async def _pass_on(self, field: Field, value: Value, _origin: Origin) -> Outcome:
        try:
            field.codec.encode(value)
        except DoesNotFit as error:
            return Refused(Reason.OUT_OF_RANGE, str(error))
        if self.closed_because:
            return Refused(Reason.DEVICE, self.closed_because)
        if len(self.waiting) >= MAX_WAITING_WRITES:
            self._health.counters["writes dropped"] += 1
            return Refused(Reason.BUSY, f"too many writes are waiting for {self._name}")
        write = _Write(field, value, asyncio.get_running_loop().create_future())
        self.waiting.append(write)
        self._wake()
        return await write.answer

    def _refuse(self, write: _Write, reason: str) -> None:
        if write.may_have_arrived or self._is_on_its_way(write):
            reason += ". It may have been carried out"
        self._answer(write, Refused(Reason.DEVICE, reason))

    def _answer(self, write: _Write, outcome: Outcome) -> None:
        if write in self.waiting:
            self.waiting.remove(write)
        if not write.answer.done():
            write.answer.set_result(outcome)
