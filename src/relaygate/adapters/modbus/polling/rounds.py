"""The reads of one device, round by round. One that fails is split, and later tried whole again."""

from collections import deque
from time import monotonic

from relaygate.adapters.health import Health
from relaygate.adapters.modbus.polling import limits
from relaygate.adapters.modbus.polling.fields import DevicePlan
from relaygate.adapters.modbus.polling.reads import Read, plan_reads

NAMES_SHOWN = 5
IGNORED_WHOLE_RETRY_S = 300.0
"""The longest pause between tries of a whole that is ignored, each of which costs a timeout."""


class Rounds:
    """`left[0]` is the read to ask. One that has `parts` is being tried in place of them."""

    def __init__(self, plan: DevicePlan, health: Health) -> None:
        self.reads = plan_reads(plan)
        self.left: deque[Read] = deque()
        self._pairs = plan.pairs
        self._health = health

    @property
    def is_nothing_readable(self) -> bool:
        """An output that cannot be read back does not count."""
        is_all_refused = all(read.refusal for read in self.reads)
        return is_all_refused and not all(read.has_only_outputs for read in self.reads)

    def take_over(self, old: "Rounds") -> None:
        cuts = {(read.table, read.address) for read in old.reads if _follows_a_cut(read)}
        if cuts:
            self.reads = [part for read in self.reads for part in read.split_at(cuts)]
        for read in self.reads:
            whole = read.whole
            while whole and not whole.failures:
                _put_off(whole)
                whole = whole.whole

    def start(self) -> None:
        now = monotonic()
        for read in self.reads:
            read.misses, whole = 0, read.whole
            if whole and whole.not_before <= now and not any(map(_has_trouble, whole.parts)):
                if read is whole.parts[0]:
                    self.left.append(whole)
            elif read.not_before <= now:
                self.left.append(read)
        if not self.left:
            # One read is kept going in any case, or nobody would notice the device's loss.
            self.left.append(min(self.reads, key=lambda read: (read.silences, read.not_before)))

    def retry_soon(self) -> None:
        """The device has changed, so what it refused may work now."""
        for read in self.reads:
            read.not_before = 0.0

    def succeeded(self) -> None:
        read = self.left.popleft()
        if read.parts:
            at = self.reads.index(read.parts[0])
            self.reads[at : at + 2] = [read]
            read.parts = []
        elif read.refusal:
            self._health.clear(_key(read), f"{read} can be read again")
            if read.failures:
                self.retry_soon()
        read.refusal, read.failures, read.not_before = None, 0, 0.0

    def keep_split(self, was_ignored: bool) -> None:
        whole = self.left.popleft()
        _put_off(whole)
        if was_ignored:
            pause_s = min(IGNORED_WHOLE_RETRY_S, (whole.failures - 1) * limits.LONGEST_RETRY_S)
            whole.not_before = monotonic() + pause_s
        self.left.extendleft(reversed(whole.parts))

    def split(self) -> bool:
        read = self.left[0]
        if not (parts := read.split(self._pairs)):
            return False
        self.left.popleft()
        self._health.clear(_key(read))
        read.refusal = None
        _put_off(read)
        at = self.reads.index(read)
        self.reads[at : at + 1] = parts
        for part in parts:
            part.silences = read.silences
        # Each silence takes a timeout, so the other reads get their turn in between.
        self.left.extendleft(() if read.silences else reversed(parts))
        return True

    def refused(self, reason: str, is_lasting: bool) -> None:
        read = self.left.popleft()
        read.refusal = reason
        if is_lasting:
            _put_off(read)
        names = ", ".join(field.point.name for field in read.fields[:NAMES_SHOWN])
        self._health.warn(_key(read), f"cannot read {names} at {read}: {reason}")


def _key(read: Read) -> str:
    return f"read {read}"


def _has_trouble(part: Read) -> bool:
    return bool(part.refusal or part.parts or part.silences)


def _put_off(read: Read) -> None:
    read.failures += 1
    read.not_before = monotonic() + limits.retry_after_s(read.failures)


def _follows_a_cut(read: Read) -> bool:
    while read.whole and read is read.whole.parts[0]:
        read = read.whole
    return read.whole is not None
