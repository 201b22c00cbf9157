"""How fast to publish: within `max_rate`, and more slowly after a broker has dropped messages."""

import math

BURST_SHARE = 0.05
"""This share of a second's messages may go out together."""
LOWEST_RATE = 10
"""A loss at a lower rate is not put down to the rate."""
MARGIN = 0.8
FIRST_HOLD_S = 10.0
LONGEST_HOLD_S = 600.0
GROWTH_PER_S = 1.25
UNLIMITED_AFTER_S = 40.0


class Pacing:
    """No I/O. Rates are messages a second, and times are seconds on a monotonic clock."""

    def __init__(self, max_rate: float | None) -> None:
        self.is_limited = max_rate is not None
        self._max_rate = max_rate or math.inf
        self._lowered = math.inf
        self._lowered_at = -math.inf
        self._hold_s = FIRST_HOLD_S
        self._next_at = 0.0
        self._slots = [0] * 11
        """The messages taken in each tenth of a second, up to the last one taken."""
        self._slot = 0

    def rate(self, now: float) -> float:
        """A lowered rate is held for a while, and then rises until it limits nothing."""
        growing_s = now - self._lowered_at - self._hold_s
        if growing_s > UNLIMITED_AFTER_S:
            self.is_limited = self._max_rate < math.inf
            return self._max_rate
        return min(self._lowered * math.pow(GROWTH_PER_S, max(growing_s, 0)), self._max_rate)

    def wait_s(self, now: float) -> float:
        return self._next_at - BURST_SHARE - now

    def sent(self, now: float) -> None:
        # With the burst and one message on top, no second holds more than the rate.
        rate = self.rate(now)
        self._next_at = max(self._next_at, now) + (1 + BURST_SHARE) / max(rate - 1, rate / 2)

    def taken(self, now: float) -> None:
        slot, slots = int(now * 10), self._slots
        if slot != self._slot:
            passed = min(slot - self._slot, len(slots))
            slots[:] = slots[passed:] + [0] * passed
            self._slot = slot
        slots[-1] += 1

    def taken_lately(self, now: float) -> int:
        """In the last second."""
        return sum(self._slots[int(now * 10) - self._slot :])

    def lost(self, sent_at: float, taken_before: int, now: float) -> None:
        """A message was dropped. `taken_before` is what `taken_lately` was when it was sent."""
        if taken_before < LOWEST_RATE or sent_at <= self._lowered_at:
            return
        since_hold_s = now - self._lowered_at - self._hold_s
        was_rising = 0 < since_hold_s < LONGEST_HOLD_S
        self._lowered = max(min(taken_before, self.rate(sent_at)) * MARGIN, LOWEST_RATE)
        self._hold_s = min(self._hold_s * 2, LONGEST_HOLD_S) if was_rising else FIRST_HOLD_S
        self._lowered_at, self.is_limited = now, True
