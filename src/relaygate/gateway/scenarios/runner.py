"""Runs a scenario's steps, and tells what was not as expected."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Protocol, TypeAlias

from relaygate.block_runtime.points import UNREAD, Value
from relaygate.config.scalars import format_duration
from relaygate.gateway.health.waiting import listed
from relaygate.gateway.scenarios.expectations import show
from relaygate.gateway.scenarios.scenario import Action, Scenario

STEPS_BETWEEN_REPORTS = 200_000

Row: TypeAlias = tuple[Value, ...]


class Recorder(Protocol):
    def record(self, elapsed_ms: int, local: datetime, values: Row) -> None:
        """Called for the first scan, and for each that changes a watched point."""


class Runner:
    def __init__(
        self,
        scenario: Scenario,
        recorders: Sequence[Recorder] = (),
        progress: Callable[[int], None] = lambda elapsed_ms: None,
    ) -> None:
        self.failures: list[str] = []
        self.checked = 0
        self.notes: dict[tuple[str, str], str] = {}
        """A sentence for each block that failed or warned on the way."""
        self._scenario = scenario
        self._simulator = scenario.simulator
        self._recorders = recorders
        self._progress = progress
        self._readers: list[Callable[[], Value]] = []
        self._last: Row | None = None
        if recorders:
            self._simulator.after_scan = self._record

    def run(self) -> None:
        self._watch()
        for action in self._scenario.actions:
            self._do(action)
            self._collect_notes()
        self._simulator.start()

    def _do(self, action: Action) -> None:
        simulator = self._simulator
        if action.values:
            simulator.set(action.values)
        elif action.wanted:
            for name, wanted in action.wanted.items():
                self.checked += 1
                if not wanted.is_met(found := simulator.get(name)):
                    mark = self._why_unread(name)
                    when = f"after {format_duration(simulator.elapsed)}, at {self._local():%F %T}"
                    self.failures.append(
                        f"{action.place / name}: step {action.step}, {when}: "
                        f"{name}: wanted {wanted.text}, found {show(found)}{mark}"
                    )
        elif action.kind == "jump":
            simulator.jump(action.millis)
        elif action.kind == "power_cut":
            simulator.start()
            self._collect_notes()
            simulator.power_cut(action.millis)
            self._watch()
        else:
            self._run_for(action.millis)

    def _run_for(self, millis: int) -> None:
        scans = STEPS_BETWEEN_REPORTS // (len(self._simulator.program.steps) + 10) + 1
        part = scans * self._simulator.cycle_ms
        for done in range(0, millis, part):
            self._simulator.run(min(part, millis - done))
            self._progress(self._simulator.elapsed)

    def _collect_notes(self) -> None:
        program, note = self._simulator.program, self.notes.setdefault
        for step, reason in program.failures.items():
            note(("fault", step.name), f"{step.name} failed on the way: {reason}")
        for step, warning in program.warnings.items():
            note(("warning", step.name), f"{step.name}: {warning}")

    def _why_unread(self, name: str) -> str:
        if self._simulator.view(name).quality() != UNREAD:
            return ""
        awaited = list(self._simulator.program.waiting.held)
        return f" (unread; logic waits for {listed(awaited)})" if awaited else " (unread)"

    def _watch(self) -> None:
        self._readers = [self._simulator.view(name).value for name in self._scenario.watched]

    def _record(self) -> None:
        image = self._simulator.program.image
        if image.changed or self._simulator.program.tick.dt == 0:
            values = tuple([read() for read in self._readers])
            if values != self._last:
                self._last = values
                for recorder in self._recorders:
                    recorder.record(self._simulator.elapsed, self._local(), values)

    def _local(self) -> datetime:
        zone = self._simulator.program.tick.zone
        return datetime.fromtimestamp(self._simulator.clock / 1000, zone)
