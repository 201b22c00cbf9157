"""Who is told of one alarm, and when. No I/O: the time is passed in, in milliseconds.

`state.outgoing` is what should be on its way. Whoever runs this sends what appears there,
withdraws what disappears, and brings back the results.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

from relaygate.adapters.message_blocks import Confirm
from relaygate.adapters.messages import Result

RECURRING_MS = 3_600_000
"""A fault that is back within this time is taken to chatter. It is also the longest settling."""
PATIENCE_MS = 30_000

Phase = Literal["idle", "sending", "sent", "failed", "escalating", "unanswered", "acknowledged"]


@dataclass(frozen=True)
class Plan:
    routes: Sequence[tuple[str, Sequence[str]]]
    """Each contact in turn, with the ways in which it is reached."""
    confirm: Confirm | None
    settle: int
    patience: int = PATIENCE_MS
    """How long a turn waits for one of its messages to go, whatever holds them up."""


class Outgoing(BaseModel):
    contact: str
    via: str
    text: str
    is_all_clear: bool = False


class State(BaseModel):
    """What survives a restart. A field may be added, but not renamed."""

    phase: Phase = "idle"
    episode: str = ""
    serial: int = 0
    text: str = ""
    clear_text: str = ""
    since: int | None = None
    active: bool = False
    cleared_at: int | None = None
    recurrences: int = 0
    place: int = 0
    """Whose turn it is."""
    loops: int = 0
    deadline: int = 0
    hopes: list[str] = []
    """The messages of this turn that have not failed."""
    turn_reached: bool = False
    loop_reached: bool = False
    told_in_loop: list[str] = []
    has_failed: bool = False
    told: list[str] = []
    sent: dict[str, bool] = {}
    """The alarm's messages that have gone. False for one that was then reported as lost."""
    outgoing: dict[str, Outgoing] = {}
    acknowledged_by: str = ""
    acknowledged_at: int | None = None


