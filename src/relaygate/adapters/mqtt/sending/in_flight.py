"""The messages on one connection that the broker has yet to answer.

A ping tells a slow link from a broker that drops messages: its answer shows that everything before
it has arrived. At QoS 0 that answer stands in for the PUBACK.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile

from relaygate.adapters.mqtt.connection import Connection
from relaygate.adapters.mqtt.sending.failures import Answer, Failure, Kind
from relaygate.adapters.mqtt.sending.limits import Limits

MAX_IN_FLIGHT = 40
MAX_GIVEN_UP = 1000
CHECK_S = 0.5
PING_AFTER_S = 1.0
PATIENCE_S = 1.5
"""How long a PUBACK may take after the answer to a later ping."""
LONGEST_PATIENCE_S = 30.0
NO_PUBACK = Failure(Kind.UNANSWERED, "the broker answers pings, but sends no PUBACK")


@dataclass(slots=True, eq=False)
class Outgoing:
    topic: str
    payload: bytes
    answer: Answer | None
    """Without one, the message is sent again until it is taken or set aside."""
    retain: bool
    qos: int
    size: int
    sent_at: float = 0.0
    pings_before: int = 0
    taken_before: int = 0
    """How many the broker took in the second before it."""


class InFlight:
    def __init__(
        self,
        connection: Connection,
        limits: Limits,
        settled: Callable[[Outgoing, Failure | None], None],
    ) -> None:
        self.messages: dict[int, Outgoing] = {}
        """By packet id, the oldest first."""
        self._connection = connection
        self._limits = limits
        self._settled = settled
        self._loop = asyncio.get_running_loop()
        self._window = min(limits.receive_maximum, MAX_IN_FLIGHT)
        self._given_up: dict[int, float] = {}
        """When each was sent. They still count against the broker's Receive Maximum."""
        self._without_puback: set[int] = set()
        self._arrived_at: float | None = None
        """When it became known that the oldest message has reached the broker."""
        self._timer: asyncio.TimerHandle | None = None
        self._is_ping_due = False
        connection.on_puback = self._acknowledged
        connection.on_pong = self._ponged

    @property
    def has_room(self) -> bool:
        if len(self.messages) >= self._window:
            return False
        # With nothing in flight, no acknowledgement would come to say that there is room again.
        return not self.messages or not self._connection.is_congested

    @property
    def is_used_up(self) -> bool:
        """Whether only a new connection makes room for more."""
        return self._window <= 0 and not self.messages

    def send(self, message: Outgoing, needs_answer: bool) -> bool:
        """Returns whether it is in flight. One for QoS 0 is, only if it `needs_answer`."""
        limits, connection = self._limits, self._connection
        qos, retain = min(message.qos, limits.max_qos), message.retain and limits.can_retain
        packet_id = connection.publish(message.topic, message.payload, qos, retain)
        if not (message.qos or needs_answer):
            return False
        message.pings_before = connection.pings
        self.messages[packet_id] = message
        if not qos:
            self._without_puback.add(packet_id)
            self._ping_soon()
        if not self._timer:
            self._timer = self._loop.call_later(CHECK_S, self._check)
        return True

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _acknowledged(self, packet_id: int, failure: Failure | None) -> None:
        if message := self.messages.get(packet_id):
            if self._arrived_at is not None and packet_id == next(iter(self.messages)):
                self._arrived_at = None  # The broker is slow, but is working through them.
            self._remove(packet_id)
            self._settled(message, failure)
        elif (sent_at := self._given_up.pop(packet_id, None)) is not None:
            needed_s = min(2 * (self._loop.time() - sent_at), LONGEST_PATIENCE_S)
            self._limits.patience_s = max(self._limits.patience_s, needed_s)
            self._fit_window()

    def _remove(self, packet_id: int) -> None:
        del self.messages[packet_id]
        if packet_id in self._without_puback:
            self._without_puback.remove(packet_id)
        else:
            self._connection.release(packet_id)

    def _ping_soon(self) -> None:
        """One ping follows all the messages of this turn of the loop."""
        if not self._is_ping_due:
            self._is_ping_due = True
            self._loop.call_soon(self._ping)

    def _ping(self) -> None:
        self._is_ping_due = False
        self._connection.ping()

    def _arrived(self) -> list[tuple[int, Outgoing]]:
        pongs = self._connection.pongs
        return list(takewhile(lambda item: item[1].pings_before < pongs, self.messages.items()))

    def _ponged(self) -> None:
        for packet_id, message in self._arrived():
            if packet_id in self._without_puback:
                self._remove(packet_id)
                self._settled(message, None)
        oldest = next(iter(self.messages.values()), None)
        is_late = oldest and self._loop.time() - oldest.sent_at > PING_AFTER_S
        if oldest and is_late and oldest.pings_before >= self._connection.pongs:
            self._ping_soon()  # After dropped pings, it takes as many more answers.

    def _check(self) -> None:
        self._timer = None
        if not self.messages:
            return
        self._timer = self._loop.call_later(CHECK_S, self._check)
        connection, now = self._connection, self._loop.time()
        oldest = next(iter(self.messages.values()))
        if oldest.pings_before >= connection.pongs:
            # Further pings are for a broker that has dropped the first.
            wait_s = PING_AFTER_S * min(1 + connection.pings - connection.pongs, 5)
            if now - max(oldest.sent_at, connection.pinged_at) >= wait_s:
                connection.ping()
        elif self._arrived_at is None:
            self._arrived_at = now
        elif now - self._arrived_at >= max(self._limits.patience_s, PATIENCE_S) - CHECK_S:
            self._give_up()

    def _give_up(self) -> None:
        self._arrived_at = None
        self._limits.patience_s *= 0.9
        for packet_id, message in self._arrived():
            self._remove(packet_id)
            self._given_up[packet_id] = message.sent_at
            self._fit_window()
            self._settled(message, NO_PUBACK)
        self._connection.on_progress()

    def _fit_window(self) -> None:
        quota = min(self._limits.receive_maximum, MAX_GIVEN_UP)
        self._window = min(quota - len(self._given_up), MAX_IN_FLIGHT)
