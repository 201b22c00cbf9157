"""Translates the instructions that shape a program, and checks that they pair up."""

from collections.abc import Callable
from dataclasses import dataclass

from relaygate.block_runtime.xinje.flows import Flow
from relaygate.block_runtime.xinje.listing import LABEL_LINE, UNKNOWN, Listing, Statement
from relaygate.block_runtime.xinje.references import Cells
from relaygate.block_runtime.xinje.rungs import Rung, Stage
from relaygate.block_runtime.xinje.sequences import Item, Sequence
from relaygate.block_runtime.xinje.source import END, RETURN, Source
from relaygate.block_runtime.xinje.specials import MAX_SEQUENCES
from relaygate.config.problems import Invalid

CLOSERS = {"MCS": "MCR", "FOR": "NEXT", "STL": "STLE", "SBLOCK": "SBLOCKE", "GROUP": "GROUPE"}
MAX_DEPTHS = {"MCS": 10, "FOR": 8, "STL": 1, "SBLOCK": 1}


@dataclass(eq=False)
class Opened:
    statement: Statement
    outer_bus: str
    exit: int = 0
    """In the table of jumps."""
    start: int = 0
    """The first part of a loop."""
    counter: int = 0


@dataclass
class Spot:
    """Where a label or a jump is."""

    statement: Statement
    part: int
    inside: list[Opened]
    routine: int
    """0 in the main program, then counting the subroutines."""
    is_after_end: bool


