"""What a block's `link` may ask of the site."""

from dataclasses import dataclass

from relaygate.block_runtime.block import Kind
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.operands import Operand, Scope, parse_operand
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.steps import Step
from relaygate.config.document import Place
from relaygate.config.problems import Invalid


class BadSetting(Invalid):
    """Raised in `link`, and reported at the block's `key`."""

    def __init__(self, key: str, message: str, fix: str | None = None) -> None:
        super().__init__(message, fix)
        self.key = key


class BrokenElsewhere(BadSetting):
    """It names something whose own error has been reported."""


@dataclass
class Links:
    """`key` is always the setting that names the point, for the place of an error."""

    step: Step
    scope: Scope
    namespace: Namespace
    targets: list[tuple[Point, Place]]
    drives: list[tuple[Point, Operand]]

    @property
    def place(self) -> Place:
        return self.step.place

    def is_given(self, pin: str) -> bool:
        """Whether a pin whose default is None has been set."""
        return bool(self.step.arguments[pin])

    def constant(self, pin: str) -> object:
        """A pin's constant, or None if a point feeds it."""
        return next((operand.constant for operand in self.step.arguments[pin]), None)

    def scope_of(self, key: str) -> Scope:
        return self.step.scopes.get(key, self.scope)

    def is_point(self, key: str, name: str) -> bool:
        return self.namespace.find(self.scope_of(key).qualify(name.strip())) is not None

    def point(self, key: str, name: str) -> Point:
        full_name = self.scope_of(key).qualify(name.strip())
        try:
            return self.namespace.require(full_name)
        except Invalid as error:
            is_own = self.place.report.broken_names.isdisjoint(full_name.split("."))
            raise (BadSetting if is_own else BrokenElsewhere)(
                key, error.message, error.fix
            ) from None

    def run(self, key: str, first: str, count: int) -> list[Point]:
        """`count` consecutive registers. With a count of 1, `first` may be any point."""
        if count == 1:
            return [self.point(key, first)]
        try:
            return self.namespace.run(self.scope_of(key).qualify(first.strip()), count)
        except Invalid as error:
            raise BadSetting(key, error.message, error.fix) from None

    def read(self, key: str, source: str | Point, kind: Kind = Kind.ANY) -> Operand:
        """Append a point, or an operand as a user writes it, to `step`'s Linked argument."""
        place = self.place / key
        if isinstance(source, Point):
            operand = Operand(place, kind, name=source.name, point=source)
        else:
            try:
                operand = parse_operand(source, kind, self.scope_of(key), place)
            except Invalid as error:
                raise BadSetting(key, error.message, error.fix) from None
        pin = next(pin for pin in self.step.type.pins if pin.linked)
        self.step.arguments[pin.name].append(operand)
        return operand

    def target(self, key: str, point: Point) -> Point:
        """Claim a point for `Tick.store`. It must have no other source."""
        self.targets.append((point, self.place / key))
        return point

    def drive(self, key: str, point: Point, output: str) -> None:
        """Wire a point from one of this block's outputs."""
        if any(point is other for other, _ in self.drives):
            raise BadSetting(
                key, f"another block drives {point.name}", f"give this one another '{key}'"
            )
        name = f"{self.step.name}.{output}"
        self.drives.append((point, Operand(self.place / key, Kind.ANY, name=name)))
