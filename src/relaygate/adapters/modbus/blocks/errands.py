"""How a block, which does no I/O, has the adapter do it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from relaygate.block_runtime.block import Block, Running, Transient

NO_ANSWER = 255


@dataclass(eq=False)
class Request:
    content: Any
    is_done: bool = False
    error: int = 0
    """0 for success, an exception code, or `NO_ANSWER`."""
    answer: Any = None


class Errand:
    """Holds one request at a time, so that no queue can grow."""

    def __init__(self) -> None:
        self.request: Request | None = None
        self.is_wanted = False
        """The block is enabled, and wants its connection kept."""
        self.is_connected = False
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
            self.request = None
            self.wake()

    def collect(self) -> Request | None:
        """The request, once it is done."""
        request = self.request
        if request and request.is_done:
            self.request = None
            return request
        return None


def finish(request: Request, error: int = 0, answer: object = None) -> None:
    request.is_done, request.error, request.answer = True, error, answer


class Asking(Block):
    """A block that sends when it is switched on, and then at intervals."""

    incidental = ("timeout", "retries", "workarounds")

    errand: Transient[Errand | None] = None
    was_on: Running[bool] = False
    is_due: Running[bool] = False
    is_repeat: Running[bool] = False
    waited: Running[int] = 0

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
        if not errand or errand.request or not (self.is_due or repeats):
            return False
        self.is_repeat, self.is_due, self.waited = not self.is_due, False, 0
        return True

    def reset(self) -> None:
        self.was_on = self.is_due = False
        if self.errand:
            self.errand.want(False)
            self.errand.cancel()


def serve(errand: Errand | None, wake: Callable[[], None]) -> Errand:
    """Take on a block's errand, which may have a request from before a reload."""
    assert errand
    errand.wake = wake
    return errand
