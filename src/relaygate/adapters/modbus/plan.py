"""All that a site does with Modbus, checked and ready to run."""

from dataclasses import dataclass, field

from relaygate.adapters.modbus.blocks.free_protocol import FreeProtocol
from relaygate.adapters.modbus.blocks.gprs import GprsConnect, GprsDisconnect, GprsUpload
from relaygate.adapters.modbus.blocks.port_blocks import OnPorts
from relaygate.adapters.modbus.blocks.transfers import Transfer
from relaygate.adapters.modbus.com_ports import ComPortPlan, ComPortSettings, plan_com_port
from relaygate.adapters.modbus.polling.fields import DevicePlan
from relaygate.adapters.modbus.ports import Port, Ports, Use
from relaygate.adapters.modbus.protocol import MAX_SERIAL_UNIT
from relaygate.adapters.modbus.serving.layout import Layout
from relaygate.adapters.modbus.serving.settings import ServerSettings, UnitSettings
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.steps import Step
from relaygate.config.document import Place


@dataclass
class Plan:
    ports: Ports = field(default_factory=Ports)
    devices: list[DevicePlan] = field(default_factory=list)
    servers: list[tuple[ServerSettings, Layout, Port]] = field(default_factory=list)
    com_ports: list[ComPortPlan] = field(default_factory=list)
    blocks: dict[Step, list[Port]] = field(default_factory=dict)
    """The adapter's blocks, with the ports that each uses, watches or resets."""
    dial_outs: dict[Step, Layout] = field(default_factory=dict)
    carriers: dict[Port, str] = field(default_factory=dict)
    """For the ports of the GPRS blocks: `host` or `modem`."""

    def add_server(self, settings: ServerSettings, linker: Linker, place: Place) -> None:
        url = settings.url
        port = self.ports.claim(url, Use.SERVING, place / "url", settings.workarounds.echo)
        if url.framing != "mbap" and settings.unit_id > MAX_SERIAL_UNIT:
            (place / "unit_id").error("a serial line has no such unit", "give 1 to 247")
        for key in ("clients", "max_connections"):
            if url.medium == "serial" and key in settings.model_fields_set:
                (place / key).error("a serial line has no connections", "remove the key")
        self.servers.append((settings, Layout(settings, linker, place), port))

    def add_com_ports(
        self, entries: dict[str, ComPortSettings], linker: Linker, place: Place
    ) -> None:
        for name, settings in entries.items():
            if planned := plan_com_port(name, settings, linker, self.ports, place / name):
                self.com_ports.append(planned)

    def add_blocks(self, linker: Linker) -> None:
        # A block with a mistake in its settings has been reported, and may lack some of them.
        steps = [step for step in linker.steps if step.name not in step.place.report.broken_names]
        for step in steps:
            if port := self._claim(step, linker):
                self.blocks[step] = [port]
        for step in steps:
            if isinstance(step.block, OnPorts):
                self.blocks[step] = self.ports.named(step.block.url, step.place / "url")
            elif isinstance(step.block, GprsDisconnect):
                wanted = step.block.carrier
                self.blocks[step] = [p for p, its in self.carriers.items() if wanted in (None, its)]

    def _claim(self, step: Step, linker: Linker) -> Port | None:
        block, place = step.block, step.place / "url"
        if isinstance(block, Transfer):
            return self.ports.claim(block.url, Use.ASKING, place, block.workarounds.echo)
        if isinstance(block, FreeProtocol):
            use = Use.LISTENING if block.listen else Use.ASKING
            port = self.ports.claim(block.url, use, place, block.workarounds.echo)
            port.clients += block.clients
            return port
        if not isinstance(block, GprsConnect | GprsUpload):
            return None
        port = self.ports.claim(block.url, Use.UPLINK, place)
        if self.carriers.setdefault(port, block.carrier) != block.carrier:
            message = f"another block reaches {block.url} with 'link: {self.carriers[port]}'"
            (step.place / "link").error(message, "give both the same: they share the connection")
        if isinstance(block, GprsConnect):
            given = {key: getattr(block, key) for key in UnitSettings.model_fields}
            settings = UnitSettings.model_construct(**given)
            self.dial_outs[step] = Layout(settings, linker, step.place, block.scope)
        return port
