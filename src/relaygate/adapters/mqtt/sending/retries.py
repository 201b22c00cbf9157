"""The gateway's own messages that the broker has not taken: retained topics, and replies."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.mqtt.sending.failures import Failure, Kind
from relaygate.adapters.mqtt.sending.in_flight import Outgoing
from relaygate.adapters.mqtt.sending.set_aside import SetAside

QUICK_TRIES = 2
"""A message that got no answer is sent again at once this often."""
TRIES_BEFORE_SET_ASIDE = 3
FIRST_WAIT_S = 0.5
LONGEST_WAIT_S = 10.0
FIRST_BAR_S = 10.0
LONGEST_BAR_S = 600.0
MAX_REPLIES = 200


@dataclass(eq=False)
class _Trouble:
    """Of one retained topic, or of one message that is not retained."""

    message: Outgoing
    taken_before: int
    """How many messages the broker had taken when this one first failed."""
    words: str = ""
    failures: int = 0
    is_waiting: bool = True
    is_set_aside: bool = False
    is_trial: bool = False
    """Whether it was last sent as the one try for all that wait."""


@dataclass
class _Bar:
    """A topic at which the broker hangs up. Each try costs the connection, so tries are rare."""

    size: int
    """Smaller messages are not held back."""
    words: str
    taken_before: int
    hang_ups: int = 0
    until: float = 0.0


class Retries:
    """One is tried at a time, so that a broker that refuses everything gets little traffic."""

    def __init__(self, set_aside: SetAside, wake: Callable[[], None]) -> None:
        self.on_withheld: Callable[[str], None] = lambda _topic: None
        """Called when a topic enters `withheld`, and when it leaves."""
        self.withheld: set[str] = set()
        """The retained topics whose latest message is set aside."""
        self.due: deque[Outgoing] = deque()
        self.troubles: dict[object, _Trouble] = {}
        self._set_aside = set_aside
        self._wake = wake
        self._loop = asyncio.get_running_loop()
        self._bars: dict[str, _Bar] = {}
        self._replies: dict[Outgoing, None] = {}
        self._backoff = Backoff(FIRST_WAIT_S, LONGEST_WAIT_S)
        self._timer: asyncio.TimerHandle | None = None

    @property
    def waiting(self) -> int:
        return sum(not trouble.is_set_aside for trouble in self.troubles.values())

    def knows(self, message: Outgoing) -> bool:
        return _key(message) in self.troubles

    def barred(self, message: Outgoing) -> str:
        """Why it may not be sent now, if it may not."""
        bar = self._bars.get(message.topic)
        is_barred = bar and message.size >= bar.size and self._loop.time() < bar.until
        return bar.words if bar and is_barred else ""

    def hung_up(self, message: Outgoing, words: str, largest_taken: int, taken: int) -> bool:
        """Returns whether its topic is barred now."""
        size = largest_taken + 1 if message.size > largest_taken else 0
        bar = self._bars.setdefault(message.topic, _Bar(size, words, taken))
        bar.size, bar.hang_ups = min(bar.size, size), bar.hang_ups + 1
        if (beyond := bar.hang_ups - TRIES_BEFORE_SET_ASIDE) >= 0:
            bar.until = self._loop.time() + min(FIRST_BAR_S * 2 ** min(beyond, 20), LONGEST_BAR_S)
        return beyond >= 0

    def lift_bar(self, message: Outgoing) -> None:
        """The broker has taken this message."""
        if (bar := self._bars.get(message.topic)) and message.size >= bar.size:
            del self._bars[message.topic]

    def replace(self, message: Outgoing) -> None:
        """A newer retained message is being sent, so an older one must never follow it."""
        if trouble := self.troubles.get(message.topic):
            trouble.message, trouble.is_waiting = message, False

    def next_due(self) -> Outgoing | None:
        while self.due:
            message = self.due.popleft()
            if (trouble := self.troubles.get(_key(message))) and trouble.message is message:
                return message
        return None

    def taken(self, message: Outgoing) -> None:
        trouble = self.troubles.get(_key(message))
        if trouble and trouble.message is message:
            self._forget(trouble)
            if trouble.is_trial:
                # The broker has changed its mind, perhaps about the others too.
                self._backoff.reset()
                self._release(self._ready())
        if message.topic in self.withheld and message.topic not in self.troubles:
            self.withheld.remove(message.topic)
            self.on_withheld(message.topic)

    def failed(self, message: Outgoing, failure: Failure | None, taken_so_far: int) -> None:
        """Without a `failure`, its connection was lost."""
        trouble = self.troubles.setdefault(_key(message), _Trouble(message, taken_so_far))
        if not message.retain:
            self._replies[message] = None
        if failure:
            trouble.words, trouble.failures = failure.words, trouble.failures + 1
        is_final = failure is not None and failure.kind is Kind.TOO_LARGE
        if is_final or (failure and self._is_singled_out(trouble, failure, taken_so_far)):
            self._put_aside(trouble)
        if is_final or (trouble.is_set_aside and not message.retain):
            self._forget(trouble)
        elif not failure or (failure.kind is Kind.UNANSWERED and trouble.failures <= QUICK_TRIES):
            trouble.is_waiting = False
            self.due.append(message)
        else:
            trouble.is_waiting = True
            self._plan()
        if len(self._replies) > MAX_REPLIES:
            oldest = self.troubles[next(iter(self._replies))]
            self._put_aside(oldest)
            self._forget(oldest)

    def connection_lost(self) -> None:
        """Each connection starts with the retained messages of its own time."""
        for trouble in list(self.troubles.values()):
            if trouble.message.retain and trouble.message.payload:
                self._forget(trouble)
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def resume(self) -> None:
        """There is a new connection."""
        self._backoff.reset()
        self._plan()

    def _is_singled_out(self, trouble: _Trouble, failure: Failure, taken_so_far: int) -> bool:
        """While the broker takes nothing at all, the fault is not this message's."""
        if self.barred(trouble.message):
            return taken_so_far > self._bars[trouble.message.topic].taken_before
        may_pass = failure.kind in (Kind.UNANSWERED, Kind.BUSY)
        tries = TRIES_BEFORE_SET_ASIDE * (3 if may_pass else 1)
        return trouble.failures >= tries and taken_so_far > trouble.taken_before

    def _put_aside(self, trouble: _Trouble) -> None:
        message, trouble.is_set_aside = trouble.message, True
        if message.retain and message.topic in self.withheld:
            return  # A value that keeps changing would push all others out of the file.
        self._set_aside.add(message.topic, message.payload, trouble.words or "it was not taken")
        if message.retain:
            self.withheld.add(message.topic)
            self.on_withheld(message.topic)

    def _forget(self, trouble: _Trouble) -> None:
        del self.troubles[_key(trouble.message)]
        self._replies.pop(trouble.message, None)

    def _plan(self) -> None:
        if self.troubles and not self._timer:
            self._timer = self._loop.call_later(self._backoff.next_delay(), self._try_one)

    def _try_one(self) -> None:
        self._timer = None
        if ready := self._ready():
            chosen = min(ready, key=lambda trouble: trouble.failures)
            self._release([chosen])
            chosen.is_trial = True
        self._plan()

    def _ready(self) -> list[_Trouble]:
        return [t for t in self.troubles.values() if t.is_waiting and not self.barred(t.message)]

    def _release(self, troubles: list[_Trouble]) -> None:
        for trouble in troubles:
            trouble.is_waiting = trouble.is_trial = False
            self.due.append(trouble.message)
        self._wake()


def _key(message: Outgoing) -> object:
    return message.topic if message.retain else message
