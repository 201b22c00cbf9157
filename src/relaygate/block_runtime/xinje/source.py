"""The Python that an instruction list becomes.

It is a list of parts, each a function that returns the number of the part to run next. The source
is made of addresses, numbers and our own names: no text of the file enters it. In it `m` is the
cells, `c` notes a changed one, `e` holds what instructions remember, `j` is the table of jumps, and
`a` is the rung's condition.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from relaygate.block_runtime.xinje.components import Component
from relaygate.block_runtime.xinje.listing import Statement
from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.operands import Operand
from relaygate.block_runtime.xinje.references import Constant, Ref, refer
from relaygate.block_runtime.xinje.table import Driven, Parameter

END, RETURN = -1, -2
STATEMENTS_PER_PART = 200
"""CPython's compiler slows down more than linearly on very long functions."""

Key: TypeAlias = tuple[str, int]
"""An instruction's text, and how many with that text come before it. It outlasts most edits."""


@dataclass
class Part:
    line: int
    body: list[str] = field(default_factory=list)
    statements: int = 0
    steps: int = 0
    """What the watchdog counts for it."""
    may_leave_early: bool = False


class Source:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.parts = [Part(1)]
        self.memories: list[Any] = []
        self.edges: dict[Key, int] = {}
        """Their places in `memories`."""
        self.driven: dict[Key, Driven] = {}
        self.jumps: list[int] = []
        self._seen: Counter[str] = Counter()
        self._names: dict[str, Any] = {}

    @property
    def part(self) -> Part:
        return self.parts[-1]

    def write(self, *lines: str) -> None:
        self.part.body += lines

    def leave(self, condition: str, destination: object) -> None:
        self.write(f"if {condition}: return {destination}")
        self.part.may_leave_early = True

    def start_part(self, line: int) -> int:
        self.parts.append(Part(line))
        return len(self.parts) - 1

    def start_rung(self, line: int) -> None:
        """The watchdog counts whole parts, so what a jump leaves out is in another one."""
        if self.part.may_leave_early or self.part.statements >= STATEMENTS_PER_PART:
            self.start_part(line)

    def go_on_with_rung(self, line: int) -> None:
        """Between two outputs, where `a` is all that has to be carried into another part."""
        if self.part.statements >= STATEMENTS_PER_PART:
            slot = self.memory()
            self.write(f"e[{slot}] = a")
            self.start_part(line)
            self.write(f"a = e[{slot}]")

    def count(self, statement: Statement) -> None:
        """A word of bits is put together bit by bit, which the watchdog has to reckon with."""
        self.part.statements += 1
        self.part.steps += 1
        for parameter, operand in zip(
            statement.instruction.parameters, statement.operands, strict=False
        ):
            if isinstance(operand, Component) and operand.is_packed:
                self.part.steps += 4 * parameter.words

    def new_jump(self) -> int:
        self.jumps.append(END)
        return len(self.jumps) - 1

    def name(self, thing: object) -> str:
        name = f"n{len(self._names)}"
        self._names[name] = thing
        return name

    def memory(self, initial: object = False) -> int:
        self.memories.append(initial)
        return len(self.memories) - 1

    def edge(self, statement: Statement) -> int:
        """It holds the last level, or None if that isn't known."""
        slot = self.edges[self.key(statement)] = self.memory()
        return slot

    def key(self, statement: Statement) -> Key:
        text = str(statement)
        self._seen[text] += 1
        return text, self._seen[text]

    def ref(self, parameter: Parameter, operand: Operand) -> Ref:
        if isinstance(operand, Component):
            return refer(self.machine, operand, parameter.words, parameter.is_float)
        return Constant(operand, parameter.words)

    def refs(self, statement: Statement) -> list[Ref]:
        return [self.ref(parameter, operand) for parameter, operand in statement.arguments()]

    def read(self, parameter: Parameter, operand: Operand) -> str:
        if not isinstance(operand, Component):
            return f"({int(operand)})"
        if operand.offset or operand.is_packed or parameter.words > 1:
            return f"{self.name(self.ref(parameter, operand).get)}()"
        cell = self.cell(operand)
        return cell if operand.bit is None else f"({cell} & {1 << operand.bit} != 0)"

    def cell(self, component: Component) -> str:
        self.machine.cells.setdefault(component.address, False if component.area.is_bit else 0)
        return f"m[{component.address}]"

    def store(self, component: Component, value: str, condition: str = "") -> None:
        """Give a bit the value of a name or a literal."""
        if component.is_plain:
            cell, when = self.cell(component), f"{condition} and " if condition else ""
            self.write(f"if {when}{cell} is not {value}: {cell} = {value}; c({component.address})")
        else:
            put = f"{self.name(refer(self.machine, component).put)}({value})"
            self.write(f"if {condition}: {put}" if condition else put)

    def compile(self) -> list[Callable[[], int]]:
        names = self._names
        names.update(m=self.machine.cells, c=self.machine.changed.add)
        names.update(e=self.memories, j=self.jumps)
        functions = []
        for index, part in enumerate(self.parts, 1):
            body = [*part.body, f"return {index if index < len(self.parts) else END}"]
            text = "\n    ".join(["def part(m=m, c=c, e=e):", *body])
            exec(compile(text, "<instruction list>", "exec"), names)
            functions.append(names.pop("part"))
        return functions
