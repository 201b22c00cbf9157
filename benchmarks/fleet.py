"""A fleet on a three-node nats-server cluster: what a site costs, and what a lost node loses.

python -m benchmarks.fleet [--gateways 20] [--seconds 30] [--kill leader|follower]
"""

import argparse
import asyncio
import json
import sqlite3
import sys
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import AsyncExitStack, closing, suppress
from itertools import cycle
from pathlib import Path

from paho.mqtt.client import MQTT_ERR_SUCCESS, CallbackAPIVersion, Client

from benchmarks.rig import Rig, cpu_over, memory_mb, verdict
from tests.support.nats import start_cluster
from tests.support.waiting import until

REGISTERS = 20
STREAM = "$MQTT_msgs"
"""Where nats-server keeps QoS 1 messages until every subscriber has them."""
PATIENCE_S = 90


class Collector:
    """The back end: a persistent session at QoS 1 that moves on to the next node."""

    def __init__(self, nodes):
        self.payloads = defaultdict(dict)
        """By site and `seq`."""
        self.repeats = self.conflicts = 0
        self.is_subscribed = False
        self._nodes = nodes
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def stop(self):
        self._stop.set()
        self._thread.join()

    def _run(self):
        for node in cycle(self._nodes):
            client = Client(CallbackAPIVersion.VERSION2, "collector", clean_session=False)
            client.on_connect = lambda client, *_: client.subscribe("relaygate/+/data", 1)
            client.on_subscribe, client.on_message = self._subscribed, self._take
            with suppress(OSError):
                client.connect("127.0.0.1", node.port, keepalive=5)
                while not self._stop.is_set() and client.loop(0.1) == MQTT_ERR_SUCCESS:
                    pass
            if self._stop.wait(0.1):
                return

    def _subscribed(self, client, _userdata, _id, reasons, _properties):
        if reasons[0].is_failure:
            client.disconnect()  # The cluster is between two leaders.
        else:
            self.is_subscribed = True

    def _take(self, _client, _userdata, message):
        known, seq = self.payloads[message.topic.split("/")[1]], json.loads(message.payload)["seq"]
        if seq in known:
            self.repeats += 1
            self.conflicts += known[seq] != message.payload
        known.setdefault(seq, message.payload)

    def missing(self, numbered):
        wanted = ((name, seq) for name, last in numbered.items() for seq in range(1, last + 1))
        return [(name, seq) for name, seq in wanted if seq not in self.payloads[name]]


def _site(bench, nodes, first, poll):
    registers = ", ".join(f"r{n}: {{table: holding, address: {n}}}" for n in range(REGISTERS))
    urls = json.dumps([node.url for node in (*nodes[first:], *nodes[:first])])
    return f"""
blocks:
  high: {{type: analog_threshold, ax: io.r0, on: 20000, off: 10000}}
  run_on: {{type: off_delay, trg: high, t: 30s}}
points: {{Q1: {{from: run_on}}}}
modbus:
  devices:
    io: {{url: "tcp://127.0.0.1:{bench.device_port}", poll: {poll}, points: {{{registers}}}}}
mqtt: {{url: {urls}, point_topics: false}}
"""


def _numbered(folder, names):
    """The highest `seq` that each gateway has given out, from its own disk."""
    found = {}
    for name in names:
        uri = f"{(folder / f'{name}.data/outbox.db').as_uri()}?mode=ro"
        with closing(sqlite3.connect(uri, uri=True)) as outbox:
            (found[name],) = outbox.execute("SELECT max(seq) FROM messages").fetchone()
    return found


async def _reached(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(0.05)
    return True


async def _show_cost(seconds, gateways, nodes, collector, idle_mb):
    def received():
        own = [list(payloads.values()) for payloads in collector.payloads.values()]
        return sum(map(len, own)), sum(len(payload) for one in own for payload in one)

    count, before = len(gateways), received()
    _, _, used = await cpu_over(seconds, *gateways, *nodes)
    messages, size = (now - was for now, was in zip(received(), before, strict=True))
    gateway_s, cluster_s = sum(used[:count]), sum(used[count:])
    memory = sum(memory_mb(one.process.pid, "VmRSS") for one in gateways) / count
    cluster_mb = sum(memory_mb(node.process.pid, "VmRSS") for node in nodes)
    print(f"  a site: {messages / count / seconds:.2f} messages/s of {size / messages:.0f} bytes")
    print(f"  its gateway: {gateway_s / count / seconds:.2%} of a core, {memory:.0f} MB")
    print(f"  the cluster: {cluster_s / seconds:.2%} of a core, {cluster_mb:.0f} MB", end="")
    print(f" ({idle_mb:.0f} MB before the first gateway)")
    print(f"  the cluster for each message: {cluster_s / messages * 1000:.2f} ms of CPU")


async def _choose_victim(nodes, kill):
    """The leader of the messages, or else the follower that leads least. And what it leads."""

    async def all_leaders():
        found = await nodes[0].leaders()
        return found if found.get(STREAM) else None

    leaders = await until(all_leaders)
    led = {node: [what for what, name in leaders.items() if name == node.name] for node in nodes}
    fitting = [node for node in nodes if (STREAM in led[node]) == (kill == "leader")]
    victim = min(fitting, key=lambda node: len(led[node]))
    return victim, led[victim]


async def _run(count, seconds, poll, kill):
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        bench = Rig(folder, stack)
        nodes = await start_cluster(folder, stack)
        collector = Collector(nodes)
        stack.callback(collector.stop)
        assert await _reached(lambda: collector.is_subscribed), nodes[0].log
        idle_mb = sum(memory_mb(node.process.pid, "VmRSS") for node in nodes)
        names = [f"site{number}" for number in range(count)]
        gateways = [
            await bench.gateway(name, _site(bench, nodes, number % len(nodes), poll))
            for number, name in enumerate(names)
        ]
        assert await _reached(lambda: all(len(collector.payloads[name]) > 3 for name in names))
        if seconds:
            await _show_cost(seconds, gateways, nodes, collector, idle_mb)

        victim, led = await _choose_victim(nodes, kill)
        await victim.kill()
        killed_at, at_kill = time.monotonic(), _numbered(folder, names)
        # Beyond what was on its way at the kill, so that every site has come through it.
        wanted = {name: last + 3 for name, last in at_kill.items()}
        await _reached(lambda: all(wanted[name] in collector.payloads[name] for name in names))
        outage_s = time.monotonic() - killed_at
        numbered = {name: max(n, wanted[name]) for name, n in _numbered(folder, names).items()}
        await _reached(lambda: not collector.missing(numbered))
        missing = collector.missing(numbered)

    print(f"  killed {victim.name}, which led {', '.join(led) or 'nothing'}")
    print(f"  every site was heard again after {outage_s:.1f} s")
    print(f"  {sum(numbered.values())} messages were numbered, and {collector.repeats} came twice")
    if missing:
        print(f"  missing: {missing[:50]}")
    verdicts = [
        verdict("seq lost", len(missing), 0),
        verdict("seq used for other content", collector.conflicts, 0),
    ]
    return all(verdicts)


def measure(gateways=20, seconds=30, poll="1s", kill="leader"):
    print(f"{gateways} gateways on three nodes, each with {REGISTERS} new values every {poll}")
    return asyncio.run(_run(gateways, seconds, poll, kill))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--gateways", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=30, help="to measure the cost; 0 doesn't")
    parser.add_argument("--poll", default="1s")
    parser.add_argument("--kill", choices=("leader", "follower"), default="leader")
    sys.exit(0 if measure(**vars(parser.parse_args())) else 1)
