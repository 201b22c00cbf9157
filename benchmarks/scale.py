"""Ten times the points, and ten times the blocks: nothing may grow faster than they do."""

import asyncio
import time

from benchmarks.programs import mixed_site
from benchmarks.rig import cpu_over, memory_mb, rig, verdict
from tests.support.waiting import until

WARM_UP_S = 4
SECONDS = 15
CYCLE_MS = 50
"""Long enough for the large program on a slow machine, so that both run as many scans."""
RUNNING = "  running: {type: on_delay, trg: hi, t: 1d}"
"""Keeps the program from resting."""


async def _points(bench, count):
    """(CPU for each value in microseconds, memory, seconds to the first value)"""
    name = f"points{count}"
    heard, site = (
        await bench.listen(name, f"relaygate/{name}/data"),
        bench.polling_site(count),
    )
    launched = time.time()
    gateway = await bench.gateway(name, site)
    await until(lambda: heard.has_begun)
    await asyncio.sleep(WARM_UP_S)
    began, ended, (used,) = await cpu_over(SECONDS, gateway)
    memory = memory_mb(gateway.process.pid)
    await gateway.kill()
    values = heard.count(began, ended)
    assert values > 0.9 * count * SECONDS, f"only {values / SECONDS:,.0f} values a second arrived"
    first = next(at for at, values in heard.messages() if values)
    return used / values * 1e6, memory, first - launched


async def _blocks(bench, count):
    """(CPU for each block and scan in microseconds, memory, seconds to the first scan)"""
    name, launched = f"blocks{count}", time.time()
    gateway = await bench.gateway(name, f"cycle: {CYCLE_MS}ms\n{mixed_site(count)}\n{RUNNING}")
    await until((bench.folder / f"{name}.data/control.sock").exists)
    start_s = time.time() - launched
    _, _, (used,) = await cpu_over(SECONDS, gateway)
    memory = memory_mb(gateway.process.pid)
    await gateway.kill()
    return used / (count * SECONDS * 1000 / CYCLE_MS) * 1e6, memory, start_s


async def _run():
    async with rig() as bench:
        return {
            "points": {count: await _points(bench, count) for count in (10_000, 100_000)},
            "blocks": {count: await _blocks(bench, count) for count in (1024, 10_240)},
        }


def measure():
    verdicts = []
    for kind, sizes in asyncio.run(_run()).items():
        print(f"Ten times the {kind}    CPU for each   peak memory   start-up")
        for count, (micros, memory, start_s) in sizes.items():
            print(f"  {count:>8,} {kind}{micros:15.2f} us{memory:11.0f} MB{start_s:9.1f} s")
        small, large = sizes.values()
        cpu, memory, start = (more / less for more, less in zip(large, small, strict=True))
        verdicts += [
            verdict("CPU for each, large / small", cpu, 1.3),
            verdict("memory, large / small", memory, 10),
            verdict("start-up, large / small", start, 10),
        ]
    return all(verdicts)
