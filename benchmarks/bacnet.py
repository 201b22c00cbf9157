"""How late scans start while a BMS reads 500 objects flat out, against the site without BACnet."""

import asyncio
import gc
import os
import sys
import tempfile
from pathlib import Path
from time import monotonic

from relaygate.gateway.runtime import Gateway
from tests.support.bacnet import ip_client, oid, prop
from tests.support.processes import free_port
from tests.support.sites import site_from
from tests.support.waiting import until

CYCLE_MS = 10
SECONDS = 20
CHANGING = 50
"""How many values change in every scan."""
READERS = 4
VALUES_PER_READ = 50
TARGET_PERCENT = 99
LABELS = [f"{prefix}{n}" for prefix in ("AV", "BV") for n in range(1, 251)]


class Timed(Gateway):
    def __init__(self, site, data_dir):
        super().__init__(site, data_dir)
        self.late_ms = []
        self.first_scan = None
        self._elapsed_ms = 0
        self._moving = [site.program.namespace.require(f"AF{n + 1}") for n in range(CHANGING)]

    def _scan(self, dt):
        now = monotonic()
        self.first_scan = self.first_scan or now
        # From the first cycle after the last scan, so that a missed cycle counts as lateness.
        self.late_ms.append((now - self.first_scan) * 1000 - self._elapsed_ms - CYCLE_MS)
        self._elapsed_ms += dt
        for point in self._moving:
            self.program.store(point, self._elapsed_ms % 30_000)
        super()._scan(dt)


async def _read_flat_out(port):
    """In a process of its own. Prints how many values it has read."""
    wanted = [(oid(label), [(prop("present_value"), None)]) for label in LABELS]
    count, end = 0, monotonic() + SECONDS

    async def read(client):
        nonlocal count
        while monotonic() < end:
            for at in range(0, len(wanted), VALUES_PER_READ):
                part = wanted[at : at + VALUES_PER_READ]
                found = await client.read_property_multiple(f"127.0.0.1:{port}", part)
                count += sum(each["results"][0]["error"] is None for each in found)

    async with ip_client() as client:
        await asyncio.gather(*(read(client) for _ in range(READERS)))
    print(count)


async def _run(port):
    """(ms to the first scan, each scan's lateness in ms, values read). No port, no BACnet."""
    objects = ", ".join(f"AV{n}: AF{n}, BV{n}: F{n}" for n in range(1, 251))
    link = f'ip: {{address: "127.0.0.1:{port}"}}'
    section = f"bacnet: {{device: 1, {link}, allow_write: true, objects: {{{objects}}}}}"
    site = site_from(f"cycle: {CYCLE_MS}ms\n{section if port else ''}")
    gc.collect()
    gc.freeze()  # As `relaygate run` does.
    with tempfile.TemporaryDirectory() as folder:
        began, values = monotonic(), 0
        async with Timed(site, Path(folder)).running() as gateway:
            if port:
                await until(lambda: gateway.health("bacnet ip").state == "ok")
                reader = await asyncio.create_subprocess_exec(
                    sys.executable, "-m", __name__, str(port), stdout=asyncio.subprocess.PIPE
                )
                values = int((await reader.communicate())[0])
            else:
                await asyncio.sleep(SECONDS)
    return (gateway.first_scan - began) * 1000, sorted(gateway.late_ms[1:]), values


def _on_time_percent(late_ms):
    return 100 * sum(late < CYCLE_MS for late in late_ms) / len(late_ms)


def measure():
    load = os.getloadavg()[0]
    runs = {"without BACnet": asyncio.run(_run(None)), "with": asyncio.run(_run(free_port()))}
    print(f"Scans of {CYCLE_MS} ms for {SECONDS} s, with {CHANGING} values changing in each")
    print(f"  load average before: {load:.1f} on {os.cpu_count()} cores")
    print("                  first scan   on time   99th percentile   latest")
    for name, (start_ms, late_ms, _) in runs.items():
        print(
            f"  {name:<15}{start_ms:8.0f} ms {_on_time_percent(late_ms):8.2f}%"
            f"{late_ms[len(late_ms) * 99 // 100]:15.1f} ms {late_ms[-1]:5.1f} ms"
        )
    _, late_ms, values = runs["with"]
    print(f"  the client read {values / SECONDS:,.0f} values a second from {len(LABELS)} objects")
    print(f"  target: at least {TARGET_PERCENT}% on time, which is less than a cycle late")
    return values > 0 and _on_time_percent(late_ms) >= TARGET_PERCENT


if __name__ == "__main__":
    asyncio.run(_read_flat_out(int(sys.argv[1])))
