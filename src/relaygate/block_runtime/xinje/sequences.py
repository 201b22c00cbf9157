"""Sequence blocks as they run: one item at a time, and at most one in a scan."""

from dataclasses import dataclass
from typing import Self

from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import Cells, Ref
from relaygate.block_runtime.xinje.specials import FIRST_SEQUENCE, SD, SM

MAX_RUNNING = 8


@dataclass
class Item:
    skip: Ref | None = None
    part: int | None = None
    """Where its commands are, if it has any."""
    signal: Cells | None = None
    time: Ref | None = None
    unit_ms: int = 1

    @property
    def shape(self) -> tuple[bool, bool]:
        return self.signal is None, self.time is None


class Sequence:
    def __init__(self, machine: Machine, number: int) -> None:
        self.items: list[Item] = []
        self.after = 0
        """The part that follows the block."""
        self.position: int | None = None
        """None while it is idle."""
        self._is_paused = self._is_wanted = False
        self._waited: int | None = None
        self._seen_at = 0
        self._machine = machine
        self._special = FIRST_SEQUENCE + number - 1

    def turn(self, is_triggered: bool) -> int:
        """At `SBLOCK`: the part to run next."""
        dt, self._seen_at = self._machine.clock - self._seen_at, self._machine.clock
        if self._is_paused:
            return self.after
        if self.position is not None and self._next_item() is None:
            self._go_to(None)
        if self.position is None and (is_triggered or self._is_wanted):
            others = self._machine.sequences.values()
            self._is_wanted = sum(other.position is not None for other in others) >= MAX_RUNNING
            self._go_to(None if self._is_wanted else 0)
        item = self._next_item()
        if item is None or self.position is None:
            return self.after
        self._show(self.position + 1)
        if item.part is not None or self._has_waited(item, dt):
            self._go_to(self.position + 1)
        return self.after if item.part is None else item.part

    def stop(self, for_good: bool) -> None:
        self._is_paused = self.position is not None and not for_good
        if for_good:
            self._is_wanted = False
            self._go_to(None)

    def resume(self, abandons_wait: bool) -> None:
        is_waiting = self._is_paused and self._waited is not None
        if abandons_wait and is_waiting and self.position is not None:
            self._go_to(self.position + 1)
        self._is_paused = False

    def take_over(self, old: Self) -> None:
        """A position means nothing among other items, so a block with other items is idle."""
        if [item.shape for item in self.items] == [item.shape for item in old.items]:
            self.position, self._waited, self._seen_at = old.position, old._waited, old._seen_at
            self._is_paused, self._is_wanted = old._is_paused, old._is_wanted
        else:
            self._go_to(None)

    def _next_item(self) -> Item | None:
        """Skipped items take no time. A wait that has begun is not skipped."""
        while self.position is not None and self.position < len(self.items):
            item = self.items[self.position]
            if self._waited is not None or not (item.skip and item.skip.get()):
                return item
            self.position += 1
        return None

    def _has_waited(self, item: Item, dt: int) -> bool:
        self._waited = 0 if self._waited is None else self._waited + dt
        if item.signal:
            is_posted: bool = item.signal.get()
            item.signal.put(False)
            return is_posted
        return not item.time or bool(self._waited >= item.time.get() * item.unit_ms)

    def _go_to(self, position: int | None) -> None:
        self.position, self._waited = position, None
        if position is None:
            self._show(0)

    def _show(self, item_number: int) -> None:
        self._machine.put(SM + self._special, item_number > 0)
        self._machine.put(SD + self._special, min(item_number, 32767))