class Escalation:
    def __init__(self, plan: Plan, state: State, now: int) -> None:
        """`state` may come from before a restart, a jump of the clock or an edit of the site."""
        self.plan = plan
        self.state = state
        self._off_since: int | None = None
        self._clear_text = ""
        # After a start, the couriers get their whole time again.
        self._turn_since = self._raised_at = now
        ways = {(contact, via) for contact, vias in plan.routes for via in vias}
        is_rerouted = any(
            (one.contact, one.via) not in ways and not one.is_all_clear
            for one in state.outgoing.values()
        )
        state.outgoing = {k: o for k, o in state.outgoing.items() if (o.contact, o.via) in ways}
        if plan.confirm:
            state.deadline = min(state.deadline, now + plan.confirm.within)
        if state.phase == "escalating" and not plan.confirm:
            self._tell_all()
        elif is_rerouted and state.phase == "escalating":
            self._start_turn(now, min(state.place, len(plan.routes) - 1))
        elif is_rerouted and state.phase == "sending":
            self._tell_all(but=state.told)
        self._finish_sending()

    @property
    def is_done(self) -> bool:
        """All are told, or with `confirm` one has answered."""
        state = self.state
        was_sent = state.phase in ("sent", "idle") and state.since is not None
        return was_sent or state.acknowledged_at is not None

    @property
    def nobody_told_at(self) -> int | None:
        """From when it counts as having reached nobody. None if it has, or need not."""
        state = self.state
        has_reached = any(state.sent.values()) if state.sent else bool(state.told)
        if has_reached or state.phase in ("idle", "acknowledged"):
            return None
        return self._raised_at + (self.plan.patience if self._has_unsent_alarm() else 0)

    @property
    def next_due(self) -> int | None:
        """When `advance` has something to do."""
        times = [self._turn_end] if self.state.phase == "escalating" else []
        if self._off_since is not None:
            times.append(self._off_since + self._settling)
        return min(times, default=None)

    def fault_on(self, now: int, text: str, episode: str, since: int) -> bool:
        """Whether this raises the alarm anew. `episode` must never have been used before."""
        old, self._off_since = self.state, None
        if old.active:
            return False
        is_back = old.cleared_at is not None and 0 <= now - old.cleared_at < RECURRING_MS
        recurrences = min(old.recurrences + 1, 30) if is_back else 0
        self.state = State(
            episode=episode, text=text, since=since, active=True, recurrences=recurrences
        )
        self._raised_at = now
        if self.plan.confirm:
            self.state.phase = "escalating"
            self._start_turn(now, 0)
        else:
            self._tell_all()
        return True

    def fault_off(self, now: int, clear_text: str) -> None:
        if self.state.active and self._off_since is None:
            self._off_since, self._clear_text = now, clear_text

    def advance(self, now: int) -> None:
        if self._off_since is not None and now >= self._off_since + self._settling:
            self._clear(now)
        if self.state.phase == "escalating" and now >= self._turn_end:
            self._next_turn(now)

    def result(self, now: int, key: str, result: Result) -> None:
        state, confirm = self.state, self.plan.confirm
        message = state.outgoing.pop(key, None)
        is_alarm = message is not None and not message.is_all_clear
        is_hope = state.phase == "escalating" and key in state.hopes
        if result is Result.FAILED:
            state.has_failed |= is_alarm
            if key in state.sent:
                state.sent[key] = False
            if is_hope:
                state.hopes.remove(key)
                # The last one's time runs out as usual, or failures would use up the loops at once.
                if not state.hopes and state.place + 1 < len(self.plan.routes):
                    self._next_turn(now)
        elif message and is_alarm:
            is_first_of_loop, state.loop_reached = not state.loop_reached, True
            state.sent[key] = True
            for told in (state.told, state.told_in_loop):
                if message.contact not in told:
                    told.append(message.contact)
            # One who was passed over, and is the first to be told after all, gets time to answer.
            if confirm and not state.turn_reached and (is_hope or is_first_of_loop):
                state.turn_reached, state.deadline = is_hope, now + confirm.within
        self._finish_sending()

    def acknowledge(self, who: str, at: int) -> bool:
        """Whether there was anything to acknowledge."""
        state = self.state
        if state.phase in ("idle", "acknowledged"):
            return False
        state.phase = "acknowledged" if state.active else "idle"
        state.acknowledged_by, state.acknowledged_at = who, at
        state.outgoing = {
            key: message
            for key, message in state.outgoing.items()
            if message.is_all_clear and message.contact in state.told
        }
        return True

    @property
    def _turn_end(self) -> int:
        """A turn of which nothing has gone ends early. Its messages are still tried."""
        state = self.state
        is_held_up = state.hopes and all(key in state.outgoing for key in state.hopes)
        if is_held_up and state.place + 1 < len(self.plan.routes):
            return min(state.deadline, self._turn_since + self.plan.patience)
        return state.deadline

    @property
    def _settling(self) -> int:
        settle = self.plan.settle
        return max(settle, min(settle << self.state.recurrences, RECURRING_MS))

    def _tell_all(self, but: Sequence[str] = ()) -> None:
        self.state.phase = "sending"
        for contact, vias in self.plan.routes:
            for via in () if contact in but else vias:
                self._post(contact, via, self.state.text)

    def _finish_sending(self) -> None:
        state = self.state
        if state.phase == "sending" and not self._has_unsent_alarm():
            state.phase = "failed" if state.has_failed else "sent" if state.active else "idle"

    def _has_unsent_alarm(self) -> bool:
        return any(not message.is_all_clear for message in self.state.outgoing.values())

    def _start_turn(self, now: int, place: int, is_told: bool = False) -> None:
        assert self.plan.confirm
        state = self.state
        contact, vias = self.plan.routes[place]
        text = f"{state.text}\n{state.clear_text}" if state.clear_text else state.text
        state.place, state.turn_reached, self._turn_since = place, is_told, now
        state.deadline = now + self.plan.confirm.within
        state.hopes = [] if is_told else [self._post(contact, via, text) for via in vias]

    def _next_turn(self, now: int) -> None:
        assert self.plan.confirm
        state = self.state
        if state.place + 1 < len(self.plan.routes):
            # A message that had waited since an earlier loop may have gone in this one.
            contact, _ = self.plan.routes[state.place + 1]
            self._start_turn(now, state.place + 1, is_told=contact in state.told_in_loop)
            return
        # A loop that only waited for the network has told nobody, and doesn't count.
        state.loops += state.loop_reached or not self._has_unsent_alarm()
        state.loop_reached, state.told_in_loop = False, []
        if state.loops < self.plan.confirm.loops:
            self._start_turn(now, 0)
        else:
            state.phase = "unanswered"

    def _clear(self, now: int) -> None:
        state, self._off_since = self.state, None
        state.active, state.cleared_at, state.clear_text = False, now, self._clear_text
        addressed = {*state.told, *(message.contact for message in state.outgoing.values())}
        for contact, vias in self.plan.routes:
            for via in vias:
                if state.clear_text and contact in addressed and via != "call":
                    self._post(contact, via, state.clear_text, is_all_clear=True)
        if state.phase in ("sent", "acknowledged"):
            state.phase = "idle"

    def _post(self, contact: str, via: str, text: str, is_all_clear: bool = False) -> str:
        """The message's key. One that still waits to go the same way is not doubled."""
        state = self.state
        for key, other in state.outgoing.items():
            if (other.contact, other.via, other.is_all_clear) == (contact, via, is_all_clear):
                return key
        state.serial += 1
        key = f"{state.episode}.{state.serial}"
        state.outgoing[key] = Outgoing(
            contact=contact, via=via, text=text, is_all_clear=is_all_clear
        )
        return key
