"""Blocks that watch, change and reset the site's ports."""

from typing import Annotated, Literal

from pydantic import WithJsonSchema

from relaygate.adapters.modbus import endpoints
from relaygate.adapters.modbus.endpoints import AnyUrl
from relaygate.adapters.modbus.ports import Port
from relaygate.block_runtime.block import Block, Edge, Millis, Output, Running, Setting, Transient
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import ANY_SCALAR, one_of, parsed_by

FAMILY = "Modbus and ports"

Monitor = Annotated[Literal["tx", "rx", "both"], one_of("tx", "rx", "both")]
Protocol = Annotated[Literal["rtu", "ascii"], one_of("rtu", "ascii")]
Baud = Annotated[int, parsed_by(endpoints.parse_baud), WithJsonSchema(ANY_SCALAR)]
DataBits = Annotated[int, parsed_by(endpoints.parse_data_bits), WithJsonSchema(ANY_SCALAR)]
Parity = Annotated[str, parsed_by(endpoints.parse_parity)]
StopBits = Annotated[float, parsed_by(endpoints.parse_stop_bits), WithJsonSchema(ANY_SCALAR)]


class OnPorts(Block):
    """What the three blocks share.

    Pins:
        url: The `url` of a device, server or block. Without it, all Modbus ports on the network.
    """

    url: Setting[AnyUrl | None] = None
    ports: Transient[tuple[Port, ...]] = ()


@block("port_status")
class PortStatus(OnPorts):
    """Switches on when a port has had no traffic for `t`, and stays on until `en` goes off.

    Pins:
        en: Watches.
        t: The longest silence.
        monitor: What counts as traffic: tx, rx, or both for either.
        tx: On for a scan after the port has sent something.
        rx: On for a scan after the port has received something.
    """

    monitor: Setting[Monitor] = "both"
    tx: Output[bool] = False
    rx: Output[bool] = False
    silent_for: int = 0
    timed_out: bool = False
    was_enabled: bool = False
    sent: Running[int] = 0
    received: Running[int] = 0

    def step(self, tick: Tick, en: bool, t: Millis) -> bool:
        sent = sum(port.sent for port in self.ports)
        received = sum(port.received for port in self.ports)
        self.tx, self.rx = en and sent != self.sent, en and received != self.received
        self.sent, self.received = sent, received
        has_traffic = (self.tx and self.monitor != "rx") or (self.rx and self.monitor != "tx")
        is_counting = en and self.was_enabled and not has_traffic
        self.silent_for = min(self.silent_for + tick.dt, t) if is_counting else 0
        self.timed_out = en and (self.timed_out or self.silent_for >= t)
        self.was_enabled = en
        return self.timed_out


@block("port_config")
class PortConfig(OnPorts):
    """Gives a serial port other settings, which last until the gateway restarts.

    The output follows the first pulse at `trg`, and stays off after it. Later pulses still apply
    the settings, so that two blocks can switch a port back and forth.

    Pins:
        trg: Applies the settings. Those that are left out stay as they are.
        url: The `url` of a device, server or block on the serial port.
        baud: Bits a second.
        data_bits: 5 to 8.
        parity: none, even, odd, mark or space.
        stop_bits: 1, 1.5 or 2.
        protocol: rtu or ascii.
    """

    baud: Setting[Baud | None] = None
    data_bits: Setting[DataBits | None] = None
    parity: Setting[Parity | None] = None
    stop_bits: Setting[StopBits | None] = None
    protocol: Setting[Protocol | None] = None
    was_on: Running[bool] = False
    pulses: Running[int] = 0

    def link(self, links: Links) -> None:
        if self.url is None or self.url.medium != "serial":
            fix = "give the url of one, such as rtu:///dev/ttyUSB0"
            raise BadSetting("url", "port_config needs a serial port", fix)
        if not (self._line() or self.protocol):
            fix = "add baud, data_bits, parity, stop_bits or protocol"
            raise BadSetting("baud", "the block changes nothing", fix)

    def step(self, trg: bool) -> bool:
        if trg and not self.was_on:
            self.pulses = min(self.pulses + 1, 2)
            for port in self.ports:
                port.configure(self._line(), self.protocol)
        self.was_on = trg
        return trg and self.pulses == 1

    def _line(self) -> dict[str, object]:
        names = ("baud", "data_bits", "parity", "stop_bits")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


@block("device_reset")
class DeviceReset(OnPorts):
    """Closes a port and all its connections, opens it again after `t`, and is then on for a scan.

    It resets the gateway's use of the port, never the host's network interface.

    Pins:
        trg: Starts a reset, unless one is running.
        t: How long the port stays closed.
    """

    elapsed: Running[int | None] = None

    def step(self, tick: Tick, trg: Edge, t: Millis = 1000) -> bool:
        if self.elapsed is None:
            if trg:
                self.elapsed = 0
                for port in self.ports:
                    port.hold()
            return False
        self.elapsed += tick.dt
        if self.elapsed < t:
            return False
        self.elapsed = None
        for port in self.ports:
            port.release()
        return True
