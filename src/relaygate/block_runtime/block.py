"""The vocabulary for declaring a block.

    @block("off_delay", reg="ta")
    class OffDelay(Block):
        '''What it does, for the reference page.

        Pins:
            trg: what this input, parameter, setting or output is for
        '''

        mode: Setting[Literal["a", "b"]] = "a"  # fixed when the site is loaded
        ta: Output[Millis] = 0                  # state that is also the point `name.ta`
        running: bool = False                   # state, kept by `retain: true`

        def step(self, tick: Tick, trg: bool, t: Millis, r: bool = False) -> bool: ...

Each argument of `step` is a key in the site file, and its default is the value of the unconnected
pin. Leave `tick` out if it isn't needed. The result is the main output. State must be made of
what JSON can hold, with tuples for sequences.
"""

from collections.abc import Callable, Iterable, Sequence
from enum import Enum, auto
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeAlias, TypeVar

from relaygate.block_runtime.numbers import finite, nearest
from relaygate.block_runtime.points import PointType, Value

if TYPE_CHECKING:
    from relaygate.block_runtime.links import Links
    from relaygate.block_runtime.namespace import Namespace
    from relaygate.block_runtime.steps import Step

T = TypeVar("T")


class Kind(Enum):
    """What an argument of `step` takes. The value is its name on the reference page."""

    DIGITAL = "digital"
    EDGE = "rising edge"
    LOGIC = "digital or integer"
    ANALOG = "analog"
    NUMBER = "number"
    WHOLE = "whole number"
    DURATION = "duration"
    ANY = "any"


Edge = Annotated[bool, Kind.EDGE]
"""True for the one scan in which a digital input rose."""
Logic = Annotated[int, Kind.LOGIC]
"""A digital input, or an integer to be taken bit by bit."""
Analog = Annotated[float, Kind.ANALOG]
"""An input that makes the block compute in floats if it is one. As an output: the block's type."""
Number = Annotated[float, Kind.NUMBER]
Whole = Annotated[int, Kind.WHOLE]
Millis = Annotated[int, Kind.DURATION]


class Unit(str):
    """The unit of an output: `Output[Annotated[int, Unit("s")]]`."""


class Role(Enum):
    """What an attribute of a block is, if not plain state."""

    SETTING = auto()
    OUTPUT = auto()
    SETTABLE = auto()
    RUNNING = auto()
    TRANSIENT = auto()
    LINKED = auto()


Setting = Annotated[T, Role.SETTING]
"""A key that is read once, with a type from `config.fields`."""
Output = Annotated[T, Role.OUTPUT]
"""State that is also a point. A tuple `out` makes the points `out1`, `out2` and so on."""
Settable = Annotated[T, Role.SETTABLE]
"""An output that the site may list under `writable`, such as a counter's value."""
Running = Annotated[T, Role.RUNNING]
"""State that no power cut keeps, but a reload does if the block's settings are the same."""
Transient = Annotated[T, Role.TRANSIENT]
"""What is made anew for each site, such as the points that `link` has found."""
Linked = Annotated[tuple[Any, ...], Kind.ANY, Role.LINKED]
"""An argument of `step` that is no key: the values of the points that `link` asked to read."""


class Fault(Exception):
    """Raised by `step` to turn the block's outputs bad, with `value` as the main one if given."""

    def __init__(self, reason: str, value: Value | None = None) -> None:
        super().__init__(reason)
        self.value = value


FindNeeds: TypeAlias = Callable[[Any, Sequence[Any], Sequence[int]], Iterable[int]]
"""(the block, the values of all its inputs, their qualities) -> the positions of those needed.
It may use the block's settings, but not its state."""


class When:
    """A case in which only some inputs decide all outputs: `When(sel=True, needs=["b"])`.

    The block then doesn't wait for the others. An unread digital pin is off and gives no edge, and
    any other unread input has any value. One that is bad still turns the outputs bad, unless the
    case `ignores_bad`.

    Each other keyword tests a digital pin, any one input of a list, a setting or a state attribute.
    `needs` are the pins that count besides the tested ones, and `find_needs` works out more.
    """

    def __init__(
        self,
        *,
        needs: Sequence[str] = (),
        find_needs: FindNeeds | None = None,
        ignores_bad: bool = False,
        **tests: bool | str,
    ) -> None:
        self.needs, self.find_needs, self.ignores_bad = needs, find_needs, ignores_bad
        self.tests = {name.rstrip("_"): wanted for name, wanted in tests.items()}


class Block:
    """The base of all blocks."""

    step: ClassVar[Callable[..., Any]]
    decided_by: ClassVar[tuple[When, ...]] = ()
    """Outside these cases, the block waits until all its inputs have been read."""
    doubts: ClassVar[str] = ""
    """A pin. The block's attribute `qualities` is kept at those of its inputs."""
    incidental: ClassVar[tuple[str, ...]] = ()
    """The settings that a reload may change without an end to the `Running` state."""

    floats = False
    warning = ""
    """What is wrong though the block works. One that may set it declares it as `Transient`."""

    def link(self, links: "Links") -> None:
        """Check the settings against each other, and look up the points that they name."""

    def adapt(self, types: Sequence[PointType]) -> PointType:
        """Learn the types of the Analog, Logic and Linked inputs; give that of Analog outputs."""
        self.floats = "float" in types
        return "float" if self.floats else "int"

    def set_output(self, attribute: str, value: Value) -> None:
        """Take a value from outside for a Settable output, between two scans."""
        setattr(self, attribute, value)

    def take_over(self, old: Self) -> None:
        """At a reload, take what else is to be kept. The declared state has been copied."""

    def describe(self) -> list[str]:
        """Its fixed keys in words, for every viewer of the diagram. Never a secret."""
        return []

    def inline(self, *arguments: Any) -> str | None:
        """A Python expression to use in place of calling `step`, from those of its arguments."""
        return None

    def whole(self, value: float) -> float:
        """Round, unless the block computes in floats."""
        return finite(value) if self.floats else nearest(value)

    def word(self, value: float) -> float:
        """Round and saturate to 16 bits, unless the block computes in floats."""
        if self.floats:
            return finite(value)
        return -32768 if value < -32768 else 32767 if value > 32767 else nearest(value)

    def long(self, value: float) -> float:
        """Round and saturate to 32 bits, unless the block computes in floats."""
        if self.floats:
            return finite(value)
        return nearest(max(-(2**31), min(value, 2**31 - 1)))


class Owner(Block):
    """The base of blocks with a memory of their own, any part of which can become a point."""

    def open(self, step: "Step", namespace: "Namespace") -> None:
        """Join `namespace.owners`, before the site's points are declared."""

    def settle(self) -> None:
        """Every source is known now. Read the points that have one, and fill `Step.parts`."""

    def qualify(self, quality: int) -> None:
        """Give the quality of the outputs to the parts. It is called while any may not be good."""


class Preset(Block):
    """The base of blocks that take a start value in their first scan, unless it has been set."""

    started: bool = False

    def set_output(self, attribute: str, value: Value) -> None:
        super().set_output(attribute, value)
        self.started = True
