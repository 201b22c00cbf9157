"""The instruction table."""

from relaygate.block_runtime.xinje.instructions import (
    arithmetic,
    basic,
    clock,
    communication,
    conversions,
    floats,
    moves,
    pid,
    shifts,
    timers,
)
from relaygate.block_runtime.xinje.table import Instruction

FAMILIES = (
    basic.CONTACTS,
    basic.COILS,
    timers.FAMILY,
    basic.FLOW,
    basic.COMPARISONS,
    moves.FAMILY,
    arithmetic.FAMILY,
    shifts.FAMILY,
    conversions.FAMILY,
    floats.FAMILY,
    clock.FAMILY,
    communication.FAMILY,
    pid.FAMILY,
    basic.SEQUENCES,
)


def _by_name() -> dict[str, list[Instruction]]:
    forms: dict[str, list[Instruction]] = {}
    for family in FAMILIES:
        for instruction in family.instructions:
            forms.setdefault(instruction.name, []).append(instruction)
    return forms


FORMS = _by_name()
"""The forms of one name differ in their number of operands."""
OTHER_NAMES = {"DLRSR": "DLSR", "ASCII": "ASCI"}
"""The manual prints both."""

C_FUNCTION = (
    "a C function block is machine code for the XG's processor",
    "write it as a subroutine, or use an expression block",
)
_TO_A_DEVICE = "leave that job to a device, and read or command the device over Modbus"
REFUSED = {
    ("CNT_AB",): ("it counts pulses that are shorter than a scan", _TO_A_DEVICE),
    ("FRQM",): ("it measures pulses that are shorter than a scan", _TO_A_DEVICE),
    ("PLSR", "PLSF", "DRVI", "DRVA", "ZRN", "STOP", "GOON"): (
        "pulse output needs the CPU's own timers and terminals",
        _TO_A_DEVICE,
    ),
    ("PWM",): ("kHz pulses need the CPU's own timers", "for slow pulses, use a pwm block"),
    ("EI", "DI", "IRET"): ("interrupts need the CPU's inputs and timers", "test in each scan"),
    ("STR", "DSTR"): ("a precise timer needs the CPU's interrupts", "use TMR"),
    ("MSC",): ("it follows a high-speed counter between scans", _TO_A_DEVICE),
    ("FROM", "TO"): ("it talks to a module on the CPU's own bus", _TO_A_DEVICE),
    ("FUNC",): C_FUNCTION,
}
"""Names -> (the reason, what to do instead)."""
