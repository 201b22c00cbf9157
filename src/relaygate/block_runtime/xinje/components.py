"""The soft components: their kinds, names and places in the machine's one address space."""

import re
from dataclasses import dataclass, replace

from relaygate.config.problems import Invalid, shown, suggest

AREA_SPAN = 1 << 20
WORD_BITS = 16


@dataclass(frozen=True, eq=False)
class Area:
    name: str
    size: int
    is_bit: bool
    meaning: str
    base: int

    @property
    def is_octal(self) -> bool:
        return self.name in ("X", "Y")

    @property
    def is_retentive(self) -> bool:
        return self.base >= FIRST_RETENTIVE

    def spell(self, number: int) -> str:
        return self.name + format(number, "o" if self.is_octal else "d")

    @property
    def extent(self) -> str:
        return f"{self.spell(0)} to {self.spell(self.size - 1)}"


# The sizes are the XG2's. The retentive kinds come last, so that one comparison tells them.
_KINDS = (
    ("X", 0o30100, True, "Inputs, numbered in octal"),
    ("Y", 0o30100, True, "Outputs, numbered in octal"),
    ("M", 700_000, True, "Auxiliary relays"),
    ("S", 80_000, True, "The states of flows"),
    ("T", 50_000, True, "Timers' contacts"),
    ("C", 50_000, True, "Counters' contacts"),
    ("SEM", 128, True, "Signals that a sequence block waits for"),
    ("SM", 50_000, True, "Special relays"),
    ("D", 700_000, False, "Data registers"),
    ("TD", 50_000, False, "Timers' values"),
    ("CD", 50_000, False, "Counters' values"),
    ("ID", 30_100, False, "Analog inputs"),
    ("QD", 30_100, False, "Analog outputs"),
    ("SD", 10_000, False, "Special registers"),
    ("HM", 48_000, True, "Auxiliary relays"),
    ("HS", 4000, True, "The states of flows"),
    ("HT", 8000, True, "Timers' contacts"),
    ("HC", 8000, True, "Counters' contacts"),
    ("HD", 100_000, False, "Data registers"),
    ("HTD", 8000, False, "Timers' values"),
    ("HCD", 8000, False, "Counters' values"),
    ("FD", 65_536, False, "Flash registers"),
)
AREAS = {kind[0]: Area(*kind, index * AREA_SPAN) for index, kind in enumerate(_KINDS)}
FIRST_RETENTIVE = AREAS["HM"].base
VALUE_AREAS = {AREAS[name]: AREAS[f"{name}D"] for name in ("T", "C", "HT", "HC")}
"""Where a word is expected, `T0` means `TD0`."""

LEFT_OUT = {
    ("HSC", "HSCD"): "it counts pulses that are shorter than a scan",
    ("ET", "ETD"): "a precise timer needs the CPU's interrupts",
    ("HSD",): "it holds the state of the CPU's pulse outputs and high-speed counters",
    ("SFD",): "it configures the CPU's hardware",
    ("FS",): "it is the CPU's read-protected flash",
}

_PACKABLE = ("X", "Y", "M", "S", "T", "C", "HM", "HS", "HT", "HC")
_OFFSET_KINDS = ("D", "HD", "FD")
_NAME = re.compile(r"([A-Z]{1,4})(\d{1,9})(?:\[([A-Z]{1,4}\d{1,9})\])?(?:\.(\d{1,3}))?", re.ASCII)
_IN_ORDER = tuple(AREAS.values())


@dataclass(frozen=True)
class Component:
    area: Area
    number: int
    is_packed: bool = False
    """It is a word made of 16 bits, as `DM0` is."""
    bit: int | None = None
    offset: "Component | None" = None

    def __str__(self) -> str:
        text = "D" * self.is_packed + self.area.spell(self.number)
        text += f"[{self.offset}]" if self.offset else ""
        return text if self.bit is None else f"{text}.{self.bit}"

    @property
    def address(self) -> int:
        return self.area.base + self.number

    @property
    def is_bit(self) -> bool:
        return self.bit is not None or (self.area.is_bit and not self.is_packed)

    @property
    def is_plain(self) -> bool:
        """It is one whole cell, and always the same."""
        return not (self.is_packed or self.offset) and self.bit is None

    def cells(self, count: int) -> range:
        """The addresses of `count` bits or words from here, without the offset."""
        if self.bit is not None:
            count = (self.bit + count + WORD_BITS - 1) // WORD_BITS
        return range(self.address, self.address + count * (WORD_BITS if self.is_packed else 1))

    def fits(self, count: int) -> bool:
        return self.cells(count).stop <= self.area.base + self.area.size

    def as_word(self) -> "Component":
        is_contact = self.is_bit and self.area in VALUE_AREAS
        return replace(self, area=VALUE_AREAS[self.area]) if is_contact else self


def component_at(address: int) -> Component:
    return Component(_IN_ORDER[address // AREA_SPAN], address % AREA_SPAN)


def looks_like_component(text: str) -> bool:
    """`HD0` is a register and `HC0` a counter, though both could be read as hexadecimal."""
    match = _NAME.fullmatch(text)
    return bool(match and match[1] in AREAS)


def parse_component(text: str) -> Component:
    """`text` is in upper case. Raises `Invalid`."""
    match = _NAME.fullmatch(text)
    if not match:
        raise Invalid(f"{shown(text)} is not a component", "write one like X0, D10, D0.3 or D0[D9]")
    kind, digits, offset, bit = match.groups()
    is_packed = kind[0] == "D" and kind[1:] in _PACKABLE
    area = _area(kind[1:] if is_packed else kind, text)
    if area.is_octal and not set(digits).isdisjoint("89"):
        fix = f"count in octal: {area.name}7 is followed by {area.name}10"
        raise Invalid(f"there is no {kind}{digits}", fix)
    component = Component(area, int(digits, 8 if area.is_octal else 10), is_packed)
    if not component.fits(1):
        raise Invalid(f"{component} goes past the last {area.name}", f"there are {area.extent}")
    if bit is not None:
        if area.is_bit:
            raise Invalid(f"{component} has no bits to pick", "pick one of a register, as in D0.3")
        if int(bit) >= WORD_BITS:
            raise Invalid(f"a register has no bit {int(bit)}", "give 0 to 15")
        component = replace(component, bit=int(bit))
    if offset:
        register = parse_component(offset)
        if register.area.name not in _OFFSET_KINDS:
            raise Invalid(f"{register} cannot be an offset", "use a D, HD or FD register")
        component = replace(component, offset=register)
    return component


def _area(kind: str, text: str) -> Area:
    if kind in AREAS:
        return AREAS[kind]
    for kinds, reason in LEFT_OUT.items():
        if kind in kinds:
            message = f"{text} is left out, because it is the hardware itself: {reason}"
            raise Invalid(message, "leave that job to a device, and read it over Modbus")
    fix = suggest(kind, AREAS, "the kinds are " + ", ".join(AREAS))
    raise Invalid(f"there are no components of the kind {kind}", fix)
