"""The block that runs an instruction list."""

from collections.abc import Iterator
from typing import Annotated, Self

from relaygate.block_runtime.block import Fault, Kind, Linked, Owner, Setting, Transient, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import Links
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.operands import parse_operand
from relaygate.block_runtime.points import BAD, Point, Value
from relaygate.block_runtime.steps import Step
from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.xinje.footprint import Footprint
from relaygate.block_runtime.xinje.listing import Listing
from relaygate.block_runtime.xinje.machine import Machine, Runaway
from relaygate.block_runtime.xinje.mentions import mentions
from relaygate.block_runtime.xinje.plc import Plc
from relaygate.block_runtime.xinje.points import ComponentPoints
from relaygate.block_runtime.xinje.specials import CLOCK_CELLS, STOPPED_BY_FAULT
from relaygate.block_runtime.xinje.windows import Window
from relaygate.config.fields import Between, Entries, Integer, Text
from relaygate.config.problems import Invalid
from relaygate.config.text import decode, read_bytes

FAMILY = "Xinje"


class Installation:
    """A file's program with its memory and its points."""

    def __init__(self, step: Step, namespace: Namespace, file: str) -> None:
        place = step.place / "file"
        path, text = place.file(file), ""
        try:
            text = decode(read_bytes(path), str(path), place.report)
        except Invalid as error:
            place.reject(error)
        else:
            if not text.strip():
                place.warn(f"{path} is empty", "write one instruction on each line")
        self.listing = Listing(text, str(path), place.report)
        self.machine = Machine(namespace.image)
        self.plc = Plc(self.listing, self.machine)
        self.footprint = Footprint(self.listing.statements, self.plc.coils)
        self.plc.sets_clock = self.footprint.is_sure_to_write(CLOCK_CELLS)
        self.points = ComponentPoints(
            step.name, namespace, self.machine, self.footprint, step.retain
        )
        self.inputs: list[Window] = []
        namespace.owners[step.name] = self.points.named
        namespace.sketches.append(self._sketches)

    def settle(self, links: Links) -> None:
        for window in [window for window in self.points.windows if window.point.driver]:
            point = window.point
            if writer := self.footprint.writer(window.ref.component, window.cells):
                message = f"{writer.name} writes {point.name}, which is driven by {point.driver}"
                self.listing.reject(writer, Invalid(message, "remove one: a point has one source"))
            # A source gives its value again after a restart, so storing it would only wear flash.
            is_whole = window.ref.component.bit is None
            for each in (point, *(window.overlapping() if is_whole else ())):
                each.retain = False
            self.footprint.driven_cells.update(window.cells)
            self.inputs.append(window)
            links.read("file", point)
        self.points.extend_limits()
        # Making thousands of points takes too long for the scan in which they are first written.
        for cells in set(self.footprint.tables()):
            self.points.keep(cells)
        for window in self.points.windows:
            is_own = not window.point.driver
            window.follows_program = is_own and self.footprint.may_change(window.cells)
            if window.follows_program:
                links.step.parts.append(window.point)
        for number, statement in self.plc.port_uses:
            if not self.machine.ports[number].is_claimed:
                fix = f"add '{links.step.name}.COM{number}: {{url: ...}}' under modbus.com_ports"
                error = Invalid(f"the site does not say where COM{number} leads", fix)
                self.listing.reject(statement, error, len(statement.operands))
                self.machine.ports[number].is_claimed = True
        self.points.is_linked = True

    def stop(self) -> None:
        """As in a PLC that is switched to STOP."""
        self.plc.stop()
        for address, value in self.machine.cells.items():
            is_result = value and self.footprint.may_write(range(address, address + 1))
            if is_result and not self.points.is_retained(address):
                self.machine.zero(address)
        self.points.restore_initials()

    def _sketches(self) -> Iterator[Point]:
        return (self.points.sketch(*each) for each in mentions(self.listing.statements))


