"""Instruction lists under test. In a program's text, `|` is a line break."""

from textwrap import dedent

import pytest

from relaygate.config.problems import ConfigError
from tests.support.sites import simulate, site_from

BLOCK = "blocks: {plc: {type: instruction_list, file: plc.il}}\n"


def write_program(folder, program):
    (folder / "plc.il").write_text(dedent(program).lstrip("\n").replace("|", "\n"), "utf-8")


def site_with(rest):
    """`rest` has the block too if it has any blocks."""
    return dedent(rest) if "blocks:" in rest else BLOCK + dedent(rest)


def mistakes(folder, program, rest=""):
    """Each problem as one line: `line:column message [fix]`, with `site` before the site's."""
    write_program(folder, program)
    with pytest.raises(ConfigError) as caught:
        site_from(site_with(rest), folder / "site.yaml")
    return [
        f"{'site ' * p.file.endswith('.yaml')}{p.line}:{p.column} {p.message} [{p.fix}]"
        for p in caught.value.problems
    ]


class SimulatedPlc:
    """`plc["D0"]` reads a component, and `plc.set(X0=1)` runs a scan in which no time passes."""

    def __init__(self, folder, program, rest="", start="2026-01-05 00:00:00"):
        write_program(folder, program)
        self.site = simulate(site_with(rest), start, folder / "site.yaml")
        self.run = self.site.run

    def __getitem__(self, names):
        values = [self.site.get(f"plc.{name}") for name in names.split()]
        return values if len(values) > 1 else values[0]

    def set(self, values=None, **named):
        both = {**(values or {}), **named}
        self.site.set({f"plc.{name}": value for name, value in both.items()})

    def pulse(self, name, times=1):
        for _ in range(times):
            self.set({name: 1})
            self.set({name: 0})

    def scan(self, times=1):
        for _ in range(times):
            self.set()

    @property
    def fault(self):
        return "".join(self.site.program.faults.values())
