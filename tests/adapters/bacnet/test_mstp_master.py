"""The master's behaviour and its timing, on a virtual clock."""

from itertools import pairwise

import pytest

from relaygate.adapters.bacnet.mstp.frames import Frame, FrameType
from relaygate.adapters.bacnet.mstp.master import MAX_WAITING_FRAMES, Master
from tests.support.mstp_bus import Bus

REQUEST = bytes.fromhex("0104 0005 07 0c 0c00800002 1955")
REPLY = bytes.fromhex("0100 30 07 0c 00")
SEGMENT = bytes.fromhex("0104 3c 07 00 01 0c 00")
WHO_IS = bytes.fromhex("0100 1008")


def ring(*macs, **options):
    bus = Bus(macs, **options)
    bus.run(4)
    return bus


def gaps(log):
    return [
        (after.start - before.end, before.frame, after.frame) for before, after in pairwise(log)
    ]


def run_until(bus, condition):
    for _ in range(10_000):
        if condition():
            return
        bus.run(0.001)
    raise AssertionError("it never happened")


def ask(bus):
    bus.nodes[1].send(2, REQUEST)
    run_until(bus, lambda: bus.delivered)
    return len(bus.log) - 1


@pytest.mark.parametrize("seed", range(25))
def test_a_troubled_bus_always_returns_to_one_token(seed):
    bus = Bus([], seed, max_master=9, echo=seed % 5 == 0, max_info_frames=2)
    chance = bus.chance
    for mac in chance.sample(range(10), 4):
        bus.join(mac)
    for _ in range(12):
        mac, newcomer = chance.choice([*bus.nodes]), chance.randrange(10)
        bus.noise = chance.choice([0, 0.01, 0.2])
        lost = chance.choice([0, 0.05, 1])
        bus.lose = lambda frame, lost=lost: frame.type == FrameType.TOKEN and chance.random() < lost
        bus.nodes[mac].send(newcomer, chance.choice([REQUEST, WHO_IS]))
        match chance.choice(["join", "leave", "crackle", "hold up", "second token"]):
            case "join":
                bus.join(newcomer)
            case "leave" if len(bus.nodes) > 1:
                bus.leave(mac)
            case "crackle":
                bus.crackle(b"\x55\xff" + chance.randbytes(chance.randint(0, 30)))
            case "hold up":
                bus.hold_up(mac, chance.uniform(0.02, 0.8))
            case "second token":
                bus.nodes[mac].receive(bus.now, Frame(FrameType.TOKEN, mac, 100).encode())
        bus.run(chance.uniform(0, 0.6))
    bus.noise, bus.lose = 0, lambda frame: False
    bus.run(12)
    bus.assert_one_token(1)


@pytest.mark.parametrize("baud", [9600, 38400, 115200])
def test_the_times_of_the_standard_are_kept(baud):
    bus = Bus([1, 2, 7], baud=baud)
    bus.run(8)
    assert 0.510 <= bus.log[0].start < 0.520  # The lowest address's slot.
    for gap, before, after in gaps(bus.log):
        assert gap >= 40 / baud - 1e-9
        if before.destination == after.source:
            assert gap <= 0.015
        else:
            assert 0.020 <= gap <= 0.035
    bus.assert_one_token(1)


def test_a_lost_token_is_made_anew_by_the_lowest_address_in_its_slot():
    bus = ring(3, 5, 8)
    run_until(bus, lambda: bus.log[-1].frame[:3] == (FrameType.TOKEN, 8, 5))
    bus.nodes[8].send(255, WHO_IS)
    run_until(bus, lambda: bus.log[-1].frame.source == 8)
    bus.leave(8)
    last = len(bus.log) - 1
    bus.run(3)
    gap, _, first = gaps(bus.log[last:])[0]
    assert 0.530 <= gap < 0.540 and first[:3] == (FrameType.POLL_FOR_MASTER, 4, 3)
    bus.assert_one_token(1)


def test_a_token_is_offered_twice_before_the_next_master_is_sought():
    bus = ring(1, 2, 4)
    run_until(bus, lambda: bus.log[-1].frame[:3] == (FrameType.TOKEN, 1, 4))
    bus.leave(2)
    first = len(bus.log)
    bus.run(1)
    sent = [each.frame[:2] for each in bus.log[first : first + 6]]
    assert sent == [(0, 2), (0, 2), (1, 3), (1, 4), (2, 1), (0, 4)]


def test_a_sole_master_sends_and_keeps_looking_up_to_max_master():
    bus = ring(2, max_master=5)
    assert bus.nodes[2].sole_master
    assert {frame.destination for frame in bus.frames(FrameType.POLL_FOR_MASTER)} == {0, 1, 3, 4, 5}
    bus.nodes[2].send(255, WHO_IS)
    bus.run(0.3)
    assert len(bus.frames(FrameType.DATA_NOT_EXPECTING_REPLY)) == 1
    assert not bus.frames(FrameType.TOKEN)
    bus.join(0)
    bus.run(1)
    bus.assert_one_token(1)


