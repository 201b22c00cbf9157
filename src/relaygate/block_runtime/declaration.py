"""Reads a block's class once, for validation, the schema, the reference page and retention."""

import copy
import inspect
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, TypeVar, Union, get_args, get_origin, get_type_hints

from pydantic import create_model

from relaygate.block_runtime.block import Block, Kind, Role, Unit
from relaygate.block_runtime.points import PointType
from relaygate.config.fields import Between, Section

B = TypeVar("B", bound=type[Block])

_POINT_TYPES: dict[Any, PointType] = {bool: "bool", int: "int", float: "float", str: "text"}
_PIN_LINE = re.compile(r"^    (\w[\w, ]*): (.*(?:\n        .*)*)", re.MULTILINE)
_USUAL_MEANINGS = {
    "r": "Resets the block, with priority over every other input.",
    "en": "Enables the block.",
    "gain": "The actual value is `ax * gain + offset`.",
    "offset": "Added after the gain.",
    "ta": "The time that has run, in ms.",
}


@dataclass(frozen=True)
class Pin:
    """An argument of `step`."""

    name: str
    kind: Kind
    required: bool
    default: Any
    is_list: bool
    limits: Between | None
    """The range of the value, or of the length if it is a list."""
    linked: bool

    @property
    def edge_state(self) -> str:
        return f"was_{self.name}"


@dataclass(frozen=True)
class OutputPin:
    name: str
    """Empty for the main output."""
    type: PointType | None
    """None if it follows the block's inputs."""
    unit: str = ""
    attribute: str = ""
    index: int | None = None
    settable: bool = False
    limits: Between | None = None


@dataclass(frozen=True)
class BlockType:
    name: str
    cls: type[Block]
    always_retain: bool = False
    am: str | None = None
    """The output that the AM register shows, if not the main one."""
    reg: str | None = None
    heg: str | None = None
    m: str | None = None
    """The output that the M register shows, if the main one isn't digital."""
    aliases: tuple[tuple[str, str], ...] = ()
    """(other spelling, key), where the manuals have two names for one thing."""

    @property
    def family(self) -> str:
        family: str = sys.modules[self.cls.__module__].FAMILY
        return family

    @property
    def description(self) -> str:
        return inspect.cleandoc(self.cls.__doc__ or "").partition("\nPins:\n")[0].strip()

    @cached_property
    def meanings(self) -> dict[str, str]:
        """The docstrings' line about each pin, setting and output."""
        meanings = dict(_USUAL_MEANINGS)
        for cls in reversed(self.cls.__mro__):
            lines = inspect.cleandoc(cls.__doc__ or "").partition("\nPins:\n")[2]
            for names, text in _PIN_LINE.findall(lines):
                meanings.update(dict.fromkeys(names.split(", "), " ".join(text.split())))
        return meanings

    @cached_property
    def takes_tick(self) -> bool:
        return "tick" in inspect.signature(self.cls.step).parameters

    @cached_property
    def pins(self) -> list[Pin]:
        hints = get_type_hints(self.cls.step, include_extras=True)
        arguments = inspect.signature(self.cls.step).parameters.values()
        return [_pin(a, hints[a.name]) for a in arguments if a.name not in ("self", "tick")]

    @cached_property
    def outputs(self) -> list[OutputPin]:
        """The main output first."""
        result = get_type_hints(self.cls.step, include_extras=True)["return"]
        outputs = [_output("", result)]
        for name, hint in self._attributes(Role.OUTPUT, Role.SETTABLE).items():
            base, _ = _unwrap(hint)
            if get_origin(base) is tuple:
                indexes = range(len(getattr(self.cls, name)))
                outputs += [_output(name, get_args(base)[0], index) for index in indexes]
            else:
                outputs.append(_output(name, hint))
        return outputs

    @cached_property
    def state(self) -> dict[str, Any]:
        """The types of the attributes that retention keeps."""
        edges = {pin.edge_state: bool for pin in self.pins if pin.kind is Kind.EDGE}
        own = self._attributes(None, Role.OUTPUT, Role.SETTABLE)
        bare = {name: h.__origin__ if get_origin(h) is Annotated else h for name, h in own.items()}
        return {**bare, **edges}

    @cached_property
    def running(self) -> list[str]:
        return list(self._attributes(Role.RUNNING))

    @cached_property
    def settings(self) -> type[Section] | None:
        fields: dict[str, Any] = {
            name: (hint, getattr(self.cls, name, ...))
            for name, hint in self._attributes(Role.SETTING).items()
        }
        return create_model(self.name, __base__=Section, **fields) if fields else None

    @cached_property
    def _initial(self) -> dict[str, Any]:
        names = [*self.state, *self.running, *self._attributes(Role.TRANSIENT)]
        return {name: getattr(self.cls, name, False) for name in ("floats", *names)}

    @property
    def attributes(self) -> list[str]:
        """All that a step may change."""
        return list(self._initial)

    def create(self, settings: Section | None = None) -> Block:
        instance = self.cls()
        # Every instance gets all attributes in one order, which keeps CPython's fast path to them.
        for name, value in (*self._initial.items(), *(settings or ())):
            setattr(instance, name, copy.copy(value) if name in self._initial else value)
        return instance

    def _attributes(self, *roles: Role | None) -> dict[str, Any]:
        return {name: hint for name, (hint, role) in self._hints.items() if role in roles}

    @cached_property
    def _hints(self) -> dict[str, tuple[Any, Role | None]]:
        return {
            name: (hint, _find(Role, _unwrap(hint)[1]))
            for name, hint in get_type_hints(self.cls, include_extras=True).items()
            if get_origin(hint) is not ClassVar
        }


