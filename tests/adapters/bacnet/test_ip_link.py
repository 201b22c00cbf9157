"""Broadcasts, binding and BBMDs. Nothing leaves loopback or the test's own network namespace."""

import asyncio
import json
import socket
import sys
from collections import Counter
from pathlib import Path
from unittest.mock import Mock

import pytest
from bacpypes3.ipv4.bvll import Result
from rusty_bacnet import Bbmd

from relaygate.adapters.bacnet.device import bbmd
from tests.support.bacnet import ip_client
from tests.support.processes import free_port, peer_program, run_program
from tests.support.waiting import until

ROOT = Path(__file__).parents[3]


@pytest.fixture
def private_network(tmp_path):
    async def run(*case):
        namespace = peer_program("unshare"), "--map-root-user", "--net"
        script = sys.executable, "-m", "tests.support.bacnet_lan", tmp_path, *case
        status, output = await run_program(*namespace, *script, cwd=ROOT)
        assert status == 0, output
        return output

    return run


async def test_a_bms_hears_the_start_and_finds_the_device_by_broadcast(serve, connect, port):
    bms = await connect(ip_client("127.0.0.2", port), f"127.0.0.1:{port}")
    await serve("bacnet: {device: 1234, IP}")
    await until(lambda: bms.client.get_device(1234))
    await bms.client.clear_devices()
    await bms.client.who_is()
    assert (await until(lambda: bms.client.get_device(1234))).max_apdu_length == 1476


@pytest.mark.parametrize("host", ["127.0.0.1", "0.0.0.0"])
async def test_a_confirmed_request_by_any_broadcast_is_ignored(private_network, host):
    await private_network("broadcast_requests", host)


async def test_replies_and_notifications_come_from_the_address_that_was_asked(private_network):
    await private_network("source_addresses")


async def test_an_address_or_a_cable_that_goes_away_is_reported_until_it_is_back(private_network):
    await private_network("address_lost")


@pytest.mark.parametrize(
    ("address", "also"), [("192.0.2.10", []), ("0.0.0.0", ["all ones on another network"])]
)
async def test_who_is_to_the_subnet_and_to_all_ones_are_both_heard(private_network, address, also):
    output = await private_network("broadcasts_heard", address)
    assert json.loads(output) == ["subnet", "all ones", *also]


async def test_a_bind_failure_is_loud_and_is_tried_again(start, bms, port, caplog):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, True)
        other.bind(("127.0.0.1", port))
        gateway = await start(f'bacnet: {{device: 1234, ip: {{address: "127.0.0.1:{port}"}}}}')
        await until(lambda: gateway.health("bacnet ip").state == "failed")
    await until(lambda: gateway.health("bacnet ip").state == "ok")
    assert await bms.read("DEV1234", "object_name") == "site"
    assert [line for line in caplog.messages if str(port) in line] == [
        f"cannot listen on 127.0.0.1:{port}: address already in use",
        f"recovered, listening on 127.0.0.1:{port}",
    ]


async def test_an_address_that_a_container_lacks_names_host_networking(installed):
    installed.site_file.write_text("bacnet: {device: 1, ip: {address: 192.0.2.10}}")
    namespace = peer_program("unshare"), "--map-root-user", "--net"
    # With no interface up at all, Linux lets any address be bound.
    script = f'{peer_program("ip")} link set lo up && exec "$0" run "$1"'
    await installed.spawn(*namespace, "sh", "-c", script, installed.command, installed.site_file)
    await until(lambda: "only with host networking" in installed.log)
    manual = (ROOT / "docs" / "bacnet.md").read_text()
    assert "network_mode: host" in manual and "bbmd:" in manual


async def test_a_foreign_device_registers_once_its_bbmd_lets_it_and_is_found(start, port):
    bbmd_port = free_port()

    def bbmd(accepts):
        role = Bbmd([f"127.0.0.2:{bbmd_port}"], accept_foreign_devices=accepts)
        return ip_client("127.0.0.2", bbmd_port, bbmd=role)

    ip = f'{{address: "127.0.0.1:{port}", bbmd: "127.0.0.2:{bbmd_port}", ttl: 1s}}'
    async with bbmd(accepts=False):
        gateway = await start(f"bacnet: {{device: 1234, ip: {ip}}}")
        health = gateway.health("bacnet bbmd")
        await until(lambda: "takes no foreign devices" in health.last_error)
    async with bbmd(accepts=True) as client:
        await until(lambda: health.counters["registrations"] >= 2)
        await until(lambda: client.get_device(1234))
        await client.clear_devices()
        await client.who_is()  # To a port that the device is not on: only forwarding brings it.
        await until(lambda: client.get_device(1234))
        assert health.state == "ok"


async def test_a_bbmd_that_forgets_or_falls_silent_is_reported_and_joined_again(start, port, raw):
    """`raw` is the BBMD. The registration would last for an hour."""
    where = "{}:{}".format(*raw.socket.getsockname())
    ip = f'{{address: "127.0.0.1:{port}", bbmd: "{where}", ttl: 1h}}'
    gateway = await start(f"bacnet: {{device: 1234, ip: {ip}}}")
    health, register, distribute = gateway.health("bacnet bbmd"), 0x05, 0x09

    async def answer(function, result):
        while (await raw.datagram())[1] != function:
            pass
        raw.send(result, npci="", function=0x00)

    await until(lambda: gateway.health("bacnet ip").state == "ok")
    assert not gateway.is_good("bacnet.online")
    await answer(register, "0000")
    await until(lambda: gateway.value("bacnet.online"))
    await answer(distribute, "0060")
    await until(lambda: "refuses to pass our broadcasts on" in health.last_error)
    await until(lambda: not gateway.value("bacnet.online"))
    await answer(register, "0000")
    await until(lambda: gateway.value("bacnet.online"))


async def test_a_long_registration_is_checked_all_the_same(monkeypatch):
    for name in ("LONGEST_RENEWAL_S", "REGISTRATION_TIMEOUT_S", "REFUSAL_WITHIN_S"):
        monkeypatch.setattr(bbmd, name, 0.01)
    parent = Mock(counters=lambda _: Counter())
    foreign = bbmd.ForeignDevice(parent, ("127.0.0.2", 47808), 3600)

    async def answer_until_registered(request):
        if not foreign.is_registered:
            await foreign.confirmation(Result(0, source=request.pduDestination))

    foreign.request = answer_until_registered
    running = asyncio.create_task(foreign.run(Mock()))
    await until(lambda: parent.send.call_count >= 2)
    running.cancel()
    assert [call.args[2] for call in parent.send.call_args_list[:2]] == [
        "registered at 127.0.0.2:47808",
        "cannot register at 127.0.0.2:47808: no answer in time",
    ]
