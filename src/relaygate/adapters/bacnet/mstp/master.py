"""The master node state machine. It does no I/O: time, in seconds, and bytes are arguments.

Whoever drives it calls `receive` with what the line brings, and `poll` once `deadline` has come.
Only `poll` transmits, so all that has arrived is seen first. A node that was held up therefore
never uses a token that the bus has since given to another.
"""

from collections import Counter, deque
from enum import Enum, auto

from relaygate.adapters.bacnet.mstp.frames import (
    BROADCAST,
    MAX_DATA_BYTES,
    Frame,
    FrameType,
    Receiver,
    Unusable,
)
from relaygate.adapters.bacnet.mstp.outgoing import Outgoing
from relaygate.adapters.bacnet.mstp.replies import expects_reply, is_reply

NO_TOKEN_S = 0.500
SLOT_S = 0.010
USAGE_TIMEOUT_S = 0.030
REPLY_TIMEOUT_S = 0.280
REPLY_DELAY_S = 0.200
"""The limit is 250 ms. The rest is left for the operating system and a USB adapter."""
FRAME_ABORT_S = 0.060
TURNAROUND_BITS = 40
BITS_PER_OCTET = 10
TOKENS_PER_POLL = 50
TOKEN_RETRIES = 1
MIN_OCTETS = 4
"""More than this many octets are activity; fewer are noise."""
MAX_WAITING_FRAMES = 128

_DATA = (FrameType.DATA_EXPECTING_REPLY, FrameType.DATA_NOT_EXPECTING_REPLY)
_REPLIES = (FrameType.DATA_NOT_EXPECTING_REPLY, FrameType.TEST_RESPONSE, FrameType.REPLY_POSTPONED)


class State(Enum):
    IDLE = auto()
    USE_TOKEN = auto()
    WAIT_FOR_REPLY = auto()
    DONE_WITH_TOKEN = auto()
    PASS_TOKEN = auto()
    NO_TOKEN = auto()
    POLL_FOR_MASTER = auto()
    ANSWER_DATA_REQUEST = auto()


