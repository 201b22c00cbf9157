"""STL flows as they run."""

from relaygate.block_runtime.xinje.components import Component
from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import refer
from relaygate.block_runtime.xinje.source import Source
from relaygate.block_runtime.xinje.specials import LAST_FLOW
from relaygate.block_runtime.xinje.table import Driven


class Flow:
    def __init__(self, source: Source, state: Component) -> None:
        self.state = state
        self.is_open = False
        """It has run since it was last closed."""
        self.coils: dict[Component, list[Flow]] = {}
        """Each with all the flows that drive it."""
        self.driven: list[Driven] = []
        self.edges: dict[int, bool | None] = {}
        """What each memory is reset to."""
        self._machine: Machine = source.machine
        self._memories = source.memories
        self._address = state.address

    @property
    def is_on(self) -> bool:
        return bool(self._machine.get(self._address))

    def enter(self) -> bool:
        """At `STL`: whether to run it."""
        if not self.is_on:
            self.close()
            return False
        self.is_open = self._machine.has_run_a_flow = True
        self._machine.put(LAST_FLOW, min(self.state.number, 32767))
        return True

    def close(self) -> None:
        self.is_open = False
        for coil, flows in self.coils.items():
            self._machine.spend(len(flows) // 8)
            # Left to a flow that takes over, so that it doesn't blink if that one comes earlier.
            if heir := next((flow for flow in flows if flow.is_on), None):
                heir.is_open = True
            else:
                refer(self._machine, coil).put(False)
        for instruction in self.driven:
            instruction.drive(False)
        self.reset_edges()

    def reset_edges(self) -> None:
        for instruction in self.driven:
            instruction.was_on = False
        for slot, value in self.edges.items():
            self._memories[slot] = value
