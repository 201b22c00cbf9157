"""Joins the MQTT parts of a site to one connection, which lasts through reloads."""

import asyncio
from functools import partial

from relaygate.adapters.contract import Host, Origin, Service
from relaygate.adapters.mqtt.commands import Commands, RetainedPolicy
from relaygate.adapters.mqtt.discovery import Discovery
from relaygate.adapters.mqtt.leftovers import Leftovers
from relaygate.adapters.mqtt.outbox import Outbox
from relaygate.adapters.mqtt.plan import Plan, is_writable
from relaygate.adapters.mqtt.publisher import Publisher
from relaygate.adapters.mqtt.receiver import Receiver
from relaygate.adapters.mqtt.reporter import Reporter
from relaygate.adapters.mqtt.settings import BrokerSettings
from relaygate.adapters.mqtt.subscriptions import Subscription
from relaygate.adapters.mqtt.uplink import Uplink


def bridge_for(plan: Plan, host: Host) -> "Bridge":
    broker = [getattr(plan.settings, key) for key in BrokerSettings.model_fields]
    key = "mqtt", broker, plan.topics.status, plan.topics.data, plan.settings.outbox
    bridge = host.lasting(key, partial(Bridge, plan, host))
    bridge.follow(plan, host)
    return bridge


class Bridge(Service):
    name = "mqtt"

    def __init__(self, plan: Plan, host: Host) -> None:
        self._plan = plan
        self._health = host.health("mqtt broker")
        self._uplink = Uplink(self._broker_settings, plan.topics.status, self._health)
        self.outbox = self._add_outbox(host) if plan.topics.data else None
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
            await asyncio.gather(self.outbox.commit(), self._uplink.leave())
            await self.outbox.close()
        else:
            await self._uplink.leave()

    def _broker_settings(self) -> BrokerSettings | None:
        return self._plan.broker_settings()

    def _add_outbox(self, host: Host) -> Outbox:
        plan, health = self._plan, host.health("mqtt outbox")
        outbox = Outbox(plan.topics.data, plan.settings.outbox, host.data_dir, health)
        outbox.on_ready = self._uplink.wake
        return outbox

    def _add_reporter(self, host: Host) -> None:
        earlier = self._reporter
        reporter = self._reporter = Reporter(self._plan, host, self.outbox, self._uplink.wake)
        if earlier:
            earlier.release_all()
            earlier.stop()
        if self.outbox:
            # A value that changed only in dropped messages would otherwise stay wrong for ever.
            self.outbox.on_gap = reporter.snapshot
            self._uplink.senders.append(self.outbox)
        if reporter.point_topics:
            self._uplink.senders.append(reporter.point_topics)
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
        self._subscriptions.append(commands.subscription)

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
        self._subscriptions.append(Subscription(discovery.topic_filter, discovery.receive, 0))

    def _attach_blocks(self, retained: RetainedPolicy, host: Host) -> None:
        plan, uplink = self._plan, self._uplink
        if plan.connect:
            plan.connect.line = uplink
        else:
            uplink.enable(True)
        for name, publisher in plan.publishers.items():
            post = host.lasting((self, "publisher", name), partial(Publisher, name, uplink))
            post.follow(publisher, host)
            uplink.senders.append(post)
        earlier, self._receivers = self._receivers, []
        for name, block in plan.subscribers.items():
            fed = block.fed and (block.fed.type, block.fed.minimum, block.fed.maximum)
            source = block.topic, block.qos, block.field, block.stale_after
            key = self, name, source, (block.to, block.length, block.point, block.write, fed)
            self._receivers.append(host.lasting(key, partial(Receiver, name, uplink)))
            self._receivers[-1].follow(block, retained, host)
        for receiver in set(earlier).difference(self._receivers):
            receiver.listen("")
