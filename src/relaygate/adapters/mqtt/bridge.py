"""Joins the MQTT parts of a site to one connection, which lasts through reloads."""

import asyncio
from collections import deque
from functools import partial

from relaygate.adapters.contract import FAREWELL_TIMEOUT_S, Host, Origin, Service
from relaygate.adapters.mqtt.commands import Commands, RetainedPolicy
from relaygate.adapters.mqtt.discovery import Discovery
from relaygate.adapters.mqtt.leftovers import Leftovers
from relaygate.adapters.mqtt.outbox import Outbox
from relaygate.adapters.mqtt.plan import Plan, is_writable
from relaygate.adapters.mqtt.publisher import Publisher
from relaygate.adapters.mqtt.receiver import Receiver
from relaygate.adapters.mqtt.reporter import Reporter
from relaygate.adapters.mqtt.sending.set_aside import Kept, SetAside
from relaygate.adapters.mqtt.settings import BrokerSettings
from relaygate.adapters.mqtt.status import IDLE
from relaygate.adapters.mqtt.subscriptions import Subscription
from relaygate.adapters.mqtt.uplink import Uplink

CLOSING_S = FAREWELL_TIMEOUT_S - 0.5
OUTBOX_TURNS = 3
"""Where the rate is limited, point topics can skip to their newest values, and `data` cannot."""


def bridge_for(plan: Plan, kept: Kept, host: Host) -> "Bridge":
    set_aside = host.lasting(SetAside, partial(SetAside, host.data_dir, kept))
    set_aside.follow(host.health)
    outbox = None
    if plan.topics.data:
        outbox = host.lasting(Outbox, lambda: Outbox(host.data_dir, host.health("mqtt outbox")))
    broker = [getattr(plan.settings, key) for key in BrokerSettings.model_fields]
    key = "mqtt", broker, plan.topics.status, plan.topics.data, plan.settings.outbox
    bridge = host.lasting(key, partial(Bridge, plan, outbox, set_aside, host))
    bridge.follow(plan, host)
    return bridge


