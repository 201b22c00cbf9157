"""One polled device: what to ask it next, and what its answers and silences mean."""

import logging
from collections.abc import Callable, Container, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Host
from relaygate.adapters.modbus.polling.fields import DevicePlan
from relaygate.adapters.modbus.polling.outputs import REFUSED_RETRY_S, Outputs
from relaygate.adapters.modbus.polling.reads import Read, plan_reads
from relaygate.adapters.modbus.protocol import ExceptionReply, NoAnswer, Table
from relaygate.adapters.modbus.wire.client import Client
from relaygate.adapters.modbus.wire.link import NEVER, Asker, Link

SILENCES_BEFORE_SPLITTING = 2
"""One could be a short outage that ended in time for the witness."""


class Device(Asker):
    """Some devices ignore a request that they don't like, and look lost while it is asked.

    So before a device counts as lost it is asked a witness: another request that it has answered.
    """

    def __init__(self, plan: DevicePlan, host: Host, link: Link) -> None:
        settings = plan.settings
        self.timeout_s = settings.timeout / 1000
        self._plan = plan
        self._host = host
        self._image = host.program.image
        self._health = host.health(f"modbus {plan.name}")
        self._wake = link.wake
        self._client = Client(
            link.bus, settings.url.framing, settings.unit_id, self.timeout_s, settings.workarounds
        )
        self._outputs = Outputs(plan, host, self._client, self._health, link.wake, self._answered)
        self._is_enabled = True
        self._is_online = self._has_given_way = False
        self._reads = plan_reads(plan)
        self._cuts: set[tuple[Table, int]] = set()
        """The addresses at which reads have had to be split."""
        self._next_read = 0
        self._due = self._round_start = 0.0
        self._misses = self._probes = 0
        self._asked: Read | None = None
        """The last request, or None if that was a write."""
        self._witness: Read | None = None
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
        return max(self._due, self._client.ready_at) if self._is_enabled else NEVER

    @property
    def write_due(self) -> float:
        is_waiting = self._outputs.are_waiting and self._is_enabled
        if not is_waiting or self.is_lost or self._if_witness_answers:
            return NEVER
        return self._client.ready_at

    @property
    def has_last_words(self) -> bool:
        if self._has_given_way:
            return bool(self._outputs.with_safe_value) or self._outputs.has_passed_on
        return self._is_enabled and bool(self._outputs.with_safe_value)

    @contextmanager
    def running(self) -> Iterator[None]:
        enable, watch = self._plan.enable, self._host.watch
        with (
            watch(self._outputs.by_command, self._outputs.commands_changed),
            watch([enable] if enable else [], lambda _: self._follow_enable()),
        ):
            self._follow_enable()
            yield

    def take_over(self, old: "Device") -> None:
        """At a reload: keep what has been learnt, if it is about the same device."""
        if self._plan.online.feed != old._plan.online.feed:
            return
        self._outputs.take_over(old._outputs)
        self._cuts = old._cuts
        self._reads = [part for read in self._reads for part in read.cut_at(self._cuts)]
        if old.is_lost:
            self.lose(self._health.last_error)

    def give_way(self, written: Container[Hashable]) -> None:
        """At a reload. Only an output that the new site doesn't write gets its safe value."""
        outputs = self._outputs
        places = self._plan.places_of(outputs.with_safe_value)
        outputs.with_safe_value = [field for field, at in places.items() if at not in written]
        if not self._is_enabled:
            outputs.with_safe_value = []
        self._is_enabled, self._has_given_way = False, True
        outputs.closed_because = f"{self._plan.name} is being reloaded"

    def connected(self) -> None:
        """The device may have restarted, and forgotten its outputs."""
        self._outputs.rewrite_all()
        if self.is_lost:
            self._due = 0.0

    async def write(self) -> None:
        self._asked = None
        await self._outputs.write_waiting()

    async def read(self) -> None:
        if verdict := self._if_witness_answers:
            witness = self._witness
            await (self._ask_for_life(witness) if witness else self._outputs.write_witness())
            self._if_witness_answers = None
            verdict()
        elif not self._reads:
            self._asked, self._round_start = None, self._due
            await self._outputs.write_all()
        elif self.is_lost:
            await self._ask_for_life(self._probe())
        else:
            if self._next_read == 0:
                self._round_start = self._due
            await self._poll(self._reads[self._next_read])
        now = monotonic()
        self._due = now
        if self._next_read >= len(self._reads):
            self._next_read = 0
            period = self._plan.settings.poll / 1000
            is_far_behind = now - self._round_start > 2 * period
            self._due = (now if is_far_behind else self._round_start) + period
            self._outputs.retry_refused()

    def missed(self, error: NoAnswer) -> None:
        self._health.counters["unanswered"] += 1
        if not self._is_enabled:
            return
        self._misses += 1
        asked, witness = self._asked, self._witness
        is_under_suspicion = asked is not None and asked.silences > 0
        has_retries = self._misses <= self._plan.settings.retries and not is_under_suspicion
        if has_retries and not self.is_lost:
            return
        has_witness = witness not in (None, asked) if self._reads else self._outputs.has_witness
        if self.is_lost or self._if_witness_answers or not has_witness:
            self.lose(str(error))
            return
        # The witness gets one try.
        self._misses, self._due = self._plan.settings.retries, 0.0
        self._if_witness_answers = (
            partial(self._ignored, asked, error) if asked else partial(self._outputs.ignored, error)
        )

    async def last_words(self, failure: NoAnswer | None) -> None:
        try:
            if failure:
                raise failure
            if self._has_given_way:
                await self._outputs.write_passed_on()
            await self._outputs.write_safe_values()
        except NoAnswer as error:
            self._outputs.close(f"offline: {error}")
            if self._outputs.with_safe_value:
                self._health.note(f"its safe values are not written: {error}")

    def lose(self, reason: str) -> None:
        self._health.fail(reason)
        self._due = monotonic() + self._backoff.next_delay()
        if not self.is_lost:
            self.is_lost = True
            self._go_offline()
        self._outputs.close(f"offline: {reason}")

    def _go_offline(self) -> None:
        self._is_online, self._next_read, self._if_witness_answers = False, 0, None
        self._image.feed([(self._plan.online.slot, False)])
        for field in self._plan.fields:
            self._image.spoil(field.point)

    def _follow_enable(self) -> None:
        enable, image = self._plan.enable, self._image
        is_enabled = not enable or (bool(image.value(enable)) and not image.is_unread(enable))
        if is_enabled == self._is_enabled:
            return
        self._is_enabled, self.is_lost, self._misses, self._due = is_enabled, False, 0, 0.0
        if is_enabled:
            self._outputs.closed_because = ""
            self._outputs.rewrite_all()
        else:
            self._go_offline()
            self._outputs.close("not enabled")
            self._health.ok("not polled while it is not enabled")

    def _answered(self) -> None:
        self._misses = 0
        if self._is_online or not self._is_enabled:
            return
        if self.is_lost and self._reads:
            self._outputs.rewrite_all()
        self._is_online, self.is_lost, self._outputs.closed_because = True, False, ""
        self._backoff.reset()
        self._image.feed([(self._plan.online.slot, True)])
        self._health.ok(f"online at {self._plan.settings.url}")

    def _probe(self) -> Read:
        """What to ask a lost device. It varies, in case the device only ignores some reads."""
        self._probes += 1
        if self._witness and self._probes % 2:
            return self._witness
        rounds, index = divmod(self._probes // (2 if self._witness else 1), len(self._reads))
        fields = self._reads[index].fields
        return Read([fields[rounds % len(fields)]])

    async def _ask_for_life(self, read: Read) -> None:
        self._asked = read
        with suppress(ExceptionReply):
            await self._client.read(read.table, read.address, read.count)
        self._witness = read
        self._answered()

    async def _poll(self, read: Read) -> None:
        if read.refusal and read.not_before > monotonic() and self._has_others_to_ask(read):
            self._next_read += 1
            return
        self._asked = read
        refusal = None
        try:
            values = await self._client.read(read.table, read.address, read.count)
        except ExceptionReply as error:
            refusal = error
        self._witness, read.silences = read, 0
        self._answered()
        if not self._is_enabled:
            return
        if refusal:
            self._health.counters["refused"] += 1
            self._refused(read, str(refusal), refusal.is_about_the_request)
            return
        self._next_read += 1
        self._image.feed(read.decode(values))
        if read.refusal:
            self._health.note(f"{read} can be read again", logging.INFO)
            read.refusal = None
        for field in read.outputs:
            self._outputs.compare(field)

    def _has_others_to_ask(self, read: Read) -> bool:
        """One read is kept going in any case, or nobody would notice the device's loss."""
        return read is not self._witness or any(not other.refusal for other in self._reads)

    def _ignored(self, read: Read, error: NoAnswer) -> None:
        if not self._is_enabled or self._reads[self._next_read] is not read:
            return
        read.silences += 1
        for field in read.fields:
            self._image.spoil(field.point)
        if read.silences < SILENCES_BEFORE_SPLITTING:
            self._next_read += 1
        else:
            self._refused(read, f"{error}, though other reads are answered", is_lasting=True)

    def _refused(self, read: Read, reason: str, is_lasting: bool) -> None:
        if is_lasting and (parts := read.split()):
            self._cuts.add((read.table, parts[1].address))
            for part in parts:
                part.silences = read.silences
            self._reads[self._next_read : self._next_read + 1] = parts
            # Each silence takes a timeout, so the other reads get their turn in between.
            self._next_read += len(parts) if read.silences else 0
            return
        self._next_read += 1
        read.not_before = monotonic() + REFUSED_RETRY_S if is_lasting else 0.0
        for field in read.fields:
            # An output that cannot be read back is still good if it can be written.
            if not (field.command and is_lasting):
                self._image.spoil(field.point)
        if read.refusal is None:
            read.refusal = reason
            names = ", ".join(field.point.name for field in read.fields[:5])
            self._health.note(f"cannot read {names} at {read}: {reason}")
