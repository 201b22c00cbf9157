"""Reports blocks that fail at run time, or that go on without a part of their settings."""

from collections.abc import Callable

from relaygate.adapters.health import Health
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.steps import Step


class BlockFaults:
    """A block has recovered after one check without a fault, so one that flickers logs once."""

    def __init__(self, program: Program, health: Callable[[str], Health]) -> None:
        self._program = program
        self._health = health
        self._reported: set[Step] = set()
        self._warned: set[Step] = set()

    def check(self) -> None:
        failing = {**self._program.faults, **self._program.failures}
        self._program.failures.clear()
        for step, reason in failing.items():
            self._health_of(step).fail(reason)
        for step in self._reported - failing.keys():
            self._health_of(step).ok("its output is good")
        self._reported = set(failing)
        self._check_warnings()

    def _check_warnings(self) -> None:
        warnings = self._program.warnings
        for step, warning in warnings.items():
            part = self._health_of(step)
            part.warn("settings", warning)
            if part.state == "starting":
                part.ok("it runs on its other settings")
        for step in self._warned - warnings.keys():
            self._health_of(step).clear("settings", "all its settings are valid")
        self._warned = set(warnings)

    def _health_of(self, step: Step) -> Health:
        return self._health(f"{'point' if step.is_wire else 'block'} {step.name}")
