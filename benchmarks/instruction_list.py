"""The scan of 1,000 basic instructions against that of 1,024 mixed blocks."""

import random
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.programs import mixed_program
from benchmarks.scan import BLOCKS, ROUNDS, SCANS, scan_ms
from relaygate.gateway.site import load_site

INSTRUCTIONS = 1000
# 40 instructions, of which two are timers and one is a counter.
RUNGS = (
    "LD {b}|OR {b}|ANI {b}|OUT {new}",
    "LD {b}|AND {b}|LDI {b}|AND {b}|ORB|OUT {new}",
    "LD {b}|TMR {timer} K{time} K10",
    "LDP {b}|SET {new}|LD {b}|ANI {b}|RST {last}",
    "LD {b}|OR {b}|LD {b}|ORI {b}|ANB|OUT {new}",
    "LD {b}|CNT {counter} K5|LDF {b}|RST {last}",
    "LDI {b}|AND {b}|TMR {timer} K{time} K10",
    "LD {b}|MCS|LD {b}|OUT {new}|LD {b}|PLS {new}|MCR",
    "LDP {b}|ANI {b}|ALT {new}",
)


def mixed_list(size):
    """Each contact is an input or an earlier result. Returns the lines, and those results."""
    chance = random.Random(1)
    bits, lines = [f"X{number:o}" for number in range(16)], []
    written = "|".join(RUNGS).split("|")
    for index in range(size):
        line = written[index % len(written)]
        for mark, kind in (("{new}", "M"), ("{timer}", "T"), ("{counter}", "C")):
            if mark in line:
                bits.append(f"{kind}{index}")
                line = line.replace(mark, "{last}")
        lines.append(
            line.format(b=chance.choice(bits), last=bits[-1], time=chance.randrange(2, 200))
        )
    return lines, bits[16:]


def mixed_list_program(size):
    """Its inputs are wired from I1 to I16, and every result is a point."""
    lines, results = mixed_list(size)
    points = [f"  plc.X{number:o}: {{from: I{number + 1}}}" for number in range(16)]
    points += [f"  plc.{name}:" for name in results]
    site = ["blocks: {plc: {type: instruction_list, file: plc.il}}", "points:", *points]
    with TemporaryDirectory() as folder:
        (Path(folder) / "plc.il").write_text("\n".join(lines))
        (Path(folder) / "site.yaml").write_text("\n".join(site))
        return load_site(Path(folder) / "site.yaml").program


def measure():
    instructions, blocks = mixed_list_program(INSTRUCTIONS), mixed_program(BLOCKS)
    rounds = [(scan_ms(instructions, seed), scan_ms(blocks, seed)) for seed in range(ROUNDS)]
    assert not instructions.faults
    list_ms, blocks_ms = map(median, zip(*rounds, strict=True))
    print(f"Scan of an instruction list, median of {ROUNDS} rounds of {SCANS} scans")
    print(f"  {INSTRUCTIONS:,} basic instructions     {list_ms:.3f} ms")
    print(f"  {BLOCKS:,} mixed blocks           {blocks_ms:.3f} ms")
    print(f"  instructions / blocks        {list_ms / blocks_ms:.2f} (target: at most 1)")
    return list_ms <= blocks_ms
