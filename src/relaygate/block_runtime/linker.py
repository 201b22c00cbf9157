"""Turns the `points:` and `blocks:` sections, and the adapters' points, into a program."""

import math
from collections.abc import Mapping
from datetime import tzinfo
from typing import Any

from relaygate.block_runtime.block import Kind, Owner
from relaygate.block_runtime.catalog import Catalog
from relaygate.block_runtime.declared_blocks import COMMON_KEYS, BlockDeclarer, CommonSettings
from relaygate.block_runtime.declared_points import (
    DeclaredPoint,
    PointSettings,
    declare_point,
    finish_point,
)
from relaygate.block_runtime.links import BadSetting, BrokenElsewhere, Links
from relaygate.block_runtime.macros import Macro, read_macros
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.operands import Operand, Scope, parse_operand
from relaygate.block_runtime.ordering import cut_quality_loops, order_steps
from relaygate.block_runtime.points import UNREAD, Point, PointType, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.registers import BLOCK_KINDS, MEMORY_KINDS, Model
from relaygate.block_runtime.steps import WIRE, Step, Wire
from relaygate.block_runtime.type_check import check_types, infer_types
from relaygate.config.document import Place
from relaygate.config.fields import check_name
from relaygate.config.problems import Invalid, Report, shown
from relaygate.config.validation import validate

MAX_BLOCKS = 50_000


