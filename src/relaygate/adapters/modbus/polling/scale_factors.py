"""Finds the points of a device that only make sense together, such as a value and its factor."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

from relaygate.adapters.modbus.polling.fields import DevicePlan, Field, Pair
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.steps import Step

MAX_POINTS_IN_A_FORMULA = 8
_SUFFIXES = ("_sf", "_scale", "_scale_factor")
_FACTOR = re.compile(r"[._-](sf|scale|scaling|exp|exponent|multiplier)($|[_\d-])|\.factor$", re.I)
_EXPONENT = re.compile(r"\*\*[\s({+-]*([\w.-]+)")


def find_pairs(devices: Sequence[DevicePlan], steps: Iterable[Step]) -> None:
    """Adds to the devices' `pairs`."""
    owners = {
        field.point: (device, field)
        for device in devices
        for field in device.fields
        if field.is_polled and field.codec.type != "text"
    }
    by_name = _by_name(owners)
    known = {frozenset(pair[:2]) for device in devices for pair in device.pairs}
    for value, factor, is_factor in (*by_name, *_by_formula(owners, steps)):
        (device, first), (its_device, second) = owners[value], owners[factor]
        if device is its_device and frozenset((first, second)) not in known:
            known.add(frozenset((first, second)))
            device.pairs.append(Pair(first, second, "factor" if is_factor else "product"))


def _by_name(points: Iterable[Point]) -> Iterator[tuple[Point, Point, bool]]:
    """As SunSpec has it: `W_SF` scales `W`."""
    named = {point.name.lower(): point for point in points}
    for name, factor in named.items():
        for suffix in _SUFFIXES if name.endswith(_SUFFIXES) else ():
            if name.endswith(suffix) and (value := named.get(name.removesuffix(suffix))):
                yield value, factor, True


def _by_formula(
    polled: dict[Point, tuple[DevicePlan, Field]], steps: Iterable[Step]
) -> Iterator[tuple[Point, Point, bool]]:
    """`steps` are in the order of the scan, so a product can be followed through several."""
    sources: dict[Point, list[Point]] = {}
    exponents: set[Point] = set()
    for step in steps:
        formula = _formula_of(step)
        if not (step.is_wire or "*" in formula or "/" in formula):
            continue
        found: dict[Point, None] = {}
        for operand in step.operands():
            if (point := operand.point) and not operand.reads_quality:
                behind = [point] if point in polled else sources.get(point, [])
                found.update(dict.fromkeys(behind))
                if len(behind) == 1 and operand.name in _EXPONENT.findall(formula):
                    exponents.update(behind)
        if len(found) > MAX_POINTS_IN_A_FORMULA:
            continue
        sources.update({output: list(found) for output in step.outputs})
        factors = [point for point in found if point in exponents or _FACTOR.search(point.name)]
        if len(factors) == 1:
            yield from ((point, factors[0], True) for point in found if point is not factors[0])
        else:
            yield from ((first, second, False) for first, second in combinations(found, 2))


def _formula_of(step: Step) -> str:
    """For `analog_math`, only its operators."""
    keys = {"expression": ("expression",), "analog_math": ("operator1", "operator2", "operator3")}
    settings = [getattr(step.block, key) for key in keys.get(step.type.name, ())]
    return " ".join(getattr(setting, "text", setting) for setting in settings)
