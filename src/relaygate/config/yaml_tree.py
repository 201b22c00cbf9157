"""YAML text to dicts, lists and strings, within limits.

Every scalar stays a string, so `on`, `no`, `06:30` and `+447700900123` reach the schema as typed.
"""

import re
from collections.abc import Iterator
from typing import Any, TypeAlias

import yaml

from relaygate.config.problems import ConfigError, Problem, Report, shown

MAX_DEPTH = 32
MAX_VALUES = 2_000_000
MAX_ALIAS_VALUES = 1_000_000
CHARACTERS_PER_VALUE = 256
"""A long text counts as several values, or aliases could repeat megabytes at no cost."""

Node: TypeAlias = "dict[str, Node] | list[Node] | str"
Position: TypeAlias = tuple[int, int]
Positions: TypeAlias = dict[tuple[int, str | int], tuple[Position, Position]]
"""(id of a container, key or index) -> where the key and its value start."""

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]")
# The braces of ${NAME} would end a {flow: mapping}. They cross the parser as two noncharacters,
# which keeps the columns.
_VARIABLE = re.compile(r"\$\{([^{}\n]*)\}")
_BRACES = str.maketrans("\ufdd0\ufdd1", "{}")
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels", "check the brackets"
_SYNTAX_FIXES = (
    ("mapping values are not allowed", "check the indentation, or quote text that holds ': '"),
    ("expected ',' or '}'", "close the '{', or quote text that holds , [ ] { or }"),
    ("expected ',' or ']'", "close the '[', or quote text that holds , [ ] { or }"),
    ("expected key", "check the indentation, or quote text that starts with { or ["),
    ("expected <block end>", "check the indentation, or quote text that starts with { or ["),
    ("expected ':'", "put a colon and a space after the key"),
    ("escape", "put text with backslashes in 'single quotes'"),
    ("end of stream", "close the quotes"),
    ("cannot start any token", "quote text that starts with @, % or `"),
)


