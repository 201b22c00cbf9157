"""One gateway under steady use, with faults and reloads, whose needs must not grow."""

import argparse
import asyncio
import itertools
import logging
import random
import sys
import time
from pathlib import Path

from benchmarks.rig import memory_mb
from campaign import promises
from campaign.mishaps import MISHAPS, clock_jump
from campaign.users import users_of
from campaign.world import isolate, world
from tests.support.bacnet import children_of

ALLOWED_GROWTH = {
    "memory, MB": 2.0,
    "BACnet's memory, MB": 2.0,
    "tasks": 0,
    "threads": 0,
    "files": 0,
}
SAMPLES = 20
"""After each fault. The least counts, since a request on its way has a task and a file."""


def _count(pid, kind):
    return len(list(Path(f"/proc/{pid}/{kind}").iterdir()))


async def _needs(made):
    pid = made.gateway.process.pid
    return (
        memory_mb(pid, "VmRSS"),
        sum(memory_mb(child, "VmRSS") for child in children_of(pid).values()),
        (await made.ask("status"))["tasks"],
        _count(pid, "task"),
        _count(pid, "fd"),
    )


async def _run(seed, minutes):
    chance, samples = random.Random(seed), []
    mishaps = itertools.cycle([mishap for mishap in MISHAPS if mishap is not clock_jump])
    async with world() as made, users_of(made) as users:
        await made.gateway.start()
        users.may_write.set()
        alarms, began, faults = promises.Alarms(made), time.monotonic(), 0
        while time.monotonic() < began + minutes * 60:
            await promises.recovery(users)
            for _ in range(SAMPLES):
                samples.append(await _needs(made))
                await asyncio.sleep(0.05)
            await alarms.raise_anew()
            async with next(mishaps)(made, chance):
                await asyncio.sleep(chance.uniform(0, 3))
            faults += 1
        print(f"{minutes:g} minutes, {faults} faults, {sum(users.successes.values()):,} writes")
        promises.require("Traceback" not in made.gateway.log, "the log has a traceback")
    return samples


def _report(samples):
    """The first quarter is for warming up: caches fill, and code is first imported."""
    size, is_flat = len(samples) // 4, True
    print("the least in each quarter")
    for (name, allowed), series in zip(
        ALLOWED_GROWTH.items(), zip(*samples, strict=True), strict=True
    ):
        least = [min(series[n * size : (n + 1) * size]) for n in range(4)]
        has_grown = least[3] > least[1] + allowed
        print(f"  {name:<22}{''.join(f'{one:8.1f}' for one in least)}{'  GROWS' * has_grown}")
        is_flat &= not has_grown
    return is_flat


def main():
    parser = argparse.ArgumentParser(prog="python -m campaign.soak", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--minutes", type=float, default=20)
    arguments = parser.parse_args()
    isolate()
    logging.disable(logging.ERROR)  # The peers complain of every fault.
    return 0 if _report(asyncio.run(_run(arguments.seed, arguments.minutes))) else 1


if __name__ == "__main__":
    sys.exit(main())
