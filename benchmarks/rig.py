"""What the benchmarks of whole processes share: a device, a count of what arrives, and meters."""

import asyncio
import json
import multiprocessing
import re
import selectors
import socket
import struct
import tempfile
import time
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from tests.support.mosquitto import Mosquitto
from tests.support.processes import RELAYGATE, Child, peer_program
from tests.support.waiting import until

PER_REQUEST = 100
PER_DEVICE = 10_000


def cpu_s(pid):
    """The CPU time of all its threads, from the clock that Linux keeps for each process."""
    return time.clock_gettime(~pid << 3 | 2)


def memory_mb(pid, kind="VmHWM"):
    """The resident size: VmHWM is its peak, and VmRSS the present one."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(rf"{kind}:\s+(\d+)", status)[1]) * 1024 / 1e6


def _serve_changing_registers(listener):
    waiting, served = selectors.DefaultSelector(), {}
    waiting.register(listener, selectors.EVENT_READ)
    while True:
        for key, _ in waiting.select():
            if key.fileobj is listener:
                waiting.register(listener.accept()[0], selectors.EVENT_READ)
            elif request := _receive(key.fileobj):
                place, count = (key.fd, request[6:10]), request[11]
                served[place] = first = (served.get(place, 0) + 101) % 30_000
                data = struct.pack(f">{count}H", *range(first + 1000, first + 1000 + count))
                head = struct.pack(">HBBB", 3 + 2 * count, request[6], request[7], 2 * count)
                key.fileobj.sendall(request[:4] + head + data)
            else:
                waiting.unregister(key.fileobj)
                key.fileobj.close()


def _receive(connection):
    try:
        return connection.recv(12)
    except ConnectionError:
        return b""


class Rig:
    """A broker, and a Modbus device in which every register differs at every reading."""

    def __init__(self, folder, stack):
        self.folder = folder
        self.broker = Mosquitto(folder)
        self._stack = stack
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.device_port = listener.getsockname()[1]
        device = multiprocessing.get_context("fork").Process(
            target=_serve_changing_registers, args=(listener,)
        )
        device.start()
        stack.callback(device.kill)

    async def spawn(self, name, *command):
        child = Child(self.folder / f"{name}.log")
        self._stack.push_async_callback(child.kill)
        await child.spawn(*command)
        return child

    async def gateway(self, name, site):
        file = self.folder / f"{name}.yaml"
        file.write_text(site)
        return await self.spawn(name, RELAYGATE, "run", file)

    def polled_devices(self, points):
        """Entries for `modbus.devices`, of 10,000 registers each."""
        rows = [f"r{at},{at},holding,uint16" for at in range(PER_DEVICE)]
        (self.folder / "map.csv").write_text("\n".join(["name,address,table,type", *rows]))
        keys = f"url: 'tcp://127.0.0.1:{self.device_port}', map: {self.folder}/map.csv, poll: 1s"
        return [
            f"d{n}: {{{keys}, unit_id: {n + 1}, timeout: 5s, max_registers: {PER_REQUEST}}}"
            for n in range(points // PER_DEVICE)
        ]

    def polling_site(self, points):
        return (
            f"modbus: {{devices: {{{', '.join(self.polled_devices(points))}}}}}\n"
            f"mqtt: {{url: '{self.broker.url}', point_topics: false}}\n"
        )

    async def listen(self, name, topic):
        """mosquitto's own subscriber, writing each message with its time of arrival."""
        await self.broker.publish("bench/ready", "{}", "-r")
        words = *self.broker.address, "-q", 1, "-t", topic, "-t", "bench/ready", "-F", "%U %p"
        child = await self.spawn(f"{name}-heard", peer_program("mosquitto_sub"), *words)
        await until(lambda: child.log)
        return Heard(child.log_file)


class Heard:
    def __init__(self, file):
        self._file = file
        self._start = file.stat().st_size

    @property
    def has_begun(self):
        return self._file.stat().st_size > self._start

    def messages(self):
        """(time of arrival, the values in it)"""
        for line in self._file.read_text().split("\n")[1:-1]:
            arrival, payload = line.split(" ", 1)
            content = json.loads(payload)
            yield float(arrival), content.get("values", content)

    def count(self, began, ended):
        return sum(len(values) for at, values in self.messages() if began <= at < ended)


@asynccontextmanager
async def rig():
    async with AsyncExitStack() as stack:
        made = Rig(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
        stack.push_async_callback(made.broker.close)
        await made.broker.start("allow_anonymous true\nmax_queued_messages 100000")
        yield made


async def cpu_over(seconds, *children):
    """(the window's start, its end, each one's CPU time in it)"""
    began, before = time.time(), [cpu_s(child.process.pid) for child in children]
    await asyncio.sleep(seconds)
    for child in children:
        assert child.process.returncode is None, child.log
    used = [cpu_s(child.process.pid) - was for child, was in zip(children, before, strict=True)]
    return began, time.time(), used


def verdict(what, figure, limit, unit=""):
    """Prints a line, and returns whether the figure is within its limit."""
    is_met = figure <= limit
    print(f"  {what}: {figure:.2f}{unit} (target: at most {limit}{unit}){' MISSED' * (not is_met)}")
    return is_met
