"""What to log about connections that fail, and how long to wait before the next. No I/O."""

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.health import Health
from relaygate.adapters.mqtt.refusals import LIMITS_HINT
from relaygate.adapters.mqtt.status import ConnectionFailed, HungUp, Stalled, TakenOver, WentSilent

STEADY_S = 30.0
"""Longer than a rival with the same client id waits before it takes the connection back."""
SHORT_CONNECTIONS_TO_SUSPECT = 3
SHORTEST_TRIAL_S = 2.0
MAX_CAUSES_LOGGED = 20


class Outages:
    def __init__(self, health: Health) -> None:
        self._health = health
        self._unreachable = Backoff(0.25, 10.0)
        # Each refused attempt costs a TLS handshake, which adds up on a metered link.
        self._refused = Backoff(1.0, 60.0)
        self._logged: set[str] = set()
        self._short_connections = 0
        self._longest_short_s = 0.0
        self._is_only_refused = True

    @property
    def is_flapping(self) -> bool:
        return self._short_connections >= SHORT_CONNECTIONS_TO_SUSPECT

    @property
    def trial_s(self) -> float:
        """While connections flap, one is a recovery once it has clearly outlasted the others."""
        return SHORTEST_TRIAL_S + 1.5 * self._longest_short_s

    def connected(self, broker: str) -> None:
        self._health.counters["connections"] += 1
        if not self._short_connections:
            self._unreachable.reset()
            self._refused.reset()
        if not self.is_flapping:
            self.recover(broker)

    def steady(self, broker: str) -> None:
        self._short_connections = 0
        self._unreachable.reset()
        self.recover(broker)

    def not_reached(self, broker: str, failure: ConnectionFailed) -> None:
        self._short_connections = 0
        self._is_only_refused &= failure.needs_person
        self._report(_line(broker, failure), failure.needs_person)

    def lost(
        self, broker: str, failure: ConnectionFailed, client_id: str, culprit: str, lasted_s: float
    ) -> None:
        """`culprit` is what the broker had to answer when it hung up, if that is known."""
        # The first to be lost began before the trouble did, so its length tells nothing.
        is_first = not self._short_connections
        self._longest_short_s = 0.0 if is_first else max(self._longest_short_s, lasted_s)
        if is_rival := isinstance(failure, TakenOver):
            self._short_connections = SHORT_CONNECTIONS_TO_SUSPECT
        elif isinstance(failure, WentSilent | Stalled):
            self._short_connections = 0
        else:
            self._short_connections += 1
        self._is_only_refused = False
        if not self.is_flapping:
            self._report(_line(broker, failure), is_news=False)
            return
        cause = f"another client has the client id {client_id!r}: give each its own client_id"
        if not is_rival and (not isinstance(failure, HungUp) or failure.words):
            cause = str(failure) + f", at {culprit}" * bool(culprit)
        elif culprit:
            cause = f"it hangs up at {culprit}. Check its access rules, and 'max_packet_size'"
            cause += f". {LIMITS_HINT}"
        elif not is_rival:
            cause = f"most likely {cause}. If not, the broker forbids a topic or a message's size"
        self._report(f"{broker} keeps ending the connection: {cause}", is_news=True)

    def cause_found(self) -> None:
        """What the broker hung up at will not be sent again, so the next connection may last."""
        self._short_connections = 0
        self._unreachable.reset()

    def retry_soon(self) -> None:
        """The broker works, but for one message. Its sender spaces the tries of that."""
        self._unreachable.reset()

    def next_delay(self) -> float:
        """The wait after every broker has been tried."""
        backoff = self._refused if self._is_only_refused else self._unreachable
        self._is_only_refused = True
        return backoff.next_delay()

    def recover(self, broker: str) -> None:
        self._logged.clear()
        self._health.ok(f"connected to {broker}")

    def _report(self, line: str, is_news: bool) -> None:
        """A cause that needs a person is logged even in the middle of an outage, but once."""
        if line not in self._logged and len(self._logged) < MAX_CAUSES_LOGGED:
            if self._health.state != "failed":
                self._logged.add(line)
            elif is_news:
                self._logged.add(line)
                self._health.note(line)
        self._health.fail(line)


def _line(broker: str, failure: ConnectionFailed) -> str:
    return f"no connection to {broker}: {failure} (status {failure.status})"