class Master:
    def __init__(
        self,
        now: float,
        mac: int,
        baud: int,
        max_master: int = 127,
        max_info_frames: int = 1,
        counters: Counter[str] | None = None,
    ) -> None:
        self.mac = mac
        self.state = State.IDLE
        self.next_station = mac
        self.sole_master = False
        self.token_received_at: float | None = None
        self.waiting = Outgoing()
        self.counters: Counter[str] = Counter() if counters is None else counters
        self._max_master = max_master
        self._max_info_frames = max_info_frames
        self._bit_s = 1 / baud
        self._receiver = Receiver()
        self._poll_station = mac
        self._token_count = TOKENS_PER_POLL
        self._frame_count = self._retry_count = self._event_count = 0
        self._silent_from = now
        """The last octet heard, or the end of our own transmission, which may lie ahead."""
        self._missed_slot = False
        self._request: Frame | None = None
        self._requested_at = now
        self._due: Frame | None = None
        """A frame that goes out as soon as the line has turned around."""
        self._sent: deque[Frame] = deque(maxlen=8)

    def send(self, destination: int, npdu: bytes) -> None:
        """Queue a packet. If it is the reply that is being waited for, it needs no token."""
        wants_reply = expects_reply(npdu) and destination != BROADCAST
        frame = Frame(_DATA[not wants_reply], destination, self.mac, npdu)
        if len(npdu) > MAX_DATA_BYTES:
            self.counters["frames dropped"] += 1
            return
        request = self._request if self.state is State.ANSWER_DATA_REQUEST else None
        if request and request.source == destination and is_reply(npdu, request.data):
            if not wants_reply:
                self._due, self.state = frame, State.IDLE
                return
            self._postpone()  # A segment wants a reply of its own, so it needs the token.
        self._enqueue(frame)

    def receive(self, now: float, octets: bytes) -> list[Frame]:
        """Returns the data frames that are for this node."""
        self._silent_from = max(self._silent_from, now)
        self._event_count += len(octets)
        delivered = []
        for item in self._receiver.feed(octets):
            if isinstance(item, Unusable):
                self._on_unusable(item)
            elif item in self._sent:
                self._event_count = 0  # Some adapters echo what they send.
            else:
                self._silent_from = now
                self.counters["frames received"] += 1
                if item.source == self.mac:
                    self.counters["frames from our own address"] += 1
                elif item.type in _DATA and item.destination in (self.mac, BROADCAST):
                    delivered.append(item)
                self._on_frame(now, item)
        return delivered

    @property
    def deadline(self) -> float:
        """When `poll` next has something to do."""
        if self._receiver.is_in_frame:
            return self._silent_from + FRAME_ABORT_S
        turned_around = self._silent_from + TURNAROUND_BITS * self._bit_s
        if self._due or self.state in (State.USE_TOKEN, State.DONE_WITH_TOKEN):
            return turned_around
        match self.state:
            case State.ANSWER_DATA_REQUEST:
                return max(turned_around, self._requested_at + REPLY_DELAY_S)
            case State.WAIT_FOR_REPLY:
                return self._silent_from + REPLY_TIMEOUT_S
            case State.PASS_TOKEN | State.POLL_FOR_MASTER:
                return self._silent_from + USAGE_TIMEOUT_S
            case State.NO_TOKEN:
                slot = self.mac + (self._max_master + 1 if self._missed_slot else 0)
                return self._silent_from + NO_TOKEN_S + slot * SLOT_S
        return self._silent_from + NO_TOKEN_S

    def poll(self, now: float) -> bytes:
        """What is to be transmitted now: one frame, or nothing."""
        while now >= self.deadline:
            if self._receiver.is_in_frame:
                self._receiver.abort()
                self._on_unusable(Unusable.CUT_SHORT)
            elif frame := self._due:
                self._due = None
                return self._transmit(now, frame)
            else:
                self._advance(now)
        return b""

    def _transmit(self, now: float, frame: Frame) -> bytes:
        octets = frame.encode()
        self._silent_from = now + len(octets) * BITS_PER_OCTET * self._bit_s
        self._event_count = 0
        self._sent.append(frame)
        self.counters["frames sent"] += 1
        return octets

    def _enqueue(self, frame: Frame) -> None:
        if len(self.waiting) >= MAX_WAITING_FRAMES:
            self.counters["frames dropped"] += 1
        else:
            self.waiting.add(frame)

    def _on_unusable(self, item: Unusable) -> None:
        self.counters[item.value] += 1
        if item is Unusable.SKIPPED:
            self._give_way()
        elif self.state is State.WAIT_FOR_REPLY:
            self.state = State.DONE_WITH_TOKEN

    def _give_way(self) -> None:
        """Another node is talking. If this one thought that it had the token, there were two."""
        if self._due and self._due.type in _DATA:
            self._enqueue(self._due)
        self._due, self.state = None, State.IDLE

    def _on_frame(self, now: float, frame: Frame) -> None:
        is_ours = frame.destination == self.mac and frame.source != self.mac
        if is_ours and self.state is State.WAIT_FOR_REPLY and frame.type in _REPLIES:
            self.state = State.DONE_WITH_TOKEN
            return
        was_polling = self.state is State.POLL_FOR_MASTER
        self._give_way()
        if not is_ours:
            return
        match frame.type:
            case FrameType.REPLY_TO_POLL_FOR_MASTER if was_polling:
                self.next_station, self.sole_master = frame.source, False
                self._poll_station, self._token_count = self.mac, 0
                self._pass_token()
            case FrameType.TOKEN:
                self.counters["tokens received"] += 1
                self.token_received_at, self.sole_master = now, False
                self._use_token()
            case FrameType.POLL_FOR_MASTER:
                self.counters["polls answered"] += 1
                self._due = Frame(FrameType.REPLY_TO_POLL_FOR_MASTER, frame.source, self.mac)
            case FrameType.TEST_REQUEST:
                self._due = Frame(FrameType.TEST_RESPONSE, frame.source, self.mac, frame.data)
            case FrameType.DATA_EXPECTING_REPLY:
                self._request, self._requested_at = frame, now
                self.state = State.ANSWER_DATA_REQUEST

    def _advance(self, now: float) -> None:
        """The state's time is up."""
        saw_activity = self._event_count > MIN_OCTETS
        match self.state:
            case State.IDLE:
                self.state, self._event_count, self._missed_slot = State.NO_TOKEN, 0, False
            case State.NO_TOKEN | State.PASS_TOKEN if saw_activity:
                self.state = State.IDLE
            case State.NO_TOKEN if not self._missed_slot and now >= self.deadline + SLOT_S:
                self._missed_slot = True  # The slot is now another node's: go after them all.
            case State.NO_TOKEN:
                self.counters["tokens generated"] += 1
                self._find_successor(self.mac)
            case State.USE_TOKEN:
                self._send_next()
            case State.WAIT_FOR_REPLY:
                self.counters["reply timeouts"] += 1
                self._frame_count, self.state = self._max_info_frames, State.DONE_WITH_TOKEN
            case State.DONE_WITH_TOKEN:
                self._done_with_token()
            case State.PASS_TOKEN if self._retry_count < TOKEN_RETRIES:
                self.counters["token retries"] += 1
                self._pass_token(self._retry_count + 1)
            case State.PASS_TOKEN:
                self.counters["successors lost"] += 1
                self._find_successor(self.next_station)
            case State.POLL_FOR_MASTER:
                self._nobody_answered()
            case State.ANSWER_DATA_REQUEST:
                self._postpone()

    def _use_token(self) -> None:
        self._frame_count, self.state = 0, State.USE_TOKEN

    def _send_next(self) -> None:
        self.state = State.DONE_WITH_TOKEN
        if not self.waiting:
            self._frame_count = self._max_info_frames
            return
        self._due = self.waiting.take()
        self._frame_count += 1
        if self._due.expects_reply:
            self.state = State.WAIT_FOR_REPLY

    def _done_with_token(self) -> None:
        has_gap = self.next_station != self._after(self.mac)
        if self._frame_count < self._max_info_frames:
            self.state = State.USE_TOKEN
        elif self.next_station == self.mac and not self.sole_master:
            self._find_successor(self.mac)
        elif self._token_count < TOKENS_PER_POLL - 1 or not has_gap:
            self._token_count += 1
            if self.sole_master:
                self._use_token()
            else:
                self._pass_token()
        elif self._after(self._poll_station) != self.next_station:
            self._poll_for_master(self._after(self._poll_station))
        elif self.sole_master:
            self._find_successor(self.mac)
        else:
            self._poll_station, self._token_count = self.mac, 1
            self._pass_token()

    def _nobody_answered(self) -> None:
        if self.sole_master:
            self._use_token()
        elif self.next_station != self.mac:
            self._pass_token()
        elif self._after(self._poll_station) != self.mac:
            self._poll_for_master(self._after(self._poll_station))
        else:
            self.sole_master = True
            self._use_token()

    def _find_successor(self, after: int) -> None:
        first = self._after(after)
        self.next_station, self._token_count = self.mac, 0
        self._poll_for_master(self._after(first) if first == self.mac else first)

    def _poll_for_master(self, station: int) -> None:
        self._poll_station, self.state = station, State.POLL_FOR_MASTER
        self._due = Frame(FrameType.POLL_FOR_MASTER, station, self.mac)

    def _pass_token(self, retry_count: int = 0) -> None:
        self._retry_count, self.state = retry_count, State.PASS_TOKEN
        self._due = Frame(FrameType.TOKEN, self.next_station, self.mac)

    def _postpone(self) -> None:
        assert self._request
        self.counters["replies postponed"] += 1
        self._due = Frame(FrameType.REPLY_POSTPONED, self._request.source, self.mac)
        self.state = State.IDLE

    def _after(self, station: int) -> int:
        return station + 1 if station < self._max_master else 0
