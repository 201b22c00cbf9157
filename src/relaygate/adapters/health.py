"""Whether one part of the gateway works. It logs once on failure and once on recovery."""

import logging
import os
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from time import monotonic
from typing import Literal, TypeAlias

from relaygate.adapters.progress import Work

State: TypeAlias = Literal["starting", "ok", "failed"]

LOSS_SHOWN_S = 600.0
"""Long enough to raise an alarm. If it lasted, it would hide the next fault from `gateway.ok`."""

log = logging.getLogger("relaygate")


class Health:
    """A part has failed if it says so, or if any of its work has stalled."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.state: State = "starting"
        self.last_error = ""
        self.counters: Counter[str] = Counter()
        self.work: dict[str, Work] = {}
        self.warnings: dict[str, str] = {}
        """What is wrong though the part works, by a key of the part's choosing."""
        self.made_at = monotonic()
        self._reported: State = "starting"
        self._reason = ""
        self._detail = "starting"
        self._loss = ""
        self._loss_until = 0.0

    def ok(self, detail: str = "running") -> None:
        """Its last `fail` is over. Work that has stalled still counts."""
        self._detail = detail
        if self._reported != "ok":
            self._reported = "ok"
            self._update()

    def fail(self, reason: str, error: BaseException | None = None) -> None:
        """Give `error` only for a bug, so that the log gets its traceback."""
        self._reported, self._reason = "failed", reason
        self._update(error)

    def report_loss(self, key: str, message: str) -> None:
        """Data has been lost, and the part works again. It fails for a while, and then warns."""
        if self.warnings.get(key) != message:
            if self.state == "failed":
                self.note(message)
            self.warnings[key] = self._loss = message
            self._loss_until = monotonic() + LOSS_SHOWN_S
            self._update()

    def check(self, now: float) -> None:
        """The gateway calls this twice a second."""
        if self._loss and now >= self._loss_until:
            self._loss = ""
            self._update()
        for work in list(self.work.values()):
            try:
                work.check(now)
            except Exception as error:
                # A bug in one part must not end the checks of the others.
                self.fail(f"its {work.what} cannot be checked: {error!r}", error)

    def track(
        self,
        what: str,
        count_waiting: Callable[[], int],
        limit_s: float,
        recover: Callable[[], None] | None = None,
    ) -> Work:
        """The part fails if some of `what` waits for `limit_s` with no call of `Work.done`.

        `recover` is then called, and again each `limit_s`. Tracking the same `what` again, as
        after a reload, replaces the arguments and keeps the time that has passed.
        """
        if what not in self.work:
            self.work[what] = Work(what, self._update)
        work = self.work[what]
        work.count_waiting, work.limit_s, work.recover = count_waiting, limit_s, recover
        return work

    def untrack(self, what: str) -> None:
        if self.work.pop(what, None):
            self._update()

    def warn(self, key: str, message: str) -> None:
        """Show a message in the status until `clear`. Only the first for a key is logged."""
        if key not in self.warnings:
            self.note(message)
        self.warnings[key] = message

    def clear(self, key: str, message: str = "") -> None:
        """`message` is logged if there was such a warning."""
        if self.warnings.pop(key, None) is not None and message:
            self.note(message, logging.INFO)

    def note(self, message: str, level: int = logging.WARNING) -> None:
        """Log something that doesn't change the state."""
        log.log(level, "%s", message, extra={"part": self.name})

    def _update(self, error: BaseException | None = None) -> None:
        state, reason = self._reported, self._reason
        stalled = next((work for work in self.work.values() if work.is_stalled), None)
        if state != "failed" and (stalled or self._loss):
            state, reason = "failed", stalled.reason if stalled else self._loss
        if state == "failed":
            self.last_error = reason
        if state == self.state:
            return
        if state == "failed":
            self.counters["failures"] += 1
            level = logging.ERROR if error else logging.WARNING
            log.log(level, "%s", reason, exc_info=error, extra={"part": self.name})
        else:
            recovered = "recovered, " if self.state == "failed" else ""
            self.note(recovered + self._detail, logging.INFO)
        self.state = state


def explain(error: BaseException) -> str:
    """An I/O error in plain words, without its number."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, socket.gaierror):
        return f"the host name is not found ({error.strerror})"
    if isinstance(error, OSError) and error.errno and not isinstance(error, ssl.SSLError):
        return os.strerror(error.errno).lower()
    return str(error) or type(error).__name__
