"""A YAML file, and places in it at which problems can be reported."""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeAlias

from relaygate.config import secrets
from relaygate.config.masking import mask_references
from relaygate.config.problems import Invalid, Problem, Report
from relaygate.config.text import decode, read_bytes
from relaygate.config.yaml_tree import Node, Position, Positions, TreeBuilder

Keys: TypeAlias = tuple[str | int, ...]


class Document:
    """A parsed file with its `${...}` references filled in.

    With `need_secrets` off, a key whose secret is unavailable is left out, so that a program can
    be simulated on a machine that doesn't have the site's passwords.
    """

    def __init__(self, text: str, path: Path, report: Report, need_secrets: bool = True) -> None:
        self.path = path
        self.report = report
        self.unfilled: set[Keys] = set()
        self._text = text
        self.need_secrets = need_secrets
        self._filled: dict[Keys, dict[str, str]] = {}
        report.texts[str(path)] = text
        self.root = TreeBuilder(text, str(path), report).build()
        if "${" in text:
            self.root = self._fill(self.root, ()) or {}

    @classmethod
    def read(cls, path: Path, report: Report, need_secrets: bool = True) -> "Document":
        try:
            data = read_bytes(path)
        except Invalid as error:
            raise report.stop(Problem(str(path), 1, 1, error.message, error.fix)) from None
        return cls(decode(data, str(path), report), path, report, need_secrets)

    @property
    def place(self) -> "Place":
        return Place(self, ())

    def release(self) -> None:
        """Let go of the parsed tree, which is large. Places can still be located."""
        self.root = ""
        self.__dict__.pop("_positions", None)

    def add(self, keys: Keys, message: str, fix: str | None, at_key: bool, is_error: bool) -> None:
        if keys in self.unfilled:
            return
        own = self._filled.get(keys, {})
        message = mask_references(message, own, self.report.filled)
        fix = fix and mask_references(fix, own, self.report.filled)
        line, column = self.locate(keys, at_key)
        self.report.add(Problem(str(self.path), line, column, message, fix, is_error))

    def locate(self, keys: Keys, at_key: bool = False) -> Position:
        """Where `keys` leads, or the last key on the way that exists."""
        node, positions = self._positions
        key_start = value_start = (1, 1)
        for key in keys:
            if (id(node), key) not in positions:
                return value_start if isinstance(node, str) else key_start
            key_start, value_start = positions[id(node), key]
            node = node[key]  # type: ignore[index]
        return key_start if at_key else value_start

    @cached_property
    def _positions(self) -> tuple[Node, Positions]:
        # Positions would double the memory of a large site, so they come from a second reading
        # that a file without problems never needs.
        builder = TreeBuilder(self._text, str(self.path), Report(), with_positions=True)
        return builder.build(), builder.positions

    def _fill(self, node: Node, keys: Keys) -> "Node | None":
        if isinstance(node, dict):
            filled = {key: self._fill(value, (*keys, key)) for key, value in node.items()}
            return {key: value for key, value in filled.items() if value is not None}
        if isinstance(node, list):
            items = (self._fill(item, (*keys, index)) for index, item in enumerate(node))
            return ["" if item is None else item for item in items]
        if "${" not in node:
            return node
        try:
            text, self._filled[keys] = secrets.expand(node, self.path.parent)
            self.report.filled.update(self._filled[keys])
        except Invalid as error:
            if self.need_secrets or not isinstance(error, secrets.Unavailable):
                Place(self, keys).reject(error)
                self.unfilled.add(keys)
            return None
        return text


class Place(NamedTuple):
    """A value in a document. `place / "key"` is the place one level down."""

    document: Document
    keys: Keys

    def __truediv__(self, key: str | int) -> "Place":
        return Place(self.document, (*self.keys, key))

    def __str__(self) -> str:
        line, column = self.document.locate(self.keys)
        return f"{self.document.path}:{line}:{column}"

    @property
    def report(self) -> Report:
        return self.document.report

    def file(self, name: str) -> Path:
        """A file that is named here, relative to the document."""
        return self.document.path.parent / name.replace("\\", "/")

    def error(self, message: str, fix: str | None = None, *, at_key: bool = False) -> None:
        self.document.add(self.keys, message, fix, at_key, is_error=True)

    def warn(self, message: str, fix: str | None = None) -> None:
        self.document.add(self.keys, message, fix, at_key=False, is_error=False)

    def reject(self, error: Invalid, *, at_key: bool = False) -> None:
        self.error(error.message, error.fix, at_key=at_key)
