"""Work that waits for a part. It has stalled when some waits, and none gets done for too long."""

from collections.abc import Callable
from time import monotonic

from relaygate.config.scalars import format_duration


class Work:
    """One kind of work of one part. Get it from `Health.track`.

    The gateway asks how much waits, twice a second. So no error path can forget to report it.
    """

    def __init__(self, what: str, changed: Callable[[], None]) -> None:
        self.what = what
        """A plural noun, such as `messages`."""
        self.limit_s = 0.0
        self.count_waiting: Callable[[], int] = int
        self.recover: Callable[[], None] | None = None
        self.is_writing: bool | None = None
        """For work on the disk: whether the last write worked. None for other work."""
        self.is_stalled = False
        self.waiting = 0
        self.cause = ""
        """Why the last try failed, in the peer's words. Empty after a success."""
        self.usual_cause = ""
        """What to say of a stall for which no try has failed."""
        self.done_at: float | None = None
        self._changed = changed
        self._waiting_since: float | None = None
        self._recover_at = 0.0

    @property
    def reason(self) -> str:
        limit = format_duration(round(self.limit_s * 1000))
        reason = f"{self.what} wait ({self.waiting}), and none has been done for over {limit}"
        cause = self.cause or self.usual_cause
        return f"{reason}: {cause}" if cause else reason

    def done(self) -> None:
        """Some of the work has been finished. It is cheap enough for each request."""
        self.done_at = self._waiting_since = monotonic()
        self.cause = ""
        if self.is_stalled:
            self.is_stalled = False
            self._changed()

    def failed(self, cause: str) -> None:
        """A try has failed, and the work still waits. The cause is shown if it stalls."""
        self.cause = cause

    def check(self, now: float) -> None:
        self.waiting = self.count_waiting()
        if not self.waiting:
            self._waiting_since = None
        elif self._waiting_since is None:
            self._waiting_since = now
        was_stalled = self.is_stalled
        since = self._waiting_since
        self.is_stalled = since is not None and now - since > self.limit_s
        if self.is_stalled or was_stalled:
            self._changed()
        if self.is_stalled and self.recover and now >= self._recover_at:
            self._recover_at = now + self.limit_s
            self.recover()
