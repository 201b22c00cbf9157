"""What a broker announces in its CONNACK, and how fast it takes messages."""

from time import monotonic

import pytest

from relaygate.adapters.mqtt.sending import pacing
from relaygate.adapters.mqtt.sending.pacing import Pacing
from tests.support.mqtt_broker import DROP
from tests.support.mqtt_outbox import DATA, fill, first_copies, large_site, site, stored, waiting
from tests.support.mqtt_site import PREFIX, command, is_online, warnings, with_blocks
from tests.support.sites import only_problem
from tests.support.waiting import until

pytestmark = pytest.mark.usefixtures("quick")


@pytest.mark.parametrize(
    ("settings", "options", "warning"),
    [
        ("retain_available false", "version: 5", "no retained messages"),
        ("max_qos 0", "version: 5", "only QoS 0"),
        ("retain_available false\nmax_qos 0", "version: 5", "only QoS 0"),
        ("retain_available false\nmax_qos 0", "retain_available: false, max_qos: 0", ""),
    ],
)
async def test_a_broker_without_retain_or_qos_1_is_used_as_it_is(
    start, stopped_broker, settings, options, warning
):
    broker = stopped_broker
    await broker.start(f"allow_anonymous true\n{settings}")
    broker.is_plain = True
    seen = await broker.subscribe()
    gateway = await start(site(broker.url, options))
    await until(lambda: seen.texts(f"{PREFIX}/status") == ["online"] and is_online(gateway))
    assert (await command(broker, seen, "limit", "4"))["ok"]
    await until(
        lambda: seen.values(PREFIX).get("limit") == seen.latest(f"{PREFIX}/points/limit") == 4
    )
    await until(lambda: not waiting(gateway))
    assert warning in warnings(gateway) if warning else not warnings(gateway)
    assert gateway.parts["mqtt broker"].counters == {"connections": 1}


@pytest.mark.parametrize(
    ("settings", "key"), [("retain_available false", "retain_available"), ("max_qos 0", "max_qos")]
)
async def test_with_3_1_1_the_status_names_the_key_for_such_a_broker(
    start, stopped_broker, settings, key
):
    await stopped_broker.start(f"allow_anonymous true\n{settings}")
    gateway = await start(site(stopped_broker.url))
    await until(lambda: key in gateway.parts["mqtt broker"].last_error)


async def test_at_qos_0_a_message_stays_stored_until_a_later_ping_is_answered(start, broker, link):
    seen = await broker.subscribe()
    gateway = await start(site(link.url, "max_qos: 0"))
    await until(lambda: seen.json(DATA) and not waiting(gateway))
    link.black_hole()
    await gateway.set("limit", 1)
    await until(lambda: b'"seq":2' in link.swallowed)
    await gateway.stop()
    assert list(stored(gateway.data_dir)) == [2]


async def test_dropped_messages_never_take_it_past_the_receive_maximum(start, faulty, tmp_path):
    fill(tmp_path / "data", 30)
    faulty.receive_maximum = 3
    faulty.judge = lambda _: DROP if len(faulty.offered) in range(5, 12) else None
    await start(site(faulty.url, "version: 5"))
    await until(lambda: len(first_copies(faulty.json(DATA))) == 31)
    assert not faulty.violations


async def test_new_connections_do_not_hide_that_nothing_is_taken(start, faulty):
    faulty.receive_maximum = 1
    faulty.misbehave("no puback")
    gateway = await start(site(faulty.url, "version: 5"))
    await until(lambda: gateway.parts["mqtt broker"].work["data messages"].is_stalled)
    logins, failures = len(faulty.logins), gateway.parts["mqtt broker"].counters["failures"]
    await until(lambda: len(faulty.logins) > logins + 2)
    assert gateway.parts["mqtt broker"].counters["failures"] == failures


async def test_a_block_that_the_broker_refuses_turns_online_off_and_tries_again(start, faulty):
    faulty.judge = lambda _: (0x97, "out of credit")
    block = "out: {type: mqtt_publish, topic: a, payload: x}"
    gateway = await start(with_blocks(faulty.url, block, connect="version: 5"))
    await until(lambda: is_online(gateway) is False)
    assert "quota exceeded (out of credit)" in gateway.parts["mqtt broker"].last_error
    faulty.judge = lambda _: None
    await until(lambda: is_online(gateway) and gateway.value("out"))


