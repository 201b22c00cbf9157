"""The escalation by itself, on a clock that the test moves."""

from hypothesis import given
from hypothesis import strategies as st

from relaygate.adapters.message_blocks import Confirm
from relaygate.adapters.messages import Result
from relaygate.gateway.alarms.escalation import Escalation, Plan, State

MINUTE = 60_000
ROUTES = [("duty", ["sms"]), ("backup", ["sms"])]


class Run:
    def __init__(self, loops=None):
        confirm = Confirm(within="10min", loops=str(loops)) if loops else None
        self.alarm = Escalation(Plan(ROUTES, confirm, MINUTE), State(), 0)
        self.now, self.sent, self.has_network, self.failing = 0, [], True, set()
        self.stuck = set()

    def fault(self, is_on):
        if is_on:
            self.alarm.fault_on(self.now, "fault", f"at {self.now}", self.now)
        else:
            self.alarm.fault_off(self.now, "clear")
        self.wait(0)

    def wait(self, minutes):
        end = self.now + int(minutes * MINUTE)
        while True:
            self.alarm.advance(self.now)
            while self.has_network and (ready := self._ready()):
                key, message = ready[0]
                fails = message.contact in self.failing
                self.sent += [] if fails else [(self.now / MINUTE, message.contact, message.text)]
                self.alarm.result(self.now, key, Result.FAILED if fails else Result.SENT)
            if self.now == end:
                return
            self.now = min(self.alarm.next_due or end, end)

    def _ready(self):
        return [(k, m) for k, m in self.alarm.state.outgoing.items() if m.contact not in self.stuck]

    def restart(self, now):
        state = State.model_validate_json(self.alarm.state.model_dump_json())
        self.alarm, self.now = Escalation(self.alarm.plan, state, now), now

    @property
    def who(self):
        return [(minute, contact) for minute, contact, _ in self.sent]


def test_contacts_are_tried_in_turn_for_the_given_loops():
    run = Run(loops=2)
    run.fault(True)
    run.wait(600)
    assert run.who == [(0, "duty"), (10, "backup"), (20, "duty"), (30, "backup")]
    assert (run.alarm.state.phase, run.alarm.is_done) == ("unanswered", False)
    assert run.alarm.acknowledge("late", 0)


def test_an_answer_ends_it_and_only_those_told_hear_of_the_clearing():
    run = Run(loops=3)
    run.fault(True)
    run.alarm.acknowledge("sms duty", 0)
    run.wait(60)
    run.fault(False)
    run.wait(60)
    assert run.sent == [(0, "duty", "fault"), (61, "duty", "clear")]
    assert run.alarm.state.phase == "idle"


def test_a_fault_that_clears_still_wants_an_answer():
    run = Run(loops=1)
    run.fault(True)
    run.fault(False)
    run.wait(15)
    assert run.sent[1:] == [(1, "duty", "clear"), (10, "backup", "fault\nclear")]


def test_a_contact_that_cannot_be_reached_is_passed_over_at_once():
    run = Run(loops=1)
    run.failing = {"duty"}
    run.fault(True)
    assert run.who == [(0, "backup")]


def test_an_outage_uses_up_no_loop_and_doubles_no_message():
    run = Run(loops=2)
    run.has_network = False
    run.fault(True)
    run.wait(305)
    assert (len(run.alarm.state.outgoing), run.alarm.state.loops) == (2, 0)
    run.has_network = True
    run.wait(600)
    assert run.who[:2] == [(305, "duty"), (305, "backup")]
    assert run.alarm.state.phase == "unanswered"


def test_a_message_with_no_result_holds_its_turn_for_30_s_and_still_goes_later():
    run = Run(loops=1)
    run.stuck = {"duty"}
    run.fault(True)
    run.wait(5)
    run.stuck = set()
    run.wait(60)
    assert run.who == [(0.5, "backup"), (5, "duty")]


@given(st.floats(0, 60), st.integers(1, 3))
def test_after_an_outage_of_any_length_each_contact_is_told_once_a_loop(minutes, loops):
    run = Run(loops)
    run.has_network = False
    run.fault(True)
    run.wait(minutes)
    run.has_network = True
    run.wait(600)
    assert sorted(contact for _, contact in run.who) == ["backup"] * loops + ["duty"] * loops


def test_one_who_is_told_late_still_has_the_whole_time_to_answer():
    run = Run(loops=1)
    run.stuck = {"duty", "backup"}
    run.fault(True)
    run.wait(10)
    run.stuck = {"backup"}
    run.wait(9.9)
    assert (run.who, run.alarm.state.phase) == ([(10, "duty")], "escalating")


def test_a_restart_keeps_the_place_and_the_time_left():
    run = Run(loops=1)
    run.fault(True)
    run.restart(4 * MINUTE)
    run.fault(True)
    run.wait(60)
    assert run.who == [(0, "duty"), (10, "backup")]


def test_a_clock_that_starts_years_back_delays_the_next_contact_by_one_wait_at_most():
    run = Run(loops=1)
    run.now = 10**12
    run.fault(True)
    run.restart(0)
    run.wait(10)
    assert run.who[-1] == (10, "backup")


def test_a_delay_upstream_that_starts_anew_does_not_raise_it_again():
    run = Run()
    run.fault(True)
    run.restart(MINUTE)
    run.fault(False)
    run.wait(0.5)
    run.fault(True)
    run.wait(60)
    assert run.who == [(0, "duty"), (0, "backup")]


@given(st.floats(0.01, 50))
def test_chatter_at_any_pace_sends_no_flood(minutes):
    run = Run()
    for _ in range(200):
        for is_on in (True, False):
            run.fault(is_on)
            run.wait(minutes)
    run.wait(60)
    told = [text for _, contact, text in run.sent if contact == "duty"]
    assert len(told) <= 14
    assert told == ["fault", "clear"] * (len(told) // 2)


def test_a_fault_after_a_quiet_hour_is_a_fresh_one():
    run = Run()
    for _ in range(3):
        run.fault(True)
        run.fault(False)
        run.wait(62)
    assert [minute for minute, contact in run.who if contact == "duty"] == [0, 1, 62, 63, 124, 125]
