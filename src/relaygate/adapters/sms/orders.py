"""Carries out the commands of one text: all of them, or none."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from relaygate.adapters.adjustable import Adjustable
from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Host, Origin
from relaygate.adapters.records import Records
from relaygate.adapters.sms import language, parameters
from relaygate.adapters.sms.changes import Changes, Settings
from relaygate.adapters.sms.language import Code, Command, Rejected
from relaygate.adapters.sms.readings import Readings
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.writes import Reason, Refused, check_access, convert

NOT_STORED = "A restart would lose this: the disk cannot be written"
_WANTED = {"bool": "1 or 0", "int": "a whole number", "float": "a number", "text": "text"}


@dataclass
class Order:
    """What a text comes to, once all of it has been checked."""

    values: list[tuple[Point, Value]] = field(default_factory=list)
    settings: Settings = field(default_factory=dict)
    confirmations: list[str] = field(default_factory=list)
    questions: list[Point | str] = field(default_factory=list)


class Orders:
    def __init__(
        self,
        site_name: str,
        contacts: Contacts,
        adjustables: Mapping[str, Adjustable],
        readings: Readings,
        changes: Changes,
        records: Records,
        host: Host,
    ) -> None:
        self._site_name = site_name
        self._contacts = contacts
        self._adjustables = adjustables
        self._readings = readings
        self._changes = changes
        self._records = records
        self._host = host
        self._health = host.health("sms modem")

    def check(self, contact: str, commands: Sequence[Command]) -> Order:
        """Raises `Rejected`."""
        order = Order()
        for command in commands:
            if isinstance(command, language.Set):
                self._check_value(contact, order, command)
            elif isinstance(command, language.Get):
                is_clock = command.name.upper() == "RTC"
                order.questions.append("RTC" if is_clock else self._readings.find(command.name))
            elif isinstance(command, language.Show):
                is_plain = command.what in ("STATUS", "HELP")
                order.questions.append(command.what if is_plain else self._present(command.what))
            elif isinstance(command, language.SetClock):
                self._check_clock(order, command)
            elif self._contacts.by_name[contact].admin:
                self._check_setting(order, command)
            else:
                raise Rejected(Code.NOT_CHANGEABLE, "that needs a contact with admin: true")
        # A device can fail after the rest has landed.
        on_device = [point.name for point, _ in order.values if point.external]
        if on_device and len(order.values) + len(order.settings) > 1:
            raise Rejected(Code.NOT_CHANGEABLE, f"set {on_device[0]} in a text of its own")
        return order

    async def carry_out(self, contact: str, order: Order, phrases: Sequence[str] = ()) -> str:
        """The reply. Raises `Rejected`, and nothing has changed then."""
        before = self._changes.store_settings(order.settings)
        try:
            if order.settings and not await self._records.flush():
                is_entry = any(section == "contacts" for section, _ in order.settings)
                code = Code.NOT_SAVED if is_entry else Code.FAILED
                raise Rejected(code, "the disk cannot be written")
            remarks = await self._write(contact, order.values)
        except Rejected:
            self._changes.store_settings(before)
            await self._records.flush()
            raise
        self._changes.apply_settings(order.settings)
        for section, key in order.settings:
            self._health.note(f"{contact} has changed {key} of {section}", logging.INFO)
        lines = [f"OK: {', '.join(order.confirmations)}"] if order.confirmations else []
        lines += remarks
        return "\n".join(lines + [self._answer(one, phrases) for one in order.questions])

    async def _write(self, contact: str, values: list[tuple[Point, Value]]) -> list[str]:
        """What the reply has to add, about values that have landed."""
        if not values:
            return []
        refusal = await self._host.write(Origin("sms", contact, may_write=True), values)
        if refusal and refusal.reason not in (Reason.NOT_STORED, Reason.OVERRIDDEN):
            raise _rejection(refusal)
        is_kept = self._changes.keep(values, contact)
        if refusal and refusal.reason is Reason.OVERRIDDEN:
            return [f"But {refusal.message}"]
        return [NOT_STORED] if refusal or (is_kept and not await self._records.flush()) else []

    def _check_value(self, contact: str, order: Order, command: language.Set) -> None:
        point, typed = self._readings.find(command.name), command.value
        try:
            check_access(self._host.program.namespace, point)
            if point.type in ("int", "float"):
                typed = language.number_text(typed, point.unit, point.type == "int")
            value = convert(point, typed)
        except Refused as refusal:
            self._host.refuse(Origin("sms", contact), point.name, typed, refusal)
            if refusal.reason is Reason.WRONG_TYPE:
                raise Rejected(Code.FAILED, f"{point.name} takes {_WANTED[point.type]}") from None
            raise _rejection(refusal) from None
        if any(other is point and earlier != value for other, earlier in order.values):
            raise Rejected(Code.FAILED, f"{point.name} is given two values")
        order.values.append((point, value))
        order.confirmations.append(self._readings.assignment(point, value))

    def _check_clock(self, order: Order, command: language.SetClock) -> None:
        program = self._host.program
        wanted_s = command.local.replace(tzinfo=program.tick.zone).timestamp()
        order.values.append((program.clock_offset, round((wanted_s - time.time()) * 1000)))
        order.confirmations.append(f"RTC={command.local:%Y-%m-%d %H:%M:%S}")

    def _check_setting(
        self, order: Order, command: language.SetAddress | language.SetParameters
    ) -> None:
        if isinstance(command, language.SetAddress):
            if any(section == "contacts" for section, _ in order.settings):
                raise Rejected(Code.NOT_CHANGEABLE, "change one contact in each text")
            key, address = parameters.check_entry(command, self._contacts)
            order.settings["contacts", key] = address
            order.confirmations.append(f"{key}={address}")
        else:
            section = self._present(command.section)
            for name, value in command.values:
                order.settings[section, name] = parameters.check_parameter(section, name, value)
                order.confirmations.append(f"{name} {'set' if value else 'as in the site file'}")

    def _present(self, section: str) -> str:
        if section not in self._adjustables:
            raise Rejected(Code.NOT_SUPPORTED, f"this site has no {section}")
        return section

    def _answer(self, question: Point | str, phrases: Sequence[str]) -> str:
        if isinstance(question, Point):
            return self._readings.show(question)
        if question == "STATUS":
            return self._readings.status(self._adjustables["sms"]["SNUMB"] or self._site_name)
        if question == "HELP":
            return self._readings.help(phrases)
        if question == "RTC":
            return f"RTC={self._host.program.tick.local:%Y-%m-%d %H:%M:%S}"
        return parameters.read_back(question, self._adjustables[question])


def _rejection(refusal: Refused) -> Rejected:
    is_read_only = refusal.reason is Reason.READ_ONLY
    return Rejected(Code.NOT_CHANGEABLE if is_read_only else Code.FAILED, refusal.message)
