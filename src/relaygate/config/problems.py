"""Errors and warnings about a user's files, collected so that all are shown at once."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import islice

from relaygate.config.masking import mask_literals

MAX_PROBLEMS = 200
MAX_CANDIDATES = 2000
MAX_MESSAGE_CHARACTERS = 1000
MAX_SHOWN_CHARACTERS = 60


class Invalid(ValueError):
    """A value that cannot be used, raised by code that doesn't know where it was written."""

    def __init__(self, message: str, fix: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.fix = fix


@dataclass(frozen=True)
class Problem:
    file: str
    line: int
    column: int
    message: str
    fix: str | None = None
    is_error: bool = True

    def __str__(self) -> str:
        severity = "error" if self.is_error else "warning"
        text = f"{self.file}:{self.line}:{self.column}: {severity}: {self.message}"
        return f"{text}\n    fix: {self.fix}" if self.fix else text

    def as_line(self) -> str:
        return str(self).replace("\n    ", "; ")


class ConfigError(Exception):
    """Everything that is wrong with a set of files."""

    def __init__(self, problems: list[Problem]) -> None:
        super().__init__("\n".join(map(str, problems)))
        self.problems = problems


class Report:
    """The problems found so far."""

    def __init__(self) -> None:
        self._problems: dict[Problem, None] = {}
        self.errors = 0
        self.filled: dict[str, str] = {}
        """The values of `${...}` references, and how each was written. No message shows them."""
        self.texts: dict[str, str] = {}
        """By file. No message shows a secret that is written out in one."""
        self.broken_names: set[str] = set()
        """Entries left out for their own errors. A reference to one is not a further error."""

    def add(self, problem: Problem) -> None:
        if len(message := problem.message) > MAX_MESSAGE_CHARACTERS:
            # A path is quoted whole, and the cause may come after it.
            half = MAX_MESSAGE_CHARACTERS // 2
            problem = replace(problem, message=f"{message[:half]}...{message[-half:]}")
        if not problem.is_error and len(self._problems) >= MAX_PROBLEMS:
            return
        if (text := self.texts.get(problem.file)) is not None:
            lines = text.split("\n", problem.line)
            line = "".join(lines[problem.line - 1 : problem.line])
            above = "".join(lines[max(problem.line - 2, 0) : problem.line - 1])
            problem = replace(problem, message=mask_literals(problem.message, line, above))
        if problem in self._problems:
            return
        self.errors += problem.is_error
        self._problems[problem] = None
        if self.errors >= MAX_PROBLEMS:
            last = Problem(
                problem.file, problem.line, problem.column, f"stopped at {MAX_PROBLEMS} errors"
            )
            raise ConfigError([*self.problems, last])

    def stop(self, problem: Problem) -> ConfigError:
        """Add a problem past which nothing more can be checked, and return the error to raise."""
        self.add(problem)
        return ConfigError(self.problems)

    @property
    def problems(self) -> list[Problem]:
        return sorted(self._problems, key=lambda p: (p.file, p.line, p.column))

    def raise_errors(self) -> None:
        if self.errors:
            raise ConfigError(self.problems)


def shown(value: object) -> str:
    """A user's value, short enough for a message and with control characters escaped."""
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list):
        return "a list"
    if isinstance(value, str) and len(value) > MAX_SHOWN_CHARACTERS:
        return repr(value[:MAX_SHOWN_CHARACTERS] + "...")
    return repr(value)


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` is most likely a misspelling of."""
    lowered = {name.lower(): name for name in islice(known, MAX_CANDIDATES)}
    matches = get_close_matches(word[:200].lower(), lowered, n=1, cutoff=0.7)
    return lowered[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str], otherwise: str | None = None) -> str:
    """A fix for an unknown word: the closest known one, else `otherwise`, else all of them."""
    names = list(islice(known, MAX_CANDIDATES))
    if match := closest(word, names):
        return f"did you mean '{match}'?"
    return otherwise or "use one of: " + ", ".join(names)
