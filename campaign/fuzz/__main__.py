"""Fuzz the parsers. Each has to give a result or a clear error, within its limits."""

import argparse
import resource
import sys
import tempfile
import time
from itertools import count
from pathlib import Path

from campaign.fuzz import files, wires
from campaign.fuzz.trial import Tally

TARGETS = {target.name: target for target in (*files.TARGETS, *wires.TARGETS)}
ADDRESS_SPACE_BYTES = 4 * 2**30
"""So that an input that asks for all memory fails by itself."""


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m campaign.fuzz", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1)
    add("--seconds", type=float, default=60, help="of CPU time, shared among the parsers")
    add("--cases", type=int, help="so many for each parser, in place of a time")
    add("--only", choices=TARGETS, action="append", help="one parser; it may be repeated")
    add("--replay", metavar="FILE", type=Path, help="run a finding again, with --only")
    return parser.parse_args()


def _inputs(target, arguments, seconds):
    if arguments.replay:
        yield arguments.replay.read_bytes()
        return
    deadline = time.process_time() + seconds
    for number in range(arguments.cases) if arguments.cases else count():
        if not arguments.cases and time.process_time() > deadline:
            return
        yield target.case(arguments.seed, number)


def main():
    arguments = _arguments()
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE_BYTES, ADDRESS_SPACE_BYTES))
    chosen, kept = [TARGETS[name] for name in arguments.only or TARGETS], None
    for target in chosen:
        tally = Tally()
        with tempfile.TemporaryDirectory() as folder:
            for data in _inputs(target, arguments, arguments.seconds / len(chosen)):
                tally.attempt(target, data, Path(folder))
        counts = (f"{tally.counts[kind]:,} {kind}" for kind in ("taken", "refused", "failed"))
        print(f"{target.name}: {', '.join(counts)}", flush=True)
        for number, (key, (data, trace)) in enumerate(tally.findings.items()):
            kept = kept or Path(tempfile.mkdtemp(prefix="fuzz-findings-"))
            file = kept / f"{target.name}-{number}"
            file.write_bytes(data)
            print(f"{key}. To repeat it: --only {target.name} --replay {file}")
            print(trace[:3000].encode(errors="backslashreplace").decode())
    return 1 if kept else 0


if __name__ == "__main__":
    sys.exit(main())