def test_a_ring_looks_for_new_masters_every_fifty_tokens():
    bus = ring(0, 2, max_master=2)
    own = [each.frame.type for each in bus.log if each.frame.source == 0]
    polls = [n for n, frame_type in enumerate(own) if frame_type == FrameType.POLL_FOR_MASTER]
    assert {after - before - 1 for before, after in pairwise(polls[3:])} == {50}


def test_no_more_than_max_info_frames_go_with_one_token():
    bus = ring(1, 2, max_master=2, max_info_frames=3)
    run_until(bus, lambda: bus.log[-1].frame[:3] == (FrameType.TOKEN, 1, 2))
    first = len(bus.log)
    for _ in range(7):
        bus.nodes[1].send(255, WHO_IS)
    bus.run(0.2)
    own = [each.frame.type for each in bus.log[first:] if each.frame.source == 1]
    assert own[:10] == [6, 6, 6, 0, 6, 6, 6, 0, 6, 0]


def test_a_prompt_reply_needs_no_token_and_nothing_else_takes_its_place():
    bus = ring(1, 2)
    asked = ask(bus)
    bus.nodes[2].send(1, WHO_IS)
    bus.run(0.1)
    bus.nodes[2].send(1, REPLY)
    bus.run(0.5)
    assert bus.log[asked + 1].frame.data == REPLY
    assert [frame.data for _, frame in bus.delivered] == [REQUEST, REPLY, WHO_IS]


@pytest.mark.parametrize(("reply", "after_s"), [(REPLY, 1.0), (SEGMENT, 0.01)])
def test_a_late_or_segmented_reply_is_postponed_and_goes_with_the_token(reply, after_s):
    bus = ring(1, 2)
    asked = ask(bus)
    bus.run(after_s)
    bus.nodes[2].send(1, reply)
    bus.run(0.5)
    gap, _, answer = gaps(bus.log[asked:])[0]
    assert answer.type == FrameType.REPLY_POSTPONED and gap < min(0.250, after_s + 0.015)
    (before,) = [before for _, before, frame in gaps(bus.log) if frame.data == reply]
    assert before[:2] == (FrameType.TOKEN, 2)


def test_notifications_to_dead_nodes_hold_a_reply_up_by_one_turn_at_most():
    bus = ring(1, 2)
    for dead in [*range(5, 15)] * 2:  # The second round is the retries.
        bus.nodes[2].send(dead, REQUEST)
    bus.nodes[2].send(1, SEGMENT)
    bus.run(10)
    sent = [each.frame.data for each in bus.log if each.frame.data]
    assert sent.index(SEGMENT) <= 1 and sent.count(REQUEST) == 10


def test_a_request_to_nobody_holds_the_token_for_the_reply_timeout():
    bus = ring(1, 2)
    bus.nodes[1].send(9, REQUEST)
    bus.run(1)
    (gap,) = [gap for gap, before, _ in gaps(bus.log) if before.data]
    assert 0.255 <= gap <= 0.300
    assert bus.nodes[1].counters["reply timeouts"] == 1


def test_a_node_that_was_held_up_does_not_use_its_stale_token():
    bus = ring(1, 2, 3)
    bus.nodes[2].send(255, WHO_IS)
    bus.hold_up(2, 0.4)
    bus.run(10)
    assert bus.collisions == 0
    assert [before[:2] for _, before, frame in gaps(bus.log) if frame.data] == [(0, 2)]


def test_an_echo_is_not_taken_for_a_successor_or_a_clash():
    bus = ring(1, 2, 3, echo=True)
    run_until(bus, lambda: bus.log[-1].frame[:3] == (FrameType.TOKEN, 1, 3))
    bus.leave(2)
    bus.run(0.4)
    assert bus.nodes[1].next_station == 3
    assert not bus.nodes[1].counters["frames from our own address"]


def test_a_test_request_is_echoed_and_damage_is_counted():
    master = Master(0, 2, 38400)
    master.receive(0, Frame(FrameType.TEST_REQUEST, 2, 1, b"abc").encode())
    assert master.poll(0.002) == Frame(FrameType.TEST_RESPONSE, 1, 2, b"abc").encode()
    data = Frame(FrameType.DATA_NOT_EXPECTING_REPLY, 2, 1, WHO_IS).encode()
    assert master.receive(0.1, data[:-1] + b"\0" + data[:7] + b"\0" + data[:10]) == []
    master.poll(0.2)
    master.receive(0.3, Frame(FrameType.TOKEN, 5, 2).encode())
    for _ in range(MAX_WAITING_FRAMES + 1):
        master.send(1, WHO_IS)
    once = ["bad data CRCs", "bad headers", "frames cut short", "frames from our own address"]
    assert [master.counters[name] for name in [*once, "frames dropped"]] == [1] * 5
