"""Makes the services that carry a plan out, or takes over the last site's, and attaches blocks."""

from collections import Counter
from dataclasses import replace
from functools import partial

from relaygate.adapters.contract import Host, Service
from relaygate.adapters.modbus.block_io.askers import Setup
from relaygate.adapters.modbus.block_io.com_frames import ComFreeFormat
from relaygate.adapters.modbus.block_io.com_ports import ComMaster
from relaygate.adapters.modbus.block_io.disconnector import Disconnector
from relaygate.adapters.modbus.block_io.free_protocol import Listener, Sender
from relaygate.adapters.modbus.block_io.port_parameters import PortParameters
from relaygate.adapters.modbus.block_io.targets import Targets
from relaygate.adapters.modbus.block_io.transfers import TransferAsker
from relaygate.adapters.modbus.block_io.uplink import Uplink
from relaygate.adapters.modbus.blocks.errands import Asking, Errand
from relaygate.adapters.modbus.blocks.free_protocol import FreeProtocol
from relaygate.adapters.modbus.blocks.gprs import GprsConnect, GprsDisconnect, GprsUpload
from relaygate.adapters.modbus.blocks.port_blocks import DeviceReset, OnPorts, PortConfig
from relaygate.adapters.modbus.blocks.transfers import Transfer
from relaygate.adapters.modbus.plan import Plan
from relaygate.adapters.modbus.polling.devices import start_devices
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.serving.servers import SerialServer, Server
from relaygate.adapters.modbus.serving.tcp_server import TcpServer
from relaygate.adapters.modbus.serving.udp_server import UdpServer
from relaygate.adapters.modbus.wire.link import Link
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.steps import Step

_SERVERS: dict[str, type[Server]] = {"serial": SerialServer, "tcp": TcpServer, "udp": UdpServer}


def make_services(plan: Plan, host: Host) -> list[Service]:
    return _Assembly(plan, host).services()


class _Assembly:
    def __init__(self, plan: Plan, host: Host) -> None:
        self._plan = plan
        self._host = host
        self._ports = {port: self._running_port(port) for port in plan.ports}
        """For each port of the plan, the one that is in use."""
        self._holds: Counter[Port] = Counter()
        self._links: dict[Port, Link] = {}
        self._uplinks = {port: self._uplink(port) for port in plan.carriers}
        self._others: list[Service] = []
        self._readers: dict[Point, list[Targets]] = {}

    def services(self) -> list[Service]:
        self._others += start_devices(self._plan, self._host, self._link)
        self._add_servers()
        for com in self._plan.com_ports:
            link, given = self._link(com.port), (com.settings, self._ports[com.port])
            parameters = self._host.lasting((com.name, given), partial(PortParameters, *given))
            kind = ComFreeFormat if com.settings.is_free else ComMaster
            link.askers.append(kind(com, parameters, link, self._host.health(com.name)))
        for step, ports in self._plan.blocks.items():
            self._add_block(step, ports)
        for port in self._ports.values():
            port.recount_holds(self._holds[port])
        return [*self._others, *self._links.values(), *self._uplinks.values()]

    def _running_port(self, port: Port) -> Port:
        key = replace(port.endpoint, line=()), port.use, dict(port.line), port.echo, port.clients
        return self._host.lasting(key, lambda: port)

    def _link(self, planned: Port) -> Link:
        if planned not in self._links:
            port = self._ports[planned]
            self._links[planned] = self._host.lasting((port, Link), partial(Link, port))
            self._links[planned].dismiss_askers()
        return self._links[planned]

    def _uplink(self, planned: Port) -> Uplink:
        key = self._ports[planned], self._plan.carriers[planned]
        uplink = self._host.lasting(key, partial(Uplink, *key, self._host))
        uplink.follow(self._host)
        return uplink

    def _add_servers(self) -> None:
        for settings, layout, planned in self._plan.servers:
            kind = _SERVERS[settings.url.medium]
            port = self._ports[planned]
            admission = settings.clients, settings.max_connections
            key = port, settings.url, settings.unit_id, settings.workarounds, admission
            server = self._host.lasting(key, partial(kind, settings, port, self._host))
            server.follow(layout, self._host)
            self._others.append(server)

    def _setup(self, name: str, block: Asking, planned: Port) -> Setup:
        host = self._host
        targets = host.lasting((block.errand, Targets), Targets)
        targets.follow(block.targets, host, block.is_on, self._readers)
        if targets.is_read is None and block.reads_from_the_start:
            targets.spoil()
        return Setup(self._link(planned), host.health(name), host.freshness, targets)

    def _add_block(self, step: Step, planned: list[Port]) -> None:
        block, name, host = step.block, f"{step.type.name} {step.name}", self._host
        ports = [self._ports[port] for port in planned]
        if isinstance(block, Asking | GprsConnect | GprsDisconnect):
            block.errand = host.lasting((name, step.task), Errand)
        if isinstance(block, Transfer):
            setup = self._setup(name, block, planned[0])
            setup.link.askers.append(TransferAsker(block, setup))
        elif isinstance(block, FreeProtocol):
            setup = self._setup(name, block, planned[0])
            setup.link.askers.append((Sender if block.send else Listener)(block, setup))
        elif isinstance(block, OnPorts):
            block.ports = tuple(ports)
            if isinstance(block, DeviceReset) and block.elapsed is not None:
                self._holds.update(ports)
            elif isinstance(block, PortConfig) and ports == planned:
                block.was_on, block.pulses = False, 0  # The port is a new one.
        elif isinstance(block, GprsConnect):
            self._uplinks[planned[0]].add_dialler(block, self._plan.dial_outs[step])
        elif isinstance(block, GprsUpload):
            self._uplinks[planned[0]].add_upload(block, host.health(name))
        elif isinstance(block, GprsDisconnect):
            detaches = "modem" in (block.carrier, *(self._plan.carriers[port] for port in planned))
            disconnector = host.lasting((name, block.errand), partial(Disconnector, name, block))
            disconnector.follow(ports, detaches, host)
            self._holds.update(ports if disconnector.is_holding else ())
            self._others.append(disconnector)
