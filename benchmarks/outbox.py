"""10,000 changing values a second through the outbox, against bare paho, which stores nothing."""

import asyncio
import json
import tempfile
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from statistics import median
from time import perf_counter, process_time

from paho.mqtt.client import CallbackAPIVersion, Client

from relaygate.adapters.mqtt.outbox_store import OutboxStore
from relaygate.gateway.runtime import Gateway
from tests.support.mosquitto import Mosquitto
from tests.support.sites import site_from
from tests.support.waiting import until

POINTS = 10_000
PER_REPLY = 100
SECONDS = 3
ROUNDS = 3
BACKLOG = 20_000
TARGET_RATIO = 1.5


def _site(url=None, points=POINTS):
    declared = "".join(f"  p{number}: {{type: int}}\n" for number in range(points))
    return f"points:\n{declared}" + (f"mqtt: {{url: '{url}', point_topics: false}}" if url else "")


@contextmanager
def _bare_paho(gateway, broker):
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    values = gateway.program.image.values

    def publish(points):
        client.publish("bare", json.dumps({point.name: values[point.slot] for point in points}), 1)

    with gateway.host.watch(gateway.program.namespace.published.values(), publish):
        yield
    client.disconnect()
    client.loop_stop()


async def _delivered(gateway):
    health = gateway.parts["mqtt outbox"]
    await until(lambda: health.state == "ok" and not health.counters["waiting"])


async def _cpu_us_per_value(broker, way):
    """Values arrive as Modbus replies would. The figure is that of the whole process."""
    site = site_from(_site(broker.url if way == "outbox" else None))
    slots = [point.slot for point in site.program.namespace.published.values()]
    loop = asyncio.get_running_loop()
    with tempfile.TemporaryDirectory() as folder:
        async with Gateway(site, Path(folder)).running() as gateway:
            if way == "outbox":
                await _delivered(gateway)
            with _bare_paho(gateway, broker) if way == "paho" else nullcontext():
                began, cpu = loop.time(), process_time()
                for done in range(0, POINTS * SECONDS, PER_REPLY):
                    reply = slots[done % POINTS :][:PER_REPLY]
                    site.program.image.feed([(slot, 1000 + done // POINTS) for slot in reply])
                    await asyncio.sleep(began + (done + PER_REPLY) / POINTS - loop.time())
                return (process_time() - cpu) / (POINTS * SECONDS) * 1e6


async def _drained_per_second(broker):
    body = b'{"time":"2026-03-01T12:00:00.000Z","values":{"p0":1},"bad":[]}'
    with tempfile.TemporaryDirectory() as folder:
        with closing(OutboxStore(Path(folder), 10**8)) as store:
            store.write([body] * BACKLOG, 0, 0)
        async with Gateway(site_from(_site(broker.url, 1)), Path(folder)).running() as gateway:
            began = perf_counter()
            await _delivered(gateway)
            return BACKLOG / (perf_counter() - began)


async def _measure(folder):
    broker = Mosquitto(folder)
    await broker.start()
    try:
        rounds = [
            [await _cpu_us_per_value(broker, way) for way in ("nowhere", "paho", "outbox")]
            for _ in range(ROUNDS)
        ]
        return [*map(median, zip(*rounds, strict=True)), await _drained_per_second(broker)]
    finally:
        await broker.close()


def measure():
    with tempfile.TemporaryDirectory() as folder:
        nowhere, paho, outbox, drained = asyncio.run(_measure(Path(folder)))
    ratio = outbox / paho
    print(f"CPU a value at {POINTS:,} changes a second, median of {ROUNDS} rounds of {SECONDS} s")
    print(f"  not published                {nowhere:.2f} µs")
    print(f"  bare paho, nothing stored    {paho:.2f} µs")
    print(f"  through the outbox           {outbox:.2f} µs")
    print(f"  outbox / bare paho           {ratio:.2f} (target: at most {TARGET_RATIO})")
    print(f"  a backlog drains at          {drained:,.0f} messages a second")
    return ratio <= TARGET_RATIO
