"""The outputs of one device: which wait to be written, and what the device has confirmed."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from time import monotonic

from relaygate.adapters.contract import Host
from relaygate.adapters.health import Health
from relaygate.adapters.modbus.polling import limits
from relaygate.adapters.modbus.polling.fields import DevicePlan, Field
from relaygate.adapters.modbus.polling.writing import note_if_saturated, write_value
from relaygate.adapters.modbus.protocol import ExceptionReply, NoAnswer
from relaygate.adapters.modbus.wire.client import Client
from relaygate.adapters.modbus.wire.turns import NEVER
from relaygate.adapters.progress import Work
from relaygate.block_runtime.points import Point, Value

BUSY_RETRY_S = 1.0
IGNORED_READ_RETRY_S = 300.0


@dataclass
class _Refusal:
    count: int
    retry_at: float
    other_value_at: float
    """When a changed value may be tried."""


class Outputs:
    """An output is written only while the device is not known to have it, to spare its EEPROM."""

    work: Work

    def __init__(
        self,
        plan: DevicePlan,
        host: Host,
        client: Client,
        health: Health,
        answered: Callable[[], None],
        show: Callable[[Field, Value | None], None],
    ) -> None:
        self.by_command = {field.command: field for field in plan.fields if field.command}
        self._settings = plan.settings
        self._client = client
        self._health = health
        self._answered = answered
        self._show = show
        self._image = host.program.image
        self._before_driven: dict[Field, Value] = {}
        """What the device had in each output until the program first gave it a value."""
        self._inherited: dict[object, Value] = {}
        self._undoing: dict[Field, Value] = {}
        self._unwritten: dict[Field, None] = {}
        self._confirmed: dict[Field, list[int]] = {}
        self._unchecked = {f: None for f in self.by_command.values() if not f.is_polled}
        """Those that are not read back."""
        self._refused: dict[Field, _Refusal] = {}
        self._rewrite_after: dict[Field, float] = {}
        self._misses: dict[Field, int] = {}
        self._witness: Field | None = None
        self._in_progress: Field | None = None
        self._answers_reads: set[Field] = set()
        self._read_after = 0.0

    @property
    def due(self) -> float:
        if self._unwritten:
            return 0.0
        return min(one.retry_at for one in self._refused.values()) if self._refused else NEVER

    @property
    def are_driven(self) -> bool:
        """The program has given at least one of them a value."""
        return bool(self._before_driven or self._undoing)

    @property
    def has_witness(self) -> bool:
        """Another output than the one in doubt has been confirmed before."""
        return self._witness not in (None, self._in_progress)

    def count_waiting(self) -> int:
        return len(self._unwritten.keys() | self._refused.keys())

    def commands_changed(self, commands: Iterable[Point]) -> None:
        image = self._image
        for command in commands:
            field = self.by_command[command]
            if not image.is_unread(command):
                self._undoing.pop(field, None)
                if field not in self._before_driven:
                    is_known = image.is_good(field.point)
                    found = image.value(field.point) if is_known else field.point.initial
                    self._before_driven[field] = self._inherited.get(field.point.feed, found)
            elif field in self._before_driven:
                # Only the end of a force makes it unread again, and must not leave it as forced.
                before = self._before_driven.pop(field)
                self._undoing[field] = before if field.safe is None else field.safe
            else:
                continue
            confirmed = self._confirmed.get(field)
            if not confirmed or confirmed != field.codec.saturated(self._wanted(field)):
                self._queue(field)

    def take_over(self, old: "Outputs") -> None:
        self._inherited = {field.point.feed: was for field, was in old._before_driven.items()}
        same = {field.point.feed: field for field in self.by_command.values()}
        for field, registers in old._confirmed.items():
            new = same.get(field.point.feed)
            # A coil that holds its value is a relay, not a stored setting: a write does no harm.
            if new and not (new.table == "coil" and new.is_polled):
                self._confirmed[new] = registers
                if field in old._rewrite_after:
                    self._rewrite_after[new] = old._rewrite_after[field]

    def rewrite_all(self) -> None:
        """The device may have forgotten them."""
        self._confirmed.clear()
        self._rewrite_after.clear()
        self._misses.clear()
        self.commands_changed(self.by_command)

    def rewrite_unchecked(self) -> None:
        """The device may have forgotten them. Those that are read back will show it."""
        self._rewrite_after.clear()
        for field in self._unchecked:
            if field in self._before_driven:
                self._queue(field)

    def repeat_accepted(self) -> None:
        """For a device with nothing to poll, this is the only way to know that it is there."""
        fields = [field for field in self._before_driven if field not in self._refused]
        for field in fields or self._before_driven:
            may_read = field in self._answers_reads or monotonic() >= self._read_after
            if field.table == "holding" and field in self._confirmed and may_read:
                self._unwritten[field] = None  # It stays confirmed, and so is read first.
            else:
                self._queue(field)

    def cannot_be_checked(self, fields: Collection[Field]) -> None:
        """The device refuses to have them read."""
        self._unchecked.update(dict.fromkeys(fields))
        self.show_unchecked()

    def show_unchecked(self) -> None:
        for field in self._unchecked:
            if registers := self._confirmed.get(field):
                self._show(field, field.codec.decode(registers))

    async def write_next(self) -> None:
        """Raises `NoAnswer`."""
        if not self._unwritten:
            fields = self._refused or self._before_driven or self._undoing
            self._unwritten[min(fields, key=self._retry_at)] = None
        field = self._in_progress = next(iter(self._unwritten))
        await (self._read_first(field) if field in self._confirmed else self._write(field))

    async def write_witness(self) -> None:
        assert self._witness
        await self._write(self._witness)

    def missed(self, error: NoAnswer) -> int:
        """Returns how often in a row that output has gone unanswered."""
        assert self._in_progress
        field = self._in_progress
        if not self._refused:
            self.work.failed(f"cannot write {field.point.name}: {error}")
        self._misses[field] = self._misses.get(field, 0) + 1
        return self._misses[field]

    def ignored(self, error: NoAnswer) -> None:
        """The device is there, but does not answer the last write."""
        assert self._in_progress
        self._unwritten.pop(self._in_progress, None)
        # Even one that changes in every scan must leave the line to the others for a while.
        pause_s = 2 * self._settings.timeout / 1000
        self._refuse(self._in_progress, str(error), limits.LONGEST_RETRY_S, pause_s)

    def check(self, field: Field, value: Value | None) -> Value | None:
        """Write an output again if it reads back wrong. Returns what its point is to show."""
        self._unchecked.pop(field, None)
        if field in self._refused:
            return None
        if not (confirmed := self._confirmed.get(field)) or field not in self._before_driven:
            return value
        name, wanted = field.point.name, field.codec.decode(confirmed)
        if value == wanted:
            self._rewrite_after.pop(field, None)
            if self._health.warnings:
                self._health.clear(f"keep {name}")
            return value
        if field in self._rewrite_after:
            message = f"{name} does not keep its value: {wanted} is written, and {value} read back"
            self._health.warn(f"keep {name}", message)
        if monotonic() >= self._rewrite_after.get(field, 0):
            # A device that clamps or clears a register would otherwise be written at every poll.
            self._rewrite_after[field] = monotonic() + limits.LONGEST_RETRY_S
            self._queue(field)
        return value

    def _retry_at(self, field: Field) -> float:
        return self._refused[field].retry_at if field in self._refused else 0.0

    def _wanted(self, field: Field) -> Value:
        assert field.command
        return self._undoing.get(field, self._image.value(field.command))

    def _queue(self, field: Field) -> None:
        self._confirmed.pop(field, None)
        refusal = self._refused.get(field)
        if refusal and refusal.other_value_at > monotonic():
            refusal.retry_at = min(refusal.retry_at, refusal.other_value_at)
        else:
            self._unwritten[field] = None

    async def _read_first(self, field: Field) -> None:
        """In place of a repeated write. A refusal also shows that the device is there."""
        decode, confirmed = field.codec.decode, self._confirmed[field]
        try:
            count = field.end - field.address
            found = await self._client.read(field.table, field.address, count, field.is_wide)
            is_kept = decode(found) == decode(confirmed)
        except ExceptionReply as refusal:
            is_kept = refusal.is_about_the_request
        except NoAnswer:
            if field in self._answers_reads:
                raise
            self._read_after = monotonic() + IGNORED_READ_RETRY_S
            self._queue(field)
            return
        self._answers_reads.add(field)
        self._misses.pop(field, None)
        self._answered()
        if is_kept and field in self._confirmed:
            self._unwritten.pop(field, None)
            if not self._refused:
                self.work.done()
        else:
            self._queue(field)

    async def _write(self, field: Field) -> None:
        value = self._wanted(field)
        self._unwritten.pop(field, None)
        self._confirmed.pop(field, None)
        note_if_saturated(self._health, field, value)
        try:
            shown = await write_value(self._client, field, value)
        except ExceptionReply as refusal:
            self._answered()
            longest_s = limits.LONGEST_RETRY_S if refusal.is_about_the_request else BUSY_RETRY_S
            self._refuse(field, str(refusal), min(longest_s, self._settings.poll / 1000), 0.0)
            return
        except BaseException:
            self._unwritten[field] = None  # At the end, in case the device ignores only this one.
            raise
        self._answered()
        self._witness = field
        self._misses.pop(field, None)
        if field not in self._unwritten:
            self._confirmed[field] = field.codec.saturated(value)
        self._refused.pop(field, None)
        if self._health.warnings:
            self._health.clear(f"write {field.point.name}", f"{field.point.name} is written again")
        if not self._refused:
            self.work.done()  # Others that work must not hide one that cannot be written.
        self._show(field, shown)

    def _refuse(self, field: Field, reason: str, longest_s: float, pause_s: float) -> None:
        now, count = monotonic(), self._refused[field].count + 1 if field in self._refused else 1
        retry_s = max(pause_s, min(longest_s, limits.retry_after_s(count)))
        self._refused[field] = _Refusal(count, now + retry_s, now + pause_s)
        self._misses.pop(field, None)
        message = f"cannot write {field.point.name}: {reason}"
        self._health.warn(f"write {field.point.name}", message)
        self.work.failed(message)
        self._show(field, None)