class Bridge(Service):
    name = "mqtt"

    def __init__(self, plan: Plan, outbox: Outbox | None, set_aside: SetAside, host: Host) -> None:
        self.outbox = outbox
        self.set_aside = set_aside
        self._plan = plan
        self._health = host.health("mqtt broker")
        self._uplink = Uplink(
            self._broker_settings, plan.settings, plan.topics, set_aside, self._health
        )
        if outbox:
            outbox.follow(plan.topics.data, plan.settings.outbox, self._uplink)
            outbox.on_handover = self._hand_outbox_over
        self._reporter: Reporter | None = None
        self._subscriptions: list[Subscription] = []
        self._receivers: list[Receiver] = []
        # After the first scan. At a reload `run` comes later, once the old services have ended.
        asyncio.get_running_loop().call_soon(self.resume)

    def follow(self, plan: Plan, host: Host) -> None:
        self._plan = plan
        self._uplink.senders.clear()
        self._add_reporter(host)
        subscribed, self._subscriptions = self._subscriptions, []
        retained = RetainedPolicy(plan.retained_commands, self._health)
        if plan.topics.commands:
            self._add_commands(retained, host)
        if plan.settings.home_assistant:
            self._add_discovery(plan.settings.home_assistant.prefix, host)
        # One that stays is not asked for again, or the broker would repeat retained commands.
        for subscription in self._subscriptions:
            if subscription not in subscribed:
                self._uplink.subscriptions.add(subscription)
        for subscription in subscribed:
            if subscription not in self._subscriptions:
                self._uplink.subscriptions.remove(subscription)
        self._attach_blocks(retained, host)

    async def run(self) -> None:
        if self.outbox:
            self.outbox.restart()  # What the connection before a reload has left unanswered.
        try:
            self.resume()
            await self._uplink.run()
        finally:
            if self._reporter:
                self._reporter.stop()

    def resume(self) -> None:
        assert self._reporter
        self._reporter.start()
        self._uplink.wake()

    async def farewell(self) -> None:
        assert self._reporter
        self._reporter.release_all()
        if self.outbox:
            deadline = asyncio.get_running_loop().time() + CLOSING_S
            self.outbox.hurry()
            await self._uplink.leave()
            await self.outbox.close(deadline)
        else:
            await self._uplink.leave()

    def _broker_settings(self) -> BrokerSettings | None:
        return self._plan.broker_settings()

    def _hand_outbox_over(self) -> None:
        """The old site's last values must go in ahead of the new site's first."""
        assert self._reporter
        self._reporter.release_all()
        self._reporter.stop()
        senders = self._uplink.senders
        self._uplink.senders = deque(sender for sender in senders if sender is not self.outbox)
        self.outbox = None

    def _add_reporter(self, host: Host) -> None:
        earlier = self._reporter
        reporter = self._reporter = Reporter(self._plan, host, self.outbox, self._uplink.wake)
        if earlier:
            earlier.release_all()
            earlier.stop()
        if self.outbox:
            # A value that changed only in dropped messages would otherwise stay wrong for ever.
            self.outbox.on_gap = reporter.snapshot
            self._uplink.senders.extend([self.outbox] * OUTBOX_TURNS)
        if reporter.point_topics:
            self._uplink.senders.append(reporter.point_topics)
        self._uplink.publishing.retries.on_withheld = reporter.withheld_changed
        settings = self._plan.settings
        brokers = [(url.host, url.port) for url in settings.url]
        leftovers = host.lasting(("mqtt leftovers", brokers), Leftovers)
        leftovers.follow(
            self._plan.topics, self._plan.selection.names if reporter.point_topics else {}
        )
        self._uplink.senders.append(leftovers)

    def _add_commands(self, retained: RetainedPolicy, host: Host) -> None:
        topics = self._plan.topics
        make = partial(Commands, topics.commands, topics.reply, self._uplink.wake, self._health)
        commands = host.lasting((self, topics, self._plan.settings.retained_commands), make)
        commands.follow(Origin("mqtt", may_write=self._plan.settings.allow_write), retained, host)
        self._uplink.senders.append(commands)
        subscription, obeys = commands.subscription, self._plan.settings.allow_write
        namespace, names = host.program.namespace, self._plan.selection.names
        earlier = subscription.is_needed, subscription.topics
        subscription.is_needed = obeys
        subscription.topics = [
            topics.command(name)
            for point in (names if obeys else ())
            if is_writable(point, namespace)
            for name in names[point]
        ]
        if subscription.status != IDLE and earlier != (obeys, subscription.topics):
            self._uplink.subscriptions.renew(subscription.topic_filter)
        self._subscriptions.append(subscription)

    def _add_discovery(self, prefix: str, host: Host) -> None:
        plan, namespace = self._plan, host.program.namespace
        obeys = plan.settings.allow_write and bool(plan.topics.commands)
        discovery = Discovery(
            prefix,
            plan.site_name,
            plan.topics,
            plan.selection.names,
            lambda point: obeys and is_writable(point, namespace),
        )
        discovery.on_ready = self._uplink.wake
        self._uplink.senders.append(discovery)
        self._subscriptions.append(
            Subscription(discovery.topic_filter, discovery.receive, 0, is_needed=False)
        )

    def _attach_blocks(self, retained: RetainedPolicy, host: Host) -> None:
        plan, uplink = self._plan, self._uplink
        if plan.connect:
            plan.connect.line = uplink
        else:
            uplink.enable(True)
        posts: list[Publisher] = []
        for name, publisher in plan.publishers.items():
            post = host.lasting((self, "publisher", name), partial(Publisher, name, uplink))
            post.follow(publisher, host)
            posts.append(post)
        uplink.senders.extend(posts)
        uplink.count_blocks = lambda: sum(post.waiting for post in posts)
        earlier, self._receivers = self._receivers, []
        for name, block in plan.subscribers.items():
            fed = block.fed and (block.fed.type, block.fed.minimum, block.fed.maximum)
            source = block.topic, block.qos, block.field, block.stale_after
            key = self, name, source, (block.to, block.length, block.point, block.write, fed)
            self._receivers.append(host.lasting(key, partial(Receiver, name, uplink)))
            self._receivers[-1].follow(block, retained, host)
        for receiver in set(earlier).difference(self._receivers):
            receiver.listen("")
