"""Puts the `sms:` section into a site."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from relaygate.adapters.contract import Host, Service
from relaygate.adapters.message_blocks import Receiver, gist
from relaygate.adapters.messages import MessageAdapter
from relaygate.adapters.sms.parameters import gprs_parameters
from relaygate.adapters.sms.settings import ONLINE_PARTS, SmsSettings
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.program import Program
from relaygate.config.document import Place
from relaygate.config.problems import shown
from relaygate.config.scalars import try_switch


class SmsAdapter(MessageAdapter):
    settings_model = SmsSettings
    online_parts = ONLINE_PARTS
    settings: SmsSettings

    def declare(self, linker: Linker) -> None:
        self.adjustable = gprs_parameters(self.settings.gprs)
        self.add_point(linker, "online", "bool", is_read=False)
        self.online = self.points.get("online")
        self.add_point(linker, "signal", "int", is_read=False)
        self.add_point(linker, "sent_today", "int", is_read=True)
        if signal := self.points.get("signal"):
            signal.unit = "dBm"
        if self.settings.reserve > self.settings.daily_limit:
            fix = f"give at most {self.settings.daily_limit}, or raise daily_limit"
            (self.place / "alarm_reserve").error("the reserve is more than the limit", fix)
        if self.settings.gprs.username and not self.settings.gprs.apn:
            (self.place / "gprs" / "username").error("a login needs its APN", "add 'apn: ...'")

    def connect(self, linker: Linker) -> None:
        if self.settings.country_code:
            self.contacts.country = str(self.settings.country_code)
        declared = self._declared_points(linker)
        listed = [
            linker.require(name, self.place / "status" / index)
            for index, name in enumerate(self.settings.status)
        ]
        self._status = list(filter(None, listed)) or list(declared)
        self._volatile = {
            point
            for point, entry in declared.items()
            if isinstance(entry, dict) and try_switch(str(entry.get("retain"))) is False
        }
        self._warn_of_shared_texts(linker)

    def time_to_result(self, via: str) -> int:
        return self.settings.ring_time if via == "call" else 0

    def serial_ports(self) -> Iterator[tuple[Path, Place]]:
        yield self.place.file(self.settings.port), self.place / "port"

    def describe(self, program: Program) -> Iterator[str]:
        settings = self.settings
        yield f"sms modem at {settings.port}"
        yield f"  sends {settings.daily_limit} messages a day, {settings.reserve} kept for alarms"
        in_control = [name for name, contact in self.contacts.by_name.items() if contact.control]
        yield f"  obeys {', '.join(in_control) or 'nobody'}"

    def read_ahead(self, data_dir: Path) -> None:
        from relaygate.adapters.records import peek

        self._stored = peek(data_dir / "sms.db")

    def services(self, host: Host) -> Iterator[Service]:
        from relaygate.adapters.records import lasting_records
        from relaygate.adapters.serial_port import Line
        from relaygate.adapters.sms.allowance import Allowance
        from relaygate.adapters.sms.calls import Calls
        from relaygate.adapters.sms.changes import Changes
        from relaygate.adapters.sms.gprs import Gprs
        from relaygate.adapters.sms.inbox import Inbox
        from relaygate.adapters.sms.modem import Modem
        from relaygate.adapters.sms.orders import Orders
        from relaygate.adapters.sms.outbox import Outbox
        from relaygate.adapters.sms.readings import Readings
        from relaygate.adapters.sms.reception import Reception

        settings, contacts, adjustables = self.settings, self.contacts, self.adjustables
        records = lasting_records(host, "sms")
        changes = Changes(adjustables, self._volatile, records, host)
        changes.restore(self._stored)
        line = Line(str(self.place.file(settings.port)), settings.baud)
        key = "sms", line, settings.pin, settings.timeout, settings.gprs
        modem = host.lasting(key, lambda: Modem(line, settings, records, host))
        modem.follow(settings, self.points, host)
        contacts.country = contacts.country or modem.taken.home_country
        allowance = Allowance(settings, records, self.points["sent_today"], host)
        outbox = host.lasting((modem, Outbox), lambda: Outbox(modem, records))
        outbox.follow(contacts, allowance)
        calls = host.lasting((modem, Calls), lambda: Calls(modem))
        calls.follow(contacts, allowance, host)
        readings = Readings(host.program, self._status)
        orders = Orders(self.site_name, contacts, adjustables, readings, changes, records, host)
        reception = Reception(contacts, orders, settings.max_age, outbox.reply, host)
        inbox = host.lasting((modem, Inbox), lambda: Inbox(modem, records, outbox.reported, host))
        inbox.follow(contacts, reception.receive)
        gprs = host.carriers["modem"] = host.lasting((modem, Gprs), lambda: Gprs(modem))
        gprs.follow(self.adjustable, host)
        self.couriers.update(sms=outbox, call=calls)
        yield from (records, changes, modem, outbox, calls, inbox, gprs)

    def _declared_points(self, linker: Linker) -> dict[Point, Any]:
        """With their entries as written: a point itself doesn't show a `retain: false`."""
        root = self.place.document.root
        entries = root.get("points") if isinstance(root, dict) else None
        if not isinstance(entries, dict):
            return {}
        found = ((linker.namespace.find(name), entry) for name, entry in entries.items())
        return {point: entry for point, entry in found if point}

    @staticmethod
    def _warn_of_shared_texts(linker: Linker) -> None:
        owners: dict[str, str] = {}
        for step in linker.steps:
            if isinstance(step.block, Receiver) and (text := step.block.on):
                owner = owners.setdefault(gist(text), step.name)
                if owner != step.name:
                    message = f"{shown(text)} also switches {owner}"
                    (step.place / "on").warn(message, "give each block a text of its own")


ADAPTER = SmsAdapter
