"""Releasing a BACnet hold locally, for when the client that set it has gone."""

from dataclasses import replace

from relaygate.adapters.contract import LOWEST_PRIORITY, Origin
from relaygate.block_runtime.writes import Reason, Refused
from relaygate.config.problems import shown
from relaygate.gateway.host import SiteHost


async def release_holds(
    host: SiteHost, origin: Origin, name: str, priority: int | None = None
) -> list[int]:
    """Release one priority, or all above 16, and return them. Raises `Refused`."""
    point = host.program.namespace.find(name)
    if point is None:
        raise Refused(Reason.UNKNOWN_POINT, f"unknown point {shown(name)}")
    array = host.priorities.arrays.get(point)
    filled = [n for n, value in enumerate(array.slots, 1) if value is not None] if array else []
    chosen = [n for n in filled if n == priority or (priority is None and n < LOWEST_PRIORITY)]
    if not chosen:
        at = "" if priority is None else f" at priority {priority}"
        fix = f"it has commands at {', '.join(map(str, filled))}" if filled else None
        raise Refused(Reason.OUT_OF_RANGE, f"{point.name} is not held{at}", fix)
    origin = replace(origin, who=f"{origin.who}, released".lstrip(", "))
    # The lowest first, so that no value in between takes effect for a moment.
    for number in reversed(chosen):
        if refusal := await host.command(origin, point, number, None):
            raise refusal
    return chosen
