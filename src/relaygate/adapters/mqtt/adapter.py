"""Puts the `mqtt:` section and the MQTT blocks into a site."""

from collections.abc import Iterator
from pathlib import Path

from relaygate.adapters.contract import Adapter, Host, Service
from relaygate.adapters.mqtt.plan import Plan, make_plan
from relaygate.adapters.mqtt.sending.set_aside import Kept, read_kept
from relaygate.adapters.mqtt.settings import MqttSettings
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.program import Program
from relaygate.config.scalars import format_duration


class MqttAdapter(Adapter):
    settings_model = MqttSettings
    # Not the outbox: while its disk fails, values still go out.
    online_parts = ("mqtt broker",)
    settings: MqttSettings
    plan: Plan
    _kept = Kept()

    def connect(self, linker: Linker) -> None:
        self.plan = make_plan(self.settings, self.place, self.site_name, linker)

    def describe(self, program: Program) -> Iterator[str]:
        plan, settings = self.plan, self.plan.settings
        under = f", under {plan.topics.prefix}/" if plan.topics.prefix else ""
        yield f"mqtt broker {', then '.join(map(str, settings.url))}{under}"
        if plan.topics.prefix:
            yield from self._describe_own_topics()
        for name, publisher in plan.publishers.items():
            yield f"  {name} publishes to {publisher.topic}"
        for name, subscriber in plan.subscribers.items():
            target = subscriber.to or subscriber.point or subscriber.write
            yield f"  {name} subscribes to {subscriber.topic}" + (f", for {target}" * bool(target))

    def read_ahead(self, data_dir: Path) -> None:
        self._kept = read_kept(data_dir)

    def services(self, host: Host) -> Iterator[Service]:
        from relaygate.adapters.mqtt.bridge import bridge_for

        bridge = bridge_for(self.plan, self._kept, host)
        yield from (bridge, bridge.set_aside)
        if bridge.outbox:
            yield bridge.outbox

    def _describe_own_topics(self) -> Iterator[str]:
        plan, settings = self.plan, self.plan.settings
        line = f"  publishes {sum(map(len, plan.selection.names.values()))} points"
        if plan.selection.rules:
            line += f", {len(plan.selection.rules)} with a deadband or a minimum interval"
        if settings.publish.snapshot:
            line += f", and all of them every {format_duration(settings.publish.snapshot)}"
        yield line
        if plan.topics.data:
            yield f"  keeps up to {settings.outbox.max_size / 1e6:g} MB of {plan.topics.data}"
        if settings.home_assistant:
            yield f"  announces them to Home Assistant under {settings.home_assistant.prefix}/"
        obeys = settings.allow_write and plan.topics.commands
        yield "  obeys commands" if obeys else "  refuses commands"


ADAPTER = MqttAdapter
