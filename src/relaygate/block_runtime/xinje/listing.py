"""Reads the text of an instruction list into statements."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from relaygate.block_runtime.xinje.components import AREAS, Component
from relaygate.block_runtime.xinje.instructions import C_FUNCTION, FORMS, OTHER_NAMES, REFUSED
from relaygate.block_runtime.xinje.operands import (
    LABEL,
    Operand,
    parse_label,
    parse_operand,
    size_of,
)
from relaygate.block_runtime.xinje.table import Instruction, Parameter, Role
from relaygate.config.problems import Invalid, Problem, Report, shown, suggest

MAX_LINES = 200_000
MAX_INSTRUCTIONS = 50_000
MAX_LINE_LENGTH = 1000

LABEL_LINE = Instruction("a label", "", role=Role.CONTROL, fits_sequence=False)
UNKNOWN = Instruction("an unknown instruction", "", role=Role.CONTROL)

_MOST_WORDS = 12
"""More than any instruction has, with a step number and a label."""
_COMMENT = re.compile(r"//|\uff0f\uff0f|[;#\uff1b\uff03]")
_WORD = re.compile(r"[^\s,\uff0c\u200b\ufeff]+")
_STEP_NUMBER = re.compile(r"\d+[:.)]?")
_C_CALL = re.compile(r"[A-Z_]\w* H?D\d+ H?M\d+", re.ASCII)
"""No instruction takes just a register and a relay."""
_RELATION = re.compile(r"[<>=]+")
_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "≠": "<>", "\u2212": "-", "\u2013": "-"})
_REFUSALS = {name: refusal for names, refusal in REFUSED.items() for name in names}


class Word(NamedTuple):
    text: str
    column: int


class Written(NamedTuple):
    """Cells that a statement may write."""

    cells: range
    is_certain: bool
    """False for those that only an offset or a variable count may reach."""


@dataclass(slots=True, eq=False)
class Statement:
    instruction: Instruction
    operands: tuple[Operand, ...]
    line: int
    columns: tuple[int, ...]
    """Of the name, then of each operand."""
    is_broken: bool = False
    """Its mistake has been reported, and it has stand-ins for operands."""

    def __str__(self) -> str:
        return " ".join(map(str, (self.instruction.name, *self.operands)))

    @property
    def name(self) -> str:
        return self.instruction.name

    @property
    def component(self) -> Component:
        first = self.operands[0]
        assert isinstance(first, Component)
        return first

    @property
    def number(self) -> int:
        first = self.operands[0]
        assert isinstance(first, int)
        return first

    def arguments(self) -> Iterator[tuple[Parameter, Operand]]:
        return zip(self.instruction.parameters, self.operands, strict=True)

    def written(self) -> Iterator[Written]:
        count = next((value for p, value in self.arguments() if p.is_count), None)
        for parameter, operand in self.arguments():
            if not (parameter.writes and isinstance(operand, Component)):
                continue
            end = operand.area.base + operand.area.size
            if operand.offset:
                yield Written(range(operand.area.base, end), False)
                continue
            items = parameter.items
            if parameter.reach and isinstance(count, int):
                items = parameter.reach(count) if operand.is_bit or self.name != "DECO" else 1
            elif parameter.reach:
                yield Written(range(operand.address, end), False)
            stop = operand.cells(size_of(operand, parameter, items)).stop
            if self.instruction.is_zone and isinstance(last := self.operands[1], Component):
                stop = max(stop, last.cells(1).stop)
                if last.offset:
                    yield Written(range(operand.address, end), False)
            yield Written(range(operand.address, min(stop, end)), True)


class Listing:
    """The statements of one file. Mistakes go to the report, and reading goes on."""

    def __init__(self, text: str, file: str, report: Report) -> None:
        self.file = file
        self.statements: list[Statement] = []
        self.has_errors = False
        self._report = report
        if text.count("\n") > MAX_LINES:
            self.error(MAX_LINES + 1, 1, f"more than the limit of {MAX_LINES:,} lines", "split it")
            return
        for line, content in enumerate(text.split("\n"), 1):
            self._read_line(line, content)
            if len(self.statements) > MAX_INSTRUCTIONS:
                message = f"more than the limit of {MAX_INSTRUCTIONS:,} instructions"
                self.error(line, 1, message, "divide the program between two blocks")
                self.statements.clear()
                return

    def error(self, line: int, column: int, message: str, fix: str | None) -> None:
        self.has_errors = True
        self._report.add(Problem(self.file, line, column, message, fix))

    def warn(self, line: int, column: int, message: str, fix: str) -> None:
        self._report.add(Problem(self.file, line, column, message, fix, is_error=False))

    def reject(self, statement: Statement, error: Invalid, operand: int = 0) -> None:
        """`operand` counts from 1. A broken statement is not blamed for its stand-ins."""
        if not statement.is_broken:
            column = statement.columns[min(operand, len(statement.columns) - 1)]
            self.error(statement.line, column, error.message, error.fix)

    def _read_line(self, line: int, content: str) -> None:
        code = _COMMENT.split(content, 1)[0]
        if len(code) > MAX_LINE_LENGTH:
            message = f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters"
            self.error(line, MAX_LINE_LENGTH + 1, message, "write one instruction on each line")
            return
        matches = islice(_WORD.finditer(code), _MOST_WORDS)
        words = [Word(_plain(match[0]), match.start() + 1) for match in matches]
        if words and _STEP_NUMBER.fullmatch(words[0].text):
            del words[0]
        if words and LABEL.fullmatch(words[0].text.removesuffix(":")):
            self._read_label(line, words.pop(0))
        if len(words) > 1 and _RELATION.fullmatch(words[1].text):
            words[:2] = [Word(words[0].text + words[1].text, words[0].column)]
        if words:
            self.statements.append(self._statement(line, words[0], words[1:]))

    def _read_label(self, line: int, word: Word) -> None:
        try:
            number = parse_label(word.text.removesuffix(":"))
        except Invalid as error:
            self.error(line, word.column, error.message, error.fix)
        else:
            self.statements.append(Statement(LABEL_LINE, (number,), line, (word.column,)))

    def _statement(self, line: int, name: Word, words: list[Word]) -> Statement:
        columns = (name.column, *(word.column for word in words))
        forms = FORMS.get(OTHER_NAMES.get(name.text, name.text))
        if not forms:
            operands_text = " ".join(word.text for word in words)
            self.error(line, name.column, *_why_unknown(name.text, operands_text))
            return Statement(UNKNOWN, (), line, columns, is_broken=True)
        if forms[0].has_free_text:
            numbered = re.fullmatch(r"K([0-9]{1,9})", words[0].text) if words else None
            return Statement(forms[0], (int(numbered[1]),) if numbered else (), line, columns)
        form = next((form for form in forms if len(form.parameters) == len(words)), None)
        if form is None:
            counts = " or ".join(str(size) for size in sorted(len(f.parameters) for f in forms))
            noun = "operand" if counts == "1" else "operands"
            found = len(words) if len(words) < _MOST_WORDS - 4 else "so many"
            usage = " or ".join(map(usage_of, forms))
            message = f"{name.text} takes {counts} {noun}, not {found}"
            self.error(line, name.column, message, f"write {usage}")
            return _with_stand_ins(forms[0], line, columns)
        operands = []
        for word, parameter in zip(words, form.parameters, strict=True):
            try:
                operands.append(parse_operand(word.text, parameter, form))
            except Invalid as error:
                self.error(line, word.column, error.message, error.fix)
        if len(operands) < len(words):
            return _with_stand_ins(form, line, columns)
        statement = Statement(form, tuple(operands), line, columns)
        self._check_together(statement)
        return statement

    def _check_together(self, statement: Statement) -> None:
        components = [operand for operand in statement.operands if isinstance(operand, Component)]
        if statement.instruction.is_zone:
            if len({(end.area, end.is_packed, end.bit) for end in components}) > 1 or any(
                end.bit is not None for end in components
            ):
                fix = "give two relays or two registers of one kind, such as M0 and M9"
                self.reject(statement, Invalid("these are not the ends of one zone", fix), 2)
        elif statement.name in ("BMOV", "PMOV") and components[0].is_bit != components[1].is_bit:
            ends = [end.as_word() for end in components[:2]]
            statement.operands = (*ends, statement.operands[2])
            if any(end.is_bit for end in ends):
                fix = "give two bits or two registers; DM0 is the register made of M0 to M15"
                self.reject(statement, Invalid("bits and words cannot be mixed here", fix), 2)
        for column, (parameter, operand) in enumerate(statement.arguments(), 1):
            is_long = parameter.words == 4 and statement.name != "DMUL"
            is_long |= statement.name.startswith("DCNT") and parameter.writes
            if is_long and isinstance(operand, Component) and operand.number % 2:
                message = f"an XG needs an even number here, not {operand}"
                self.warn(statement.line, statement.columns[column], message, "take the next one")


def usage_of(instruction: Instruction) -> str:
    return " ".join([instruction.name, *(parameter.name for parameter in instruction.parameters)])


def _plain(word: str) -> str:
    """Chinese keyboards type full-width letters, and word processors their own signs."""
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word).translate(_SIGNS)
    return word.upper()


def _why_unknown(name: str, operands: str) -> tuple[str, str]:
    if name in _REFUSALS:
        reason, fix = _REFUSALS[name]
        return f"{name} is left out: {reason}", fix
    if re.fullmatch(r"I\d{1,4}:?", name):
        reason, fix = _REFUSALS["IRET"]
        return f"the interrupt routine {name.rstrip(':')} is left out: {reason}", fix
    if re.fullmatch(r"FUNC\d+", name) or _C_CALL.fullmatch(f"{name} {operands}"):
        reason, fix = C_FUNCTION
        return f"the C function {shown(name)} is left out: {reason}", fix
    stems = [name[:end] for end in range(min(len(name) - 2, 8), 1, -1) if name[:end] in FORMS]
    for stem in stems:
        if re.fullmatch(r"[A-Z]{1,3}\d+", name[len(stem) :]):
            return f"unknown instruction {shown(name)}", f"put a space after {stem}"
    otherwise = "docs/instruction-set.md lists them"
    return f"unknown instruction {shown(name)}", suggest(name, FORMS, otherwise)


def _with_stand_ins(form: Instruction, line: int, columns: tuple[int, ...]) -> Statement:
    """So that the shape of the program can still be checked."""
    operands = tuple(
        1
        if parameter.takes_constant or parameter.takes_label
        else Component(AREAS[next(iter(parameter.kinds), "M" if parameter.takes_bit else "D")], 0)
        for parameter in form.parameters
    )
    return Statement(form, operands, line, columns, is_broken=True)