@pytest.mark.parametrize(("server_s", "own"), [(1, "1h"), (0, "1s"), (3600, "1s")])
async def test_the_shorter_keep_alive_counts(start, faulty, server_s, own):
    faulty.connack = b"\x13" + server_s.to_bytes(2)
    gateway = await start(site(faulty.url, f"version: 5, keepalive: {own}"))
    await until(lambda: faulty.json(DATA) and not waiting(gateway))
    before = faulty.pings
    await until(lambda: faulty.pings > before)


async def test_without_wildcards_it_subscribes_to_each_writable_point(start, faulty):
    faulty.connack = b"\x28\x00"
    block = "    blocks: {all: {type: mqtt_subscribe, topic: 'a/#'}}"
    gateway = await start(site(faulty.url, "version: 5") + block)
    await until(lambda: faulty.send(f"{PREFIX}/points/limit/set", "3"))
    await until(lambda: gateway.value("limit") == 3 and gateway.value("all.status") == 36)
    assert "a/#: it has no wildcard subscriptions" in warnings(gateway)
    assert not any(set(text) & set("+#") for text in faulty.subscribed)


async def test_everything_arrives_at_a_broker_that_drops_what_exceeds_100_a_second(
    start, faulty, tmp_path
):
    fill(tmp_path / "data", 80)
    faulty.per_second = 100
    gateway = await start(large_site(faulty.url, count=40))
    await until(lambda: sorted(first_copies(faulty.json(DATA))) == list(range(1, 82)))
    await until(lambda: len(faulty.retained) == 1 + 2 * 42 and is_online(gateway))
    assert faulty.values(DATA).get("limit") == 0
    assert gateway.parts["mqtt broker"].counters["messages not acknowledged"]
    assert "without a PUBACK" in warnings(gateway)


async def test_a_dropped_retained_value_never_follows_a_newer_one(start, faulty):
    topic = f"{PREFIX}/points/limit"
    faulty.judge = lambda one: DROP if (one.topic, one.payload) == (topic, b"1") else None
    gateway = await start(site(faulty.url))
    await gateway.set("limit", 1)
    await until(lambda: any((one.topic, one.payload) == (topic, b"1") for one in faulty.offered))
    await gateway.set("limit", 2)
    await until(lambda: faulty.retained.get(topic) == b"2")
    faulty.judge = lambda _: None
    await until(lambda: gateway.parts["mqtt broker"].counters["messages not acknowledged"])
    await gateway.stop()
    assert faulty.retained[topic] == b"2"


async def test_a_slow_link_gets_no_message_twice(start, broker, link):
    seen = await broker.subscribe()
    gateway = await start(site(link.url))
    await until(lambda: seen.json(DATA) and not waiting(gateway))
    link.flowing.clear()
    await gateway.set("limit", 1)
    await until(lambda: is_online(gateway) is False)
    link.flowing.set()
    await until(lambda: is_online(gateway) and not waiting(gateway))
    assert (link.sent_up.count(b'"seq":2'), link.connections) == (1, 1)


async def test_max_rate_spreads_the_messages(start, faulty, tmp_path):
    fill(tmp_path / "data", 50)
    began = monotonic()
    await start(site(faulty.url, "max_rate: 100"))
    await until(lambda: len(faulty.taken) >= 56)
    assert faulty.taken[-1].time - began > 0.45


def sent_times(pace, start, end):
    now, times = start, []
    while (now := now + max(pace.wait_s(now), 0)) < end:
        pace.sent(now)
        times.append(now)
    return times


@pytest.mark.parametrize("rate", [1, 10, 100, 1000])
def test_no_second_holds_more_than_max_rate(rate):
    times = sent_times(Pacing(rate), 100, 110)
    assert all(late - early > 1 for early, late in zip(times, times[rate:], strict=False))
    assert len(times) > 4 * rate


def test_after_a_loss_the_rate_falls_below_what_was_taken_and_later_is_free_again():
    pace = Pacing(None)
    pace.lost(sent_at=100, taken_before=100, now=103)
    assert 60 < len(sent_times(pace, 103, 104)) < 100
    pace.rate(103 + pacing.FIRST_HOLD_S + pacing.UNLIMITED_AFTER_S + 1)
    assert not pace.is_limited


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("max_packet_size: 20", "no data message fits"),
        ("max_packet_size: big", "is not a size"),
        ("max_rate: 0", "out of range"),
        ("max_qos: 2", "give 0 to 1"),
    ],
)
def test_a_limit_that_cannot_work_is_refused(option, expected):
    assert expected in only_problem(site("mqtt://a", option))