@block("instruction_list", always_retain=True)
class InstructionList(Owner):
    """Runs a Xinje XG program in its mnemonic form, once in each scan. It is on while that runs.

    The program's components are points, such as `plc.X0` and `plc.D10` for a block named `plc`.
    `retain` is for the retentive kinds. The page on instruction lists tells the rest.

    Pins:
        en: Off stops the program and clears what it has written, but for the retentive kinds. On
            starts it again, also after the watchdog has stopped it.
        file: The instruction list, from this file's folder.
        inputs: Components and what drives each, as in `{X0: start, X1: not stop}`. It is `from`
            for a block in a macro.
        watchdog: The instructions that one scan may run. Past that the program is stopped.
    """

    file: Setting[Text]
    inputs: Setting[Entries[Text]] = {}
    watchdog: Setting[Annotated[Integer, Between(1000, 10_000_000)]] = 100_000
    installation: Transient[Installation | None] = None
    links: Transient[Links | None] = None
    taken: Transient[tuple[Value, ...] | None] = None
    """The values of the driven components, as they are in the memory."""
    quality: Transient[int | None] = None
    fault: Transient[str] = ""
    decided_by = (When(en=False),)

    @property
    def installed(self) -> Installation:
        assert self.installation
        return self.installation

    def open(self, step: Step, namespace: Namespace) -> None:
        self.installation = Installation(step, namespace, self.file)

    def link(self, links: Links) -> None:
        self.links = links
        for name, text in self.inputs.items():
            place = links.place / "inputs" / name
            try:
                point = self.installed.points.named(name.strip())
                kind = Kind.DIGITAL if point.type == "bool" else Kind.ANY
                operand = parse_operand(text, kind, links.scope_of("inputs"), place)
            except Invalid as error:
                place.reject(error)
            else:
                links.drives.append((point, operand))

    def settle(self) -> None:
        assert self.links
        self.installed.settle(self.links)
        self.links = None

    def qualify(self, quality: int) -> None:
        if quality != self.quality:
            self.quality = quality
            self.installed.points.qualify(quality)

    def step(self, tick: Tick, values: Linked, en: bool = True) -> bool:
        installed = self.installed
        if not en and (installed.plc.is_running or self.fault):
            installed.stop()
            self.fault, self.taken = "", None
        if values != self.taken:
            self._take(values)
        if en and not self.fault:
            self._scan(tick, values)
        installed.points.publish()
        if self.fault:
            self.qualify((self.quality or 0) | BAD)
            raise Fault(self.fault, False)
        return en

    def take_over(self, old: Self) -> None:
        """The memory is kept whole, but a program that the watchdog had stopped starts afresh."""
        new, former = self.installed, old.installed
        if old.fault:
            former.stop()
        for address, value in former.machine.cells.items():
            # An input that has lost its source must not stay on.
            is_orphan = address in former.footprint.driven_cells
            is_orphan &= address not in new.footprint.driven_cells
            new.machine.put(address, type(value)() if is_orphan else value)
        new.plc.take_over(former.plc)
        new.points.take_over(former.points)

    def _take(self, values: tuple[Value, ...]) -> None:
        before = self.taken or (None,) * len(values)
        for window, value, old in zip(self.installed.inputs, values, before, strict=True):
            if value != old:
                window.take(value)
        self.taken = values

    def _scan(self, tick: Tick, values: tuple[Value, ...]) -> None:
        installed = self.installed
        machine = installed.machine
        if values:
            installed.points.publish()
        forced = installed.points.apply_forces() if machine.image.forced else []
        try:
            installed.plc.scan(tick, self.watchdog)
        except Runaway as error:
            self.fault = f"{installed.listing.file}:{installed.plc.line}: stopped: {error}"
            machine.put(STOPPED_BY_FAULT, True)
            for port in machine.ports.values():
                port.cancel_all()
        installed.points.lift_forces(forced)
        if not installed.footprint.driven_cells.isdisjoint(machine.changed):
            # An offset has led the program to a component that the site drives.
            self.taken = None
            self._take(values)
