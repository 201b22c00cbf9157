"""Run in a new network namespace: the cases that need interfaces of their own."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

from tests.support.bacnet import LOOPBACK_BROADCAST, WHO_IS, RawPeer, children_of
from tests.support.gateways import InProcess
from tests.support.processes import peer_program
from tests.support.sites import site_from
from tests.support.waiting import until

NETWORKS = {"near": "192.0.2.10/25", "far": "198.51.100.10/24"}
SWITCH_ON = "0005 01 0f 0c01400001 1955 3e9101 3f"
BROADCASTS = {
    "subnet": ("192.0.2.10", "192.0.2.127"),
    "all ones": ("192.0.2.10", "255.255.255.255"),
    "all ones on another network": ("198.51.100.10", "255.255.255.255"),
}


def ip(*commands):
    text = "\n".join(commands)
    return subprocess.check_output([peer_program("ip"), "-batch", "-"], input=text, text=True)


def plug(name):
    ip(
        f"link add {name} type veth peer name {name}-end",
        f"address add {NETWORKS[name]} dev {name}",
        f"link set {name} up",
        f"link set {name}-end up",
    )


async def is_answered(source, destination):
    peer = RawPeer(47808, source)
    peer.device = "192.0.2.10", 47808
    with peer.socket:
        peer.send(WHO_IS, to=destination)
        # The broadcast has its own socket, so the first probe may overtake it.
        replies = [await peer.ask("0005ee7f") for _ in range(3)]
    return any(reply.startswith("1000") for reply in replies)


@asynccontextmanager
async def device_at(address):
    site = site_from(f"""
        bacnet:
          {{device: 1234, ip: {{address: {address}}}, allow_write: true, objects: {{BV1: F1}}}}
    """)
    async with InProcess(site, Path(sys.argv[1])).running() as gateway:
        await until(lambda: gateway.value("bacnet.online"))
        yield gateway


async def broadcasts_heard(address):
    async with device_at(address):
        answered = [name for name, route in BROADCASTS.items() if await is_answered(*route)]
        ip("link delete near")
        plug("near")
        await until(lambda: is_answered(*BROADCASTS["subnet"]), "broadcasts after a replug")
    print(json.dumps(answered))


async def broadcast_requests(address):
    peer = RawPeer(47808)
    own = "7f000001" + peer.socket.getsockname()[1].to_bytes(2).hex()
    ways = [
        {"to": LOOPBACK_BROADCAST},
        {"to": LOOPBACK_BROADCAST, "function": 0x0A},  # It calls itself a unicast.
        {"function": 0x0B},
        {"npci": "0120 ffff00ff"},  # Global.
        {"npci": own + "0100", "function": 0x04},  # Forwarded by a BBMD.
    ]
    async with device_at(address) as gateway:
        for way in ways:
            peer.send(SWITCH_ON, **way)
            peer.send(WHO_IS, **way)
            assert (await peer.receive()).startswith("1000"), way
        assert await peer.is_quiet() and not gateway.value("F1")


async def source_addresses():
    ip("address add 192.0.2.11/25 dev near")
    peer, router = RawPeer(47808, "192.0.2.10"), RawPeer(47808, "192.0.2.10")
    async with device_at("0.0.0.0") as gateway:
        peer.device = router.device = "192.0.2.11", 47808
        peer.send("0005 01 05 0907 1c01400001 2900")
        assert [await peer.sender() for _ in range(2)] == ["192.0.2.11"] * 2
        for host in ("198.51.100.10", "192.0.2.11", "192.0.2.10"):
            peer.device = router.device = host, 47808
            for request in (WHO_IS, "0005 02 0c 0c020004d2 194d", "0005 03 7f"):
                peer.send(request)
                router.send(request, npci="0108 0007 01 2a")
                assert [await peer.sender(), await router.sender()] == [host, host]
        await gateway.set("F1", 1)
        assert await peer.sender() == "192.0.2.11"
        os.kill(children_of(os.getpid())["device"], signal.SIGKILL)
        assert await peer.sender() == "192.0.2.11"  # The restart notification.


async def address_lost():
    async with device_at("192.0.2.10") as gateway:
        health = gateway.health("bacnet ip")
        ip("link set near-end down")
        await until(lambda: "near is down, or its cable is out" in health.last_error)
        ip("link set near-end up", "address flush dev near")
        await until(lambda: "no longer has the address" in health.last_error)
        await until(lambda: not gateway.value("bacnet.online"))
        ip(f"address add {NETWORKS['near']} dev near")
        await until(lambda: gateway.value("bacnet.online"))
        assert await is_answered(*BROADCASTS["subnet"])


if __name__ == "__main__":
    assert "inet " not in ip("address show"), "this is not a new network namespace"
    ip("link set lo up")
    for network in NETWORKS:
        plug(network)
    asyncio.run(globals()[sys.argv[2]](*sys.argv[3:]))
