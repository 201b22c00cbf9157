"""Polls one device: asks the next read of the round, and deals with how it ends."""

from collections.abc import Callable
from time import monotonic

from relaygate.adapters.health import Health
from relaygate.adapters.modbus.polling.fields import DevicePlan
from relaygate.adapters.modbus.polling.outputs import Outputs
from relaygate.adapters.modbus.polling.readings import Readings
from relaygate.adapters.modbus.polling.reads import Read
from relaygate.adapters.modbus.polling.rounds import Rounds
from relaygate.adapters.modbus.protocol import ExceptionReply, NoAnswer
from relaygate.adapters.modbus.wire.client import Client
from relaygate.adapters.progress import Work

SILENCES_BEFORE_SPLITTING = 2
"""One could be a short outage that ended in time for the witness."""


class Reader:
    work: Work

    def __init__(
        self,
        plan: DevicePlan,
        client: Client,
        health: Health,
        readings: Readings,
        outputs: Outputs,
        answered: Callable[[], None],
    ) -> None:
        self.rounds = Rounds(plan, health)
        self.asked: Read | None = None
        self.witness: Read | None = None
        """The last read that was answered."""
        self._client = client
        self._health = health
        self._readings = readings
        self._outputs = outputs
        self._answered = answered
        self._probes = 0

    @property
    def has_witness(self) -> bool:
        return self.witness not in (None, self.asked)

    @property
    def is_trying_whole(self) -> bool:
        return bool(self.asked and self.asked.parts and self._is_next(self.asked))

    async def read_next(self) -> bool:
        """False if the round has been broken off meanwhile. Raises `NoAnswer`."""
        rounds = self.rounds
        read = self.asked = rounds.left[0]
        try:
            registers = await self._client.read(read.table, read.address, read.count, read.is_wide)
        except ExceptionReply as refusal:
            if is_wanted := self._is_still_wanted(read):
                self._refused(read, str(refusal), refusal.is_about_the_request)
            return is_wanted
        if not self._is_still_wanted(read):
            return False
        values = read.decode(registers)
        for index, field in read.outputs:
            values[index] = self._outputs.check(field, values[index])
        if read.parts:
            self._readings.forget(read.parts)
        self._readings.add(read, values)
        rounds.succeeded()
        self.work.done()
        return True

    async def ask_for_life(self, read: Read) -> None:
        """Raises `NoAnswer`."""
        self.asked = read
        try:
            await self._client.read(read.table, read.address, read.count, read.is_wide)
        except ExceptionReply as refusal:
            self.work.failed(f"cannot read {read}: {refusal}")
        self.witness = read
        self._answered()

    def probe(self) -> Read:
        """What to ask a lost device. It varies, in case the device only ignores some reads."""
        self._probes += 1
        if self.witness and self._probes % 2:
            return self.witness
        reads = self.rounds.reads
        turn, index = divmod(self._probes // (2 if self.witness else 1), len(reads))
        fields = reads[index].fields
        return Read([fields[turn % len(fields)]])

    def finish_round(self) -> bool:
        """Call it after each request. Returns whether the round is over."""
        if not self.rounds.left and (read := self._readings.pairs.to_read_again()):
            self.rounds.left.append(read)
        if self.rounds.left:
            self._readings.apply_if_held_long(monotonic())
            return False
        self._readings.end_round()
        if "ignored" in self._health.warnings and not any(
            read.silences and not read.refusal for read in self.rounds.reads
        ):
            self._health.clear("ignored")
        return True

    def missed(self, error: NoAnswer) -> int:
        """Returns how often in a row that read has gone unanswered."""
        assert self.asked
        self.work.failed(f"cannot read {self.asked}: {error}")
        self.asked.misses += 1
        return self.asked.misses

    def ignored(self, read: Read, error: NoAnswer) -> None:
        """The device is there, but does not answer that read."""
        if not self._is_next(read):
            return
        read.silences += 1
        self._readings.give_up(read, read.fields)
        if not read.refusal:
            self._health.warn("ignored", f"it answers other reads, but not {read}: {error}")
        if read.silences < SILENCES_BEFORE_SPLITTING:
            self.rounds.left.popleft()
        else:
            self._refused(read, f"{error}, though other reads are answered", is_lasting=True)

    def _is_next(self, read: Read) -> bool:
        return bool(self.rounds.left) and self.rounds.left[0] is read

    def _is_still_wanted(self, read: Read) -> bool:
        """It has been answered. The device may have been disabled meanwhile."""
        read.silences = read.misses = 0
        self.witness = read
        self._answered()
        return self._is_next(read)

    def _refused(self, read: Read, reason: str, is_lasting: bool) -> None:
        if read.parts:
            self.rounds.keep_split(was_ignored=False)
            return
        if not read.silences:
            self._health.counters["refused"] += 1
        self.work.failed(f"cannot read {read}: {reason}")
        self._readings.drop(read)
        if is_lasting and self.rounds.split():
            return
        self.rounds.refused(reason, is_lasting)
        # An output that cannot be read back is still good if it can be written.
        unchecked = [field for _, field in read.outputs] if is_lasting else []
        self._readings.give_up(read, [field for field in read.fields if field not in unchecked])
        self._outputs.cannot_be_checked(unchecked)
        if is_lasting and read.has_only_outputs and not self.rounds.is_nothing_readable:
            self.work.done()
