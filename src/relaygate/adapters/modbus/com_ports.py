"""`modbus.com_ports`: where the COM ports of instruction lists lead."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from relaygate.adapters.modbus.endpoints import AnyUrl
from relaygate.adapters.modbus.options import Retries, Workarounds
from relaygate.adapters.modbus.ports import Port, Ports, Use
from relaygate.block_runtime.linker import Linker
from relaygate.config.document import Place
from relaygate.config.fields import Between, Duration, Integer, Interval, Section, one_of
from relaygate.config.problems import shown, suggest

if TYPE_CHECKING:
    from relaygate.block_runtime.xinje.block import Installation
    from relaygate.block_runtime.xinje.com_ports import ComPort

Byte = Annotated[Integer, Between(0, 255)]
_FREE_KEYS = ("start", "end", "buffer", "frame_timeout")


class ComPortSettings(Section):
    url: AnyUrl
    """As for a polled device, whose connection it may share; or serial:// for free format."""
    protocol: Annotated[Literal["modbus", "free"], one_of("modbus", "free")] | None = None
    """Without it, `free` for serial:// and `modbus` for any other."""
    timeout: Duration = 300
    """How long to wait for a reply or a frame. In free format, 0s is until RCVST."""
    retries: Retries = 3
    """Further tries of an unanswered Modbus request."""
    start: Byte | None = None
    """Free format: the byte that is put before each frame, and taken off again."""
    end: Byte | None = None
    """Free format: the byte that is put after each frame, and taken off again."""
    buffer: Annotated[Integer, Between(8, 16)] = 8
    """Free format: 8 for one byte in each register, or 16 for two with the low one first."""
    frame_timeout: Interval | None = None
    """Free format: the silence that ends a frame. Without it, 50ms and 20 characters."""
    workarounds: Workarounds = Workarounds()

    @property
    def is_free(self) -> bool:
        return self.protocol == "free" if self.protocol else self.url.scheme == "serial"


@dataclass
class ComPortPlan:
    name: str
    settings: ComPortSettings
    port: Port
    com: "ComPort"

    def __str__(self) -> str:
        return f"{self.name}, {'free format' if self.settings.is_free else 'Modbus master'}"


def find_instruction_list(name: str, linker: Linker, place: Place) -> "Installation | None":
    """Reports it if there is none."""
    from relaygate.block_runtime.xinje.block import InstructionList

    found = {s.name: s.block for s in linker.steps if isinstance(s.block, InstructionList)}
    if name in found:
        return found[name].installation
    if place.report.broken_names.isdisjoint(name.split(".")):
        fix = suggest(name, found, "name a block of type instruction_list")
        place.error(f"there is no instruction list {shown(name)}", fix)
    return None


def plan_com_port(
    name: str, settings: ComPortSettings, linker: Linker, ports: Ports, place: Place
) -> ComPortPlan | None:
    from relaygate.block_runtime.xinje.instructions.communication import FOR_ANY_PORT, FREE_FORMAT

    _check(settings, place)
    match = re.fullmatch(r"(.+)\.COM([0-5])", name, re.IGNORECASE)
    if not match:
        fix = "write the block's name and COM0 to COM5, as in plc.COM2"
        place.error(f"{shown(name)} is not a COM port", fix, at_key=True)
        return None
    installation, number = find_instruction_list(match[1], linker, place), int(match[2])
    if installation is None:
        return None
    com = installation.machine.ports.get(number)
    if com is None:
        place.warn(f"no instruction uses COM{number}", "remove the entry")
        return None
    if com.is_claimed:
        place.error(f"COM{number} is given twice", "remove one", at_key=True)
    com.is_claimed, com.is_wide = True, settings.buffer == 16
    uses = [s for n, s in installation.plc.port_uses if n == number and s.name not in FOR_ANY_PORT]
    needed = {(s.name in FREE_FORMAT): s for s in uses}
    if misfit := needed.get(not settings.is_free):
        protocol = "modbus" if settings.is_free else "free"
        message = f"{misfit.name} in line {misfit.line} needs a port with 'protocol: {protocol}'"
        (place / "protocol").error(message, "give it that, or use another port there")
    port = ports.claim(settings.url, Use.ASKING, place / "url", settings.workarounds.echo)
    return ComPortPlan(f"{match[1]}.COM{number}", settings, port, com)


def _check(settings: ComPortSettings, place: Place) -> None:
    if settings.buffer not in (8, 16):
        (place / "buffer").error(f"there is no buffer of {settings.buffer} bits", "give 8 or 16")
    for key in ("retries",) if settings.is_free else _FREE_KEYS:
        if key in settings.model_fields_set:
            (place / key).error(f"'{key}' means nothing in this port's protocol", "remove the key")
    if not (settings.is_free or settings.timeout):
        (place / "timeout").error("a Modbus request cannot wait for ever", "give at least 1ms")
