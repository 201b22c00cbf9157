"""Runs the programs in cases/.

A case is a title, a program, and steps. A step is `set NAME=VALUE ...` (one scan, in which no time
passes), `pulse NAME [TIMES]` (two scans each), `run DURATION`, `power_cut`, or `is NAME=VALUE ...`.
`D0=1,2,3` stands for consecutive components. A title that starts with a section's number is a
listing or a worked figure from there in the XG's manual.
"""

import operator
import re
from pathlib import Path

import pytest

from relaygate.block_runtime.xinje.components import Component, parse_component
from relaygate.block_runtime.xinje.instructions import FAMILIES
from relaygate.block_runtime.xinje.listing import Listing
from relaygate.config.problems import Report
from relaygate.config.scalars import parse_duration

HERE = Path(__file__).parent
START = "2014-07-30 15:32:49"


def read_cases():
    for file in sorted(HERE.glob("cases/*.txt")):
        for text in file.read_text("utf-8").split("== ")[1:]:
            title, *lines = text.strip().splitlines()
            program = "\n".join(line for line in lines if not line.startswith(">"))
            steps = [
                step.split() for line in lines if line[:1] == ">" for step in line[1:].split(";")
            ]
            yield pytest.param(program, steps, id=title)


CASES = list(read_cases())


def assignments(words):
    for word in words:
        name, values = word.split("=")
        first, dot, form = name.partition(".")
        component = parse_component(first)
        for index, text in enumerate(values.split(",")):
            step = {"32": 2, "64": 4}.get(form[-2:], 1)
            each = Component(component.area, component.number + index * step, component.is_packed)
            if text.startswith("H"):
                value = int(text[1:], 16)
                value -= 0x10000 if not form and value > 0x7FFF else 0
            else:
                value = float(text) if "float" in form else int(text)
            yield f"{each}{dot}{form}", value


@pytest.mark.parametrize(("program", "steps"), CASES)
def test_a_program_does_what_its_case_says(load, program, steps):
    plc = load(program, start=START)
    assert any(step[0] == "is" for step in steps)
    for number, (verb, *words) in enumerate(steps, 1):
        if verb == "set":
            plc.set(dict(assignments(words)))
        elif verb == "pulse":
            plc.pulse(words[0], *map(int, words[1:]))
        elif verb == "run":
            plc.run(parse_duration(words[0]))
        elif verb == "power_cut":
            plc.site.power_cut(1000)
        else:
            assert verb == "is"
            wanted = {
                name: pytest.approx(value, rel=1e-6) if "float32" in name else value
                for name, value in assignments(words)
            }
            assert {name: plc[name] for name in wanted} == wanted, f"in step {number}"
    assert not plc.fault


@pytest.mark.parametrize("join", ["LD", "AND", "OR", "DLD", "DAND", "DOR"])
def test_each_comparing_contact_follows_its_relation_with_signed_values(load, join):
    relations = {
        "=": operator.eq,
        "<>": operator.ne,
        "<": operator.lt,
        "<=": operator.le,
        ">": operator.gt,
        ">=": operator.ge,
    }
    before = {"AND": "LD X0|", "OR": "LD X0|"}.get(join.removeprefix("D"), "")
    plc = load("|".join(f"{before}{join}{sign} D0 D2|OUT M{n}" for n, sign in enumerate(relations)))
    form, far = (".int32", 65536) if join[0] == "D" else ("", 1)
    for left, right in ((-far, far), (far, far), (2 * far, far)):
        for x0 in (False, True):
            plc.set({f"D0{form}": left, f"D2{form}": right, "X0": x0})
            alone = [relation(left, right) for relation in relations.values()]
            combine = {"AND": operator.and_, "OR": operator.or_}.get(join.removeprefix("D"))
            assert plc["M0 M1 M2 M3 M4 M5"] == [combine(x0, r) if combine else r for r in alone]


def test_every_form_of_every_instruction_is_in_a_case():
    """The comparing contacts are above, and the ports and PID need more than a case can say."""
    programs = "\n".join(case.values[0] for case in CASES).replace("|", "\n")
    used = {id(s.instruction) for s in Listing(programs, "cases", Report()).statements}
    elsewhere = {
        "Communication": HERE.parents[1] / "adapters/modbus/test_com_ports.py",
        "PID": HERE / "test_pid.py",
    }
    missing = [
        instruction.name
        for family in FAMILIES
        for instruction in family.instructions
        if family.title != "Comparing contacts"
        and id(instruction) not in used
        and not (
            family.title in elsewhere
            and re.search(rf"\b{instruction.name} [KD]", elsewhere[family.title].read_text())
        )
    ]
    assert missing == []
