"""Every message's way to the broker: within its limits, at its pace, and with an outcome.

A broker may hang up on a message without saying why. So a message that is in doubt travels alone,
and then it is clear which one it was.
"""

import asyncio
from collections.abc import Callable

from relaygate.adapters.health import Health
from relaygate.adapters.mqtt.connection import Connection
from relaygate.adapters.mqtt.sending.failures import Answer, Failure, Kind, kind_of
from relaygate.adapters.mqtt.sending.in_flight import MAX_IN_FLIGHT, InFlight, Outgoing
from relaygate.adapters.mqtt.sending.limits import Limits, packet_size
from relaygate.adapters.mqtt.sending.pacing import Pacing
from relaygate.adapters.mqtt.sending.retries import Retries
from relaygate.adapters.mqtt.sending.set_aside import SetAside
from relaygate.adapters.mqtt.settings import BrokerSettings
from relaygate.adapters.mqtt.status import ConnectionFailed, HungUp
from relaygate.adapters.progress import Work

USUAL_PACKET_BYTES = 400
"""A larger one is in doubt until the broker has taken one of about its size."""
SUBACK_WAIT_S = 1.0
WARNING_S = 600.0
NO_RETAIN = "the broker has no retained messages, so a subscriber that comes late sees no values"
NO_QOS = "the broker has only QoS 0, so it acknowledges no message, and may lose some"
LEARNED_SIZE = (
    "the broker fails at large messages, so they are kept to {:,} bytes: set max_packet_size"
)


