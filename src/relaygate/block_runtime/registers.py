"""The names and number ranges of the relay's registers."""

import re
from dataclasses import dataclass
from typing import NamedTuple

WORD = (-(2**15), 2**15 - 1)
LONG = (-(2**31), 2**31 - 1)

BIT_KINDS = frozenset({"I", "Q", "F", "M", "S", "C", "FK"})
TERMINAL_KINDS = frozenset({"I", "Q", "AI", "AQ"})
"""These also exist on expansion modules."""
BLOCK_KINDS = frozenset({"M", "AM", "REG", "HEG"})
"""These show the values of numbered blocks."""
MEMORY_KINDS = frozenset({"Q", "F", "AQ", "AF", "VB", "VW", "VD"})
"""These are writable unless driven, and when driven are read one cycle late."""

_RANGES = {"VB": (0, 255), "VD": LONG, "REG": LONG, "HEG": LONG}
_CHANNELS = "0123456789ABCDEFG"
_NUMBERED = re.compile(r"(AI|AQ|AF|AM|REG|HEG|VB|VW|VD|FK|I|Q|F|M|C)(\d{1,6})", re.ASCII)
_ON_MODULE = re.compile(r"(AI|AQ|I|Q)(\d\d)([0-9A-G])", re.ASCII)
_LETTERED = re.compile(r"(AI|AQ|I|Q)([A-G])")
_SHIFT_BIT = re.compile(r"S(\d)\.([1-8])", re.ASCII)


class Register(NamedTuple):
    kind: str
    number: int
    module: int = 0
    """The expansion module, or 0 for the CPU. For `S`, the shift register."""

    def __str__(self) -> str:
        if self.kind == "S":
            return f"S{self.module}.{self.number}"
        if self.module:
            return f"{self.kind}{self.module:02}{_CHANNELS[self.number]}"
        return f"{self.kind}{self.number}"

    @property
    def limits(self) -> tuple[int, int]:
        return (0, 1) if self.kind in BIT_KINDS else _RANGES.get(self.kind, WORD)


def parse_register(name: str) -> Register | None:
    """The register that `name` spells, whether or not a given model has it."""
    upper = name.upper()
    if match := _ON_MODULE.fullmatch(upper):
        return Register(match[1], _CHANNELS.index(match[3]), int(match[2]))
    if match := _NUMBERED.fullmatch(upper):
        return Register(match[1], int(match[2]))
    if match := _SHIFT_BIT.fullmatch(upper):
        return Register("S", int(match[2]), int(match[1]))
    # IA to IG count only in capitals, or `id` and `aid` could not be names.
    if match := _LETTERED.fullmatch(name):
        return Register(match[1], _CHANNELS.index(match[2]))
    return None


@dataclass(frozen=True)
class Model:
    """Which registers a CPU has."""

    name: str
    terminals: dict[str, tuple[int, ...]]
    """The channel numbers of the CPU's own I, Q, AI and AQ."""
    modules: int
    per_module: dict[str, int]
    flags: int
    analog_flags: int
    blocks: int
    shift_registers: int = 4
    cursor_keys: int = 4
    function_keys: int = 0

    def registers(self, kind: str) -> list[Register]:
        """All of a kind, in the order in which a run of consecutive registers counts them."""
        if kind == "S":
            groups = range(1, self.shift_registers + 1)
            return [Register(kind, bit, group) for group in groups for bit in range(1, 9)]
        modules = range(self.modules + 1 if kind in TERMINAL_KINDS else 1)
        return [
            Register(kind, n, module) for module in modules for n in self._numbers(kind, module)
        ]

    def has(self, register: Register) -> bool:
        if register.kind == "S":
            return 1 <= register.module <= self.shift_registers
        on_module = self._numbers(register.kind, register.module)
        return register.module <= self.modules and register.number in on_module

    def describe(self, kind: str) -> str:
        """The range of a kind, for an error message."""
        own = [r for r in self.registers(kind) if kind == "S" or not r.module]
        added = [r for r in self.registers(kind) if kind != "S" and r.module]
        spans = [f"{own[0]} to {own[-1]}"] if own else []
        if kind != "S" and own and own[-1].number - own[0].number >= len(own):
            spans = [", ".join(map(str, own))]
        if added:
            spans.append(f"{added[0]} to {added[-1]} on expansions")
        return f"{self.name} has " + (", and ".join(spans) or f"no {kind} registers")

    def _numbers(self, kind: str, module: int) -> range | tuple[int, ...]:
        if kind in TERMINAL_KINDS:
            return range(1, self.per_module[kind] + 1) if module else self.terminals[kind]
        if kind in ("REG", "HEG"):
            return range(self.blocks)
        if kind in V_WIDTHS:
            return range(V_BYTES - V_WIDTHS[kind] + 1)
        counts = {"F": self.flags, "AF": self.analog_flags, "C": self.cursor_keys}
        counts["FK"] = self.function_keys
        return range(1, counts.get(kind, self.blocks) + 1)


V_BYTES = 2049
"""VB0 to VB2048."""
V_WIDTHS = {"VB": 1, "VW": 2, "VD": 4}
