"""Puts contacts and alarms into a site, and introduces the adapters that reach people."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Adapter, Ending, Host, Service
from relaygate.adapters.message_blocks import Receiver, Sender, SmsInput, senders
from relaygate.adapters.messages import MessageAdapter
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.points import Point, PointType
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.steps import Step
from relaygate.config.document import Place
from relaygate.config.problems import Invalid
from relaygate.config.scalars import format_duration
from relaygate.gateway.alarms.escalation import PATIENCE_MS, Plan

if TYPE_CHECKING:
    from relaygate.gateway.alarms.alarm import Alarm

SECTION_OF = {"sms": "sms", "call": "sms", "email": "email"}
ADDRESS_OF = {"sms": "phone", "call": "phone", "email": "email"}
SECTION_EXAMPLES = {
    "sms": "sms: {port: /dev/ttyUSB2}",
    "email": "email: {url: smtp://mail.example.org, sender: site@example.org}",
}
POINT_TYPES: dict[str, PointType] = {"state": "text", "ack": "bool", "acknowledged_by": "text"}


class AlarmsAdapter(Adapter):
    """It comes after the other adapters, whose couriers it uses."""

    def __init__(
        self,
        contacts: Mapping[str, Any],
        root: Place,
        site_name: str,
        sections: Mapping[str, Adapter | None],
    ) -> None:
        """`sections` has None for one that is present but unusable."""
        super().__init__(None, root, site_name)
        self._contacts = Contacts(contacts, root / "contacts")
        self._sections = set(sections)
        self._messengers = [a for a in sections.values() if isinstance(a, MessageAdapter)]
        self._alarms: dict[str, tuple[Sender, Plan, dict[str, Point]]] = {}
        self._running: dict[str, Alarm] = {}
        adjustables = {"contacts": self._contacts.addresses}
        for messenger in self._messengers:
            adjustables[str(messenger.place.keys[0])] = messenger.adjustable
            messenger.contacts, messenger.adjustables = self._contacts, adjustables

    def extend(self, linker: Linker) -> None:
        for step in list(linker.steps):
            if step.name in self.place.report.broken_names:
                continue
            if isinstance(step.block, Receiver):
                self._check_receiver(step, step.block)
            if isinstance(step.block, Sender):
                plan = self._plan(step, step.block)
                self._alarms[step.name] = step.block, plan, self._publish(step, linker)

    def describe(self, program: Program) -> Iterator[str]:
        for name, (_, plan, _) in self._alarms.items():
            ways = [f"{contact} ({', '.join(vias)})" for contact, vias in plan.routes]
            if confirm := plan.confirm:
                timing = f"{format_duration(confirm.within)} each, loops: {confirm.loops}"
                yield f"alarm {name} goes to {', then '.join(ways)}; {timing}"
            else:
                yield f"alarm {name} goes to {' and '.join(ways)}"

    def services(self, host: Host) -> Iterator[Service]:
        from relaygate.adapters.records import lasting_records
        from relaygate.gateway.alarms.alarm import Alarm

        if not self._alarms:
            return
        couriers = {via: c for one in self._messengers for via, c in one.couriers.items()}
        records = lasting_records(host, "alarms")
        yield records
        for name, (block, plan, points) in self._alarms.items():
            alarm = host.lasting(("alarm", name), partial(Alarm, name, plan, records, host))
            alarm.follow(block, plan, points, couriers, host)
            self._running[name] = alarm
            yield alarm

    def ended_by(self, program: Program) -> Iterator[Ending]:
        kept = senders(program)
        for name, alarm in self._running.items():
            if name not in kept and (ending := alarm.ending()):
                yield ending

    def _has_section(self, section: str, needed_by: str, place: Place) -> bool:
        if section not in self._sections:
            fix = f"add one, like {SECTION_EXAMPLES[section]}"
            place.error(f"{needed_by} needs the {section}: section", fix)
        return section in self._sections

    def _check_receiver(self, step: Step, block: Receiver) -> None:
        self._has_section("sms", step.type.name, step.place / "type")
        in_control = [name for name, one in self._contacts.by_name.items() if one.control]
        if isinstance(block, SmsInput):
            for index, name in enumerate(block.contacts):
                place = step.place / "contacts" / index
                if self._contacts.require(name, place) and name not in in_control:
                    place.error(f"{name} may not command", "give the contact 'control: true'")
        if set(in_control).isdisjoint(block.allowed or in_control) and not step.place.report.errors:
            step.place.warn(f"nobody may switch {step.name}", "give a contact 'control: true'")

    def _plan(self, step: Step, block: Sender) -> Plan:
        usual = "email" if "email" in self._sections and "sms" not in self._sections else "sms"
        vias: list[str] = list(dict.fromkeys(block.via)) or [usual]
        for index, via in enumerate(block.via or vias):
            if block.via or not isinstance(block, Receiver):
                self._has_section(SECTION_OF[via], f"via {via}", step.place / "via" / index)
        routes = []
        for index, name in enumerate(block.to):
            place = step.place / "to" / index
            if name in block.to[:index]:
                place.error(f"{name} is listed twice", "to try again, use confirm: {loops: 2}")
            elif self._contacts.require(name, place):
                usable = [via for via in vias if self._contacts.has(name, ADDRESS_OF[via])]
                routes.append((name, usable))
                if not usable:
                    fix = f"give the contact '{ADDRESS_OF[vias[0]]}: ...', or change via"
                    place.error(f"{name} cannot be reached by {' or '.join(vias)}", fix)
        needed = (one.time_to_result(via) for one in self._messengers for via in vias)
        return Plan(routes, block.confirm, block.settle, PATIENCE_MS + max(needed, default=0))

    @staticmethod
    def _publish(step: Step, linker: Linker) -> dict[str, Point]:
        namespace, points = linker.namespace, {}
        try:
            for key, point_type in POINT_TYPES.items():
                points[key] = linker.add_external(f"{step.name}.{key}", point_type, is_read=True)
        except Invalid as error:
            step.place.reject(error, at_key=True)
            return points
        points["ack"].writable = points["ack"].momentary = True
        namespace.image.values[points["state"].slot] = points["state"].initial = "idle"
        namespace.published[f"{step.name}.active"] = namespace.require(f"{step.name}.active")
        return points
