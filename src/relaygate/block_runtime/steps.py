"""One line of the scan: a block or a wire, with what it reads and what it drives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from relaygate.block_runtime.block import Block, Fault, Kind, Transient
from relaygate.block_runtime.declaration import BlockType
from relaygate.block_runtime.numbers import nearest
from relaygate.block_runtime.operands import Operand, Scope
from relaygate.block_runtime.points import Point, PointType, Value
from relaygate.config.document import Place
from relaygate.config.fields import Section


@dataclass(slots=True, eq=False)
class Step:
    name: str
    type: BlockType
    block: Block
    place: Place
    arguments: dict[str, list[Operand]] = field(default_factory=dict)
    """By pin. A pin that is no list has one operand, or none if its default is None."""
    outputs: list[Point] = field(default_factory=list)
    """In the order of `type.outputs`."""
    parts: list[Point] = field(default_factory=list)
    """The further points that an `Owner` gives their values and qualities by itself."""
    scopes: dict[str, Scope] = field(default_factory=dict)
    """For each fixed key, the scope of its names: the caller's, if a macro's parameter gave it."""
    settings: Section | None = None
    retain: bool = False
    number: int | None = None
    infers_type: bool = True
    """False for a wire to a point whose type is already settled."""

    def operands(self) -> Iterator[Operand]:
        for operands in self.arguments.values():
            yield from operands

    @property
    def task(self) -> dict[str, Any]:
        """The settings that say what the block does. A change to them starts its work anew."""
        return {
            key: value for key, value in self.settings or () if key not in self.block.incidental
        }

    @property
    def is_wire(self) -> bool:
        return self.type is WIRE


Anything = Annotated[Any, Kind.ANY]


class Wire(Block):
    """`from:`. It converts to its point's type, and turns bad if the value doesn't fit."""

    source_type: Transient[PointType] = "bool"
    target: Transient[Point | None] = None
    is_bounded: Transient[bool] = False
    """It keeps the value within the target's `min` and `max`."""

    def adapt(self, types: Sequence[PointType]) -> PointType:
        assert self.target
        # A digital or a duration operand isn't listed: it already has its target's type.
        self.source_type = types[0] if types else self.target.type
        return self.source_type

    def inline(self, *arguments: Any) -> str | None:
        assert self.target
        has_limits = self.target.type == "int" and (self.target.register or self.target.share)
        if (
            has_limits
            or self.is_bounded
            or (self.source_type, self.target.type) == ("float", "int")
        ):
            return None
        if self.source_type == self.target.type:
            return str(arguments[0])
        return f"{'int' if self.target.type == 'int' else 'float'}({arguments[0]})"

    def step(self, source: Anything) -> Anything:
        target = self.target
        assert target
        if self.is_bounded:
            source = source if target.minimum is None else max(source, target.minimum)
            source = source if target.maximum is None else min(source, target.maximum)
        if target.type != "int":
            converted: Value = float(source) if target.type == "float" else source
            return converted
        value = nearest(source)
        if holder := target.register or target.share:
            low, high = holder.limits
            if not low <= value <= high:
                name = target.register or target.name
                reason = f"{source} does not fit {name}, which holds {low} to {high}"
                raise Fault(reason, low if value < low else high)
        return value


WIRE = BlockType("wire", Wire)
