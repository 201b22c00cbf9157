"""The polled devices from one site to the next, with the safe values that are still owed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from relaygate.adapters.contract import Host, Service
from relaygate.adapters.modbus.blocks.transfers import ModbusWrite
from relaygate.adapters.modbus.plan import Plan
from relaygate.adapters.modbus.polling.device import Device
from relaygate.adapters.modbus.polling.safe_values import (
    SafeValueAsker,
    SafeValues,
    WrittenPlaces,
    whereabouts,
)
from relaygate.adapters.modbus.ports import Port, Use
from relaygate.adapters.modbus.wire.link import Link


def start_devices(plan: Plan, host: Host, link_of: Callable[[Port], Link]) -> list[Service]:
    """Adds the askers to their links. Returns the links to ports that the site no longer has."""
    return host.lasting(_Devices, _Devices).follow(plan, host, link_of)


class _Devices:
    def __init__(self) -> None:
        self._devices: dict[str, Device] = {}
        self._owed: list[SafeValues] = []
        self._askers: list[SafeValueAsker] = []

    def follow(self, plan: Plan, host: Host, link_of: Callable[[Port], Link]) -> list[Service]:
        earlier, self._devices = self._devices, {}
        by_unit = {device.plan.online.feed: device for device in earlier.values()}
        for planned in plan.devices:
            link, unit = link_of(planned.port), planned.online.feed
            device = self._devices[planned.name] = Device(planned, host, link)
            link.askers.append(device)
            old = earlier.get(planned.name)
            if old := old if old and old.plan.online.feed == unit else by_unit.get(unit):
                device.take_over(old)
        for asker in self._askers:
            asker.is_replaced = True
        self._askers = []
        self._owed += [device.give_way() for device in earlier.values()]
        if any(values.fields for values in self._owed):
            written = _written_places(plan)
            for values in self._owed:
                values.leave_to(written)
        self._owed = [values for values in self._owed if values.fields]
        return self._add_askers(plan, host, link_of) if self._owed else []

    def carry_on(self, host: Host) -> list[Service]:
        """For a site that has nothing of Modbus."""
        return start_devices(Plan(), host, Link)

    def _add_askers(self, plan: Plan, host: Host, link_of: Callable[[Port], Link]) -> list[Service]:
        ports = {
            (port.endpoint.medium, whereabouts(port.endpoint)): port
            for port in plan.ports
            if port.endpoint.path or port.use is Use.ASKING
        }
        own_links: dict[tuple[str, str], Link] = {}
        parts: set[str] = set()
        for values in list(self._owed):
            url = values.settings.url
            key = url.medium, whereabouts(url)
            port = ports.get(key)
            if port and port.use is not Use.ASKING:
                self._owed.remove(values)
                message = f"{url.where} is now used by {port.use.value}"
                message += f", so the safe values of {values.name} are tried at most once"
                host.health("gateway").note(message)
                continue
            if not port and key not in own_links:
                make = partial(Link, replace(values.port, holds=0, on_change=[]), stays_open=False)
                own_links[key] = host.lasting((SafeValues, key), make)
                own_links[key].dismiss_askers()
            link = link_of(port) if port else own_links[key]
            part = f"modbus {values.name} safe values"
            part += f" {len(parts) + 1}" if part in parts else ""
            parts.add(part)
            self._askers.append(SafeValueAsker(values, part, host, link))
            link.askers.append(self._askers[-1])
        return list(own_links.values())


def _written_places(plan: Plan) -> WrittenPlaces:
    written = WrittenPlaces()
    for device in plan.devices:
        where, unit = whereabouts(device.settings.url), device.settings.unit_id
        for field in device.fields:
            if field.command or field.point.writable:
                written.add(where, unit, field.table, field.addresses, field.codec.bit)
    for step in plan.blocks:
        if isinstance(block := step.block, ModbusWrite):
            addresses = range(block.address, block.address + block.size)
            written.add(whereabouts(block.url), block.unit_id, block.table, addresses, None)
    return written