class TreeBuilder:
    """Builds one tree from the parser's events. Positions are kept only on request."""

    def __init__(self, text: str, file: str, report: Report, with_positions: bool = False) -> None:
        self.positions: Positions = {}
        self._text = text
        self._file = file
        self._report = report
        self._with_positions = with_positions
        self._events: Iterator[Any] = yaml.parse(
            _VARIABLE.sub("$\ufdd0\\1\ufdd1", text), Loader=_LOADER
        )
        self._anchors: dict[str, tuple[Node, int, int]] = {}
        self._alive: list[Node] = []
        self._values = 0
        self._alias_values = 0
        self._deepest = 0

    def build(self) -> Node:
        if match := _FORBIDDEN.search(self._text):
            line = self._text.count("\n", 0, match.start()) + 1
            column = match.start() - self._text.rfind("\n", 0, match.start())
            message = f"control character {match[0]!r}"
            fix = "remove it, or check that this is a text file"
            raise self._report.stop(Problem(self._file, line, column, message, fix))
        root: Node = ""
        try:
            for event in self._events:
                if isinstance(event, yaml.DocumentStartEvent):
                    document = self._node(next(self._events), 1)
                    if root and document:
                        raise self._stop(event, "a second YAML document", "remove the '---'")
                    root = root or document
        except yaml.MarkedYAMLError as error:
            raise self._report.stop(self._syntax_problem(error)) from None
        return root

    def _node(self, event: Any, depth: int) -> Node:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, depth)
        values_before, deepest_outside = self._values, self._deepest
        self._deepest = 0
        self._count(event, 1, depth)
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            fix = "quote the text; write 'not NAME' to invert, and ${NAME} for a secret"
            self._report.add(self._problem(event, f"YAML tag {shown(event.tag)} is not used", fix))
        node: Node
        if isinstance(event, yaml.ScalarEvent):
            node = event.value if event.value.isascii() else event.value.translate(_BRACES)
            self._values += len(event.value) // CHARACTERS_PER_VALUE
        elif isinstance(event, yaml.MappingStartEvent):
            node = self._mapping(depth)
        else:
            node = self._sequence(depth)
        if self._with_positions:
            self._alive.append(node)  # Or a later container could be given its id.
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - values_before, self._deepest - depth
        self._deepest = max(self._deepest, deepest_outside)
        return node

    def _alias(self, event: Any, depth: int) -> Node:
        if event.anchor not in self._anchors:
            message = f"alias {shown('*' + event.anchor)} has no complete anchor before it"
            raise self._stop(event, message, "define it further up, or quote the text")
        node, size, height = self._anchors[event.anchor]
        self._alias_values += size
        if self._alias_values > MAX_ALIAS_VALUES:
            message = f"aliases expand to more than the limit of {MAX_ALIAS_VALUES:,} values"
            raise self._stop(event, message, "use fewer aliases inside anchors")
        self._count(event, size, depth + height)
        return node

    def _count(self, event: Any, values: int, depth: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            message = f"more than the limit of {MAX_VALUES:,} values"
            raise self._stop(event, message, "split the site")
        if depth > self._deepest:
            self._deepest = depth
            if depth > MAX_DEPTH:
                raise self._stop(event, *_TOO_DEEP)

    def _sequence(self, depth: int) -> Node:
        items: list[Node] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            if self._with_positions:
                self.positions[id(items), len(items)] = _start(event), _start(event)
            items.append(self._node(event, depth + 1))
        return items

    def _mapping(self, depth: int) -> Node:
        entries: dict[str, Node] = {}
        key_events: dict[str, Any] = {}
        while not isinstance(key_event := next(self._events), yaml.MappingEndEvent):
            key = self._node(key_event, depth + 1)
            if not isinstance(key, str):
                message = "a key must be plain text"
                raise self._stop(key_event, message, "quote text that starts with { or [")
            value_event = next(self._events)
            value = self._node(value_event, depth + 1)
            if key in key_events:
                message = f"duplicate key {shown(key)}"
                fix = f"rename it, or merge it with the one on line {_start(key_events[key])[0]}"
                self._report.add(self._problem(key_event, message, fix))
                continue
            key_events[key] = key_event
            if key == "<<":
                self._merge(entries, value, value_event)
                continue
            entries[key] = value
            if self._with_positions:
                value_start = _start(value_event if value != "" else key_event)
                self.positions[id(entries), key] = _start(key_event), value_start
        return entries

    def _merge(self, entries: dict[str, Node], merged: Node, event: Any) -> None:
        for source in merged if isinstance(merged, list) else [merged]:
            if not isinstance(source, dict):
                raise self._stop(event, "'<<' takes a mapping", "write '<<: *name'")
            for key in source:
                if key not in entries:
                    entries[key] = source[key]
                    if self._with_positions:
                        self.positions[id(entries), key] = self.positions[id(source), key]

    def _syntax_problem(self, error: yaml.MarkedYAMLError) -> Problem:
        mark = error.problem_mark or error.context_mark
        line, column = (mark.line + 1, mark.column + 1) if mark else (1, 1)
        cause = str(error.problem)
        if "nesting depth" in cause:  # The parser looks ahead, and may meet its own limit first.
            return Problem(self._file, line, column, *_TOO_DEEP)
        fix = next((fix for sign, fix in _SYNTAX_FIXES if sign in cause), "check the indentation")
        written = "".join(self._text.split("\n", line)[line - 1 : line])
        if "\t" in written[:column]:
            fix = "indent with spaces, not tabs"
        elif (no_break := self._text.find("\xa0")) >= 0:
            first = self._text.count("\n", 0, no_break) + 1
            fix += f"; if that is not it, line {first} has a no-break space, which is not a space"
        if error.context and error.context_mark and error.context_mark.line + 1 != line:
            cause += f" {error.context} that starts on line {error.context_mark.line + 1}"
        return Problem(self._file, line, column, f"not valid YAML: {cause}", fix)

    def _problem(self, event: Any, message: str, fix: str) -> Problem:
        return Problem(self._file, *_start(event), message, fix)

    def _stop(self, event: Any, message: str, fix: str) -> ConfigError:
        return self._report.stop(self._problem(event, message, fix))


def _start(event: Any) -> Position:
    return event.start_mark.line + 1, event.start_mark.column + 1
