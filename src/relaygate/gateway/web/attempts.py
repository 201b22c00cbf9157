"""The limits on failed logins and refusals. It does no I/O, and is given the monotonic time."""

from collections import Counter, OrderedDict
from ipaddress import ip_network

WINDOW_S = 300.0
PER_NAME_AND_ADDRESS = 5
PER_ADDRESS = 20
PER_NAME = 30
MAX_REMEMBERED = 10_000
RECORDED_REFUSALS = 20

_Key = tuple[str | None, str | None]
"""A name and an address. None stands for any."""


class Attempts:
    def __init__(self) -> None:
        self._failures: OrderedDict[_Key, list[float]] = OrderedDict()
        self._familiar: OrderedDict[_Key, None] = OrderedDict()

    def begin(self, name: str, address: str, now_s: float) -> float:
        """The seconds to wait, or 0 if it may be tried.

        It counts as failed until `succeed`, so that guesses sent all at once are limited too.
        """
        limits = self._limits(name, address)
        recent = {
            key: [time for time in self._failures.get(key, ()) if now_s - time < WINDOW_S]
            for key in limits
        }
        full = [times[0] for key, times in recent.items() if len(times) >= limits[key]]
        if full:
            return max(full) + WINDOW_S - now_s
        for key, times in recent.items():
            self._failures[key] = [*times, now_s]
            self._failures.move_to_end(key)
        while len(self._failures) > MAX_REMEMBERED:
            self._failures.popitem(last=False)
        return 0

    def succeed(self, name: str, address: str) -> None:
        own, *shared = self._limits(name, address)
        self._failures.pop(own, None)
        for key in shared:
            del self._failures.get(key, [])[-1:]
        self._familiar[own] = None
        if len(self._familiar) > MAX_REMEMBERED:
            self._familiar.popitem(last=False)

    def _limits(self, name: str, address: str) -> dict[_Key, int]:
        if ":" in address:
            # One IPv6 host has a whole /64 to choose from.
            address = str(ip_network(f"{address.partition('%')[0]}/64", strict=False))
        name = name.lower()
        limits: dict[_Key, int] = {(name, address): PER_NAME_AND_ADDRESS}
        limits[None, address] = PER_ADDRESS
        # Guesses from elsewhere must not lock an operator out of the usual workplace.
        if (name, address) not in self._familiar:
            limits[name, None] = PER_NAME
        return limits


class Refusals:
    """The audit log keeps its newest entries, so refused requests could push all others out."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._since_s = 0.0

    def may_record(self, account_hash: str, now_s: float) -> bool:
        if now_s - self._since_s >= WINDOW_S:
            self._counts.clear()
            self._since_s = now_s
        self._counts[account_hash] += 1
        return self._counts[account_hash] <= RECORDED_REFUSALS
