"""More devices than the limit on open files allows."""

import asyncio
import json
import os
import resource

import pytest

from relaygate.adapters.serial_port import Line, open_serial
from tests.support.processes import free_port
from tests.support.waiting import until

DEVICES = 200
LIMIT = 160


@pytest.fixture
async def site():
    """Each device has a loopback address of its own, and so a connection."""

    async def answer(reader, writer):
        while request := await reader.read(12):
            writer.write(request[:4] + bytes([0, 5, 1, 3, 2, 0, 7]))
        writer.close()

    port, hosts = free_port(), [f"127.0.1.{n + 1}" for n in range(DEVICES)]
    server = await asyncio.start_server(answer, hosts, port)
    rest = "timeout: 10s, points: {a: {table: holding, address: 0}}"
    devices = [f"    d{n}: {{url: 'tcp://{host}:{port}', {rest}}}" for n, host in enumerate(hosts)]
    yield "modbus:\n  devices:\n" + "\n".join(devices)
    server.close()


async def devices_once_all_are_tried(installed):
    async def tried():
        parts = json.loads((await installed.ask("status", "--json"))[1])["parts"]
        return all(part["state"] != "starting" for part in parts.values()) and parts

    return await until(tried)


def limited(hard):
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (LIMIT, hard))


async def test_the_soft_limit_is_raised(installed, site):
    await installed.start(site, preexec_fn=limited(1024))
    assert {part["state"] for part in (await devices_once_all_are_tried(installed)).values()} == {
        "ok"
    }


async def test_a_hard_limit_is_logged_once_and_leaves_the_rest_working(installed, site):
    await installed.start(site, preexec_fn=limited(LIMIT))
    parts = await devices_once_all_are_tried(installed)
    causes = [part["last_error"] for part in parts.values() if part["state"] == "failed"]
    assert DEVICES - LIMIT < len(causes) < DEVICES - 50
    assert all("too many open files" in cause for cause in causes)
    assert installed.log.lower().count("too many open files") == 1
    assert parts["storage"]["state"] == "ok"


async def test_a_serial_port_works_beside_a_thousand_open_files():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(before[0], 2048), before[1]))
    master, slave = os.openpty()
    others = [os.dup(master) for _ in range(1024)]
    try:
        reader, writer = await open_serial(Line(os.ttyname(slave)))
        os.write(master, b"hello")
        assert await reader.readexactly(5) == b"hello"
        writer.close()
    finally:
        for descriptor in (master, slave, *others):
            os.close(descriptor)
        resource.setrlimit(resource.RLIMIT_NOFILE, before)
