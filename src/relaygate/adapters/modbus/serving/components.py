"""An instruction list's components at the addresses of a Xinje XG."""

from collections.abc import Callable

from relaygate.adapters.modbus.addresses.areas import Area
from relaygate.adapters.modbus.addresses.xinje import XINJE_XG
from relaygate.adapters.modbus.com_ports import find_instruction_list
from relaygate.adapters.modbus.serving.settings import UnitSettings
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.registers import Register
from relaygate.block_runtime.xinje.components import AREAS, Component
from relaygate.config.document import Place


def served_components(
    block: str, settings: UnitSettings, linker: Linker, place: Place
) -> tuple[tuple[Area, ...], Callable[[Register], Point]]:
    """The areas, without those that are hardware, and what gives the point of each register."""
    if settings.registers and "registers" in settings.model_fields_set:
        message = "the site's registers and the block's components would have the same addresses"
        (place / "registers").error(message, "remove the key, or serve them on another port")
    installation = find_instruction_list(block.strip(), linker, place / "block")
    if installation is None:
        return (), linker.namespace.register
    points = installation.points

    def point_of(register: Register) -> Point:
        return points.point(Component(AREAS[register.kind], register.number))

    return tuple(area for area in XINJE_XG.areas if area.kind in AREAS), point_of
