"""The compiled scan of 1,024 mixed blocks against a plain loop over the same block objects."""

import random
from statistics import median
from time import perf_counter

from benchmarks.plain_loop import use_plain_loop
from benchmarks.programs import mixed_program

BLOCKS = 1024
ROUNDS = 15
SCANS = 200
TARGET_RATIO = 4


def scan_ms(program, seed, is_guarded=False):
    """One input changes before each scan."""
    chance, require = random.Random(seed), program.namespace.require
    changes = [
        (require(f"I{chance.randint(1, 16)}"), chance.random() < 0.5)
        if scan % 2
        else (require(f"AI{chance.randint(1, 8)}"), chance.randint(0, 1000))
        for scan in range(SCANS)
    ]
    start = perf_counter()
    for point, value in changes:
        program.store(point, value)
        program.image.unsettled = is_guarded
        program.scan(10, 0)
        program.image.changed.clear()
    return (perf_counter() - start) / SCANS * 1000


def measure():
    compiled, guarded = mixed_program(BLOCKS), mixed_program(BLOCKS)
    plain = use_plain_loop(mixed_program(BLOCKS))
    rounds = [
        (scan_ms(compiled, seed), scan_ms(guarded, seed, is_guarded=True), scan_ms(plain, seed))
        for seed in range(ROUNDS)
    ]
    assert compiled.image.values == plain.image.values == guarded.image.values
    compiled_ms, guarded_ms, plain_ms = map(median, zip(*rounds, strict=True))
    ratio = plain_ms / compiled_ms
    print(f"Scan of {BLOCKS:,} mixed blocks, median of {ROUNDS} rounds of {SCANS} scans")
    print(f"  compiled                     {compiled_ms:.3f} ms")
    print(f"  compiled, following quality  {guarded_ms:.3f} ms")
    print(f"  plain loop                   {plain_ms:.3f} ms")
    print(f"  plain / compiled             {ratio:.1f} (target: at least {TARGET_RATIO})")
    return ratio >= TARGET_RATIO
