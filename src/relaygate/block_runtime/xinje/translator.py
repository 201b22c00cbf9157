"""Translates a listing's statements to Python."""

from collections.abc import Callable
from functools import partial

from relaygate.block_runtime.xinje.com_ports import ComPort
from relaygate.block_runtime.xinje.components import VALUE_AREAS, Component
from relaygate.block_runtime.xinje.flows import Flow
from relaygate.block_runtime.xinje.instructions.basic import (
    COMPARISON_NAMES,
    CONTACT_NAMES,
    RELATIONS,
    reset,
)
from relaygate.block_runtime.xinje.instructions.communication import PORT
from relaygate.block_runtime.xinje.instructions.timers import Timer
from relaygate.block_runtime.xinje.listing import Listing, Statement
from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.operands import Operand
from relaygate.block_runtime.xinje.rungs import Rung
from relaygate.block_runtime.xinje.source import Source
from relaygate.block_runtime.xinje.structure import Structure
from relaygate.block_runtime.xinje.table import Parameter, Role
from relaygate.config.problems import Invalid


class Translator:
    def __init__(self, listing: Listing, machine: Machine, call: Callable[[int], None]) -> None:
        self.source = Source(machine)
        self.coils: dict[Component, list[Flow]] = {}
        """The bits that follow a condition, with the flows in which they do."""
        self.free_coils: set[Component] = set()
        """Those that also do outside any flow."""
        self.port_uses: list[tuple[int, Statement]] = []
        self._machine = machine
        self._rung = Rung(self.source)
        self._structure = Structure(listing, self.source, self._rung, call)
        self.flows = self._structure.flows
        for statement in listing.statements:
            try:
                self._add(statement)
            except Invalid as error:
                listing.reject(statement, error)
            self.source.count(statement)
        if listing.statements:
            self._structure.finish(listing.statements[-1])
        for statement in listing.statements:
            number = statement.operands[0] if statement.name in ("SBSTOP", "SBGOON") else None
            if isinstance(number, int) and number not in machine.sequences:
                fix = "they count from K1, in the order of the file"
                listing.reject(statement, Invalid(f"there is no sequence block {number}", fix), 1)

    def _add(self, statement: Statement) -> None:
        role = statement.instruction.role
        is_misplaced = self._structure.sequence and not statement.instruction.fits_sequence
        if role is Role.CONTROL:
            self._structure.add(statement)
        elif role is Role.CONTACT:
            self._structure.enter_command(statement)
            self._contact(statement)
        else:
            self._structure.enter_command(statement)
            self._rung.close()
            self.source.go_on_with_rung(statement.line)
            self._output(statement)
        if is_misplaced and statement.name != "SBLOCK":
            fix = "an item runs for one scan, so put this outside the block"
            raise Invalid(f"{statement.name} cannot be in a sequence block", fix)

    def _contact(self, statement: Statement) -> None:
        join, detail = CONTACT_NAMES.get(statement.name) or COMPARISON_NAMES[statement.name]
        if join == "LD":
            self._rung.begin(statement.line)
        if detail in ("P", "F"):
            expression = self._edge_contact(statement, rises=detail == "P")
        elif detail in RELATIONS:
            left, right = (self._read(*argument) for argument in statement.arguments())
            expression = f"{left} {RELATIONS[detail]} {right}"
        else:
            expression = "not " * ("I" in detail) + self._read(*next(statement.arguments()))
        self._rung.add(join, expression)

    def _read(self, parameter: Parameter, operand: Operand) -> str:
        """An offset is always followed, since that may set the error flag."""
        expression = self.source.read(parameter, operand)
        has_offset = isinstance(operand, Component) and operand.offset
        return self._rung.local(expression) if has_offset else expression

    def _edge_contact(self, statement: Statement, rises: bool) -> str:
        source, flow, head = self.source, self._structure.flow, self._structure.loop_head
        slot = source.edge(statement)
        if flow:
            # The edge that opens a flow must not also take it on to the next.
            is_own = statement.component == flow.state
            source.memories[slot] = flow.edges[slot] = False if is_own else None
        level = f"x = {source.read(*next(statement.arguments()))}"
        if head is None:
            source.write(level)
            name = self._rung.local(_edge("x", slot, rises))
            source.write(f"e[{slot}] = x")
            return name
        # In a loop an edge holds for all the passes of one scan.
        result = f"e[{source.memory()}]"
        head += [level, f"{result} = {_edge('x', slot, rises)}", f"e[{slot}] = x"]
        return result

    def _output(self, statement: Statement) -> None:
        instruction, source = statement.instruction, self.source
        if instruction.parameters[-1] is PORT:
            number = statement.operands[-1]
            assert isinstance(number, int)
            self._machine.ports.setdefault(number, ComPort(self._machine, number))
            self.port_uses.append((number, statement))
        if instruction.role is Role.COIL:
            self._coil(statement)
            return
        assert instruction.run
        call = partial(instruction.run, self._machine, *source.refs(statement))
        if instruction.role is Role.DRIVEN:
            driven = source.driven[source.key(statement)] = call()
            source.write(f"{source.name(driven.drive)}(a)")
            if flow := self._structure.flow:
                flow.driven.append(driven)
            if isinstance(driven, Timer) and not driven.accumulates:
                self.coils.setdefault(statement.component, [])
                self.free_coils.add(statement.component)
        # An item of a sequence block runs once in each pass, and never sees its condition off.
        elif instruction.role is Role.PULSE or (
            _moves_to_flash(statement) and not self._structure.sequence
        ):
            self._take_edge(statement, rises=True)
            source.write(f"if x: {source.name(call)}()")
        else:
            source.write(f"if a: {source.name(call)}()")

    def _coil(self, statement: Statement) -> None:
        name, component = statement.name, statement.component
        source, flow = self.source, self._structure.flow
        if name in ("OUT", "OUTD"):
            self._follow(component, "a")
        elif name in ("PLS", "PLF"):
            self._take_edge(statement, rises=name == "PLS")
            self._follow(component, "x")
        elif name == "ALT":
            source.write(f"x = a and not {source.read(*next(statement.arguments()))}")
            source.store(component, "x", "a")
        elif name in ("SET", "ST", "POST"):
            if flow and name == "SET" and component.area.name in ("S", "HS"):
                source.store(flow.state, "False", "a")
            source.store(component, "True", "a")
        elif component.is_bit and component.area not in VALUE_AREAS:
            source.store(component, "False", "a")
        else:
            call = partial(reset, self._machine, *source.refs(statement))  # type: ignore[arg-type]
            source.write(f"if a: {source.name(call)}()")

    def _follow(self, component: Component, value: str) -> None:
        self.source.store(component, value)
        flows = self.coils.setdefault(component, [])
        if not (flow := self._structure.flow):
            self.free_coils.add(component)
        elif component not in flow.coils:
            flows.append(flow)
            flow.coils[component] = flows

    def _take_edge(self, statement: Statement, rises: bool) -> None:
        """Put the condition's edge into `x`."""
        slot = self.source.edge(statement)
        self.source.write(f"x = {_edge('a', slot, rises)}", f"e[{slot}] = a")
        if flow := self._structure.flow:
            flow.edges[slot] = False


def _edge(level: str, slot: int, rises: bool) -> str:
    return f"({level} and e[{slot}] is False)" if rises else f"(not {level} and e[{slot}] is True)"


def _moves_to_flash(statement: Statement) -> bool:
    last = statement.operands[-1]
    return statement.name.endswith("MOV") and isinstance(last, Component) and last.area.name == "FD"
