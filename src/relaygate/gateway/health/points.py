"""The gateway's health as points, so that a site can raise an alarm about itself."""

from collections.abc import Collection, Iterable

from relaygate.adapters.health import Health
from relaygate.block_runtime.linker import Linker

OK = "gateway.ok"
STORAGE_OK = "gateway.storage_ok"
WAITING = "gateway.waiting"


def add_health_points(linker: Linker) -> None:
    linker.add_built_in(OK, "bool", True).description = "Every part works"
    linker.add_built_in(STORAGE_OK, "bool", True).description = "Writes are reaching the disk"
    linker.add_built_in(WAITING, "int", 0).description = "Unread points that hold logic back"


def is_storage_ok(parts: Iterable[Health]) -> bool:
    return all(
        work.is_writing and not work.is_stalled
        for part in parts
        for work in part.work.values()
        if work.is_writing is not None
    )


def is_online(parts: Collection[Health]) -> bool | None:
    """None while it is not known yet."""
    states = {part.state for part in parts}
    if "failed" in states:
        return False
    return True if states == {"ok"} else None
