"""The `blocks:` section: one entry to one step, with the points of its outputs and parameters."""

from collections.abc import Callable, Container
from dataclasses import replace
from functools import partial
from typing import Any

from relaygate.block_runtime.block import Kind
from relaygate.block_runtime.declaration import BlockType, OutputPin, Pin
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.operands import DIGITAL_KINDS, Operand, Scope, parse_operand
from relaygate.block_runtime.points import Point, PointType
from relaygate.block_runtime.registers import Register
from relaygate.block_runtime.steps import Step
from relaygate.config import scalars
from relaygate.config.document import Place
from relaygate.config.fields import Integer, Items, Section, Switch, Text
from relaygate.config.problems import Invalid, closest, shown, suggest
from relaygate.config.validation import keys_of, unknown_key, validate

MAX_LIST_INPUTS = 64
_PARAMETER_TYPES: dict[Kind, PointType] = {
    Kind.NUMBER: "float",
    Kind.WHOLE: "int",
    Kind.DURATION: "int",
}


class CommonSettings(Section):
    """The keys that every block takes."""

    type: Text
    retain: Switch | None = None
    """Keep the block's state over a restart."""
    number: Integer | None = None
    """5 makes it B005, shown in M5, AM5, REG4 and HEG4."""
    writable: Items[Text] = []
    """The parameters that may be written from outside, or true for all."""
    description: Text = ""


COMMON_KEYS = keys_of(CommonSettings)


def check_keys(entry: dict[str, Any], known: list[str], place: Place) -> set[str]:
    """Report unknown keys, and return the known ones that they seem to be meant for."""
    unknown = [key for key in entry if key not in known]
    for key in unknown:
        unknown_key(place / key, known)
    return {closest(key, known) or "" for key in unknown}


class BlockDeclarer:
    def __init__(self, namespace: Namespace, follow: Callable[[str, Operand], Point]) -> None:
        self._namespace = namespace
        self._follow = follow
        self._numbered: dict[int, str] = {}

    def declare(
        self,
        name: str,
        block_type: BlockType,
        common: CommonSettings,
        entry: dict[str, Any],
        scope: Scope,
        place: Place,
    ) -> tuple[Step, bool]:
        """The step, and whether its settings are sound enough to link it."""
        self._namespace.check_free(name)
        pins = [pin for pin in block_type.pins if not pin.linked]
        setting_keys = keys_of(block_type.settings) if block_type.settings else []
        known = [*(pin.name for pin in pins), *setting_keys, *COMMON_KEYS]
        entry = _with_own_keys(entry, block_type, place)
        misspelt = check_keys(entry, known, place)
        errors_before = place.report.errors
        settings = None
        filled = {key: scope.fill_in(entry[key]) for key in setting_keys if key in entry}
        if block_type.settings:
            given = {key: value for key, (value, _) in filled.items()}
            settings = validate(block_type.settings, given, place)
        step = Step(name, block_type, block_type.create(settings), place, settings=settings)
        step.scopes = {key: own for key, (_, own) in filled.items() if own is not scope}
        step.retain = block_type.always_retain if common.retain is None else common.retain
        for pin in block_type.pins:
            step.arguments[pin.name] = []
            if pin.required and pin.name not in entry and pin.name not in misspelt:
                fix = f"add '{pin.name}: ...'. {block_type.meanings[pin.name]}"
                (place / pin.name).error(f"{block_type.name} needs the key '{pin.name}'", fix)
            elif not pin.linked:
                step.arguments[pin.name] = _operands(pin, entry, scope, place / pin.name)
        step.outputs = [self._output_point(name, output) for output in block_type.outputs]
        step.outputs[0].description = common.description
        broken = [key for key, operands in step.arguments.items() if key in entry and not operands]
        self._parameter_points(step, common.writable, broken)
        if common.number is not None:
            self._number(step, common.number)
        is_sound = place.report.errors == errors_before and not misspelt
        return step, is_sound and (settings is not None or not block_type.settings)

    def _output_point(self, block: str, output: OutputPin) -> Point:
        name = f"{block}.{output.name}" if output.name else block
        # A type that follows the inputs starts at the narrowest and widens from there.
        point = self._namespace.add(name, output.type or "bool")
        point.driver = f"the block {block}"
        point.unit = output.unit
        if output.limits:
            point.minimum, point.maximum = output.limits.low, output.limits.high
        elif output.unit == "ms":
            point.minimum, point.maximum = 0, scalars.MAX_DURATION_MS
        return point

    def _parameter_points(self, step: Step, writable: list[str], broken: list[str]) -> None:
        outputs = zip(step.type.outputs, step.outputs, strict=True)
        offered = {output.name: point for output, point in outputs if output.settable}
        output_names = {output.name for output in step.type.outputs}
        for pin in step.type.pins:
            operands = step.arguments[pin.name]
            if pin.is_list or not operands or pin.name in output_names:
                continue
            name, operand = f"{step.name}.{pin.name}", operands[0]
            if operand.constant is None or operand.point:  # The latter: a macro's parameter.
                self._namespace.on_demand[name] = partial(self._follow, name, replace(operand))
            elif pin.kind not in DIGITAL_KINDS or pin.name in writable:
                operand.point = offered[pin.name] = self.parameter(name, operand)
        self.make_writable(offered, writable, step.place / "writable", broken)
        for point in offered.values():
            # Without the block's state, a key that is kept on would count as pressed at each start.
            point.retain &= step.retain or point.type != "bool"

    def parameter(self, name: str, operand: Operand) -> Point:
        """The point that shows a constant."""
        point_type = _PARAMETER_TYPES.get(operand.kind, operand.type)
        initial: Any = operand.constant
        point = self._namespace.add(
            name, point_type, float(initial) if point_type == "float" else initial
        )
        point.parameter = True
        if operand.kind is Kind.DURATION:
            point.unit = "ms"
            point.minimum, point.maximum = 0, scalars.MAX_DURATION_MS
        if operand.limits:
            point.minimum, point.maximum = operand.limits.low, operand.limits.high
        return point

    @staticmethod
    def make_writable(
        offered: dict[str, Point], writable: list[str], place: Place, broken: Container[str] = ()
    ) -> None:
        if len(writable) == 1 and writable[0].lower() in ("true", "false"):
            writable = list(offered) if writable[0].lower() == "true" else []
        for index, key in enumerate(writable):
            if key in offered:
                offered[key].writable = True
                offered[key].retain = offered[key].parameter
            elif key not in broken:
                fix = suggest(key, offered) if offered else "remove the key"
                (place / index).error(f"{shown(key)} is not a constant parameter here", fix)

    def _number(self, step: Step, number: int) -> None:
        place, last = step.place / "number", self._namespace.model.blocks
        if not 1 <= number <= last:
            place.error(f"block number {number} is out of range", f"give 1 to {last}")
        elif number in self._numbered:
            place.error(f"{self._numbered[number]} has number {number} too", "choose a free one")
        else:
            self._numbered[number] = step.name
            step.number = number
            names = [output.name for output in step.type.outputs]
            by_name = dict(zip(names, step.outputs, strict=True))
            main = step.type.outputs[0].type
            is_logic = any(pin.kind is Kind.LOGIC for pin in step.type.pins)
            is_digital = main == "bool" or is_logic
            shows = {
                Register("M", number): "" if is_digital else step.type.m,
                Register("AM", number): step.type.am or (None if is_digital else ""),
                Register("REG", number - 1): step.type.reg,
                Register("HEG", number - 1): step.type.heg,
            }
            for register, output in shows.items():
                if output is not None:
                    self._namespace.registers[register] = by_name[output]


