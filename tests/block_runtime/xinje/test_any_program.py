"""Any text gives a program or clear errors, and any program's scan ends without raising."""

import builtins
import random
import re
from datetime import UTC

import pytest

from relaygate.block_runtime.points import Image
from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.xinje import source
from relaygate.block_runtime.xinje.components import AREAS, component_at
from relaygate.block_runtime.xinje.footprint import Footprint
from relaygate.block_runtime.xinje.instructions import FAMILIES, FORMS
from relaygate.block_runtime.xinje.listing import Listing
from relaygate.block_runtime.xinje.machine import Machine, Runaway
from relaygate.block_runtime.xinje.plc import Plc
from relaygate.block_runtime.xinje.specials import SD, SM
from relaygate.block_runtime.xinje.table import Role
from relaygate.config.problems import Report
from tests.block_runtime.xinje.test_cases import CASES

INSTRUCTIONS = [
    each for family in FAMILIES for each in family.instructions if not each.name.startswith("SB")
]
CONTACTS = [each for each in INSTRUCTIONS if each.role is Role.CONTACT and "LD" in each.name]
OUTPUTS = [each for each in INSTRUCTIONS if each.role not in (Role.CONTACT, Role.CONTROL)]
BITS = ["M0", "M1", "Y7", "S1", "T0", "C2", "HM3", "D2.15", "M699990", "M0[D1]", "D0[D3].2", "SM0"]
WORDS = ["D0", "D1", "D2", "D4", "HD0", "DM0", "DY3", "T0", "D699990", "D0[D1]", "DM8[D2]", "FD0"]
VALUES = [0, 1, -1, 2, 3, 16, 17, 255, 32767, -32768, 0x7F80, 0x7FF0, -128]
SCRAPS = [
    *FORMS,
    *BITS,
    *WORDS,
    "P0",
    "P1:",
    "K",
    "K1",
    "K-",
    "H",
    "²",
    "\u0661",
    "[",
    "\x00",
    "'",
    "",
]


def operand(chance, parameter):
    options = [f"{kind}{chance.choice((0, 2))}" for kind in parameter.kinds]
    if not options:
        options = BITS * parameter.takes_bit + WORDS * parameter.takes_word
        values = [value for value in VALUES if value in (parameter.values or VALUES)]
        options += [f"K{value}" for value in values] * parameter.takes_constant
    return chance.choice(options)


def line(chance, instructions):
    """One that is right by itself."""
    while True:
        instruction = chance.choice(instructions)
        text = " ".join([instruction.name, *(operand(chance, p) for p in instruction.parameters)])
        if not Listing(text, "", Report()).has_errors:
            return text


def random_program(chance):
    def rungs():
        lines = ([line(chance, CONTACTS), line(chance, OUTPUTS)] for _ in range(3))
        return "|".join(text for rung in lines for text in rung) + "|INC D3"

    return (
        f"LD SM2|SET S1|P0|LD SM0|MCS|{rungs()}|MCR|LD M1|CALL P1|"
        f"STL S1|FOR D4|{rungs()}|NEXT|STLE|"
        f"LD M0|SBLOCK|INC D1|WAIT D0 K1|SBLOCKE|LD= D0 K3|CJ P0|FEND|P1|{rungs()}|SRET"
    ).replace("|", "\n")


def compiled(text):
    report, machine = Report(), Machine(Image())
    listing = Listing(text, "plc.il", report)
    plc = Plc(listing, machine)
    footprint = Footprint(listing.statements, plc.coils)
    for problem in report.problems:
        assert problem.fix
        assert 1 <= problem.line <= text.count("\n") + 1
    return None if report.errors else (plc, machine, footprint)


def run_with_any_values(chance, plc, machine, footprint):
    tick = Tick(UTC)
    for port in machine.ports.values():
        port.wake = lambda: None
    for _ in range(12):
        for number in range(6):
            machine.put(AREAS[chance.choice(("D", "HD"))].base + number, chance.choice(VALUES))
            machine.put(AREAS[chance.choice(("M", "X"))].base + number, chance.random() < 0.5)
        machine.changed.clear()
        tick.dt = chance.choice((0, 10, 10**6))
        try:
            plc.scan(tick, 2000)
        except Runaway:
            plc.stop()
        for address in machine.changed:
            component, value = component_at(address), machine.cells[address]
            assert component.fits(1)
            assert type(value) is (bool if component.is_bit else int), component
            assert -32768 <= value <= 32767
            assert footprint.may_write(component.cells(1)) or component.area.base in (SM, SD)


@pytest.mark.parametrize("seed", range(4))
def test_a_scan_of_any_program_ends_and_writes_only_valid_values_where_expected(seed):
    chance = random.Random(seed)
    for _ in range(60):
        text = random_program(chance)
        print(text, end="\n\n")
        run_with_any_values(chance, *compiled(text))


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_program_gives_errors_with_places_or_runs(seed):
    chance, outcomes = random.Random(seed), set()
    programs = [case.values[0].replace("|", "\n") for case in CASES]
    shaped = [text for text in programs if re.search("STL|FOR|SBLOCK|MCS|CJ|CALL", text)]
    for _ in range(400):
        lines = "\n".join(chance.sample(shaped, 1) + chance.sample(programs, 1)).split("\n")
        for _ in range(chance.randint(1, 3)):
            at, words = chance.randrange(len(lines)), chance.choice(lines).split() or [""]
            damage = chance.randrange(4)
            if damage == 0:
                words[chance.randrange(len(words))] = chance.choice(SCRAPS)
            lines[at : at + (damage < 3)] = [" ".join(words)] if damage != 1 else [""]
        text = "\n".join(lines)
        print(text, end="\n\n")
        if program := compiled(text):
            run_with_any_values(chance, *program)
        outcomes.add(bool(program))
    assert outcomes == {True, False}


def test_a_rung_may_be_deeper_and_longer_than_python_likes_its_functions(load):
    contacts = "LD X0|" + "AND X0|OR X1|" * 500 + "LD X0|" * 500 + "ANB|" * 500
    plc = load(contacts + "INC D0|" * 700 + "ANI X2|OUT Y0")
    plc.set(X0=1)
    assert plc["D0 Y0"] == [700, True]


def test_the_generated_source_has_no_word_from_the_file(monkeypatch):
    sources = []

    def noting(text, *rest):
        sources.append(text)
        return builtins.compile(text, *rest)

    monkeypatch.setattr(source, "compile", noting, raising=False)
    for case in CASES:
        assert compiled(case.values[0].replace("|", "\n"))
    words = set(re.findall(r"[^\W\d]\w*", re.sub(r"\b[nt]\d+", "", "\n".join(sources))))
    assert words - {"True", "False", "and", "or", "not", "is", "if", "else", "def", "return"} == {
        *("part", "m", "c", "e", "j", "a", "x"),
        *("is_open", "enter"),
    }
