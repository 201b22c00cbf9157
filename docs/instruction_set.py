"""The page on the instruction set, from the instruction table."""

from relaygate.block_runtime.xinje.components import AREAS, LEFT_OUT
from relaygate.block_runtime.xinje.instructions import FAMILIES, REFUSED
from relaygate.block_runtime.xinje.operands import takes
from relaygate.block_runtime.xinje.specials import SPECIALS

INTRODUCTION = """\
<!-- Generated from the instruction table by `make docs`. -->
# The instruction set

All that an [instruction list](instruction-lists.md) may use. Where a row has several names, a
leading `D` makes the operands 32 bits wide and `Q` makes them 64; `E` is a float of 32 bits and
`ED` one of 64."""


def table(title, heads, rows):
    lines = (f"| {' | '.join(row)} |" for row in (heads, *rows))
    return ["", f"## {title}", "", next(lines), "|---" * len(heads) + "|", *lines]


def code(names):
    return " ".join(f"`{name}`" for name in names)


def instruction_rows(family):
    """Forms that differ only in their width share a row."""
    rows = {}
    for instruction in family.instructions:
        kinds = {}
        for parameter in instruction.parameters:
            kinds.setdefault(takes(parameter), []).append(parameter.name)
        order = " ".join(parameter.name for parameter in instruction.parameters)
        described = "; ".join(f"{', '.join(names)}: {kind}" for kind, names in kinds.items())
        summary = instruction.summary.replace("*", "\\*").replace("<", "&lt;")
        rows.setdefault((order, summary, described), []).append(instruction.name)
    return [(code(names), *cells) for cells, names in rows.items()]


def special_names(special):
    names = [f"`{special.kind}{number}`" for number in special.numbers]
    if len(names) > 1 and special.numbers.step == 1:
        return f"{names[0]} to {names[-1]}"
    return " ".join(names)


def instruction_set():
    areas = [
        (code([area.name]), area.meaning, area.extent, "yes" * area.is_retentive)
        for area in AREAS.values()
    ]
    lines = [INTRODUCTION, *table("Components", ("Kind", "Holds", "Range", "Retentive"), areas)]
    for family in FAMILIES:
        heads = ("Names", "Operands", "Does", "Takes")
        lines += table(family.title, heads, instruction_rows(family))
    specials = [(special_names(s), s.meaning, "yes" * s.may_be_written) for s in SPECIALS]
    heads = ("Component", "Meaning", "The program may write it")
    lines += table("Special relays and registers", heads, specials)
    refused = [
        *((code(names), reason[0].upper() + reason[1:]) for names, (reason, _) in REFUSED.items()),
        *((code(kinds), reason[0].upper() + reason[1:]) for kinds, reason in LEFT_OUT.items()),
    ]
    lines += table("Left out", ("Instructions and components", "Why"), refused)
    return "\n".join([*lines, ""])
