"""Commands on `points/<point>/set`, and their replies."""

import asyncio
from collections import deque
from collections.abc import Callable, Collection
from functools import partial

from relaygate.adapters.contract import Host, Origin, Outcome
from relaygate.adapters.health import Health
from relaygate.adapters.mqtt import payloads
from relaygate.adapters.mqtt.packets import Message
from relaygate.adapters.mqtt.sending.publishing import Publishing
from relaygate.adapters.mqtt.subscriptions import Subscription
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.writes import Refused
from relaygate.config.problems import shown

MAX_WAITING_REPLIES = 2000
MAX_NAME_LENGTH = 300
MAX_NAMES_LOGGED = 100


class RetainedPolicy:
    """A retained command would come again at every connection, so a point has to opt in."""

    def __init__(self, opted_in: Collection[Point], health: Health) -> None:
        self._opted_in = opted_in
        self._health = health
        self._logged: set[str] = set()

    def admits(self, message: Message, name: str, point: Point | None) -> bool:
        if not message.is_retained:
            return True
        if message.payload == b"":
            return False  # Somebody is clearing it.
        if point in self._opted_in:
            return True
        self._health.counters["retained commands ignored"] += 1
        if name not in self._logged and len(self._logged) < MAX_NAMES_LOGGED:
            self._logged.add(name)
            fix = "publish it without retain, or list the point under retained_commands"
            self._health.note(f"ignored a retained command for {shown(name)}: {fix}")
        return False


class Commands:
    def __init__(
        self, topic_filter: str, reply_topic: str, on_ready: Callable[[], None], health: Health
    ) -> None:
        self.subscription = Subscription(topic_filter, self.receive, as_published=True)
        self._reply_topic = reply_topic
        self._on_ready = on_ready
        self._health = health
        self._levels_after_name = topic_filter.partition("+")[2].count("/")
        self._replies: deque[bytes] = deque()

    def follow(self, origin: Origin, retained: RetainedPolicy, host: Host) -> None:
        self._origin = origin
        self._retained = retained
        self._host = host

    @property
    def is_busy(self) -> bool:
        return bool(self._replies)

    def receive(self, message: Message) -> None:
        name = message.topic.split("/")[-1 - self._levels_after_name][:MAX_NAME_LENGTH]
        if not self._retained.admits(message, name, self._host.program.namespace.find(name)):
            return
        try:
            value = payloads.command_value(message.payload)
        except Refused as refusal:
            self._health.counters["commands too long"] += 1
            if self._health.counters["commands too long"] == 1:
                self._health.note(f"refused a command for {shown(name)}: {refusal.message}")
            self._reply(name, refusal)
        else:
            answer = self._host.write(self._origin, [(name, value)])
            answer.add_done_callback(partial(self._answered, name))

    def send_next(self, publishing: Publishing) -> bool:
        if not self._replies:
            return False
        publishing.publish(self._reply_topic, self._replies.popleft())
        return True

    def restart(self) -> None:
        """Replies that are waiting go out on the next connection."""

    def _answered(self, name: str, answer: asyncio.Future[Outcome]) -> None:
        self._reply(name, answer.result())

    def _reply(self, name: str, outcome: Outcome) -> None:
        if not self._reply_topic:
            return
        if len(self._replies) >= MAX_WAITING_REPLIES:
            self._replies.popleft()
            self._health.counters["replies dropped"] += 1
        self._replies.append(payloads.reply_message(name, outcome))
        self._on_ready()
