"""The CPU time for each polled value, against a bare pymodbus loop that only reads them."""

import asyncio
import multiprocessing
import socket
import struct
import tempfile
import time
from pathlib import Path

from pymodbus.client import AsyncModbusTcpClient

from relaygate.gateway.runtime import Gateway
from relaygate.gateway.site import load_site

REGISTERS = 10_000
PER_REQUEST = 100
SECONDS = 4
MAX_RATIO = 3.0
KINDS = {"uint16": ("uint16", 1, 1), "int16 * 0.1": ("int16", 0.1, 1), "float32": ("float32", 1, 2)}


def device(listener):
    """Every register has another value in every round."""
    while True:
        connection, _ = listener.accept()
        served = 0
        while request := connection.recv(12):
            served += 1
            count = request[11]
            data = struct.pack(">H", 0x4000 + served % 1009) * count
            head = struct.pack(">HBBB", 3 + 2 * count, request[6], request[7], 2 * count)
            connection.sendall(request[:4] + head + data)


async def bare_loop(port):
    async with AsyncModbusTcpClient("127.0.0.1", port=port) as client:
        began = time.process_time()
        for _ in range(SECONDS):
            for address in range(0, REGISTERS, PER_REQUEST):
                await client.read_holding_registers(address, count=PER_REQUEST)
        return (time.process_time() - began) / SECONDS / REGISTERS


async def gateway_loop(port, folder, data_type, scale, size):
    rows = [f"p{at},{at},holding,{data_type},{scale}" for at in range(0, REGISTERS, size)]
    (folder / "map.csv").write_text("\n".join(["name,address,table,type,scale", *rows]))
    keys = f"url: 'tcp://127.0.0.1:{port}', map: map.csv, max_registers: {PER_REQUEST}"
    (folder / "site.yaml").write_text(f"cycle: 100ms\nmodbus: {{devices: {{io: {{{keys}}}}}}}")
    gateway = Gateway(load_site(folder / "site.yaml"), folder / "data")
    changes = []
    points = gateway.program.namespace.published.values()
    async with gateway.running():
        await asyncio.sleep(1.5)
        with gateway.host.watch(points, lambda changed: changes.append(len(changed))):
            began = time.process_time()
            await asyncio.sleep(SECONDS)
            return (time.process_time() - began) / (sum(changes) * size)


def measure():
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    process = multiprocessing.get_context("fork").Process(target=device, args=(listener,))
    process.start()
    try:
        bare = asyncio.run(bare_loop(port))
        print(f"{REGISTERS:,} changing registers a second. CPU time for each:")
        print(f"  a bare pymodbus loop    {bare * 1e6:5.2f} us")
        ratios = []
        for name, kind in KINDS.items():
            with tempfile.TemporaryDirectory() as folder:
                cost = asyncio.run(gateway_loop(port, Path(folder), *kind))
            ratios.append(cost / bare)
            print(f"  gateway, {name:<14} {cost * 1e6:5.2f} us, {cost / bare:.2f} times that")
    finally:
        process.kill()
        listener.close()
    print(f"  target: {next(iter(KINDS))} at most {MAX_RATIO} times")
    return ratios[0] <= MAX_RATIO
