"""Runs a program on a virtual clock."""

import json
from collections.abc import Callable, Mapping

from relaygate.block_runtime.blocks.files import FileBlock
from relaygate.block_runtime.file_jobs import MemoryFolder
from relaygate.block_runtime.points import GOOD, UNREAD, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.retention import Key, Record, Retention
from relaygate.block_runtime.simulated_inputs import WAITING, SimulatedInputs
from relaygate.block_runtime.views import View, view_of


class Simulator:
    """Devices are online from the start, and their outputs follow what drives them.

    `build` makes the program anew, as each start of a gateway does.
    """

    def __init__(self, build: Callable[[], Program], cycle_ms: int, start_ms: int = 0) -> None:
        self.cycle_ms = cycle_ms
        self.elapsed = 0
        """Milliseconds since the start."""
        self.clock = start_ms
        """The wall clock, in milliseconds since 1970 UTC."""
        self.after_scan: Callable[[], None] | None = None
        self.folder = MemoryFolder()
        self._build = build
        self._stored: dict[Key, Record] = {}
        self._power_up()
        self.inputs = SimulatedInputs(lambda: self.program)

    def get(self, name: str) -> Value:
        self.start()
        return self.view(name).value()

    def view(self, name: str) -> View:
        """A point or `NAME.unread`. It holds until the next power cut. Raises `Invalid`."""
        if name.endswith(".unread") and name not in self.program.namespace.names:
            of = view_of(self.program, name.removesuffix(".unread"))
            return View("bool", "", lambda: of.quality() == UNREAD, lambda: GOOD)
        return view_of(self.program, name)

    def check(self, name: str, raw: object) -> None:
        """Raise `Invalid` if `set` would."""
        self.inputs.change(name, raw)

    def set(self, values: Mapping[str, object]) -> None:
        """Change inputs together. A scan sees them at once, and no time passes."""
        self.stage(values)
        self._scan(0)

    def stage(self, values: Mapping[str, object]) -> None:
        """Change inputs for the next scan."""
        for change in [self.inputs.change(name, raw) for name, raw in values.items()]:
            change()

    def start(self) -> None:
        """Run the first scan, unless it has run."""
        if self.program.tick.first:
            self._scan(0)

    def run(self, millis: int) -> None:
        self.start()
        cycles, rest = divmod(millis, self.cycle_ms)
        scan, cycle_ms = self._scan, self.cycle_ms
        for _ in range(cycles):
            scan(cycle_ms)
        if rest:
            scan(rest)

    def jump(self, clock_ms: int) -> None:
        """Move the wall clock. Timers don't notice."""
        self.start()
        self.clock = clock_ms
        self._scan(0)

    def power_cut(self, millis: int) -> None:
        """Only retained state survives. The inputs stay as they are, since they are outside."""
        self.start()
        for key, record in self._retention.take_changes().items():
            self._stored[key] = json.loads(json.dumps(record))
        self.elapsed += millis
        self.clock += millis
        self._power_up()
        self.inputs.connect()

    def _power_up(self) -> None:
        self.program = self._build()
        self._retention = Retention(self.program)
        self._retention.restore(self._stored)
        for step in self.program.steps:
            if isinstance(step.block, FileBlock):
                step.block.submit = lambda job: job.run(self.folder)
        namespace = self.program.namespace
        self._commands = [
            (output.slot, command.slot, namespace.safe_values.get(output, output.initial))
            for output, command in namespace.commands.items()
        ]
        self._driven: set[int] = set()

    def _scan(self, dt: int) -> None:
        self.elapsed += dt
        self.clock += dt
        program = self.program
        program.scan(dt, self.clock)
        image = program.image
        for output, command, undriven in self._commands:
            # As on a site, an output whose logic waits again does not stay as it was driven.
            if image.qualities[command] != UNREAD:
                self._driven.add(output)
                image.put(output, image.values[command])
            elif output in self._driven:
                image.put(output, undriven)
        if program.waiting.is_outdated:
            program.waiting.update()
            program.image.put(program.namespace.built_in[WAITING].slot, len(program.waiting.held))
        if self.after_scan:
            self.after_scan()
        program.image.changed.clear()