DECLARED: dict[str, BlockType] = {}


def block(
    name: str,
    *,
    always_retain: bool = False,
    am: str | None = None,
    reg: str | None = None,
    heg: str | None = None,
    m: str | None = None,
    aliases: dict[str, str] | None = None,
) -> Callable[[B], B]:
    """Declare a block type. `am`, `reg`, `heg` and `m` name the outputs in those registers."""

    def declare(cls: B) -> B:
        DECLARED[name] = BlockType(
            name, cls, always_retain, am, reg, heg, m, tuple((aliases or {}).items())
        )
        return cls

    return declare


def _unwrap(hint: Any) -> tuple[Any, tuple[Any, ...]]:
    """A hint's plain type and its marks, with `| None` taken off."""
    marks: tuple[Any, ...] = ()
    while True:
        if get_origin(hint) is Annotated:
            hint, marks = hint.__origin__, marks + hint.__metadata__
        elif get_origin(hint) in (Union, UnionType):
            hint = next(option for option in get_args(hint) if option is not NoneType)
        else:
            return hint, marks


def _find(wanted: type, marks: tuple[Any, ...]) -> Any:
    return next((mark for mark in marks if isinstance(mark, wanted)), None)


def _pin(argument: inspect.Parameter, hint: Any) -> Pin:
    base, marks = _unwrap(hint)
    is_list = get_origin(base) is tuple
    item_marks = _unwrap(get_args(base)[0])[1] if is_list else ()
    linked = Role.LINKED in marks
    return Pin(
        name=argument.name.rstrip("_"),
        kind=_find(Kind, marks + item_marks) or Kind.DIGITAL,
        required=argument.default is argument.empty and not linked,
        default=None if argument.default is argument.empty else argument.default,
        is_list=is_list,
        limits=_find(Between, marks),
        linked=linked,
    )


def _output(attribute: str, hint: Any, index: int | None = None) -> OutputPin:
    base, marks = _unwrap(hint)
    kind = _find(Kind, marks)
    return OutputPin(
        name=attribute if index is None else f"{attribute}{index + 1}",
        type=None if kind in (Kind.ANALOG, Kind.LOGIC, Kind.ANY) else _POINT_TYPES[base],
        unit="ms" if kind is Kind.DURATION else _find(Unit, marks) or "",
        attribute=attribute,
        index=index,
        settable=Role.SETTABLE in marks,
        limits=_find(Between, marks),
    )
