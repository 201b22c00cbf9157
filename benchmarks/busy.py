"""How many scans start on time while every adapter is at work."""

import asyncio
import logging

from benchmarks.programs import mixed_site
from benchmarks.rig import PER_DEVICE, cpu_over, rig, verdict
from campaign import promises
from campaign.users import users_of
from campaign.world import world

SECONDS = 60
BLOCKS = 1024
WATCHED = 200


async def _browse(made):
    """A page with live values, a search every second, and Prometheus every 15 s."""

    async def watch():
        names = [f"d0.r{at}" for at in range(WATCHED)]
        async with browser.post("/api/stream", json={"point": names}) as stream:
            async for _ in stream.content.iter_any():
                pass

    async with made.browser() as browser, asyncio.TaskGroup() as tasks:
        tasks.create_task(watch())
        for second in range(3600):
            for path in ("/api/points?q=r12", *["/metrics"] * (second % 15 == 0)):
                async with browser.get(path) as reply:
                    await reply.read()
            await asyncio.sleep(1)


async def _raise_alarms(made):
    alarms = promises.Alarms(made)
    while True:
        await alarms.raise_anew()
        await asyncio.sleep(2)


async def _run():
    async with rig() as bench, world(has_small_disk=False) as made, users_of(made, 0.1) as users:
        (device,) = bench.polled_devices(PER_DEVICE)
        site = made.site(device).replace("blocks:", mixed_site(BLOCKS), 1)
        await made.gateway.start(site)
        users.may_write.set()
        await promises.recovery(users)
        async with asyncio.TaskGroup() as tasks:
            work = [tasks.create_task(each(made)) for each in (_browse, _raise_alarms)]
            before, written = (await made.ask("status"))["scan"], dict(users.successes)
            _, _, (used,) = await cpu_over(SECONDS, made.gateway)
            after = (await made.ask("status"))["scan"]
            for task in work:
                task.cancel()
        writes = {way: count - written[way] for way, count in users.successes.items()}
    return after["scans"] - before["scans"], after["late"] - before["late"], used, writes


def measure():
    logging.disable(logging.ERROR)  # The peers complain while the gateway starts.
    scans, late, used, writes = asyncio.run(_run())
    print(f"Every adapter busy for {SECONDS} s, with {BLOCKS:,} blocks scanned every 10 ms")
    print(f"  {scans:,} scans, {used / SECONDS:.0%} of a core")
    print(f"  retained writes: {', '.join(f'{way} {count}' for way, count in writes.items())}")
    return verdict("scans a cycle or more late", 100 * late / scans, 1, "%")
