"""Reads one operand, and checks it against what its instruction takes there."""

import math
import re
from typing import TypeAlias

from relaygate.block_runtime.numbers import MAX_FLOAT32
from relaygate.block_runtime.xinje.components import (
    AREAS,
    WORD_BITS,
    Component,
    looks_like_component,
    parse_component,
)
from relaygate.block_runtime.xinje.machine import signed
from relaygate.block_runtime.xinje.references import FLOATS
from relaygate.block_runtime.xinje.specials import check_specials
from relaygate.block_runtime.xinje.table import Instruction, Parameter
from relaygate.config.problems import Invalid, shown

Operand: TypeAlias = Component | int | float
"""A label is its number."""

LAST_LABEL = 9999
LABEL = re.compile(r"P(\d{1,9})", re.ASCII)
_DECIMAL = re.compile(r"K([+-]?(?:\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:E[+-]?\d{1,3})?)", re.ASCII)
_BITS = re.compile(r"H([0-9A-F]{1,40})|B([01]{1,80})")
# The inputs past these have no terminals, and may serve as memory.
_TERMINALS = {AREAS["X"]: 0o22, AREAS["ID"]: 20_000}


def parse_operand(text: str, parameter: Parameter, instruction: Instruction) -> Operand:
    """`text` is in upper case. Raises `Invalid`."""
    if parameter.takes_label:
        return parse_label(text)
    if re.fullmatch(r"[+-]?[\d.]+", text):
        raise Invalid(f"{shown(text)} is a bare number", f"write a constant like K{text[:20]}")
    is_constant = text[0] == "K" or (_BITS.fullmatch(text) and not looks_like_component(text))
    if is_constant and parameter.takes_constant:
        return _constant(text, parameter)
    component = None if is_constant else parse_component(text)
    if component and not parameter.takes_bit:
        component = component.as_word()
    if not component or not _is_taken(component, parameter):
        message = f"{instruction.name} cannot take {shown(text)} as {parameter.name}"
        raise Invalid(message, f"give {takes(parameter)}")
    if component.offset and parameter.kinds and not instruction.may_write_flash:
        raise Invalid(f"{instruction.name} takes no offset here", "name the component itself")
    size = size_of(component, parameter, parameter.items)
    if not component.fits(size):
        message = f"{instruction.name} takes {size} from {component} on, which is past the last"
        raise Invalid(message, f"there are {component.area.extent}")
    check_specials(component, component.cells(size), parameter.writes)
    if parameter.writes:
        _check_writable(component, instruction)
    return component


def parse_label(text: str) -> int:
    match = LABEL.fullmatch(text)
    if not match or int(match[1]) > LAST_LABEL:
        raise Invalid(f"{shown(text)} is not a label", f"give P0 to P{LAST_LABEL}")
    return int(match[1])


def size_of(component: Component, parameter: Parameter, items: int) -> int:
    """In bits for a bit, else in words."""
    return items * (1 if component.is_bit else parameter.words)


def takes(parameter: Parameter) -> str:
    """In words, for a message and for the reference page."""
    if parameter.takes_label:
        return "a label"
    if parameter.kinds:
        return " or ".join(parameter.kinds)
    if not (parameter.takes_bit or parameter.takes_word):
        return _constants(parameter.values or ())
    options = ["a bit"] * parameter.takes_bit + ["a register"] * parameter.takes_word
    return " or ".join(options + ["a constant"] * parameter.takes_constant)


def _constants(values: range | tuple[int, ...]) -> str:
    if isinstance(values, range):
        return f"K{values[0]} to K{values[-1]}"
    return " or ".join(f"K{value}" for value in values)


def _is_taken(component: Component, parameter: Parameter) -> bool:
    if parameter.kinds and component.area.name not in parameter.kinds:
        return False
    return parameter.takes_bit if component.is_bit else parameter.takes_word


def _check_writable(component: Component, instruction: Instruction) -> None:
    area = component.area
    if component.number < _TERMINALS.get(area, 0):
        fix = f"write to a Y, an M or a D, and give {area.spell(component.number)} a 'from'"
        raise Invalid(f"{component} is an input", fix)
    if area.name == "FD" and not instruction.may_write_flash:
        raise Invalid(f"{instruction.name} cannot write flash", "use FWRT or MOV, or an HD")
    if area.name == "SEM" and instruction.name not in ("POST", "OUT", "WAIT"):
        raise Invalid(f"{instruction.name} cannot switch a SEM", "use POST or OUT")


def _constant(text: str, parameter: Parameter) -> float:
    bits, pattern = WORD_BITS * parameter.words, _BITS.fullmatch(text)
    if pattern:
        value: float = int(pattern[1], 16) if pattern[1] else int(pattern[2], 2)
    elif decimal := _DECIMAL.fullmatch(text):
        value = int(decimal[1]) if decimal[1].lstrip("+-").isdecimal() else float(decimal[1])
    else:
        raise Invalid(f"{shown(text)} is not a constant", "write one like K-5, K1.5, H0FF or B101")
    if parameter.is_float:
        if not math.isfinite(value) or (parameter.words == 2 and abs(value) > MAX_FLOAT32):
            raise Invalid(f"{text} does not fit a {bits}-bit float", "give a smaller number")
        # Rounded as a register would have it, so that the two compare as equal.
        form = FLOATS[parameter.words]
        return float(form.unpack(form.pack(value))[0])
    if not isinstance(value, int):
        raise Invalid(f"{text} is not a whole number", "use a float instruction, such as EMOV")
    top = 1 << bits if pattern or parameter.is_unsigned else 1 << (bits - 1)
    if not -(1 << (bits - 1)) <= value < top:
        fix = "use the instruction's wider form, or write the bits in hexadecimal"
        raise Invalid(f"{text} does not fit {bits} bits", fix)
    value = signed(value, bits)
    if parameter.values is not None and value not in parameter.values:
        message = f"{text} is out of range for {parameter.name}"
        raise Invalid(message, f"give {_constants(parameter.values)}")
    return value
