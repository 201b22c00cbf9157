"""What feeds a pin: a constant, or `[not] [previous] NAME [* duration]`."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from relaygate.block_runtime.block import Kind
from relaygate.block_runtime.points import Point, PointType, Value, type_of
from relaygate.config import scalars
from relaygate.config.document import Place
from relaygate.config.fields import Between
from relaygate.config.problems import Invalid, shown

DIGITAL_KINDS = (Kind.DIGITAL, Kind.EDGE)
HIDDEN_MAIN_OUTPUT = "0"
"""No name of the user's starts with a digit, so it is always free."""
_REFERENCE = re.compile(
    r"(?:(not)\s+)?(?:(previous)\s+)?([^\W\d][\w.-]*)(?:\s*\*\s*(.+))?", re.IGNORECASE
)


@dataclass(frozen=True)
class Argument:
    """What an instance of a macro gives for one of its inputs or parameters."""

    raw: object
    scope: "Scope"
    place: Place
    is_parameter: bool = False
    point: Point | None = None
    """The point that shows it, if it is a constant parameter."""


@dataclass(frozen=True)
class Scope:
    """The names that a site, or one instance of a macro, defines."""

    names: Collection[str]
    prefix: str = ""
    site: "Scope | None" = None
    arguments: Mapping[str, Argument] = field(default_factory=dict)
    hidden: Collection[str] = ()
    """The blocks of a macro whose name, seen from outside, is that of one of its outputs."""

    def defines(self, word: str) -> bool:
        is_own = word in self.names or word in self.arguments
        return is_own or bool(self.site and self.site.defines(word))

    def qualify(self, name: str) -> str:
        """The name in the whole site."""
        first, dot, rest = name.partition(".")
        argument = self.arguments.get(first)
        if first in self.hidden and rest in ("", "good"):
            return f"{self.prefix}{first}.{HIDDEN_MAIN_OUTPUT}{dot}{rest}"
        if argument is None:
            return self.prefix + name if first in self.names else name
        if argument.point:
            return argument.point.name + dot + rest
        written = str(argument.raw).strip()
        if rest == "good" and (reference := _REFERENCE.fullmatch(written)):
            written = reference[3]
        return argument.scope.qualify(written + dot + rest)

    def parameter(self, raw: object) -> Argument | None:
        """The parameter that `raw` names, followed through the macros that pass it on."""
        argument = self.arguments.get(raw) if isinstance(raw, str) else None
        if argument is None or not argument.is_parameter:
            return None
        return argument.scope.parameter(argument.raw) or argument

    def fill_in(self, raw: object) -> "tuple[object, Scope]":
        """A fixed key's value with its parameters put in, and the scope of the names in it."""
        if argument := self.parameter(raw):
            _check_fixed(argument)
            return argument.scope.fill_in(argument.raw)
        return (self._fill_in_parts(raw) if self.arguments else raw), self

    def _fill_in_parts(self, raw: object) -> object:
        if isinstance(raw, dict):
            return {key: self._fill_in_parts(value) for key, value in raw.items()}
        if isinstance(raw, list):
            return [self._fill_in_parts(item) for item in raw]
        argument = self.parameter(raw)
        # One that names a point keeps its own name, which `qualify` follows.
        if argument is None or argument.scope.defines(str(argument.raw).partition(".")[0]):
            return raw
        _check_fixed(argument)
        return argument.scope.fill_in(argument.raw)[0]


def _check_fixed(argument: Argument) -> None:
    if argument.point and argument.point.writable:
        message = f"{argument.point.name} stands for a fixed key, so a write would do nothing"
        argument.place.error(message, "take it out of 'writable'")


