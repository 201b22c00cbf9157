"""A small site: what it costs while idle, how soon it publishes, and how soon it obeys."""

import asyncio
import random
import time
from statistics import median

from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks.rig import cpu_over, memory_mb, rig, verdict
from benchmarks.scale import RUNNING
from tests.support.modbus_device import ModbusDevice
from tests.support.waiting import until

CYCLE_MS = 10
LAUNCHES = 5
IDLE_S = 20
COMMANDS = 200
SITE = """
points:
  level: {{register: AI1, from: io.level, unit: cm}}
  start_at: {{type: int, initial: 800, min: 0, max: 1000, writable: true, retain: true}}
  Q1: {{from: run_on}}
blocks:
  high: {{type: analog_threshold, ax: level, on: start_at, off: 600}}
  run_on: {{type: off_delay, trg: high, r: F1, t: 30s}}
  fault: {{type: and, in: [Q1, not io.running]}}
modbus:
  devices:
    io:
      url: {device}
      points:
        level: {{table: input, address: 0}}
        running: {{table: discrete, address: 0}}
        relay: {{table: coil, address: 0, from: Q1, safe: false}}
        speed: {{table: holding, address: 0, from: AF1}}
mqtt: {{url: "{broker}", allow_write: true}}
"""


class TimedDevice(ModbusDevice):
    def __init__(self):
        super().__init__()
        self.written = asyncio.Queue()

    async def _access(self, function, start, address, count, registers, written):
        if written and function == 6:
            self.written.put_nowait((time.perf_counter(), written[0]))
        return await super()._access(function, start, address, count, registers, written)


async def _launch(bench, name, site):
    """(the gateway, the seconds until a value from the device has reached a subscriber)"""
    heard, launched = await bench.listen(name, f"relaygate/{name}/data"), time.time()
    gateway = await bench.gateway(name, site)
    arrivals = await until(lambda: [at for at, values in heard.messages() if "level" in values])
    return gateway, arrivals[0] - launched


async def _command_delays_ms(bench, name, device):
    """Through the program: the command sets AF1, which a device's register follows."""
    client, chance, delays = Client(CallbackAPIVersion.VERSION2), random.Random(1), []
    client.connect("127.0.0.1", bench.broker.port)
    client.loop_start()
    for value in range(1, COMMANDS + 1):
        await asyncio.sleep(chance.uniform(0.02, 0.05))
        sent = time.perf_counter()
        client.publish(f"relaygate/{name}/points/AF1/set", str(value), qos=1)
        while (write := await asyncio.wait_for(device.written.get(), 10))[1] != value:
            pass
        delays.append((write[0] - sent) * 1000)
    client.loop_stop()
    return sorted(delays)


async def _run():
    device, gateway, launches = TimedDevice(), None, []
    await device.start()
    async with rig() as bench:
        site = SITE.format(device=device.url, broker=bench.broker.url)
        for number in range(LAUNCHES):
            if gateway:
                await gateway.kill()
            gateway, seconds = await _launch(bench, f"well{number}", site)
            launches.append(seconds)
        await asyncio.sleep(2)
        _, _, (used,) = await cpu_over(IDLE_S, gateway)
        memory = memory_mb(gateway.process.pid)
        delays = await _command_delays_ms(bench, f"well{LAUNCHES - 1}", device)
        await gateway.kill()
        gateway, _ = await _launch(bench, "timing", site.replace("blocks:", f"blocks:\n{RUNNING}"))
        await asyncio.sleep(2)
        _, _, (timing,) = await cpu_over(IDLE_S, gateway)
    await device.stop()
    return used / IDLE_S * 100, timing / IDLE_S * 100, memory, median(launches), delays


def measure():
    percent, timing, memory, launch_s, delays = asyncio.run(_run())
    print(f"A small site with one device and a broker, scanning every {CYCLE_MS} ms")
    verdicts = [
        verdict("idle, share of a core", percent, 2, "%"),
        verdict("peak memory", memory, 60, " MB"),
        verdict(f"launch to the first value, median of {LAUNCHES}", launch_s, 1.5, " s"),
        verdict("MQTT command to Modbus write, median", median(delays), 2 * CYCLE_MS, " ms"),
    ]
    print(f"  while a timer runs, so that no cycle is left out: {timing:.2f}% of a core")
    print(f"  the slowest of {COMMANDS} commands took {delays[-1]:.1f} ms")
    return all(verdicts)
