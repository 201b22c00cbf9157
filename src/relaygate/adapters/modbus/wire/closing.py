"""Tells a TCP peer's habit of closing connections from a sign that it has restarted."""

import math

MIN_IDLE_S = 0.25
"""A new connection that ends sooner was turned away."""
MAX_RESTARTS_IN_A_ROW = 2
SETTLED_S = 60.0
"""A peer that keeps ending younger connections, and takes new ones at once, is not restarting."""


class ClosingHabit:
    """Devices close after each reply, after some number of them, when idle, or at some age."""

    def __init__(self) -> None:
        self.exchanges = 0
        """Requests that have been answered on this connection."""
        self.usual_exchanges = math.inf
        """How many the last connection had, while no later one has had more."""
        self._usual_age_s = self._usual_idle_s = math.inf
        self._restarts = 0
        self._opened_at = self._heard_at = self._longest_idle_s = 0.0
        self._idle_before_request_s: float | None = None

    def opened(self, now: float) -> None:
        self.exchanges, self._longest_idle_s, self._idle_before_request_s = 0, 0.0, None
        self._opened_at = self._heard_at = now

    def sent(self, now: float) -> None:
        if self._idle_before_request_s is None:
            self._idle_before_request_s = now - self._heard_at

    def heard(self, now: float) -> None:
        self._heard_at = now
        if (idle_s := self._idle_before_request_s) is not None:
            self._idle_before_request_s = None
            self._longest_idle_s = max(self._longest_idle_s, idle_s)
            self.exchanges += 1
            if self.exchanges > self.usual_exchanges:
                self.usual_exchanges = math.inf

    def was_turned_away(self, now: float) -> bool:
        if self._idle_before_request_s is None and self.usual_exchanges < math.inf:
            return False  # Nothing was asked of a peer that closes by habit.
        return not self.exchanges and self._idle_s(now) < MIN_IDLE_S

    def explains_close(self, now: float) -> bool:
        """The peer has closed the connection. It learns from that."""
        if not self.exchanges:
            return True
        idle_s, age_s = self._idle_s(now), now - self._opened_at
        # A peer that has restarted unheard ends the connection only when it gets a request.
        is_idle = self._idle_before_request_s is None and idle_s >= 0.9 * self._longest_idle_s
        is_explained = (
            is_idle
            or idle_s >= 0.9 * self._usual_idle_s
            or self.exchanges in (1, self.usual_exchanges)
            or math.isclose(age_s, self._usual_age_s, rel_tol=0.05)
        )
        if is_idle and idle_s >= MIN_IDLE_S:
            self._usual_idle_s = idle_s
        self.usual_exchanges, self._usual_age_s = self.exchanges, age_s
        self._restarts = (self._restarts if age_s < SETTLED_S else 0) + (not is_explained)
        return is_explained or self._restarts > MAX_RESTARTS_IN_A_ROW

    def _idle_s(self, now: float) -> float:
        before_request_s = self._idle_before_request_s
        return now - self._heard_at if before_request_s is None else before_request_s
