"""10,000 changing registers a second to MQTT at QoS 1: the gateway, modpoll and a bare loop.

All three run at the same time, so that they share whatever else the machine is doing.
"""

import asyncio
import subprocess
import sys
import venv
from pathlib import Path

from benchmarks.rig import PER_DEVICE, PER_REQUEST, cpu_over, memory_mb, rig, verdict
from tests.support.waiting import until

MODPOLL = "modpoll==1.6.0"
WARM_UP_S = 3
SECONDS = 30


def _modpoll():
    """It needs an older pymodbus, and so an environment of its own."""
    home = Path(sys.prefix) / "modpoll"
    if not (home / "bin/modpoll").exists():
        venv.create(home, with_pip=True)
        subprocess.run([home / "bin/pip", "install", "--quiet", MODPOLL], check=True)
    return home / "bin/modpoll"


async def _start_modpoll(bench):
    rows = ["device,d0,1,,"]
    for first in range(0, PER_DEVICE, PER_REQUEST):
        rows.append(f"poll,holding_register,{first},{PER_REQUEST},BE_BE")
        rows += [f"ref,r{at},{at},uint16,r" for at in range(first, first + PER_REQUEST)]
    (bench.folder / "modpoll.csv").write_text("\n".join(rows))
    return await bench.spawn(
        "modpoll",
        *(_modpoll(), "-d", "-f", bench.folder / "modpoll.csv", "--rate", 1, "--interval", 0),
        *("--tcp", "127.0.0.1", "--tcp-port", bench.device_port, "--loglevel", "ERROR"),
        *("--mqtt-host", "127.0.0.1", "--mqtt-port", bench.broker.port, "--mqtt-qos", 1),
        *("--mqtt-version", "5.0", "--mqtt-clientid", "modpoll"),
    )


async def _run():
    topics = {"relaygate": "relaygate/site/data", "modpoll": "modpoll/d0/data", "bare": "bare/data"}
    async with rig() as bench:
        heard = [await bench.listen(name, topic) for name, topic in topics.items()]
        ports = bench.device_port, bench.broker.port
        children = [
            await bench.gateway("site", bench.polling_site(PER_DEVICE)),
            await _start_modpoll(bench),
            await bench.spawn("bare", sys.executable, "-m", "benchmarks.bare_loop", *ports),
        ]
        await until(lambda: all(each.has_begun for each in heard))
        await asyncio.sleep(WARM_UP_S)
        began, ended, used = await cpu_over(SECONDS, *children)
        counts = [each.count(began, ended) for each in heard]
        return {
            name: (count / SECONDS, cpu / count * 1e6, memory_mb(child.process.pid))
            for name, count, cpu, child in zip(topics, counts, used, children, strict=True)
        }


def measure():
    _modpoll()
    results = asyncio.run(_run())
    print(f"{PER_DEVICE:,} changing registers a second to MQTT at QoS 1, for {SECONDS} s")
    print("              values a second   CPU for each   peak memory")
    for name, (rate, micros, memory) in results.items():
        print(f"  {name:<12}{rate:15,.0f}{micros:12.2f} us{memory:11.0f} MB")
    rate, micros, memory = results["relaygate"]
    verdicts = [
        verdict("relaygate / modpoll", micros / results["modpoll"][1], 0.6),
        verdict("relaygate / the bare loop", micros / results["bare"][1], 1.6),
        verdict("memory", memory, 80, " MB"),
        verdict("values that did not arrive", max(0, 100 - rate / PER_DEVICE * 100), 4, "%"),
    ]
    return all(verdicts)
