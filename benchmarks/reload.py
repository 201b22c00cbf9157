"""How long a reload takes, and the longest that it keeps a scan waiting."""

import asyncio
import time

from benchmarks.programs import mixed_site
from benchmarks.rig import rig
from relaygate.adapters.threads import in_own_thread
from relaygate.gateway.control.client import ask
from tests.support.waiting import until

SIZES = ((20, 0), (1024, 10_000), (10_240, 100_000))


async def _reload(bench, blocks, points):
    name = f"site{blocks}"
    site = f"cycle: 20ms\n{mixed_site(blocks)}\n{bench.polling_site(points)}"
    gateway, data_dir = await bench.gateway(name, site), bench.folder / f"{name}.data"
    await until((data_dir / "control.sock").exists)
    await asyncio.sleep(2)
    began = time.monotonic()
    await in_own_thread(lambda: ask(data_dir, "reload", timeout_s=300))
    seconds = time.monotonic() - began
    await asyncio.sleep(0.5)
    scan = (await in_own_thread(lambda: ask(data_dir, "status")))["scan"]
    await gateway.kill()
    return seconds, max(scan["longest_ms"], scan["latest_start_ms"])


async def _run():
    async with rig() as bench:
        return [await _reload(bench, *size) for size in SIZES]


def measure():
    print("A reload                          takes   the scan waits at most")
    for (blocks, points), (seconds, wait_ms) in zip(SIZES, asyncio.run(_run()), strict=True):
        print(f"  {blocks:>6,} blocks, {points:>7,} points{seconds:6.1f} s{wait_ms:12.0f} ms")
    return True
