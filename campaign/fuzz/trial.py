"""Runs one input against one parser, within limits of time and memory."""

import random
import resource
import signal
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import relaygate
from campaign.fuzz.mutation import mutate

_OURS = relaygate.__path__[0]
MAX_GROWTH_KIB = 200 * 1024
"""What one input of up to 64 KiB may add to the peak size of the process."""


class TooSlow(BaseException):
    """No handler of the parser's may take it for an error in the input."""


@dataclass
class Target:
    name: str
    make_seeds: Callable[[], list[bytes]]
    parse: Callable[[bytes, Path], bool]
    """Whether the input was taken. It raises for anything but a result or a clear error."""
    cpu_limit_s: float
    is_text: bool = True

    @cached_property
    def seeds(self):
        return self.make_seeds()

    def case(self, seed, number):
        return mutate(random.Random(f"{seed} {self.name} {number}"), self.seeds, self.is_text)


@dataclass
class Tally:
    counts: Counter = field(default_factory=Counter)
    findings: dict = field(default_factory=dict)
    """By the kind and place of the failure: the shortest input for it, and its traceback."""

    def attempt(self, target, data, folder):
        try:
            self.counts["taken" if _within_limits(target, data, folder) else "refused"] += 1
        except (Exception, TooSlow) as error:
            self.counts["failed"] += 1
            frames = traceback.extract_tb(error.__traceback__)
            frame = ([one for one in frames if one.filename.startswith(_OURS)] or frames)[-1]
            key = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
            if key not in self.findings or len(data) < len(self.findings[key][0]):
                self.findings[key] = data, _trace(error)


def _within_limits(target, data, folder):
    def interrupt(*_):
        raise TooSlow(f"more than {target.cpu_limit_s} s of CPU")

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    earlier = signal.signal(signal.SIGPROF, interrupt)
    # CPU time, which other programs on the machine don't use up.
    signal.setitimer(signal.ITIMER_PROF, target.cpu_limit_s)
    try:
        is_taken = target.parse(data, folder)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)
    if (growth := resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak) > MAX_GROWTH_KIB:
        raise MemoryError(f"it took {growth // 1024} MiB")
    return is_taken


def _trace(error):
    return "".join(traceback.format_exception(error, limit=-4, chain=False))
