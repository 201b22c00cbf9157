"""How a block, which does no I/O, has the adapter do it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from relaygate.adapters.modbus.protocol import Code, ExceptionReply
from relaygate.block_runtime.block import Block, Running, Transient
from relaygate.block_runtime.points import Point

NO_ANSWER = 255


@dataclass(eq=False)
class Request:
    content: Any
    is_done: bool = False
    error: int = 0
    """0 for success, an exception code, or `NO_ANSWER`."""

    @property
    def may_succeed_later(self) -> bool:
        """It has failed, and not with an exception that is about the request itself."""
        return self.error > Code.ILLEGAL_DATA_VALUE


class Errand:
    """Holds one request at a time, so that no queue can grow."""

    def __init__(self) -> None:
        self.request: Request | None = None
        self.is_wanted = False
        """The block is enabled, and wants its connection kept."""
        self.is_connected = False
        self.period_ms = 0
        self.due_at: float | None = None
        """When the request will be overdue, on the adapter's clock."""
        self.is_overdue = False
        """The request has waited too long, so the last one's success no longer counts."""
        self.wake: Callable[[], None] = lambda: None

    @property
    def waiting(self) -> Request | None:
        return self.request if self.request and not self.request.is_done else None

    def ask(self, content: object) -> None:
        self.request = Request(content)
        self.wake()

    def want(self, is_wanted: bool) -> None:
        if is_wanted != self.is_wanted:
            self.is_wanted = is_wanted
            self.wake()

    def cancel(self) -> None:
        if self.request:
            self.request, self.is_overdue = None, False
            self.wake()

    def collect(self) -> Request | None:
        """The request, once it is done."""
        request = self.request
        if request and request.is_done:
            self.request, self.is_overdue = None, False
            return request
        return None


def error_of(refusal: ExceptionReply) -> int:
    return min(refusal.code, NO_ANSWER) or NO_ANSWER


def finish(request: Request, error: int = 0) -> None:
    request.is_done, request.error = True, error


class Asking(Block):
    """A block that sends when it is switched on, and then at intervals."""

    incidental = ("timeout", "retries", "workarounds")

    errand: Transient[Errand | None] = None
    targets: Transient[tuple[Point, ...]] = ()
    """The points into which the adapter stores what it reads."""
    reads_from_the_start: Transient[bool] = False
    was_on: Running[bool] = False
    is_due: Running[bool] = False
    is_repeat: Running[bool] = False
    waited: Running[int] = 0
    retry_in: Running[int | None] = None
    """After a failure that may pass: the time to the next try, if the period is longer."""

    def should_ask(self, dt: int, is_on: bool, period: int | None) -> bool:
        """A pulse is served even if it has to wait. A repeat is dropped when `is_on` ends."""
        errand = self.errand
        if is_on and period is not None:  # Otherwise the program can rest.
            self.waited += dt
        self.is_due |= is_on and not self.was_on
        self.was_on = is_on
        if errand and self.is_repeat and not is_on:
            errand.cancel()
        repeats = is_on and period is not None and self.waited >= period
        if self.retry_in is not None:
            self.retry_in = max(0, self.retry_in - dt) if is_on else None
            repeats |= self.retry_in == 0
        if not errand or errand.request or not (self.is_due or repeats):
            return False
        self.is_repeat, self.is_due, self.waited = not self.is_due, False, 0
        self.retry_in, errand.period_ms = None, period or 0
        return True

    def is_on(self) -> bool:
        return self.was_on or bool(self.errand and self.errand.is_wanted)

    def reset(self) -> None:
        self.was_on = self.is_due = False
        self.retry_in = None
        if self.errand:
            self.errand.want(False)
            self.errand.cancel()


def serve(errand: Errand | None, wake: Callable[[], None]) -> Errand:
    """Take on a block's errand, which may have a request from before a reload."""
    assert errand
    errand.wake = wake
    return errand
