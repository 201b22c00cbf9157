"""Takes what a device has answered into the image, a round at a time, each with its deadline."""

from collections.abc import Callable, Collection
from time import monotonic
from typing import NamedTuple, TypeAlias

from relaygate.adapters.contract import Host
from relaygate.adapters.freshness import Deadline
from relaygate.adapters.health import Health
from relaygate.adapters.modbus.polling.fields import DevicePlan, Field
from relaygate.adapters.modbus.polling.pairs import Pairs
from relaygate.adapters.modbus.polling.reads import Read
from relaygate.block_runtime.points import Value

MAX_HOLD_S = 1.0
MAX_HELD_VALUES = 1000
"""In a longer or larger round, only the reads with one half of a pair wait for its end.

More changes at once would make the scan late.
"""

Values: TypeAlias = list[Value | None]


class _Known(NamedTuple):
    deadline: Deadline
    is_half_of_a_pair: bool


class Readings:
    def __init__(
        self, plan: DevicePlan, host: Host, health: Health, overdue: Callable[[], None]
    ) -> None:
        self.age_limit_s = 0.0
        self.pairs = Pairs(plan.pairs)
        self._plan = plan
        self._image = host.program.image
        self._freshness = host.freshness
        self._health = health
        self._overdue = overdue
        self._known: dict[Read, _Known] = {}
        self._held: dict[Read, tuple[float, Values]] = {}
        self._held_since = 0.0
        self._held_values = 0

    def add(self, read: Read, values: Values) -> None:
        now = monotonic()
        if not self._held:
            self._held_since, self._held_values = now, 0
        self._held_values += len(values)
        self._held[read] = now, values
        if self._plan.pairs:
            self.pairs.add(read, values)

    def apply_if_held_long(self, now: float) -> None:
        if now - self._held_since > MAX_HOLD_S or self._held_values >= MAX_HELD_VALUES:
            self._held_since, self._held_values = now, 0
            self._apply([read for read in self._held if not self._about(read).is_half_of_a_pair])

    def end_round(self) -> None:
        if self._plan.pairs:
            self._reject_pairs_in_doubt()
        self._apply(list(self._held))

    def show(self, field: Field, value: Value | None) -> None:
        """What a write has shown. A reading from before the write must not replace it."""
        self._replace_held(field, value)
        self._image.feed([(field.point.slot, value)])

    def drop(self, read: Read) -> None:
        """What it gave earlier in this round no longer counts."""
        self._held.pop(read, None)
        self.pairs.forget(read.fields)

    def give_up(self, read: Read, spoilt: Collection[Field]) -> None:
        """It has failed. No deadline counts for its points until it works."""
        self.drop(read)
        deadline = self._about(read).deadline
        deadline.renew(self.age_limit_s)
        deadline.cancel()
        for field in spoilt:
            self._image.spoil(field.point)

    def forget(self, reads: Collection[Read]) -> None:
        """They have been joined."""
        for read in reads:
            self._held.pop(read, None)
            self._known.pop(read, None)

    def spoil_all(self) -> None:
        self._held.clear()
        self.pairs = Pairs(self._plan.pairs)
        for known in self._known.values():
            known.deadline.cancel()
        for field in self._plan.fields:
            self._image.spoil(field.point)

    def _about(self, read: Read) -> _Known:
        if read not in self._known:
            points = [field.point for field in read.fields]
            deadline = self._freshness.deadline(points, self._overdue)
            self._known[read] = _Known(deadline, self.pairs.reach_beyond(read))
        return self._known[read]

    def _apply(self, reads: list[Read]) -> None:
        oldest_allowed = monotonic() - self.age_limit_s
        for read in reads:
            read_at, values = self._held.pop(read)
            if read_at > oldest_allowed:
                self._image.feed(zip(read.slots, values, strict=True))
                self._about(read).deadline.renew(read_at - oldest_allowed)
            else:
                self.give_up(read, read.fields)
                self._overdue()

    def _replace_held(self, field: Field, value: Value | None) -> None:
        for read, (_, values) in self._held.items():
            if read.address <= field.address < read.address + read.count and field in read.fields:
                values[read.fields.index(field)] = value

    def _reject_pairs_in_doubt(self) -> None:
        """Only for `read_with`. Two points that are merely multiplied may both never rest."""
        in_doubt = self.pairs.end_round()
        for pair in self._plan.pairs:
            if pair.kind != "given":
                continue
            name, factor = pair.value.point.name, pair.factor.point.name
            if pair in in_doubt:
                self._replace_held(pair.value, None)
                message = f"{name} is bad: it and {factor} both change between their two requests"
                self._health.warn(f"pair {name}", message)
            else:
                self._health.clear(f"pair {name}")
