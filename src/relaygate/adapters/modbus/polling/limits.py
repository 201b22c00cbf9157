"""How long a device's values and work may wait, and when what has failed is tried again."""

from relaygate.adapters.modbus.polling.fields import DevicePlan

MIN_WAIT_S = 3.0
FIRST_RETRY_S = 5.0
LONGEST_RETRY_S = 30.0
LONGEST_FOR_SLOW_LINE_S = 300.0


def wait_limit_s(plan: DevicePlan, longest_timeout_s: float) -> float:
    """Enough for each try and the witness, with a neighbour's timeout before each of them."""
    settings, workarounds = plan.settings, plan.settings.workarounds
    tries_s = 2 * (settings.retries + 2) * longest_timeout_s
    return max(MIN_WAIT_S, tries_s) + workarounds.pause_after_connect / 1000


def age_limit_s(plan: DevicePlan, longest_timeout_s: float) -> float:
    period_s = max(plan.settings.poll / 1000, plan.line_round_s)
    return 2 * period_s + wait_limit_s(plan, longest_timeout_s)


def for_slow_line_s(requests: int, reply_s: float) -> float:
    """The least that a limit must be if so many requests come in between. Only answers raise it."""
    return min(3 * requests * reply_s, LONGEST_FOR_SLOW_LINE_S)


def retry_after_s(failures: int) -> float:
    """For a request that is illegal or ignored, after that many failures in a row."""
    return min(FIRST_RETRY_S * (1 << min(failures - 1, 8)), LONGEST_RETRY_S)
