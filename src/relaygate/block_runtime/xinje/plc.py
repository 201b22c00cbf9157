"""A compiled instruction list, and its scan."""

from typing import Self

from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.xinje import specials
from relaygate.block_runtime.xinje.com_ports import ComPort
from relaygate.block_runtime.xinje.instructions.clock import clock_parts, set_clock_from_specials
from relaygate.block_runtime.xinje.listing import Listing
from relaygate.block_runtime.xinje.machine import Machine, Runaway, to_bcd
from relaygate.block_runtime.xinje.references import refer
from relaygate.block_runtime.xinje.source import END
from relaygate.block_runtime.xinje.translator import Translator

MAX_CALL_DEPTH = 10


class Plc:
    def __init__(self, listing: Listing, machine: Machine) -> None:
        translator = Translator(listing, machine, self._call)
        self.coils = translator.coils
        self.port_uses = translator.port_uses
        self.is_running = False
        self.sets_clock = False
        """The program writes the clock's special registers."""
        self._machine = machine
        self._free_coils, self._flows = translator.free_coils, translator.flows
        source = translator.source
        self._memories, self._edges, self._driven = source.memories, source.edges, source.driven
        self._first_memories = list(source.memories)
        self._steps = [part.steps + 1 for part in source.parts]
        self._lines = [part.line for part in source.parts]
        self._parts = [] if listing.has_errors else source.compile()
        self._depth = self._part = 0
        self._second = -1

    @property
    def line(self) -> int:
        """Where the part that ran last begins."""
        return self._lines[self._part]

    def scan(self, tick: Tick, allowance: int) -> None:
        """Raises `Runaway`."""
        machine = self._machine
        machine.tick, machine.allowance, machine.has_run_a_flow = tick, allowance, False
        self._update_specials(tick)
        self.is_running, self._depth = True, 0
        for port in machine.ports.values():
            port.collect()
        shown = self.sets_clock and self._shown_clock()
        self._run(0)
        if shown and shown != self._shown_clock():
            set_clock_from_specials(machine)
            self._second = -1
        # A timer goes on while a jump passes over it.
        for timer in [t for t in machine.running_timers.values() if t.seen_at != machine.clock]:
            timer.drive(True)
        machine.put(specials.FLOW_RUNS, machine.has_run_a_flow)
        if machine.get(specials.CLEAR_RETENTIVE):
            for kind in specials.CLEARED_KINDS:
                machine.clear_kind(kind)

    def stop(self) -> None:
        """Forget all that is under way. The next scan is a first one."""
        machine = self._machine
        self.is_running, self._second = False, -1
        self._memories[:] = self._first_memories
        for instruction in self._driven.values():
            instruction.forget()
        machine.running_timers.clear()
        machine.timer_rests.clear()
        for flow in self._flows.values():
            flow.is_open = False
        for sequence in machine.sequences.values():
            sequence.stop(for_good=True)
        for port in machine.ports.values():
            port.cancel_all()

    def take_over(self, old: Self) -> None:
        """Instructions are matched by their text. A new one sees no edge in its first scan."""
        machine, old_machine = self._machine, old._machine
        machine.clock, self.is_running = old_machine.clock, old.is_running
        if not self.is_running:
            return
        machine.timer_rests.update(old_machine.timer_rests)
        for key, slot in self._edges.items():
            self._memories[slot] = old._memories[old._edges[key]] if key in old._edges else None
        for key, instruction in self._driven.items():
            if key in old._driven:
                instruction.take_over(old._driven[key])
            else:
                instruction.was_on = None
        for address, flow in self._flows.items():
            flow.is_open = address in old._flows and old._flows[address].is_open
            if not (flow.is_open or flow.is_on):
                flow.reset_edges()
        for number, sequence in old_machine.sequences.items():
            if number in machine.sequences:
                machine.sequences[number].take_over(sequence)
            else:
                machine.put(specials.SM + specials.FIRST_SEQUENCE + number - 1, False)
                machine.put(specials.SD + specials.FIRST_SEQUENCE + number - 1, 0)
        for number, port in old_machine.ports.items():
            # One that is no longer used has flags to switch off.
            heir = machine.ports.get(number) or ComPort(machine, number)
            heir.take_over(port)
            if number not in machine.ports:
                heir.cancel_all()
        self._release_coils(old)

    def _release_coils(self, old: Self) -> None:
        """A coil whose rung has been deleted, or moved to a closed flow, must not stay on."""
        for key in old._driven.keys() - self._driven.keys():
            if bit := old._driven[key].leave_behind():
                refer(self._machine, bit).put(False)
        for coil, old_flows in old.coils.items():
            flows = self.coils.get(coil, [])
            was_driven = coil in old._free_coils or any(flow.is_open for flow in old_flows)
            if not was_driven or coil in self._free_coils:
                continue
            if heir := next((flow for flow in flows if flow.is_open or flow.is_on), None):
                heir.is_open = True
            else:
                refer(self._machine, coil).put(False)

    def _run(self, index: int) -> int:
        machine, parts, steps = self._machine, self._parts, self._steps
        while index >= 0:
            self._part = index
            machine.spend(steps[index])
            index = parts[index]()
        return index

    def _call(self, index: int) -> None:
        self._depth += 1
        if self._depth > MAX_CALL_DEPTH:
            raise Runaway(f"subroutines are nested deeper than the limit of {MAX_CALL_DEPTH}")
        if self._run(index) == END:
            raise Runaway("a subroutine ended without SRET")
        self._depth -= 1

    def _shown_clock(self) -> list[int]:
        return [self._machine.get(address) for address in specials.CLOCK_CELLS]

    def _update_specials(self, tick: Tick) -> None:
        machine = self._machine
        put = machine.put
        put(specials.ALWAYS_ON, True)
        put(specials.FIRST_SCAN, not self.is_running)
        put(specials.LATER_SCANS, self.is_running)
        if self.is_running and tick.dt:
            machine.clock += tick.dt
            tenths = min(10 * tick.dt, 32767)
            put(specials.SCAN_TIME, tenths)
            put(specials.SHORTEST_SCAN, min(machine.get(specials.SHORTEST_SCAN) or tenths, tenths))
            put(specials.LONGEST_SCAN, max(machine.get(specials.LONGEST_SCAN), tenths))
            for address, period in specials.PULSES:
                put(address, machine.clock % period * 2 >= period)
        if tick.now // 1000 != self._second:
            self._second = tick.now // 1000
            *date_and_time, weekday = clock_parts(tick.local)
            for index, part in enumerate([*reversed(date_and_time), weekday]):
                put(specials.CLOCK + index, to_bcd(part))
