"""Which points a section chooses by names and patterns, and the limits on each."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, NamedTuple

from pydantic import PlainValidator

from relaygate.adapters.patterns import NameIndex
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.points import Point
from relaygate.config import scalars
from relaygate.config.document import Place
from relaygate.config.fields import Duration, Entries, Items, Section, Text
from relaygate.config.problems import ConfigError, Invalid, shown

ROUNDING = 1e-9
"""0.3 - 0.2 falls short of 0.1 by less than this share."""


class Deadband(NamedTuple):
    amount: float = 0
    is_percent: bool = False

    def is_exceeded(self, last: float, value: float) -> bool:
        band = abs(last) * self.amount / 100 if self.is_percent else self.amount
        return abs(value - last) >= band * (1 - ROUNDING)


def _parse_deadband(raw: Any) -> Deadband:
    text = scalars.as_text(raw).strip()
    amount = scalars.try_number(text.removesuffix("%"))
    if amount is None or amount < 0:
        raise Invalid(f"{shown(text)} is not a deadband", "write it like 0.5 or 2%")
    return Deadband(amount, text.endswith("%"))


Band = Annotated[Deadband, PlainValidator(_parse_deadband, json_schema_input_type=float | str)]


class Limits(Section):
    deadband: Band | None = None
    """A number counts as changed once it is this far from the last one taken: 0.5, or 2%."""
    min_interval: Duration | None = None
    """Changes are taken at most this often."""


class Choice(Limits):
    include: Items[Text] = ["*"]
    """Points, or patterns such as io.* over the declared points and the devices' points."""
    exclude: Items[Text] = []
    points: Entries[Limits] = {}
    """Other limits for a point or a pattern. A later entry overrides an earlier one."""


class Rule(NamedTuple):
    deadband: Deadband = Deadband()
    min_interval: int = 0

    def overridden(self, limits: Limits) -> "Rule":
        return Rule(
            self.deadband if limits.deadband is None else limits.deadband,
            self.min_interval if limits.min_interval is None else limits.min_interval,
        )


@dataclass
class Selection:
    names: dict[Point, tuple[str, ...]]
    rules: dict[Point, Rule]
    """Only of the points that have a limit."""


def select(settings: Choice, linker: Linker, place: Place, use: str = "published") -> Selection:
    """`use` says, for a warning, what happens to the points that are chosen."""
    known: dict[Point, tuple[str, ...]] = {}
    for name, point in linker.namespace.published.items():
        known[point] = (*known.get(point, ()), name)

    @cache
    def index() -> tuple[NameIndex, dict[str, Point]]:
        points = {name: point for point, names in known.items() for name in names}
        return NameIndex(list(points)), points

    def match(pattern: str, at: Place) -> list[Point]:
        search, points = index()
        try:
            found = list(dict.fromkeys(points[name] for name in search.matching(pattern)))
        except Invalid as error:
            at.reject(error)
            raise ConfigError(at.report.problems) from None
        if not found:
            at.warn(f"no point matches {shown(pattern)}", "patterns match declared points only")
        return found

    def find(text: str, at: Place) -> list[Point]:
        text = text.strip()
        if _is_pattern(text):
            return list(known) if text == "*" else match(text, at)
        point = linker.require(text, at)
        if point and point not in known:
            is_register = text not in linker.namespace.names
            known[point] = (str(point.register) if is_register and point.register else text,)
        return [point] if point else []

    included = _each_once(settings.include, place / "include")
    # Patterns also match the points that are included by name, though they are not declared.
    named = {text: find(text, at) for text, at in included.items() if not _is_pattern(text)}
    names: dict[Point, tuple[str, ...]] = {}
    for text, at in included.items():
        names.update({p: known[p] for p in (named[text] if text in named else find(text, at))})
    for text, at in _each_once(settings.exclude, place / "exclude").items():
        for point in find(text, at):
            names.pop(point, None)

    rules = dict.fromkeys(names, Rule().overridden(settings))
    for text, limits in settings.points.items():
        found = find(text, place / "points" / text)
        if found and names.keys().isdisjoint(found):
            (place / "points" / text).warn(f"{text} is not {use}", "add it to 'include'")
        for point in names.keys() & found:
            rules[point] = rules[point].overridden(limits)
    limited = {p: rule for p, rule in rules.items() if rule.deadband.amount or rule.min_interval}
    return Selection(names, limited)


def _is_pattern(text: str) -> bool:
    return "*" in text or "?" in text


def _each_once(texts: Iterable[str], place: Place) -> dict[str, Place]:
    places: dict[str, Place] = {}
    for index, text in enumerate(texts):
        places.setdefault(text.strip(), place / index)
    return places
