"""Contacts, coils, and the instructions that shape a program. The translator writes these out."""

from dataclasses import replace

from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import Cells, Ref
from relaygate.block_runtime.xinje.specials import MAX_SEQUENCES, Miscalculation
from relaygate.block_runtime.xinje.table import (
    Family,
    Instruction,
    Parameter,
    Role,
    choice,
    coil,
    contact,
    source,
    target,
)

JOINS = {"LD": "Starts with", "AND": "Adds in series", "OR": "Adds in parallel"}
RELATIONS = {"=": "==", "<>": "!=", "<": "<", "<=": "<=", ">": ">", ">=": ">="}
SENSES = {
    "": "a contact",
    "I": "a normally closed contact",
    "P": "a contact that is on for one scan as S rises",
    "F": "a contact that is on for one scan as S falls",
    "D": "a contact. An input is read once a scan all the same",
    "DI": "a normally closed contact. An input is read once a scan all the same",
}
CONTACT_NAMES = {
    "ANI" if (join, sense) == ("AND", "I") else join + sense: (join, sense)
    for join in JOINS
    for sense in SENSES
}
COMPARISON_NAMES = {
    prefix + join + relation: (join, relation)
    for join in JOINS
    for relation in RELATIONS
    for prefix in ("", "D")
}
TIME_UNIT = choice("unit", (1, 10, 100))
_LABEL = Parameter("P", takes_label=True)
_STATE = contact("S", "S", "HS")
_SEQUENCE = replace(source("block"), values=range(1, MAX_SEQUENCES + 1))


def reset(machine: Machine, operand: Cells) -> None:
    """A timer or a counter loses its value with its contact."""
    operand.put(0)
    if operand.component.is_bit and (at := operand.position()) is not None:
        machine.clear_values(range(operand.base + at, operand.base + at + 1))


def _stop_sequence(machine: Machine, number: Ref, mode: Ref) -> None:
    if sequence := machine.sequences.get(number.get()):
        sequence.stop(for_good=mode.get() >= 2)
    else:
        machine.miscalculated(Miscalculation.COUNT_OUT_OF_RANGE)


def _resume_sequence(machine: Machine, number: Ref, mode: Ref) -> None:
    if sequence := machine.sequences.get(number.get()):
        sequence.resume(abandons_wait=mode.get() == 1)
    else:
        machine.miscalculated(Miscalculation.COUNT_OUT_OF_RANGE)


def _control(name: str, summary: str, *parameters: Parameter, fits: bool = False) -> Instruction:
    return Instruction(name, summary, parameters, role=Role.CONTROL, fits_sequence=fits)


def _coil(name: str, summary: str, parameter: Parameter, fits: bool = True) -> Instruction:
    return Instruction(name, summary, (parameter,), role=Role.COIL, fits_sequence=fits)


CONTACTS = Family(
    "Contacts",
    [
        *(
            Instruction(
                name,
                f"{JOINS[join]} {SENSES[sense]}",
                (contact("S", "X") if "D" in sense else contact(),),
                role=Role.CONTACT,
                fits_sequence=sense not in ("P", "F"),
            )
            for name, (join, sense) in CONTACT_NAMES.items()
        ),
        _control("ANB", "Joins the last two branches in series", fits=True),
        _control("ORB", "Joins the last two branches in parallel", fits=True),
        _control("MCS", "Makes the condition the bus of all up to `MCR`, ten deep", fits=True),
        _control("MCR", "Goes back to the bus before", fits=True),
    ],
)

COILS = Family(
    "Coils",
    [
        _coil("OUT", "D follows the condition", coil()),
        _coil("OUTD", "As `OUT`. The site sees it when the scan ends", coil("D", "Y")),
        _coil("SET", "Switches D on. In a flow, setting an S also closes that flow", coil()),
        _coil("RST", "Clears D. A timer or a counter loses its value too", target().or_bit()),
        _coil("DRST", "Clears a 32-bit counter, or two registers", target(words=2).or_bit()),
        _coil("ALT", "Inverts D in each scan", coil()),
        _coil("PLS", "D is on for one scan as the condition rises", coil(), fits=False),
        _coil("PLF", "D is on for one scan as the condition falls", coil(), fits=False),
    ],
)

FLOW = Family(
    "Program flow",
    [
        _control("CJ", "Jumps to the label", _LABEL),
        _control("CALL", "Runs the subroutine at the label, ten deep", _LABEL),
        _control("SRET", "Returns from a subroutine"),
        _control("STL", "Starts a flow, which runs while S is on", _STATE),
        _control("STLE", "Ends the flow"),
        _coil("ST", "Opens a flow, and leaves its own open", replace(_STATE, writes=True), False),
        _control("FOR", "Runs all up to `NEXT` n times, eight deep", source("n")),
        _control("NEXT", "Ends the loop"),
        _control("FEND", "Ends the main program. Subroutines follow it"),
        _control("END", "Ends the scan"),
        replace(_control("GROUP", "Starts a group, which does nothing"), has_free_text=True),
        _control("GROUPE", "Ends the group"),
    ],
)

COMPARISONS = Family(
    "Comparing contacts",
    [
        Instruction(
            name,
            f"{JOINS[join]} a contact that is on while S1 {relation} S2",
            tuple(source(operand, 2 if name[0] == "D" else 1) for operand in ("S1", "S2")),
            role=Role.CONTACT,
        )
        for name, (join, relation) in COMPARISON_NAMES.items()
    ],
)

SEQUENCES = Family(
    "Sequence blocks",
    [
        replace(
            _control(
                "SBLOCK", "Starts a sequence block. A name, or a number such as K3, may follow"
            ),
            has_free_text=True,
        ),
        _control("SBLOCKE", "Ends the sequence block", fits=True),
        _control("ITEM", "Starts another command item", fits=True),
        _control(
            "SKIP",
            "Starts another item, which is left out while S is on",
            contact("S", "M", "X"),
            fits=True,
        ),
        _control("WAIT", "Waits for S, and switches it off", coil("S", "SEM"), fits=True),
        _control("WAIT", "Waits for time * unit ms", source("time"), TIME_UNIT, fits=True),
        _coil("POST", "Switches D on, for a `WAIT`", coil("D", "SEM")),
        Instruction(
            "SBSTOP",
            "Pauses a sequence block with mode 0 or 1, and ends it with 2 or 3",
            (_SEQUENCE, choice("mode", range(4))),
            _stop_sequence,
        ),
        Instruction(
            "SBGOON",
            "Lets a paused block go on. Mode 1 abandons the wait that it was in",
            (_SEQUENCE, choice("mode", range(2))),
            _resume_sequence,
            Role.PULSE,
            fits_sequence=False,
        ),
    ],
)
