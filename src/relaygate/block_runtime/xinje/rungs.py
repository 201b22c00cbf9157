"""Builds the condition of a rung from its contacts."""

from enum import Enum, auto
from typing import NamedTuple

from relaygate.block_runtime.xinje.source import Source
from relaygate.config.problems import Invalid

MAX_EXPRESSION_DEPTH = 12
"""Python's parser refuses very deep ones."""
MAX_CONTACTS = 2000
"""Before one output. They make one function, and a huge one takes far too much memory."""


class Stage(Enum):
    EMPTY = auto()
    ON_BUS = auto()
    """A bus has just begun, so an output needs no contact."""
    CONTACTS = auto()
    OUTPUTS = auto()
    IN_DOUBT = auto()
    """After a line that could not be read, which must cause no further errors."""


class Branch(NamedTuple):
    expression: str
    depth: int = 0


class Rung:
    def __init__(self, source: Source) -> None:
        self.stage = Stage.EMPTY
        self.bus = ""
        """The expression of the innermost `MCS`."""
        self._source = source
        self._branches: list[Branch] = []
        self._locals = self._contacts = 0

    @property
    def has_contacts(self) -> bool:
        return self.stage is Stage.CONTACTS

    def restart(self, stage: Stage) -> None:
        self.stage = stage
        self._branches = [] if stage is Stage.EMPTY else [Branch("True")]

    def begin(self, line: int) -> None:
        """Call it before anything is written for an `LD`."""
        if self.stage not in (Stage.CONTACTS, Stage.IN_DOUBT):
            self._source.start_rung(line)
            self._branches, self._locals = [], 0

    def add(self, join: str, expression: str) -> None:
        is_alone = join != "LD" and not self._branches
        self._branches.append(Branch(expression))
        if self.stage is not Stage.IN_DOUBT:
            self.stage = Stage.CONTACTS
        self._contacts += 1
        if self._contacts == MAX_CONTACTS + 1:
            self.stage = Stage.IN_DOUBT
            message = f"more than the limit of {MAX_CONTACTS:,} contacts lead to one output"
            raise Invalid(message, "gather some of them in an M")
        if is_alone:
            raise Invalid("there is no contact before this one", "start the rung with an LD form")
        if join != "LD":
            self.join(join.lower())

    def join(self, operator: str) -> None:
        if len(self._branches) < 2:
            if self.stage is Stage.IN_DOUBT:
                return
            raise Invalid("there are no two branches to join", "start each branch with an LD form")
        left, right = self._branches[-2:]
        joined = Branch(
            f"({left.expression} {operator} {right.expression})", max(left.depth, right.depth) + 1
        )
        if joined.depth > MAX_EXPRESSION_DEPTH:
            joined = Branch(self.local(joined.expression))
        self._branches[-2:] = [joined]

    def local(self, expression: str) -> str:
        """Evaluate it now, whatever the contacts before it give."""
        self._locals += 1
        self._source.write(f"t{self._locals} = {expression}")
        return f"t{self._locals}"

    def close(self) -> None:
        """Put the condition into `a`, for an output."""
        stage, branches = self.stage, self._branches
        self.stage, self._branches = Stage.OUTPUTS, [Branch("a")]
        self._contacts = 0
        if stage in (Stage.OUTPUTS, Stage.IN_DOUBT):
            return
        if not branches:
            raise Invalid("there is no contact before this", "for always, start with LD SM0")
        if len(branches) > 1:
            message = f"{len(branches)} branches lead here, and are not joined"
            raise Invalid(message, "join them with ANB or ORB, or give the earlier ones an output")
        self._source.write(f"a = {branches[0].expression}" + f" and {self.bus}" * bool(self.bus))

    def close_optional(self) -> str:
        """The condition of an instruction that needs no contact."""
        if not self.has_contacts:
            return self.bus or "True"
        self.close()
        return "a"
