"""Puts the `modbus:` section and the Modbus blocks into a site."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from relaygate.adapters.contract import Adapter, Host, Service
from relaygate.adapters.listeners import Listener
from relaygate.adapters.modbus.plan import Plan
from relaygate.adapters.modbus.polling.declaring import declare_device
from relaygate.adapters.modbus.polling.fields import DevicePlan
from relaygate.adapters.modbus.polling.lines import check_lines
from relaygate.adapters.modbus.polling.reads import plan_reads
from relaygate.adapters.modbus.polling.scale_factors import find_pairs
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.serving.layout import Layout
from relaygate.adapters.modbus.settings import ModbusSettings
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.program import Program
from relaygate.config.document import Place
from relaygate.config.scalars import format_duration

MAX_NAMES_SHOWN = 6


class ModbusAdapter(Adapter):
    settings_model = ModbusSettings
    settings: ModbusSettings
    plan: Plan

    def declare(self, linker: Linker) -> None:
        self.plan = Plan()
        for name, device in self.settings.devices.items():
            place = self.place / "devices" / name
            self.plan.devices.append(declare_device(linker, self.plan.ports, name, device, place))
        self.settings = self.settings.model_copy(update={"devices": {}})

    def connect(self, linker: Linker) -> None:
        for device in self.plan.devices:
            device.connect(linker)
        for index, server in enumerate(self.settings.servers):
            self.plan.add_server(server, linker, self.place / "servers" / index)
        self.plan.add_com_ports(self.settings.com_ports, linker, self.place / "com_ports")
        self.plan.add_blocks(linker)

    def check(self, program: Program) -> None:
        find_pairs(self.plan.devices, program.steps)
        check_lines(self.plan.devices)

    def serial_ports(self) -> Iterator[tuple[Path, Place]]:
        yield from self.plan.ports.serial

    def listeners(self) -> Iterator[Listener]:
        yield from self.plan.ports.listeners

    def describe(self, program: Program) -> Iterator[str]:
        for device in self.plan.devices:
            yield from _describe_device(device)
        for settings, layout, port in self.plan.servers:
            clients = ", ".join(map(str, settings.clients))
            where = _with_line(settings.url, port) + (f" for {clients}" if clients else "")
            yield from _describe_unit(f"modbus server: {where}", layout, program)
        for com in self.plan.com_ports:
            yield f"{com}: {_with_line(com.settings.url, com.port)}"
        for step, ports in self.plan.blocks.items():
            where = ", ".join(_with_line(port.endpoint, port) for port in ports) or "no port"
            title = f"{step.type.name} {step.name}: {where}"
            if step in self.plan.dial_outs:
                yield from _describe_unit(title, self.plan.dial_outs[step], program)
            else:
                yield title

    def services(self, host: Host) -> Iterable[Service]:
        from relaygate.adapters.modbus.services import make_services

        return make_services(self.plan, host)


def _with_line(url: object, port: Port) -> str:
    if port.endpoint.medium != "serial":
        return str(url)
    line = {"baud": 9600, "data_bits": 8, "parity": "N", "stop_bits": 1, **port.line}
    return "{url} at {baud} {data_bits}{parity}{stop_bits}".format(url=url, **line)


def _describe_device(plan: DevicePlan) -> Iterator[str]:
    settings = plan.settings
    rate = f"unit {settings.unit_id}, every {format_duration(settings.poll)}"
    rate += f" while {settings.enable}" if settings.enable else ""
    yield f"modbus device {plan.name}: {_with_line(settings.url, plan.port)}, {rate}"
    for read in plan_reads(plan):
        names = [field.point.name for field in read.fields]
        if len(names) > MAX_NAMES_SHOWN:
            names[MAX_NAMES_SHOWN - 1 :] = [f"and {len(names) - MAX_NAMES_SHOWN + 1} more"]
        yield f"  read  {read}: {', '.join(names)}"
    for value, factor, _ in plan.pairs:
        yield f"  pair  {value.point.name} with {factor.point.name}"
    for field in plan.fields:
        if field.command or field.point.writable:
            source = f"from {field.point.driver}" if field.command else "on request"
            yield f"  write {field.table} {field.address}: {field.point.name} {source}"


def _describe_unit(title: str, layout: Layout, program: Program) -> Iterator[str]:
    settings = layout.settings
    access = "takes writes" if settings.allow_write else "read-only"
    yield f"{title}, unit {settings.unit_id}, {access}"
    if layout.block:
        yield f"  the components of {layout.block}, at the addresses of a Xinje XG"
    elif settings.registers:
        yield f"  the registers of a {program.namespace.model.name}, at its addresses"
    for name, table, cell in layout.named:
        last = f"-{cell.address + cell.codec.size - 1}" if cell.codec.size > 1 else ""
        form = cell.codec.type if cell.codec.bit is None else f"bit {cell.codec.bit}"
        yield f"  {table} {cell.address}{last}: {name} as {form}"


ADAPTER = ModbusAdapter
