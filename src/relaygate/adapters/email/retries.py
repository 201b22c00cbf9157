"""How long to wait after a failure."""

from time import monotonic

from relaygate.adapters.backoff import Backoff

FIRST_RETRY_S = 2.0
SHORT_WAIT_S = 30.0
REFUSAL_WAITS_S = (15.0, 60.0, 240.0, 900.0)
"""After each refusal in a row. Servers commonly lock at five wrong logins in ten minutes."""


class Retries:
    """The waits double, but stay within `SHORT_WAIT_S` or a tenth of the outage so far."""

    def __init__(self, longest_s: float) -> None:
        self._backoff = Backoff(FIRST_RETRY_S, longest_s)
        self._since = monotonic()

    def next_wait_s(self, is_costly: bool = False) -> float:
        """A try that `is_costly` goes on doubling."""
        wait_s = self._backoff.next_delay()
        limit_s = max(SHORT_WAIT_S, (monotonic() - self._since) / 10)
        return wait_s if is_costly else min(wait_s, limit_s)


def refusal_wait_s(earlier_refusals: int) -> float:
    return REFUSAL_WAITS_S[min(earlier_refusals, len(REFUSAL_WAITS_S) - 1)]
