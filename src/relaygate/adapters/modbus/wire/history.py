"""Tells when a reply may be a late or repeated answer to another request.

Nothing in an RTU or ASCII reply says which request it is for, and nor does a transaction of 0.
"""

from collections import deque
from time import monotonic

from relaygate.adapters.modbus.protocol import ERROR_BIT

LATE_TIMEOUTS = 10
"""A reply is still reckoned with for this many timeouts after its request."""
REPEATS_REMEMBERED_S = 60.0
MIN_WAIT_S = 0.05
RECENT_REPLIES = 4
MAX_REQUESTS = 512


class UnitHistory:
    """What one unit has been asked and has answered. Requests and replies are PDUs."""

    def __init__(self) -> None:
        self.rest_until = 0.0
        """After a timeout it is left alone for as long again."""
        self.is_overdue = False
        """It has not answered since a timeout."""
        self._unanswered: dict[bytes, float] = {}
        """With the time until which each reply may still come."""
        self._may_be_behind = False
        self._repeats_until = 0.0
        self._slowest_s = 0.0
        self._recent: deque[tuple[bytes, bytes]] = deque(maxlen=RECENT_REPLIES)
        self._last: dict[bytes, bytes] = {}

    def missed(self, request: bytes, timeout_s: float) -> None:
        self.is_overdue = self._may_be_behind = True
        self.may_still_answer(request, timeout_s)

    def may_still_answer(self, request: bytes, timeout_s: float) -> None:
        now = monotonic()
        self._unanswered = {asked: at for asked, at in self._unanswered.items() if at > now}
        self._unanswered[request] = now + LATE_TIMEOUTS * timeout_s

    def answered_after(self, seconds: float) -> None:
        self._slowest_s = max(seconds, 0.9 * self._slowest_s)

    def repeated(self) -> None:
        """It has sent more replies than it was asked for."""
        self._repeats_until = monotonic() + REPEATS_REMEMBERED_S

    def kept_up(self) -> None:
        """It has answered twice in a row, so it is not working through old requests."""
        self._may_be_behind = False

    def wait_s(self, request: bytes, reply: bytes, timeout_s: float) -> float:
        """How long to wait for a second reply, which would show that the first was not the one."""
        if self.is_overdue:
            return timeout_s
        if self._may_be_late(request, reply) or self._may_be_repeat(request, reply):
            return min(timeout_s, MIN_WAIT_S + 2 * self._slowest_s)
        return 0.0

    def needs_asking_again(self, request: bytes, reply: bytes) -> bool:
        """The request may have been lost, so that no second reply is no proof."""
        is_new = self._last.get(request) != reply
        return (self._may_be_behind and self._may_be_late(request, reply)) or (
            is_new and self._may_be_repeat(request, reply)
        )

    def without_repeats(self, request: bytes, replies: list[bytes]) -> list[bytes]:
        if any(self._may_be_late(request, reply) for reply in replies):
            return replies
        repeats = {reply for asked, reply in self._recent if asked != request}
        repeats.update(reply for _, reply in list(self._recent)[-1:])
        return [reply for reply in replies if reply not in repeats] or replies

    def believed(self, request: bytes, reply: bytes) -> None:
        self._recent.append((request, reply))
        if len(self._last) >= MAX_REQUESTS:
            self._last.clear()
        if request[0] <= 4:
            self._last[request] = reply

    def _may_be_late(self, request: bytes, reply: bytes) -> bool:
        """The confirmation of a write names its address. Other replies have only their size."""
        if not self._unanswered or (request[0] > 4 and not reply[0] & ERROR_BIT):
            return False
        now, is_any_size = monotonic(), reply[0] & ERROR_BIT or request[0] < 3
        return any(
            until > now
            and asked != request
            and asked[0] == request[0]
            and (is_any_size or asked[3:5] == request[3:5])
            for asked, until in self._unanswered.items()
        )

    def _may_be_repeat(self, request: bytes, reply: bytes) -> bool:
        """Blocks that hold the same, such as zeros, are common, and must not cost a wait."""
        is_known_to_repeat = monotonic() < self._repeats_until
        if self._last.get(request) == reply and not is_known_to_repeat:
            return False
        is_confirmation = request[0] > 4 and not reply[0] & ERROR_BIT
        return not is_confirmation and any(
            earlier == reply and asked != request for asked, earlier in self._recent
        )