def _with_own_keys(entry: dict[str, Any], block_type: BlockType, place: Place) -> dict[str, Any]:
    """The entry with each alias replaced by its key."""
    renamed = dict(entry)
    for alias, key in block_type.aliases:
        if alias in renamed:
            if key in renamed:
                message = f"'{alias}' is another name for '{key}'"
                (place / alias).error(message, "keep one of the two", at_key=True)
            renamed[key] = renamed.pop(alias)
    return renamed


def _operands(pin: Pin, entry: dict[str, Any], scope: Scope, place: Place) -> list[Operand]:
    limits = None if pin.is_list else pin.limits
    if pin.name not in entry:
        defaults = pin.default if pin.is_list else [pin.default]
        return [Operand(place, pin.kind, d, limits=limits) for d in defaults or () if d is not None]
    raw = entry[pin.name]
    written = [(raw, place)]
    if pin.is_list and isinstance(raw, list):
        written = [(item, place / index) for index, item in enumerate(raw)]
    low, high = (pin.limits.low, pin.limits.high) if pin.limits else (1, MAX_LIST_INPUTS)
    if pin.is_list and not low <= len(written) <= high:
        place.error(f"{len(written)} inputs are given", f"give {low} to {high}")
        return []
    operands = []
    for item, item_place in written:
        try:
            operand = parse_operand(item, pin.kind, scope, item_place)
            operand.limits = limits
            _check_limits(operand)
            operands.append(operand)
        except Invalid as error:
            item_place.reject(error)
    return operands


def _check_limits(operand: Operand) -> None:
    limits, constant = operand.limits, operand.constant
    if not limits or not isinstance(constant, int | float):
        return
    if operand.kind is Kind.DURATION and not limits.low <= constant <= limits.high:
        low, high = (scalars.format_duration(int(end)) for end in (limits.low, limits.high))
        raise Invalid("the duration is out of range", f"give {low} to {high}")
    limits.check(constant)
