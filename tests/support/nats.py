"""A cluster of Debian's nats-server, with its MQTT listener."""

import asyncio
import json
from http.client import HTTPConnection

from tests.support.processes import Child, free_port, peer_program
from tests.support.waiting import until

CONFIGURATION = """
server_name: {name}
listen: 127.0.0.1:-1
http: 127.0.0.1:{monitor}
jetstream {{store_dir: "{store}", max_file_store: 1GB}}
cluster {{name: fleet, listen: "127.0.0.1:{route}", routes: {routes}}}
mqtt {{listen: "127.0.0.1:{port}", stream_replicas: 3, ack_wait: 2s, max_ack_pending: 10000}}
"""


class Node(Child):
    def __init__(self, folder, name):
        super().__init__(folder / f"{name}.log")
        self.name = name
        self.port, self.route, self.monitor = free_port(), free_port(), free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"

    async def start(self, cluster):
        file = self.log_file.with_suffix(".conf")
        routes = json.dumps([f"nats://127.0.0.1:{node.route}" for node in cluster])
        store = self.log_file.with_suffix(".store")
        file.write_text(CONFIGURATION.format(**vars(self), routes=routes, store=store))
        await self.spawn(peer_program("nats-server"), "-c", file)
        await until(lambda: "Server is ready" in self.log, "nats-server")

    async def ask(self, path):
        def get():
            connection = HTTPConnection("127.0.0.1", self.monitor, timeout=10)
            try:
                connection.request("GET", path)
                return json.load(connection.getresponse())
            finally:
                connection.close()

        return await asyncio.to_thread(get)

    async def leaders(self):
        """The name of the node that leads each stream, and `meta` for the cluster itself."""
        report = await self.ask("/jsz?streams=true")
        streams = [one for account in report["account_details"] for one in account["stream_detail"]]
        found = {stream["name"]: stream["cluster"].get("leader") for stream in streams}
        return {**found, "meta": report["meta_cluster"].get("leader")}


async def start_cluster(folder, stack):
    nodes = [Node(folder, f"node{number}") for number in range(3)]
    for node in nodes:
        stack.push_async_callback(node.kill)
    await asyncio.gather(*(node.start(nodes) for node in nodes))

    async def has_leader():
        views = [(await node.ask("/jsz")).get("meta_cluster", {}) for node in nodes]
        return all(view.get("leader") for view in views)

    await until(has_leader, "the cluster to elect a leader")
    return nodes