@dataclass(slots=True, eq=False)
class Operand:
    place: Place
    kind: Kind
    constant: Value | None = None
    name: str = ""
    point: Point | None = None
    negated: bool = False
    delayed: bool = False
    """It reads the value that the point had at the end of the previous scan."""
    reads_quality: bool = False
    """It is `NAME.good`."""
    carries_quality: bool = True
    millis_per_count: int | None = None
    limits: Between | None = None

    @property
    def type(self) -> PointType:
        if self.point is None:
            return type_of(0 if self.constant is None else self.constant)
        return "bool" if self.reads_quality else self.point.type

    @property
    def is_fixed(self) -> bool:
        """It is a constant that nothing can change."""
        return self.constant is not None and not (self.point and self.point.writable)

    @property
    def has_quality(self) -> bool:
        """The quality of its point is passed on to the outputs."""
        return self.constant is None and self.carries_quality and not self.reads_quality

    def __str__(self) -> str:
        return "not " * self.negated + self.name if self.name else str(self.constant)


def parse_operand(raw: object, kind: Kind, scope: Scope, place: Place) -> Operand:
    text = scalars.as_text(raw).strip()
    match = _REFERENCE.fullmatch(text)
    if not match or (scalars.try_switch(text) is not None and not scope.defines(text)):
        return Operand(place, kind, constant=_parse_constant(text, kind))
    negated, previous, name, time_base = match.groups()
    if negated and kind not in (*DIGITAL_KINDS, Kind.LOGIC, Kind.ANY):
        raise Invalid("'not' inverts digital inputs only", "remove it")
    if time_base and kind is not Kind.DURATION:
        raise _not_a_point(text)
    if name in scope.arguments:
        operand = _parse_argument(scope.arguments[name], Kind.NUMBER if time_base else kind)
        operand.kind = kind
        if time_base and isinstance(operand.constant, int | float):
            operand.constant = round(operand.constant * scalars.parse_duration(time_base))
    else:
        operand = Operand(place, kind, name=scope.qualify(name))
    if time_base:
        operand.millis_per_count = scalars.parse_duration(time_base)
    if operand.constant is not None:
        return _negated_constant(operand, text) if negated else operand
    if previous and operand.delayed:
        raise Invalid(f"{name} is a previous value already", "remove one 'previous'")
    operand.negated ^= bool(negated)
    operand.delayed |= bool(previous)
    return operand


def _parse_argument(argument: Argument, kind: Kind) -> Operand:
    point = argument.point
    if point and point.unit == "ms" and kind not in (*DIGITAL_KINDS, Kind.DURATION):
        return Operand(argument.place, kind, constant=point.initial, point=point)
    try:
        operand = parse_operand(argument.raw, kind, argument.scope, argument.place)
    except Invalid as error:
        argument.place.reject(error)
        return Operand(argument.place, kind, constant=False if kind in DIGITAL_KINDS else 1)
    if point and (point.type == "bool") == isinstance(operand.constant, bool):
        operand.point = point
    elif point and point.writable:
        fix = "write it as true or false if it is digital, and as a number if not"
        argument.place.error(
            f"{point.name} is of type {point.type}, unlike a pin that it feeds", fix
        )
    return operand


def _negated_constant(operand: Operand, text: str) -> Operand:
    if not isinstance(operand.constant, bool):
        raise Invalid(f"{shown(text)} inverts a number", "give that input true or false")
    operand.constant, operand.negated = not operand.constant, not operand.negated
    return operand


def _parse_constant(text: str, kind: Kind) -> Value:
    if text[:1].isalpha() and scalars.try_switch(text) is None:
        raise _not_a_point(text)
    if kind in DIGITAL_KINDS:
        return scalars.parse_switch(text)
    if kind is Kind.DURATION:
        return scalars.parse_duration(text)
    if kind is Kind.WHOLE:
        return scalars.parse_integer(text)
    if kind is Kind.LOGIC or (kind is Kind.ANY and text.isalpha()):
        switch = scalars.try_switch(text)
        return scalars.parse_integer(text) if switch is None else switch
    return scalars.parse_number(text)


def _not_a_point(text: str) -> Invalid:
    fix = "name one point; to calculate, use an expression block"
    return Invalid(f"{shown(text)} is neither a point nor a constant", fix)
