"""The `points:` section: new points, names for registers, and properties of existing points."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.points import ZERO, Point, PointType, type_of
from relaygate.block_runtime.registers import parse_register
from relaygate.block_runtime.writes import convert
from relaygate.config import scalars
from relaygate.config.document import Place
from relaygate.config.fields import Real, Section, Switch, Text, check_name, one_of
from relaygate.config.problems import Invalid, shown

LAST_AF_WITH_START_VALUE = 64


class PointSettings(Section):
    type: Annotated[Literal["bool", "int", "float", "text"], one_of(*ZERO)] | None = None
    """Without it, the type is that of the register, of `from` or of `initial`."""
    register_name: Text | None = Field(None, alias="register")
    """The register that this is a name for."""
    source: Text | None = Field(None, alias="from")
    """The point or constant that drives it."""
    initial: Text | None = None
    """Its value at a start with nothing retained."""
    min: Real | None = None
    """The lowest value that a write may give it, or that goes to a device's output."""
    max: Real | None = None
    """The highest one."""
    writable: Switch | None = None
    """Whether interfaces that allow writing may write it."""
    retain: Switch | None = None
    """Whether it keeps its value over a restart."""
    unit: Text | None = None
    description: Text | None = None


@dataclass
class DeclaredPoint:
    point: Point
    settings: PointSettings
    place: Place
    has_type: bool
    """False if the type is still to come from its source."""


def declare_point(
    namespace: Namespace, name: str, settings: PointSettings, place: Place
) -> DeclaredPoint:
    register = parse_register(name)
    only_describes = (settings.type, settings.source, settings.initial) == (None, None, None)
    is_block = only_describes and name in namespace.names
    is_new = not (register or "." in name or settings.register_name or is_block)
    if is_new:
        point_type = settings.type or _type_of_initial(settings)
        point = namespace.add(check_name(name), point_type or "bool")
    elif settings.register_name:
        point = _name_register(namespace, name, settings.register_name, place)
    else:
        point = namespace.require(name)
    published_as = str(register) if register else name
    if point.register and point.name in namespace.published:
        raise Invalid(
            f"{point.register} is already declared as {shown(point.name)}", "merge the two entries"
        )
    if point.register:
        point.name = published_as
    namespace.published[published_as] = point
    _apply(point, settings, place)
    return DeclaredPoint(point, settings, place, not is_new or point_type is not None)


def finish_point(namespace: Namespace, declared: DeclaredPoint) -> None:
    """The checks that need the point's final type and driver."""
    point, settings, place = declared.point, declared.settings, declared.place
    if settings.type and settings.type != point.type:
        fix = "remove the type, or declare a point that is not a register"
        (place / "type").error(f"{point.register or point.name} is of type {point.type}", fix)
    if point.type in ("bool", "text"):
        for key in ("min", "max"):
            if getattr(settings, key) is not None:
                (place / key).error(f"a {point.type} point has no range", "remove the key")
    if settings.initial is not None and point.parameter:
        (place / "initial").error("a parameter starts as its block has it", "set it in the block")
    elif settings.initial is not None:
        try:
            point.initial = convert(point, settings.initial)
        except Invalid as error:
            (place / "initial").reject(error)
        else:
            namespace.image.values[point.slot] = point.initial
            namespace.memory.spread(point)
    elif not (point.driver or point.external):
        try:
            convert(point, point.initial)
        except Invalid:
            fix = "add an 'initial' within the range"
            place.warn(f"{point.name} starts at {point.initial}, outside its range", fix)


def _type_of_initial(settings: PointSettings) -> PointType | None:
    if settings.source is not None:
        return None
    if settings.initial is None:
        raise Invalid("the point has no type", "add 'type: bool', int, float or text")
    number = scalars.try_number(settings.initial)
    if number is not None:
        return type_of(number)
    return "text" if scalars.try_switch(settings.initial) is None else "bool"


def _name_register(namespace: Namespace, name: str, written: str, place: Place) -> Point:
    namespace.check_free(check_name(name))
    try:
        if not parse_register(written.strip()):
            fix = "name one such as I1, AI1 or AF1; to follow a point, use 'from'"
            raise Invalid(f"{shown(written)} is not a register", fix)
        point = namespace.require(written.strip())
    except Invalid as error:
        (place / "register").reject(error)
        place.report.broken_names.add(name)
        return namespace.add(name, "int")
    namespace.names[name] = point
    return point


def _apply(point: Point, settings: PointSettings, place: Place) -> None:
    point.unit = settings.unit or point.unit
    point.description = settings.description or point.description
    # The site can narrow the range of a register or a parameter, but not widen it.
    lows = [low for low in (settings.min, point.minimum) if low is not None]
    highs = [high for high in (settings.max, point.maximum) if high is not None]
    point.minimum, point.maximum = max(lows, default=None), min(highs, default=None)
    if point.minimum is not None and point.maximum is not None and point.minimum > point.maximum:
        message = f"the range {point.minimum} to {point.maximum} is empty"
        (place / "min").error(message, "make min smaller than max")
    if settings.writable is not None:
        point.writable = settings.writable
    if settings.retain is not None:
        point.retain = settings.retain
    elif _has_start_value(point, settings) or (point.parameter and settings.writable):
        point.retain = True


def _has_start_value(point: Point, settings: PointSettings) -> bool:
    """The relay keeps AF1 to AF64 over a power cut once they are given a start value."""
    register = point.register
    is_low_af = register and register.kind == "AF" and register.number <= LAST_AF_WITH_START_VALUE
    return bool(is_low_af) and settings.initial is not None and settings.source is None
