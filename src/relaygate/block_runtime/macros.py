"""Macros: groups of blocks with inputs, parameters and outputs, used like one block."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from relaygate.block_runtime.block import Kind
from relaygate.block_runtime.declared_blocks import (
    COMMON_KEYS,
    BlockDeclarer,
    CommonSettings,
    check_keys,
)
from relaygate.block_runtime.operands import Argument, Operand, Scope
from relaygate.config import scalars
from relaygate.config.document import Document, Place
from relaygate.config.fields import Entries, Items, Name, NamedEntries, Section, Text, check_name
from relaygate.config.problems import Invalid
from relaygate.config.text import is_file
from relaygate.config.validation import validate

MAX_NESTING = 16


class MacroSettings(Section):
    description: Text = ""
    inputs: Items[Name] = []
    """The keys that each instance must give."""
    parameters: NamedEntries[Any] = {}
    """The keys that an instance may give, with their defaults."""
    outputs: NamedEntries[Text]
    """Each output and its source. The first is also the main output."""
    blocks: Entries[Any] = {}


@dataclass
class Macro:
    name: str
    settings: MacroSettings
    place: Place
    size: int = 0
    """The steps that an instance adds to the scan, at most."""
    depth: int = 0

    @property
    def blocks(self) -> dict[str, Any]:
        return self.settings.blocks

    @property
    def outputs(self) -> dict[str, str]:
        return self.settings.outputs

    @property
    def hidden_blocks(self) -> set[str]:
        """Those whose name is also that of an output with another source."""
        return {key for key, source in self.outputs.items() if key in self.blocks and source != key}

    def bind(
        self,
        instance: str,
        common: CommonSettings,
        entry: dict[str, Any],
        scope: Scope,
        place: Place,
        declarer: BlockDeclarer,
    ) -> dict[str, Argument] | None:
        """An instance's arguments, or None if it lacks one. Constant parameters become points."""
        inputs, parameters = self.settings.inputs, self.settings.parameters
        misspelt = check_keys(entry, [*inputs, *parameters, *COMMON_KEYS], place)
        missing = [key for key in inputs if key not in entry]
        for key in set(missing) - misspelt:
            (place / key).error(f"{self.name} needs the key '{key}'", f"add '{key}: ...'")
        if common.number is not None:
            (place / "number").error("a macro has no number", "number a block inside it")
        if missing:
            return None
        arguments = {key: Argument(entry[key], scope, place / key) for key in inputs}
        for key, default in parameters.items():
            raw, raw_scope, at = default, scope.site or scope, self.place / "parameters" / key
            if key in entry:
                raw, raw_scope, at = entry[key], scope, place / key
            constant = _constant(raw, raw_scope, at)
            point = declarer.parameter(f"{instance}.{key}", constant) if constant else None
            arguments[key] = Argument(raw, raw_scope, at, is_parameter=True, point=point)
        offered = {key: argument.point for key, argument in arguments.items() if argument.point}
        declarer.make_writable(offered, common.writable, place / "writable")
        return arguments


def _constant(raw: object, scope: Scope, place: Place) -> Operand | None:
    if not isinstance(raw, str) or scope.defines(raw):
        return None
    if (number := scalars.try_number(raw)) is not None:
        return Operand(place, Kind.ANALOG, number)
    if (switch := scalars.try_switch(raw)) is not None:
        return Operand(place, Kind.DIGITAL, switch)
    with suppress(Invalid):
        return Operand(place, Kind.DURATION, scalars.parse_duration(raw))
    return None


def read_macros(entries: Mapping[str, Any], section: Place) -> dict[str, Macro | None]:
    """The `macros:` section. One that cannot be used, for a reason that is reported, is None.

    A macro hides a block type of the same name, so that no later block type can break a site.
    """
    macros = {name: _read(name, raw, section / name) for name, raw in entries.items()}
    for name in macros:
        _measure(name, macros, ())
    return macros


def _read(name: str, raw: Any, place: Place) -> Macro | None:
    errors_before = place.report.errors
    try:
        check_name(name)
    except Invalid as error:
        place.reject(error, at_key=True)
    if isinstance(raw, str) and raw:
        file = place.file(raw)
        if not is_file(file):
            place.error(f"there is no file {file}", "give a path from this file's folder")
            return None
        document = Document.read(file, place.report, place.document.need_secrets)
        raw, place = document.root, document.place
    settings = validate(MacroSettings, raw, place)
    if settings is None:
        return None
    if not settings.outputs:
        (place / "outputs").error("a macro needs an output", "add one like 'q: some_block'")
    seen = dict.fromkeys(COMMON_KEYS, "the keys of every block")
    for part in ("inputs", "parameters", "blocks"):
        for key in getattr(settings, part):
            if key in seen and (part != "blocks" or key not in COMMON_KEYS):
                (place / part / key).error(f"'{key}' is also among {seen[key]}", "rename it")
            seen[key] = f"the {part}"
    for key in settings.outputs:
        if key in settings.parameters:
            (place / "outputs" / key).error(f"'{key}' is also among {seen[key]}", "rename it")
    return Macro(name, settings, place) if place.report.errors == errors_before else None


def _measure(name: str, macros: dict[str, Macro | None], path: tuple[str, ...]) -> None:
    """Work out a macro's size before anything is expanded, and refuse recursion."""
    macro = macros[name]
    if macro is None or macro.size:
        return
    path = (*path, name)
    size, depth = len(macro.outputs), 1
    for block, entry in macro.blocks.items():
        inner_name = entry.get("type") if isinstance(entry, dict) else None
        if not isinstance(inner_name, str) or inner_name not in macros:
            size += 1
            continue
        place = macro.place / "blocks" / block / "type"
        if inner_name in path:
            loop = " -> ".join((*path[path.index(inner_name) :], inner_name))
            place.error(f"a macro contains itself: {loop}", "take one of them out")
        elif len(path) < MAX_NESTING:
            _measure(inner_name, macros, path)
        inner = macros[inner_name]
        if inner and inner_name not in path and not 0 < inner.depth < MAX_NESTING:
            place.error(f"macros are nested deeper than the limit of {MAX_NESTING}", "flatten some")
        if inner is None or not 0 < inner.depth < MAX_NESTING:
            macros[name] = None
            return
        size, depth = size + inner.size, max(depth, inner.depth + 1)
    macro.size, macro.depth = size, depth