class Structure:
    def __init__(
        self, listing: Listing, source: Source, rung: Rung, call: Callable[[int], None]
    ) -> None:
        self.flows: dict[int, Flow] = {}
        self.flow: Flow | None = None
        self.sequence: Sequence | None = None
        self.loop_head: list[str] | None = None
        """The lines that run once before the outermost loop, if this is inside one."""
        self._listing, self._source, self._rung = listing, source, rung
        self._call = source.name(call)
        self._opened: list[Opened] = []
        self._groups: list[Statement] = []
        self._labels: dict[int, Spot] = {}
        self._jumps: list[tuple[Spot, int]] = []
        self._returns: set[int] = set()
        self._routine = 0
        self._is_after_end = False
        self._item: Item | None = None
        self._handlers: dict[str, Callable[[Statement], None]] = {
            LABEL_LINE.name: self._label,
            UNKNOWN.name: lambda _: rung.restart(Stage.IN_DOUBT),
            "ANB": lambda _: rung.join("and"),
            "ORB": lambda _: rung.join("or"),
            "MCS": self._mcs,
            "MCR": self._mcr,
            "CJ": self._jump,
            "CALL": self._jump,
            "SRET": self._sret,
            "FEND": self._end,
            "END": self._end,
            "STL": self._stl,
            "STLE": self._stle,
            "FOR": self._for,
            "NEXT": self._next,
            "GROUP": self._groups.append,
            "GROUPE": self._groupe,
            "SBLOCK": self._sblock,
            "SBLOCKE": self._sblocke,
            "ITEM": self._start_item,
            "SKIP": self._start_item,
            "WAIT": self._wait,
        }

    def add(self, statement: Statement) -> None:
        if statement.name in ("MCS", "MCR", "ANB", "ORB"):
            self.enter_command(statement)
        self._handlers[statement.name](statement)

    def enter_command(self, statement: Statement) -> None:
        """In a sequence block, commands belong to an item."""
        if self.sequence is None or (self._item and self._item.part is not None):
            return
        self._item = self._item or self._new_item()
        self._item.part = self._source.start_part(statement.line)

    def finish(self, last: Statement) -> None:
        self._end_rung(last, Stage.EMPTY)
        for statement in (*self._groups, *(opened.statement for opened in self._opened)):
            self._report_unclosed(statement)
        for jump, index in self._jumps:
            try:
                self._source.jumps[index] = self._destination(jump).part
            except Invalid as error:
                self._listing.reject(jump.statement, error, 1)

    def _end_rung(self, statement: Statement, stage: Stage) -> None:
        if self._rung.has_contacts:
            error = Invalid("the contacts up to here drive nothing", "add an output after them")
            self._listing.reject(statement, error)
        self._rung.restart(stage)

    def _open(self, statement: Statement) -> Opened:
        name = statement.name
        same = [each for each in self._opened if each.statement.name == name]
        if same and MAX_DEPTHS[name] == 1:
            self._report_unclosed(same[0].statement)
            self._opened.remove(same[0])
        elif len(same) >= MAX_DEPTHS[name]:
            message = f"{name} is nested deeper than the limit of {MAX_DEPTHS[name]}"
            self._listing.reject(statement, Invalid(message, f"look for a missing {CLOSERS[name]}"))
        self._opened.append(Opened(statement, self._rung.bus, self._source.new_jump()))
        return self._opened[-1]

    def _close(self, statement: Statement, opener: str) -> Opened:
        """An `MCR` may come before the `NEXT` of a loop that began on its bus."""
        self._end_rung(statement, Stage.EMPTY)
        opened = next((o for o in reversed(self._opened) if o.statement.name == opener), None)
        if opened is None:
            raise Invalid(f"{statement.name} has no {opener} before it", "add one, or remove this")
        index = self._opened.index(opened)
        for inner in self._opened[index + 1 :]:
            if (opener, inner.statement.name) != ("MCS", "FOR"):
                self._report_unclosed(inner.statement, statement)
        self._opened.remove(opened)
        return opened

    def _report_unclosed(self, statement: Statement, before: Statement | None = None) -> None:
        closer = CLOSERS[statement.name]
        error = Invalid(f"{statement.name} has no {closer}", f"add {closer} where it ends")
        if before:
            message = f"{error.message} before the {before.name} in line {before.line}"
            error = Invalid(message, error.fix)
            self._opened = [each for each in self._opened if each.statement is not statement]
        self._listing.reject(statement, error)

    def _land(self, opened: Opened, statement: Statement) -> None:
        self._source.jumps[opened.exit] = self._source.start_part(statement.line + 1)

    def _mcs(self, statement: Statement) -> None:
        self._open(statement)
        slot = self._source.memory()
        try:
            self._rung.close()
        finally:
            self._source.write(f"e[{slot}] = a")
            self._rung.bus = f"e[{slot}]"
            self._rung.restart(Stage.ON_BUS)

    def _mcr(self, statement: Statement) -> None:
        self._rung.bus = self._close(statement, "MCS").outer_bus
        if self.sequence:
            self._rung.restart(Stage.ON_BUS)

    def _spot(self, statement: Statement) -> Spot:
        inside = [each for each in self._opened if each.statement.name != "MCS"]
        part = len(self._source.parts) - 1
        return Spot(statement, part, inside, self._routine, self._is_after_end)

    def _label(self, statement: Statement) -> None:
        self._end_rung(statement, Stage.EMPTY)
        self._source.start_part(statement.line)
        first = self._labels.setdefault(statement.number, self._spot(statement)).statement
        if first is not statement:
            raise Invalid(f"P{statement.number} is in line {first.line} too", "renumber one")

    def _jump(self, statement: Statement) -> None:
        index = self._source.new_jump()
        self._jumps.append((self._spot(statement), index))
        self._rung.close()
        if statement.name == "CJ":
            self._source.leave("a", f"j[{index}]")
        else:
            self._source.write(f"if a: {self._call}(j[{index}])")

    def _destination(self, jump: Spot) -> Spot:
        name = f"P{jump.statement.number}"
        label = self._labels.get(jump.statement.number)
        if label is None:
            raise Invalid(f"there is no label {name}", f"put {name} on a line of its own")
        if jump.statement.name == "CALL":
            if not label.is_after_end or label.inside or label.routine not in self._returns:
                fix = f"put {name} after FEND, and end the subroutine with SRET"
                raise Invalid(f"{name} is not the start of a subroutine", fix)
            return label
        if label.routine != jump.routine and label.routine in self._returns:
            raise Invalid(f"{name} is in a subroutine that this is not in", "use CALL")
        if label.routine != jump.routine and jump.routine in self._returns:
            raise Invalid(f"{name} is outside this subroutine", "leave it with SRET")
        left = [o for o in jump.inside if o not in label.inside and o.statement.name == "FOR"]
        if crossed := left + [o for o in label.inside if o not in jump.inside]:
            first = crossed[0].statement
            message = f"the jump to {name} crosses the bounds of the {first.name} in line"
            raise Invalid(f"{message} {first.line}", "keep the jump and its label on one side")
        return label

    def _sret(self, statement: Statement) -> None:
        self._returns.add(self._routine)
        is_after_end = self._is_after_end
        self._leave(statement, RETURN)
        if not is_after_end:
            raise Invalid("SRET is in the main program", "put FEND before the subroutines")

    def _end(self, statement: Statement) -> None:
        self._is_after_end |= self._leave(statement, END)

    def _leave(self, statement: Statement, destination: int) -> bool:
        """Whether nothing after it is reached without a label."""
        is_final = not (self._rung.has_contacts or self._opened)
        self._source.leave(self._rung.close_optional(), destination)
        self._rung.restart(Stage.EMPTY)
        self._routine += is_final
        if destination == END and any(o.statement.name == "FOR" for o in self._opened):
            raise Invalid(f"{statement.name} is inside a loop", "put NEXT before it")
        return is_final

    def _stl(self, statement: Statement) -> None:
        source, state = self._source, statement.component
        self._end_rung(statement, Stage.ON_BUS)
        others = [o.statement for o in self._opened if o.statement.name != "STL"]
        opened = self._open(statement)
        self.flow = Flow(source, state)
        flow = source.name(self.flow)
        source.leave(
            f"not (({source.cell(state)} or {flow}.is_open) and {flow}.enter())",
            f"j[{opened.exit}]",
        )
        source.start_part(statement.line)
        if others:
            message = f"a flow cannot be inside the {others[-1].name} in line {others[-1].line}"
            raise Invalid(message, f"put {CLOSERS[others[-1].name]} before it")
        if (
            not statement.is_broken
            and self.flows.setdefault(state.address, self.flow) is not self.flow
        ):
            raise Invalid(f"there is a flow {state} already", "give this one another state")

    def _stle(self, statement: Statement) -> None:
        flow, self.flow = self.flow, None
        opened = self._close(statement, "STL")
        self._rung.bus = opened.outer_bus
        if flow:
            source = self._source
            source.write(f"if not {source.cell(flow.state)}: {source.name(flow.close)}()")
        self._land(opened, statement)

    def _for(self, statement: Statement) -> None:
        source, opened = self._source, self._open(statement)
        opened.counter = source.memory(0)
        try:
            follows_on = self._rung.stage is Stage.OUTPUTS
            condition = "a" if follows_on else self._rung.close_optional()
        finally:
            self._rung.restart(Stage.ON_BUS)
        times = source.read(*next(statement.arguments()))
        source.write(f"e[{opened.counter}] = {times} if {condition} else 0")
        if self.loop_head is None:
            self.loop_head = source.part.body
            source.start_part(statement.line)
        source.leave(f"e[{opened.counter}] < 1", f"j[{opened.exit}]")
        opened.start = source.start_part(statement.line)

    def _next(self, statement: Statement) -> None:
        opened = self._close(statement, "FOR")
        self._source.write(f"e[{opened.counter}] -= 1")
        self._source.leave(f"e[{opened.counter}] > 0", opened.start)
        self._land(opened, statement)
        if all(each.statement.name != "FOR" for each in self._opened):
            self.loop_head = None

    def _groupe(self, _: Statement) -> None:
        if not self._groups:
            raise Invalid("GROUPE has no GROUP before it", "add one, or remove this")
        self._groups.pop()

    def _sblock(self, statement: Statement) -> None:
        source, sequences = self._source, self._source.machine.sequences
        number = statement.number if statement.operands else max(sequences, default=0) + 1
        self._open(statement)
        self.sequence, self._item = Sequence(source.machine, number), None
        try:
            self._rung.close()
        finally:
            self._rung.bus = ""
            self._rung.restart(Stage.ON_BUS)
        source.write(f"return {source.name(self.sequence.turn)}(a)")
        if self.loop_head is not None:
            raise Invalid("a sequence block cannot be inside a loop", "put NEXT before it")
        if not 1 <= number <= MAX_SEQUENCES or number in sequences:
            fix = f"give each block a number of its own, from K1 to K{MAX_SEQUENCES}"
            raise Invalid(f"this cannot be sequence block {number}", fix)
        sequences[number] = self.sequence

    def _sblocke(self, statement: Statement) -> None:
        sequence, self.sequence = self.sequence, None
        opened = self._close(statement, "SBLOCK")
        self._rung.bus = opened.outer_bus
        self._land(opened, statement)
        if sequence:
            sequence.after = self._source.jumps[opened.exit]

    def _new_item(self) -> Item:
        assert self.sequence
        self.sequence.items.append(Item())
        return self.sequence.items[-1]

    def _end_item(self, statement: Statement) -> None:
        block = next((o for o in self._opened if o.statement.name == "SBLOCK"), None)
        if block is None or self.sequence is None:
            self._rung.restart(Stage.IN_DOUBT)
            raise Invalid(f"{statement.name} is outside a sequence block", "put SBLOCK before it")
        self._end_rung(statement, Stage.ON_BUS)
        for inner in self._opened[self._opened.index(block) + 1 :]:
            self._report_unclosed(inner.statement, statement)
        self._source.write(f"return j[{block.exit}]")

    def _start_item(self, statement: Statement) -> None:
        self._end_item(statement)
        self._item = self._new_item()
        self._item.skip = next(iter(self._source.refs(statement)), None)

    def _wait(self, statement: Statement) -> None:
        self._end_item(statement)
        item = self._item if self._item and self._item.part is None else self._new_item()
        self._item = None
        first, *unit = self._source.refs(statement)
        if unit:
            item.time, item.unit_ms = first, unit[0].get()
        elif isinstance(first, Cells):
            item.signal = first
