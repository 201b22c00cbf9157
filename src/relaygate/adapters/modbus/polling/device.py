"""One polled device: what to ask it next, and what its answers and silences mean."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Host
from relaygate.adapters.modbus.polling import limits
from relaygate.adapters.modbus.polling.condition import Condition
from relaygate.adapters.modbus.polling.fields import DevicePlan, Field
from relaygate.adapters.modbus.polling.outputs import Outputs
from relaygate.adapters.modbus.polling.passed_on import PassedOnWrites
from relaygate.adapters.modbus.polling.reader import Reader
from relaygate.adapters.modbus.polling.readings import Readings
from relaygate.adapters.modbus.polling.safe_values import SafeValues
from relaygate.adapters.modbus.polling.tracking import track_work
from relaygate.adapters.modbus.protocol import NoAnswer
from relaygate.adapters.modbus.wire.client import Client
from relaygate.adapters.modbus.wire.link import NEVER, Asker, Link
from relaygate.block_runtime.points import Point, Value


class Device(Asker):
    """Some devices ignore a request that they don't like, and look lost while it is asked.

    So before a device counts as lost it is asked a witness: another request that it has answered.
    """

    def __init__(self, plan: DevicePlan, host: Host, link: Link) -> None:
        settings = plan.settings
        self.plan = plan
        self.timeout_s = settings.timeout / 1000
        self._host = host
        self._link = link
        health = self._health = host.health(f"modbus {plan.name}")
        health.warnings.clear()
        client = self._client = Client(
            link.bus, settings.url.framing, settings.unit_id, self.timeout_s, settings.workarounds
        )
        answered, show = self._answered, self._show
        self._condition = Condition(plan, host, health, link, self._unheard)
        self._readings = Readings(plan, host, health, self._condition.overdue)
        self._outputs = Outputs(plan, host, client, health, answered, show)
        self._passed_on = PassedOnWrites(plan, host, client, health, link.wake, answered, show)
        self._reader = Reader(plan, client, health, self._readings, self._outputs, answered)
        self._rounds = self._reader.rounds
        with_safe_value = [field for field in plan.fields if field.safe is not None]
        self._safe_values = SafeValues(plan.name, settings, plan.port, with_safe_value)
        self._is_enabled = True
        self._has_given_way = self._awaits_connection = False
        self._due = self._round_start = self._least_age_limit_s = 0.0
        self._misses = 0
        self._asking: Reader | Outputs | PassedOnWrites = self._reader
        self._last_writer: Outputs | PassedOnWrites = self._outputs
        self._if_witness_answers: Callable[[], None] | None = None
        # While it is lost, waiting for its timeouts takes about a tenth of the link's time.
        self._backoff = Backoff(2 * self.timeout_s, 12 * self.timeout_s)

    @property
    def is_active(self) -> bool:
        return self._is_enabled

    @property
    def is_in_doubt(self) -> bool:
        return self._misses > 0

    @property
    def read_due(self) -> float:
        if not self._is_enabled:
            return NEVER
        is_urgent = self._if_witness_answers is not None
        return max(0.0 if is_urgent else self._due, self._client.ready_at)

    @property
    def write_due(self) -> float:
        due = 0.0 if self._passed_on.waiting else self._outputs.due
        if due == NEVER or self.is_lost or self._if_witness_answers or not self._is_enabled:
            return NEVER
        return max(due, self._client.ready_at)

    @property
    def has_last_words(self) -> bool:
        if self._has_given_way:
            # A lost one would only hold the reload up. Its safe values are tried afterwards.
            return not self.is_lost and bool(self._safe_values.fields or self._passed_on.waiting)
        return self._is_enabled and bool(self._safe_values.fields)

    @contextmanager
    def running(self) -> Iterator[None]:
        plan, watch, timeout_s = self.plan, self._host.watch, self._link.longest_timeout_s
        self._least_age_limit_s = limits.age_limit_s(plan, timeout_s)
        self._set_age_limit()
        limit_s = limits.wait_limit_s(plan, timeout_s) + plan.line_round_s
        parts = self._reader, self._outputs, self._passed_on
        track_work(self, self._health, self._link, limit_s, *parts)
        with (
            watch(self._outputs.by_command, self._commands_changed),
            watch([plan.enable] if plan.enable else [], lambda _: self._follow_enable()),
        ):
            self._follow_enable()
            self._outputs.commands_changed(self._outputs.by_command)
            yield

    def take_over(self, old: "Device") -> None:
        """At a reload: keep what has been learnt about the same unit."""
        self._outputs.take_over(old._outputs)
        self._rounds.take_over(old._rounds)
        if old.is_lost:
            self.lose(old._condition.why_lost)

    def give_way(self) -> SafeValues:
        """At a reload. It tries once what the caller leaves of the safe values."""
        if not self._is_enabled:
            self._safe_values.fields = []
        self._is_enabled, self._has_given_way = False, True
        self._safe_values.cause = self._condition.why_lost
        self._rounds.left.clear()
        self._passed_on.closed_because = f"{self.plan.name} is being reloaded"
        return self._safe_values

    def connected(self) -> None:
        if self.is_lost and self._awaits_connection:
            self._due = 0.0
        self._awaits_connection = False

    def interrupted(self) -> None:
        self._awaits_connection = True
        self._outputs.rewrite_unchecked()

    async def write(self) -> None:
        is_outputs_turn = self._last_writer is self._passed_on and self._outputs.due <= monotonic()
        is_passed_on = self._passed_on.waiting and not is_outputs_turn
        self._asking = self._last_writer = self._passed_on if is_passed_on else self._outputs
        await self._last_writer.write_next()

    async def read(self) -> None:
        reader, rounds = self._reader, self._rounds
        self._asking = reader if rounds.reads else self._outputs
        if verdict := self._if_witness_answers:
            witness = reader.witness
            await (reader.ask_for_life(witness) if witness else self._outputs.write_witness())
            self._if_witness_answers, is_in_round = None, bool(rounds.left)
            verdict()
            if is_in_round:
                self._go_on()
        elif not rounds.reads:
            await self._poll_without_reads()
        elif self.is_lost:
            await reader.ask_for_life(reader.probe())
            self._due = monotonic()
        else:
            if not rounds.left:
                self._round_start = self._due
                rounds.start()
            if await reader.read_next():
                self._go_on()

    def missed(self, error: NoAnswer) -> None:
        self._health.counters["unanswered"] += 1
        if not self._is_enabled:
            return
        self._condition.missed()
        if self.is_lost or self._if_witness_answers:
            self._lose(str(error))
            return
        asking, reader, retries = self._asking, self._reader, self.plan.settings.retries
        read = reader.asked if asking is reader else None
        if read and reader.is_trying_whole:
            self._rounds.keep_split(was_ignored=True)
            return
        self._misses += 1
        is_ignored = asking.missed(error) > retries or bool(read and read.silences)
        self._readings.apply_if_held_long(monotonic())
        if not is_ignored and self._misses <= retries:
            return
        if not self._has_witness():
            self._lose(str(error))
        elif not is_ignored:
            self._if_witness_answers = lambda: None
        elif isinstance(asking, Reader):
            assert read
            self._if_witness_answers = partial(asking.ignored, read, error)
        else:
            self._if_witness_answers = partial(asking.ignored, error)

    async def last_words(self, failure: NoAnswer | None) -> None:
        try:
            if failure:
                raise failure
            while self._has_given_way and self._passed_on.waiting:
                await self._passed_on.write_next()
            await self._safe_values.write_all(self._client, self._health)
        except NoAnswer as error:
            self._passed_on.close(f"offline: {error}")
            if self._safe_values.fields:
                self._health.note(f"its safe values are not written: {error}")

    def lose(self, reason: str) -> None:
        self._awaits_connection = True
        self._lose(reason)

    def _lose(self, reason: str) -> None:
        self._condition.lose(reason)
        self._due = monotonic() + self._backoff.next_delay()
        if not self.is_lost:
            self.is_lost = True
            self._drop_what_is_known()
        self._passed_on.close(f"offline: {reason}")

    def _drop_what_is_known(self) -> None:
        self._if_witness_answers = None
        self._rounds.left.clear()
        self._rounds.retry_soon()
        self._outputs.rewrite_all()
        self._readings.spoil_all()

    def _has_witness(self) -> bool:
        if not self._rounds.reads:
            return self._outputs.has_witness
        reader = self._reader
        return reader.has_witness if self._asking is reader else reader.witness is not None

    def _go_on(self) -> None:
        """After a read."""
        if self._reader.finish_round():
            self._end_round()
        else:
            self._due = monotonic()

    def _end_round(self) -> None:
        now, period_s = monotonic(), self.plan.settings.poll / 1000
        is_far_behind = now - self._round_start > 2 * period_s
        self._due = (now if is_far_behind else self._round_start) + period_s
        self._condition.round_ended()

    async def _poll_without_reads(self) -> None:
        self._round_start = self._due
        if not self._outputs.are_driven:
            # Only the next write can tell whether it is there.
            self.is_lost, self._misses, self._passed_on.closed_because = False, 0, ""
            self._condition.has_nothing_to_ask()
        elif self.is_lost:
            await self._outputs.write_next()
        else:
            self._outputs.repeat_accepted()
        self._end_round()

    def _commands_changed(self, commands: list[Point]) -> None:
        self._outputs.commands_changed(commands)
        self._link.wake()

    def _follow_enable(self) -> None:
        enable, image = self.plan.enable, self._host.program.image
        is_enabled = not enable or (bool(image.value(enable)) and not image.is_unread(enable))
        if is_enabled == self._is_enabled or self._has_given_way:
            return
        self._is_enabled, self.is_lost, self._misses, self._due = is_enabled, False, 0, 0.0
        if is_enabled:
            self._passed_on.closed_because = ""
            self._outputs.rewrite_all()
            self._link.wake()
        else:
            self._drop_what_is_known()
            self._condition.disable()
            self._passed_on.close("not enabled")

    def _set_age_limit(self) -> None:
        needed_s = limits.for_slow_line_s(self.plan.line_reads, self._link.bus.reply_s)
        limit_s = max(self._least_age_limit_s, needed_s)
        self._readings.age_limit_s = self._condition.age_limit_s = limit_s

    def _answered(self) -> None:
        self._misses = 0
        self._set_age_limit()
        if self._is_enabled and self._condition.answered():
            self.is_lost, self._passed_on.closed_because = False, ""
            self._backoff.reset()
            self._outputs.show_unchecked()

    def _unheard(self) -> None:
        self._condition.unheard(is_asked=bool(self._rounds.reads or self._outputs.are_driven))
        self._readings.spoil_all()

    def _show(self, field: Field, value: Value | None) -> None:
        if self._is_enabled:
            self._readings.show(field, value)
