"""Timers and counters."""

from functools import partial
from typing import Self

from relaygate.block_runtime.xinje.instructions.basic import TIME_UNIT
from relaygate.block_runtime.xinje.machine import Machine, signed
from relaygate.block_runtime.xinje.references import Cells, Ref, refer
from relaygate.block_runtime.xinje.table import Driven, Family, Instruction, Role, coil, source

LONGEST = 32767


class Timer(Driven):
    """It goes by the machine's clock, so that neither a loop nor a jump changes its pace."""

    kept = ("seen_at",)
    seen_at: int | None = None
    """None unless this instruction is the one that runs the timer."""

    def __init__(
        self, accumulates: bool, machine: Machine, timer: Cells, preset: Ref, unit: Ref
    ) -> None:
        self.accumulates = accumulates
        self._machine = machine
        self._contact = timer.component.address
        self._value = timer.component.as_word().address
        self._preset = preset.get
        self._unit: int = unit.get()
        machine.cells.setdefault(self._contact, False)
        machine.cells.setdefault(self._value, 0)

    def drive(self, is_on: bool) -> None:
        machine = self._machine
        cells = machine.cells
        value = cells[self._value]
        if is_on:
            since = self.seen_at
            if since is None:
                # Two branches of a jump may each have an instruction for one timer.
                since = self._halt()
                machine.running_timers[self._contact] = self
            if since is not None and value < LONGEST:
                rests = machine.timer_rests
                elapsed = rests.get(self._contact, 0) + machine.clock - since
                units, rests[self._contact] = divmod(elapsed, self._unit)
                if units:
                    value = cells[self._value] = min(value + units, LONGEST)
                    machine.changed.add(self._value)
            self.seen_at = machine.clock
            if (value >= self._preset()) is not cells[self._contact]:
                machine.put(self._contact, not cells[self._contact])
        elif self.seen_at is not None or value or cells[self._contact]:
            if self.seen_at is not None or not self.accumulates:
                self._halt()
            if not self.accumulates:
                machine.timer_rests.pop(self._contact, None)
                machine.put(self._value, 0)
                machine.put(self._contact, False)

    def take_over(self, old: Self) -> None:
        super().take_over(old)
        if self.seen_at is not None:
            self._machine.running_timers[self._contact] = self

    def _halt(self) -> int | None:
        """Take the timer from the instruction that runs it, if any. Returns when that last did."""
        runner = self._machine.running_timers.pop(self._contact, self)
        since, runner.seen_at = runner.seen_at, None
        return since


class Counter(Driven):
    def __init__(self, step: int, machine: Machine, counter: Cells, preset: Ref) -> None:
        self._step = step
        self._contact = counter
        self._value = refer(machine, counter.component.as_word(), preset.words)
        self._preset = preset
        if preset.words == 2:
            machine.long_counters.add(counter.component.address)

    def drive(self, is_on: bool) -> None:
        if is_on and self.was_on is False:
            self._count()
        self.was_on = is_on

    def _count(self) -> None:
        """16 bits stop at their ends and keep the contact on. 32 wrap, and the contact follows."""
        wanted = self._value.get() + self._step
        value = signed(wanted, self._value.bits)
        is_short = self._value.words == 1
        if is_short and value != wanted:
            value = wanted - self._step
        self._value.put(value)
        is_reached = (value - self._preset.get()) * self._step >= 0
        self._contact.put(is_reached or (is_short and self._contact.get()))


def _timer(name: str, summary: str, accumulates: bool) -> Instruction:
    parameters = (coil("T", "T", "HT"), source("time"), TIME_UNIT)
    run = partial(Timer, accumulates)
    return Instruction(name, summary, parameters, run, Role.DRIVEN, fits_sequence=False)


def _counter(name: str, summary: str, step: int) -> Instruction:
    parameters = (coil("C", "C", "HC"), source("count", 2 if name[0] == "D" else 1))
    run = partial(Counter, step)
    return Instruction(name, summary, parameters, run, Role.DRIVEN, fits_sequence=False)


_UP = "Counts rising edges up. C comes on at count or above"
_DOWN = "Counts rising edges down. C comes on at count or below"
FAMILY = Family(
    "Timers and counters",
    [
        _timer("TMR", "T comes on after time * unit ms, and is cleared with the condition", False),
        _timer("TMR_A", "Adds up the time for which the condition is on, until `RST`", True),
        _counter("CNT", _UP, 1),
        _counter("DCNT", _UP, 1),
        _counter("CNT_D", _DOWN, -1),
        _counter("DCNT_D", _DOWN, -1),
    ],
)