class Linker:
    """Use it in this order: `declare`, `link_blocks`, `source` and `require`, `finish`.

    Errors go to the report, and linking goes on as far as it can.
    """

    def __init__(self, model: Model, catalog: Catalog, report: Report) -> None:
        self.namespace = Namespace(model)
        self.steps: list[Step] = []
        self._catalog = catalog
        self._report = report
        self._scope = Scope(())
        self._blocks = BlockDeclarer(self.namespace, self.follow)
        self._macros: dict[str, Macro | None] = {}
        self._declared: list[DeclaredPoint] = []
        self._unlinked: list[tuple[Step, Scope]] = []
        self._targets: list[tuple[Point, Place]] = []
        self._immediate: set[Operand] = set()

    def add_external(self, name: str, point_type: PointType, *, is_read: bool = False) -> Point:
        """A published point that an adapter feeds. Raises `Invalid` if the name is taken."""
        point = self.namespace.published[name] = self.namespace.add(name, point_type)
        point.external = True
        if not is_read:
            self.namespace.image.qualities[point.slot] = UNREAD
        return point

    def add_built_in(self, name: str, point_type: PointType, initial: Value | None) -> Point:
        """A point that the gateway feeds, published only if declared. None starts it unread."""
        image = self.namespace.image
        point = self.namespace.built_in[name] = image.add(name, point_type, initial)
        point.external = True
        if initial is None:
            image.qualities[point.slot] = UNREAD
        return point

    def declare(
        self,
        points: Mapping[str, Any],
        blocks: Mapping[str, Any],
        macros: Mapping[str, Any],
        root: Place,
    ) -> None:
        self._scope = Scope({*points, *blocks})
        self._macros = read_macros(macros, root / "macros")
        self._declare_blocks(blocks, self._scope, root / "blocks", retain=None)
        # An entry such as `high.on` describes a point that has to exist by then.
        for name in sorted(points, key=lambda name: "." in name):
            self._declare_point(name, points[name], root / "points" / name)
        for declared in self._declared:
            self._wire_declared(declared)

    def link_blocks(self) -> None:
        """Let blocks look up the points that their settings name, which all exist by now."""
        drives: list[tuple[Point, Operand]] = []
        for step, scope in self._unlinked:
            try:
                step.block.link(Links(step, scope, self.namespace, self._targets, drives))
            except BadSetting as error:
                if not isinstance(error, BrokenElsewhere):
                    (step.place / error.key).reject(error)
                self._report.broken_names.add(step.name)
        for point, operand in drives:
            self.wire(point, operand)

    def require(self, name: str, place: Place) -> Point | None:
        """The point that an adapter's setting names."""
        try:
            return self.namespace.require(name.strip())
        except Invalid as error:
            if self._report.broken_names.isdisjoint(name.split(".")):
                place.reject(error)
            return None

    def source(self, text: str, place: Place, point_type: PointType | None = None) -> Point | None:
        """A point that has an operand's value as each scan ends, for an adapter to send out."""
        try:
            kind = Kind.DIGITAL if point_type == "bool" else Kind.ANY
            operand = parse_operand(text, kind, self._scope, place)
        except Invalid as error:
            place.reject(error)
            return None
        is_plain = operand.name and not (operand.negated or operand.delayed)
        point = self.namespace.find(operand.name) if is_plain else None
        if point is None or point_type:
            point = self.namespace.image.add(text, point_type or "bool")
            self.wire(point, operand, infers_type=point_type is None)
            self._immediate.add(operand)
        return point

    def command(self, output: Point, text: str, place: Place) -> Point | None:
        """Drive a device's point. Returns the point whose value the adapter is to write to it."""
        output.driver = text
        command = self.source(text, place, output.type)
        if command:
            command.name = output.name
            self.namespace.commands[output] = command
            low, high = output.minimum, output.maximum
            if output.type == "int":  # Or rounding would take it out of the range again.
                low, high = low and math.ceil(low), high and math.floor(high)
            command.minimum, command.maximum = low, high
            wire = self.steps[-1].block
            assert isinstance(wire, Wire)
            wire.is_bounded = (output.minimum, output.maximum) != (None, None)
        return command

    def summon_named_points(self) -> None:
        """Make the devices' registers that the program names so far, so that they are published."""
        for step in self.steps if self.namespace.finders else ():
            for operand in step.operands():
                if operand.name and not operand.point:
                    self.namespace.find(operand.name.removesuffix(".good"))

    def finish(self, zone: tzinfo) -> Program:
        """The compiled program. Raises `ConfigError` if anything at all has been reported."""
        for step in self.steps:  # Resolving may append wires.
            for operand in step.operands():
                self._resolve(operand)
                if operand.name and not operand.point:
                    self._report.broken_names.update(point.name for point in step.outputs)
        self.namespace.close()
        for step, _ in self._unlinked:
            if isinstance(step.block, Owner):
                step.block.settle()
        for step in self.steps:
            for operand in step.operands():
                operand.delayed |= self._is_latched(operand)
        steps = order_steps(self.steps)
        infer_types(steps, self.namespace.image)
        for step in steps:
            check_types(step, self._report.broken_names)
        self._check_sources()
        for declared in self._declared:
            finish_point(self.namespace, declared)
        self._report.raise_errors()
        cut_quality_loops(steps, self.namespace.memory)
        return Program(self.namespace, steps, zone)

    def follow(self, name: str, operand: Operand) -> Point:
        """A new point that shows an operand."""
        point = self.namespace.image.add(name, "int" if operand.kind is Kind.DURATION else "bool")
        if operand.kind is Kind.DURATION:
            point.unit = "ms"
        elif operand.kind is not Kind.DIGITAL:
            operand.kind, operand.limits = Kind.ANY, None
        self.wire(point, operand, infers_type=operand.kind is Kind.ANY)
        return point

    def wire(self, point: Point, operand: Operand, *, infers_type: bool = False) -> None:
        if driver := "its device" if point.external else self.namespace.driver(point):
            fix = "remove one of the two: a point has one source"
            operand.place.error(f"{point.name} is already driven by {driver}", fix)
            return
        if point.parameter:
            fix = "name the source in the block's own key"
            operand.place.error(f"{point.name} is a block's parameter", fix)
            return
        point.driver = str(operand)
        point.writable = False
        wire = WIRE.create()
        assert isinstance(wire, Wire)
        wire.target = point
        arguments = {"source": [operand]}
        step = Step(point.name, WIRE, wire, operand.place, arguments, [point])
        step.infers_type = infers_type
        self.steps.append(step)

    def _declare_blocks(
        self, blocks: Mapping[str, Any], scope: Scope, section: Place, retain: bool | None
    ) -> None:
        """`retain` is that of the macro's instance that the blocks are in."""
        for name, entry in blocks.items():
            place = section / name
            try:
                self._declare_block(scope.prefix + check_name(name), entry, scope, place, retain)
            except Invalid as error:
                place.reject(error, at_key=True)
            if scope.prefix + name not in self.namespace.names:
                self._report.broken_names.add(name)

    def _declare_block(
        self, name: str, entry: Any, scope: Scope, place: Place, retain: bool | None
    ) -> None:
        if not isinstance(entry, dict):
            fix = "write it like {type: on_delay, trg: I1, t: 5s}"
            raise Invalid(f"expected a mapping, found {shown(entry)}", fix)
        given = {key: entry[key] for key in COMMON_KEYS if key in entry}
        given.update(
            {key: scope.fill_in(given[key])[0] for key in ("retain", "number") if key in given}
        )
        common = validate(CommonSettings, given, place)
        if common is None:
            return
        if retain is not None and common.retain is None:
            common = common.model_copy(update={"retain": retain})
        macro = self._macros.get(common.type)
        if len(self.steps) + (macro.size if macro else 1) > MAX_BLOCKS:
            place.error(f"more than the limit of {MAX_BLOCKS:,} blocks", "split the site")
            self._report.raise_errors()
        if common.type in self._macros:
            if macro:
                self._declare_instance(name, macro, common, entry, scope, place)
            return
        try:
            block_type = self._catalog.require(common.type, tuple(self._macros))
        except Invalid as error:
            (place / "type").reject(error)
            return
        step, is_sound = self._blocks.declare(name, block_type, common, entry, scope, place)
        self.steps.append(step)
        if is_sound:
            self._unlinked.append((step, scope))
            if isinstance(step.block, Owner):
                step.block.open(step, self.namespace)
        else:
            self._report.broken_names.add(name)

    def _declare_instance(
        self,
        name: str,
        macro: Macro,
        common: CommonSettings,
        entry: dict[str, Any],
        outer: Scope,
        place: Place,
    ) -> None:
        """Its blocks join the program as `name.block`, and read its arguments directly."""
        self.namespace.check_free(name)
        arguments = macro.bind(name, common, entry, outer, place, self._blocks)
        if arguments is None:
            return
        scope = Scope(macro.blocks, f"{name}.", self._scope, arguments, macro.hidden_blocks)
        self._declare_blocks(macro.blocks, scope, macro.place / "blocks", common.retain)
        for output, source in macro.outputs.items():
            full_name, output_place = f"{name}.{output}", macro.place / "outputs" / output
            if output in scope.hidden:
                self.namespace.rename(full_name, scope.qualify(output))
            if output in scope.hidden or output not in macro.blocks:
                point = self.namespace.add(full_name, "bool")
                try:
                    self.wire(
                        point,
                        parse_operand(source, Kind.ANY, scope, output_place),
                        infers_type=True,
                    )
                except Invalid as error:
                    output_place.reject(error)
            if full_name in self.namespace.names:
                self.namespace.names.setdefault(name, self.namespace.names[full_name])

    def _declare_point(self, name: str, entry: Any, place: Place) -> None:
        errors_before = self._report.errors
        settings = validate(PointSettings, entry, place)
        is_sound = self._report.errors == errors_before
        try:
            if settings is not None:
                self._declared.append(declare_point(self.namespace, name, settings, place))
        except Invalid as error:
            if is_sound and self._report.broken_names.isdisjoint(name.split(".")[:-1]):
                place.reject(error, at_key=True)
            is_sound = False
        if not is_sound:
            self._report.broken_names.add(name)

    def _wire_declared(self, declared: DeclaredPoint) -> None:
        point, text, place = declared.point, declared.settings.source, declared.place / "from"
        if text is None:
            return
        kind = Kind.DIGITAL if declared.has_type and point.type == "bool" else Kind.ANY
        try:
            operand = parse_operand(text, kind, self._scope, place)
        except Invalid as error:
            place.reject(error)
            self._report.broken_names.add(point.name)
        else:
            self.wire(point, operand, infers_type=not declared.has_type)

    def _resolve(self, operand: Operand) -> None:
        if operand.point or not operand.name:
            return
        name = operand.name
        if name.endswith(".good") and name not in self.namespace.names:
            name, operand.reads_quality = name.removesuffix(".good"), True
        operand.point = self.require(name, operand.place)
        if operand.point and (register := operand.point.register) and register.kind in BLOCK_KINDS:
            number = register.number + (register.kind in ("REG", "HEG"))
            if not (operand.point.driver or operand.point.writable):
                message = f"{register} is always 0: no block with number {number} has such a value"
                operand.place.warn(message, "give the block a 'number', or use its name")

    def _is_latched(self, operand: Operand) -> bool:
        point = operand.point
        if not point or not point.register or operand in self._immediate:
            return False
        return point.register.kind in MEMORY_KINDS and bool(self.namespace.driver(point))

    def _check_sources(self) -> None:
        for point, place in self._targets:
            if driver := "its device" if point.external else self.namespace.driver(point):
                fix = "store into a register or point that has no source"
                place.error(f"{point.name} is driven by {driver}", fix)
            elif point.parameter and not point.writable:
                place.error(f"{point.name} is a constant", "list it under its block's 'writable'")
        settable = {
            point
            for step in self.steps
            for output, point in zip(step.type.outputs, step.outputs, strict=True)
            if output.settable
        }
        for declared in self._declared:
            point, place = declared.point, declared.place / "writable"
            if not declared.settings.writable or point in settable:
                continue
            if point.external:
                place.error("a device's point is made writable there", "move the key to the device")
            elif driver := self.namespace.driver(point):
                place.error(
                    f"{point.name} is driven by {driver}", "remove 'writable' or the source"
                )
