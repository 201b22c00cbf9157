"""Debian's mosquitto, and its own client programs."""

import json
from dataclasses import dataclass
from pathlib import Path

from tests.support.processes import Child, free_port, peer_program, run_program
from tests.support.waiting import until


class Mosquitto(Child):
    def __init__(self, folder):
        self.port = free_port()
        super().__init__(folder / f"mosquitto-{self.port}.log")
        self.folder = folder
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.subscribers = []
        self.is_plain = False
        """Whether its clients have to do without retained messages and QoS 1."""

    async def start(self, settings="allow_anonymous true"):
        file = self.folder / f"mosquitto-{self.port}.conf"
        # As root it would switch to a user who cannot read the test's files.
        file.write_text(
            f"user root\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )
        starts = self.log.count(" running\n")
        await self.spawn(peer_program("mosquitto"), "-c", file)
        await until(lambda: self.log.count(" running\n") > starts, "mosquitto")

    def listener(self, scheme, settings=""):
        """A further listener: its URL, and the lines to end `start`'s settings with."""
        port = free_port()
        lines = f"\nlistener {port} 127.0.0.1\nsocket_domain ipv4\n{settings}\n"
        if scheme.startswith("ws"):
            lines += "protocol websockets\n"
        return f"{scheme}://127.0.0.1:{port}", lines

    async def password_file(self, username, password):
        """The line of settings that makes it know this user."""
        file = self.folder / "passwords"
        file.touch(0o600)
        program = peer_program("mosquitto_passwd")
        status, output = await run_program(program, "-b", file, username, password)
        assert status == 0, output
        return f"password_file {file}\n"

    def acl_file(self, *rules):
        """The line of settings that allows only `rules`. SIGHUP makes it read them again."""
        file = self.folder / "acl"
        file.write_text("".join(f"topic {rule}\n" for rule in ("readwrite test/#", *rules)))
        return f"acl_file {file}\n"

    def plugin(self, name):
        (file,) = Path("/usr/lib").glob(f"*/{name}.so")
        return f"plugin {file}\n"

    async def publish(self, topic, payload, *flags):
        file = self.folder / "payload"
        file.write_bytes(payload if isinstance(payload, bytes) else payload.encode())
        content = ["-f", file] if payload else ["-n"]
        status, output = await run_program(
            peer_program("mosquitto_pub"), *self.address, *self._qos, "-t", topic, *content, *flags
        )
        assert status == 0, output

    async def subscribe(self, topic="#", *flags):
        subscriber = Subscriber(self.folder / f"sub-{self.port}-{len(self.subscribers)}.log")
        self.subscribers.append(subscriber)
        if not self.is_plain:
            await self.publish("test/ready", "1", "-r", *flags)
        await subscriber.spawn(
            peer_program("mosquitto_sub"),
            *(*self.address, *self._qos, "-t", topic, "-t", "test/ready", "-F", "%r %x %t", *flags),
        )

        async def is_subscribed():
            if self.is_plain:
                await self.publish("test/ready", "1")
            return subscriber.texts("test/ready")

        await until(is_subscribed, "the subscription")
        return subscriber

    @property
    def _qos(self):
        return "-q", 0 if self.is_plain else 1

    @property
    def address(self):
        return "-h", "127.0.0.1", "-p", self.port

    async def close(self):
        for child in (*self.subscribers, self):
            await child.kill()


@dataclass
class Message:
    topic: str
    payload: bytes
    retained: bool


class Subscriber(Child):
    def messages(self, topic):
        lines = (line.split(" ", 2) for line in self.log.split("\n")[:-1])
        return [
            Message(topic, bytes.fromhex(parts[1]), parts[0] == "1")
            for parts in lines
            if parts[2:] == [topic]
        ]

    def topics(self):
        return {line.split(" ", 2)[-1] for line in self.log.split("\n")[:-1]} - {"test/ready"}

    def texts(self, topic):
        return [message.payload.decode() for message in self.messages(topic)]

    def json(self, topic):
        return [json.loads(text, parse_constant=_refuse) for text in self.texts(topic)]

    def latest(self, topic):
        return (self.json(topic) or [None])[-1]

    def values(self, prefix):
        """The latest value of each point on `data`."""
        return {k: v for data in self.json(f"{prefix}/data") for k, v in data["values"].items()}


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")
