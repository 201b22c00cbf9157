"""Puts the `bacnet:` section into a site."""

from collections.abc import Iterator, Sequence
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.objects import LinkedObject, ObjectLinker
from relaygate.adapters.bacnet.plan import DevicePlan, ObjectPlan
from relaygate.adapters.bacnet.settings import BacnetSettings, IpSettings
from relaygate.adapters.contract import Adapter, Host, Service
from relaygate.adapters.listeners import Listener
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.program import Program
from relaygate.config.document import Place

MAX_OBJECTS_SHOWN = 20


class BacnetAdapter(Adapter):
    settings_model = BacnetSettings
    online_parts = (parts.DEVICE, parts.SERVICES, parts.IP, parts.BBMD, parts.MSTP, parts.TOKEN)
    settings: BacnetSettings
    _objects: Sequence[LinkedObject] = ()

    @property
    def device_name(self) -> str:
        return self.settings.name or self.site_name

    @property
    def ip(self) -> IpSettings | None:
        return self.settings.ip or (None if self.settings.mstp else IpSettings())

    def connect(self, linker: Linker) -> None:
        ip, mstp = self.ip, self.settings.mstp
        if mstp and mstp.mac > mstp.max_master:
            message = f"{mstp.mac} is above max_master, so it would never get the token"
            (self.place / "mstp" / "mac").error(message, "lower it, or raise max_master")
        is_local = ip and IPv4Address(ip.address.host).is_loopback
        if is_local and ip and ip.bbmd and not ip.bbmd.host.startswith(("127.", "localhost")):
            fix = "set 'address' to one of this host's addresses, or to 0.0.0.0"
            (self.place / "ip" / "bbmd").error("the BBMD cannot be reached from loopback", fix)
        objects = ObjectLinker(self.settings, self.device_name, linker)
        self._objects = objects.link(self.place / "objects")

    def serial_ports(self) -> Iterator[tuple[Path, Place]]:
        if self.settings.mstp:
            yield Path(self.settings.mstp.port), self.place / "mstp" / "port"

    def listeners(self) -> Iterator[Listener]:
        if ip := self.ip:
            yield Listener("udp", ip.address.host, ip.address.port, self.place / "ip" / "address")

    def device_plan(self, program: Program) -> DevicePlan:
        settings = self.settings
        return DevicePlan(
            settings.device,
            self.device_name,
            settings.description,
            settings.location,
            str(program.tick.zone),
            settings.allow_write,
            settings.password.get_secret_value() if settings.password else None,
        )

    def object_plans(self, program: Program) -> list[ObjectPlan]:
        plans = [each.plan(program.namespace, self.settings.allow_write) for each in self._objects]
        return sorted(plans, key=lambda plan: (plan.kind.number, plan.instance))

    def describe(self, program: Program) -> Iterator[str]:
        plans, mstp = self.object_plans(program), self.settings.mstp
        yield f"bacnet device {self.settings.device}, {self.device_name}"
        if ip := self.ip:
            yield f"  on IP at {ip.address}" + (f", through the BBMD {ip.bbmd}" if ip.bbmd else "")
        if mstp:
            yield f"  on MS/TP at {mstp.port}, {mstp.baud} baud, as master {mstp.mac}"
        commandable = sum(plan.commandable for plan in plans)
        writes = f"{commandable} commandable" if self.settings.allow_write else "refuses writes"
        yield f"  serves {len(plans)} objects, {writes}"
        for plan in plans[:MAX_OBJECTS_SHOWN]:
            yield f"    {plan.label} {plan.name}" + (", commandable" if plan.commandable else "")
        if plans[MAX_OBJECTS_SHOWN:]:
            yield f"    and {len(plans) - MAX_OBJECTS_SHOWN} more: 'relaygate export-ede' lists all"

    def services(self, host: Host) -> Iterator[Service]:
        from relaygate.adapters.bacnet.bridge import Bridge
        from relaygate.adapters.bacnet.children import MstpProcess
        from relaygate.adapters.records import lasting_records

        records = lasting_records(host, "bacnet")
        yield records
        mstp = None
        if line := self.settings.mstp:
            mstp = host.lasting(("bacnet mstp", line), partial(MstpProcess, line))
            mstp.reports.follow(host)
            yield mstp
        key = "bacnet", self.settings.device, self.ip, mstp
        bridge = host.lasting(key, partial(Bridge, self.ip, mstp, records))
        bridge.follow(self.device_plan(host.program), self.object_plans(host.program), host)
        yield bridge


ADAPTER = BacnetAdapter
