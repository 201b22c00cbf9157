"""Tells when further scans would change nothing, until an input or the wall clock does."""

from operator import attrgetter

from relaygate.block_runtime.block import Owner
from relaygate.block_runtime.program import Program

CLOCK_STEP_MS = 200
"""No block but an `Owner` acts on the wall clock between two multiples of this."""
QUIET_SCANS = 3
RETRY_SCANS = 100


class Rest:
    """A scan in which time passed, and neither a point nor a block changed, will repeat itself."""

    def __init__(self, program: Program) -> None:
        self._blocks = [(attrgetter(*step.type.attributes), step.block) for step in program.blocks]
        # An owner's memory changes in place, where a comparison of attributes does not see it.
        self._is_possible = not any(isinstance(block, Owner) for _, block in self._blocks)
        self._last: list[object] | None = None
        self._wait = QUIET_SCANS
        self._had_come = False

    def disturb(self) -> None:
        """Call it after a scan in which a point changed."""
        self._last, self._wait = None, QUIET_SCANS

    def has_come(self) -> bool:
        """Call it after each other scan. Looking costs about as much as one, so it is rationed."""
        if self._wait or not self._is_possible:
            self._wait = max(0, self._wait - 1)
            return False
        before, self._last = self._last, [state_of(block) for state_of, block in self._blocks]
        if before is None:
            return False
        has_come = before == self._last
        if not has_come:
            self._last, self._wait = None, 0 if self._had_come else RETRY_SCANS
        self._had_come = has_come
        return has_come