class Publishing:
    def __init__(
        self,
        settings: BrokerSettings,
        data_topic: str,
        set_aside: SetAside,
        health: Health,
        work: Work,
        wake: Callable[[], None],
    ) -> None:
        self.limits = Limits(settings)
        """Those of the broker that was last connected."""
        self.set_aside = set_aside
        self.retries = Retries(set_aside, wake)
        self.taken = 0
        """How many messages brokers have taken."""
        self.is_refusing_all = False
        """Whether one of the gateway's own messages has failed since a message was taken."""
        self.has_found_cause = False
        """Set when the message at which the broker hangs up will not be sent again soon."""
        self._settings = settings
        self._data_topic = data_topic
        self._health = health
        self._work = work
        self._wake = wake
        self._loop = asyncio.get_running_loop()
        self._pacing = Pacing(settings.max_rate)
        self._connection: Connection | None = None
        self._in_flight: InFlight | None = None
        self._latest: dict[str, Outgoing] = {}
        """For each retained topic, the newest message in flight."""
        self._doubted: dict[str, tuple[int, int]] = {}
        """For each topic: the size that ends the doubt, and how many smaller messages do."""
        self._dropped: set[str] = set()
        """The topics whose last message on this connection got no answer."""
        self._alone: Outgoing | None = None
        self._held: Outgoing | None = None
        self._careful_until = 0.0
        self._has_hung_up = False
        self._pause: asyncio.TimerHandle | None = None
        self._warnings: dict[str, asyncio.TimerHandle] = {}

    @property
    def unanswered(self) -> int:
        return len(self._in_flight.messages) + bool(self._held) if self._in_flight else 0

    @property
    def waiting(self) -> int:
        """`data` is left out, because it is counted by itself."""
        sent = [*self._in_flight.messages.values(), self._held] if self._in_flight else []
        count = sum(m.topic != self._data_topic for m in sent if m and not self.retries.knows(m))
        return count + self.retries.waiting

    @property
    def is_dropping(self) -> bool:
        return bool(self._dropped)

    @property
    def is_used_up(self) -> bool:
        return bool(self._in_flight and self._in_flight.is_used_up)

    def attach(self, connection: Connection, limits: Limits) -> None:
        self.limits, self._connection = limits, connection
        self._dropped.clear()
        self._in_flight = InFlight(connection, limits, self._settled)
        self._careful_until = self._loop.time() + SUBACK_WAIT_S if self._has_hung_up else 0.0
        self.retries.resume()
        self._show_limits()

    def detach(self, cause: ConnectionFailed | None) -> str:
        """Returns what the broker hung up at, if that is known."""
        assert self._in_flight
        self._in_flight.close()
        lost, alone, held = list(self._in_flight.messages.values()), self._alone, self._held
        self._in_flight = self._connection = self._alone = self._held = None
        culprit = ""
        if isinstance(cause, HungUp) and lost:
            self._doubt(lost)
            if lost == [alone]:
                culprit = self._blame(lost.pop(), cause)
        self._has_hung_up = isinstance(cause, HungUp)
        for message in lost + ([held] if held else []):
            if not message.answer and self._is_latest(message):
                self.retries.failed(message, None, self.taken)
        self.retries.connection_lost()
        return culprit

    def make_room(self) -> bool:
        """Send what was held back. Returns whether a message may be published now."""
        in_flight = self._in_flight
        if not in_flight or self._alone or self._pause or not in_flight.has_room:
            return False
        if (self._careful_until or self._pacing.is_limited) and (wait_s := self._wait_s()) > 0:
            self._pause = self._loop.call_later(wait_s, self._resume)
            return False
        if self._held:
            if not in_flight.messages:
                self._alone, self._held = self._held, None
                self._send(self._alone)
            return False
        return True

    def publish(
        self,
        topic: str,
        payload: bytes,
        answer: Answer | None = None,
        *,
        retain: bool = False,
        qos: int = 1,
    ) -> None:
        """Ask `make_room` first. No `answer` comes if the connection is lost."""
        message = Outgoing(topic, payload, answer, retain, qos, packet_size(topic, payload))
        if retain and not answer and self.retries.troubles:
            self.retries.replace(message)
        self._offer(message)

    def send_again(self) -> bool:
        """Publish one message that has failed before, if one is due."""
        if message := self.retries.next_due():
            self._offer(message)
        return message is not None

    def _offer(self, message: Outgoing) -> None:
        assert self._in_flight
        limits, size = self.limits, message.size
        if message.retain and not message.answer:
            self._latest[message.topic] = message
        if size > limits.max_packet:
            self._answer(message, Failure(Kind.TOO_LARGE, limits.size_reason))
        elif words := self.retries.barred(message):
            self._answer(message, Failure(Kind.HUNG_UP, words))
        elif message.topic in self._doubted or self._is_unusual(message):
            if self._in_flight.messages:
                self._held = message
            else:
                self._alone = message
                self._send(message)
        else:
            self._send(message)

    def _is_unusual(self, message: Outgoing) -> bool:
        return message.size > max(USUAL_PACKET_BYTES, self.limits.largest_taken * 1.25)

    def _send(self, message: Outgoing) -> None:
        assert self._in_flight
        message.sent_at = now = self._loop.time()
        message.taken_before = self._pacing.taken_lately(now)
        if self._pacing.is_limited:
            self._pacing.sent(now)
        # Of a size that is new, even a message for QoS 0 has to show that it has arrived.
        is_new = message.size > self.limits.largest_taken or message is self._alone
        if not self._in_flight.send(message, is_new):
            self._answer(message, None)

    def _wait_s(self) -> float:
        """After a hang-up the subscriptions go first, in case that it was at one of them."""
        now = self._loop.time()
        if self._connection and self._connection.requests and now < self._careful_until:
            return SUBACK_WAIT_S / 20
        self._careful_until = 0.0
        return self._pacing.wait_s(now)

    def _resume(self) -> None:
        self._pause = None
        self._wake()

    def _settled(self, message: Outgoing, failure: Failure | None) -> None:
        if message is self._alone:
            self._alone = None
        self._dropped.discard(message.topic)
        if failure:
            self._learn_from(message, failure)
        else:
            self.taken += 1
            self.is_refusing_all = False
            self._work.done()
            self._pacing.taken(self._loop.time())
            self.retries.lift_bar(message)
            if message.size > self.limits.largest_taken:
                self.limits.taken(message.size)
            size, count = self._doubted.pop(message.topic, (0, 0))
            if message.size < size and count > 1:
                self._doubted[message.topic] = size, count - 1
        self._answer(message, failure)

    def _learn_from(self, message: Outgoing, failure: Failure) -> None:
        now = self._loop.time()
        if failure.kind is Kind.TOO_LARGE:
            self.limits.too_large(message.size, failure.words)
        elif failure.kind in (Kind.UNANSWERED, Kind.BUSY) and not self._is_unusual(message):
            self._pacing.lost(message.sent_at, message.taken_before, now)
        if failure.kind is Kind.UNANSWERED:
            self._dropped.add(message.topic)
            self._health.counters["messages not acknowledged"] += 1
            line = "the broker has dropped messages without a PUBACK, and they are sent again"
            if self._pacing.is_limited:
                line += f", at {self._pacing.rate(now):.0f} a second: set max_rate below its limit"
            self._warn("dropped", line)

    def _answer(self, message: Outgoing, failure: Failure | None) -> None:
        if failure:
            self._work.failed(f"{message.topic}: {failure.words}")
        if message.answer:
            message.answer(failure)
            return
        is_latest = self._is_latest(message)
        if not failure:
            if self.retries.troubles or self.retries.withheld:
                self.retries.taken(message)
            return
        self.is_refusing_all |= failure.kind is not Kind.TOO_LARGE
        if failure.kind is not Kind.UNANSWERED:
            self._health.counters["messages refused"] += 1
            self._warn("refused", f"the broker refused {message.topic}: {failure.words}")
        if is_latest:
            self.retries.failed(message, failure, self.taken)

    def _is_latest(self, message: Outgoing) -> bool:
        """Call it once, when a message is no longer in flight."""
        if message.retain and self._latest.get(message.topic) is message:
            del self._latest[message.topic]
            return True
        return not message.retain

    def _doubt(self, lost: list[Outgoing]) -> None:
        for message in lost:
            size = max(message.size, self._doubted.get(message.topic, (0, 0))[0])
            self._doubted[message.topic] = size, MAX_IN_FLIGHT
        if self._has_hung_up:
            # Some brokers hang up on a client that is too fast.
            self._pacing.lost(lost[0].sent_at, lost[0].taken_before, self._loop.time())

    def _blame(self, message: Outgoing, cause: HungUp) -> str:
        culprit = f"a message of {message.size:,} bytes on {message.topic}"
        words = cause.words or f"it hangs up at a message of {message.size:,} bytes"
        failure = Failure(kind_of(cause.reason_code, Kind.HUNG_UP), words)
        self._learn_from(message, failure)
        if failure.kind is Kind.TOO_LARGE:
            self.has_found_cause = True
        elif message.topic != self._data_topic:  # The outbox has its own way.
            largest = self.limits.largest_taken
            self.has_found_cause = self.retries.hung_up(message, words, largest, self.taken)
        self._answer(message, failure)
        return culprit

    def _show_limits(self) -> None:
        """Those that the site's own keys have set need no warning."""
        limits, settings = self.limits, self._settings
        lines = {
            "retain": (limits.can_retain != settings.retain_available) and NO_RETAIN,
            "qos": (limits.max_qos != settings.max_qos) and NO_QOS,
            "size": limits.is_size_learned and LEARNED_SIZE.format(limits.split_at),
        }
        for key, line in lines.items():
            if line:
                self._health.warn(key, line)
            else:
                self._health.clear(key)

    def _warn(self, key: str, line: str) -> None:
        if timer := self._warnings.get(key):
            timer.cancel()
        self._warnings[key] = self._loop.call_later(WARNING_S, self._health.clear, key)
        self._health.warn(key, line)
