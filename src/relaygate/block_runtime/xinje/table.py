"""The vocabulary of the instruction table. Checks, code and the reference page all come from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Self

from relaygate.block_runtime.xinje.components import Component

WIDTH_PREFIXES = {1: "", 2: "D", 4: "Q"}
ALL_WIDTHS, UP_TO_32 = (1, 2, 4), (1, 2)


@dataclass(frozen=True)
class Parameter:
    name: str
    takes_bit: bool = False
    takes_word: bool = False
    takes_constant: bool = False
    takes_label: bool = False
    words: int = 1
    is_float: bool = False
    is_unsigned: bool = False
    writes: bool = False
    items: int = 1
    """The consecutive bits or numbers that it always takes."""
    reach: Callable[[int], int] | None = None
    """The items that it takes for a value of the instruction's count."""
    is_count: bool = False
    values: range | tuple[int, ...] | None = None
    """What a constant may be."""
    kinds: tuple[str, ...] = ()
    """The only kinds of component that it takes, and then without an offset."""

    def times(self, items: int) -> "Parameter":
        return replace(self, items=items, takes_constant=False)

    def counted(self, reach: Callable[[int], int] = lambda count: count) -> "Parameter":
        return replace(self, reach=reach, takes_constant=False)

    def or_bit(self) -> "Parameter":
        return replace(self, takes_bit=True)


def source(name: str = "S", words: int = 1, is_float: bool = False) -> Parameter:
    return Parameter(name, takes_word=True, takes_constant=True, words=words, is_float=is_float)


def target(name: str = "D", words: int = 1, is_float: bool = False) -> Parameter:
    return Parameter(name, takes_word=True, writes=True, words=words, is_float=is_float)


def count(low: int, high: int, name: str = "n", words: int = 1) -> Parameter:
    return replace(source(name, words), is_count=True, values=range(low, high + 1))


def choice(name: str, values: range | tuple[int, ...]) -> Parameter:
    return Parameter(name, takes_constant=True, values=values)


def contact(name: str = "S", *kinds: str) -> Parameter:
    return Parameter(name, takes_bit=True, kinds=kinds)


def coil(name: str = "D", *kinds: str) -> Parameter:
    return Parameter(name, takes_bit=True, writes=True, kinds=kinds)


class Role(Enum):
    CONTACT = auto()
    """It adds to the rung's condition."""
    COIL = auto()
    """It is written out in the source."""
    ACTION = auto()
    """`run(machine, *operands)` is called in each scan in which the condition holds."""
    PULSE = auto()
    """`run` is called as the condition rises."""
    DRIVEN = auto()
    """`run` makes a `Driven`, which is given the condition in each scan."""
    CONTROL = auto()
    """It shapes the program."""


@dataclass(frozen=True)
class Instruction:
    name: str
    summary: str
    parameters: tuple[Parameter, ...] = ()
    run: Callable[..., Any] | None = None
    role: Role = Role.ACTION
    may_write_flash: bool = False
    is_zone: bool = False
    """Its two operands are the ends of a zone."""
    has_free_text: bool = False
    fits_sequence: bool = True


class Family(NamedTuple):
    title: str
    instructions: list[Instruction]


class Driven:
    """An instruction with a state of its own."""

    kept: ClassVar[tuple[str, ...]] = ("was_on",)
    was_on: bool | None = False
    """None if it isn't known, so that a condition that is on already is no edge."""

    def drive(self, is_on: bool) -> None:
        raise NotImplementedError

    def leave_behind(self) -> Component | None:
        """The bit to switch off if an edit removes the instruction."""
        return None

    def forget(self) -> None:
        for name in self.kept:
            setattr(self, name, getattr(type(self), name))

    def take_over(self, old: Self) -> None:
        for name in self.kept:
            setattr(self, name, getattr(old, name))


def in_widths(
    name: str,
    widths: tuple[int, ...],
    summary: str,
    parameters: Callable[[int], tuple[Parameter, ...]],
    run: Callable[..., None],
    may_write_flash: bool = False,
) -> list[Instruction]:
    """`ADD`, `DADD` and `QADD`, for widths of 1, 2 and 4 words."""
    return [
        Instruction(
            WIDTH_PREFIXES[words] + name,
            summary,
            parameters(words),
            run,
            may_write_flash=may_write_flash,
        )
        for words in widths
    ]


def one_to_one(words: int) -> tuple[Parameter, ...]:
    return source(words=words), target(words=words)
