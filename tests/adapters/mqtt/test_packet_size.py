"""Messages that are too large for the broker, or that it will not take for another reason."""

import json
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relaygate.adapters.mqtt import outbox_store
from relaygate.adapters.mqtt.backlog.resizing import resize
from relaygate.adapters.mqtt.backlog.splitting import Room, needs_splitting, split
from relaygate.adapters.mqtt.outbox_store import OutboxStore
from relaygate.adapters.mqtt.payloads import numbered, to_json
from relaygate.adapters.mqtt.sending import set_aside as set_aside_module
from tests.support.mqtt_broker import DROP, HANG_UP
from tests.support.mqtt_outbox import (
    DATA,
    body,
    fill,
    first_copies,
    large_site,
    set_aside,
    site,
    stored,
    waiting,
)
from tests.support.mqtt_site import PREFIX, is_online, warnings, with_blocks
from tests.support.waiting import until

pytestmark = pytest.mark.usefixtures("quick")
MEASURED = {f"measurement_{n}": n for n in range(200)}
OLD = "2026-03-01T12:00:00.000Z"
LARGE = to_json({"time": OLD, "values": {f"old_{n}": n for n in range(400)}, "bad": ["old_7"]})


def store_backlog(data_dir, bodies):
    data_dir.mkdir(exist_ok=True)
    with closing(OutboxStore(data_dir, 10**9)) as store:
        store.write(bodies, 0, 0)


@pytest.mark.parametrize(
    ("limit", "options", "has_gap"),
    [
        ("max_packet_size", "version: 5", False),
        ("max_packet_size", "max_packet_size: 2048", False),
        ("max_packet_size", "", True),
        ("message_size_limit", "version: 5", True),
    ],
)
async def test_200_points_pass_through_packets_of_2048_bytes(
    start, stopped_broker, limit, options, has_gap
):
    await stopped_broker.start(f"allow_anonymous true\n{limit} 2048")
    seen = await stopped_broker.subscribe(DATA)
    gateway = await start(large_site(stopped_broker.url, options))
    await gateway.set("limit", 1)
    await until(lambda: seen.values(PREFIX) == {**MEASURED, "note": "", "limit": 1})
    numbers = list(first_copies(seen.json(DATA)))
    assert numbers == list(range(numbers[0] if has_gap else 1, numbers[-1] + 1))
    await until(lambda: is_online(gateway) and gateway.value("gateway.ok"))
    assert not set_aside(gateway.data_dir)


async def test_a_broker_that_comes_back_with_a_lower_limit_loses_no_value(start, faulty):
    gateway = await start(large_site(faulty.url, "point_topics: false"))
    await until(lambda: faulty.json(DATA) and not waiting(gateway))
    faulty.taken.clear()
    faulty.judge = lambda message: HANG_UP if message.size > 2048 else None
    await gateway.change_to(large_site(faulty.url, "point_topics: false"))
    await gateway.set("limit", 1)
    await until(lambda: faulty.values(DATA) == {**MEASURED, "note": "", "limit": 1})
    assert not set_aside(gateway.data_dir)


async def test_a_stored_backlog_is_split_in_order_and_no_number_changes_its_meaning(
    start, stopped_broker, tmp_path
):
    store_backlog(tmp_path / "data", [body(1), LARGE, body(2), LARGE, body(3)])
    await stopped_broker.start("allow_anonymous true\nmax_packet_size 2048")
    seen = await stopped_broker.subscribe(DATA)
    await start(site(stopped_broker.url, "version: 5"))
    await until(lambda: seen.values(PREFIX).get("limit") == 0)
    first, *moved, _snapshot = seen.json(DATA)
    assert (first["seq"], moved[0]["seq"]) == (1, 6)
    origins = [data["was"] for data in moved]
    assert origins == sorted(origins)
    assert {data["time"] for data in moved} == {OLD}
    for was in (2, 4):
        pieces = [data for data in moved if data["was"] == was]
        assert sum(len(data["values"]) for data in pieces) == 400
        assert [data["values"]["old_7"] for data in pieces if data["bad"] == ["old_7"]] == [7]
    assert [data["values"]["limit"] for data in moved if data["was"] in (3, 5)] == [2, 3]


@pytest.mark.parametrize("offered", [0, 3])
def test_splitting_the_backlog_can_be_cut_off_at_any_step(tmp_path, monkeypatch, offered):
    monkeypatch.setattr(outbox_store, "READ_ROWS", 2)
    bodies = [LARGE, body(1), body(2), LARGE, body(3)]
    store_backlog(tmp_path, bodies)
    expected = [pair for one in bodies for pair in json.loads(one)["values"].items()]
    before = stored(tmp_path)
    with closing(OutboxStore(tmp_path, 10**9)) as store:
        for _ in resize(store, 1, Room(1000, 1000), offered, ()):
            rows = stored(tmp_path)
            assert [
                p for row in rows.values() for p in json.loads(row)["values"].items()
            ] == expected
            assert all(json.loads(row)["seq"] == seq for seq, row in rows.items())
            assert all(before[seq] == row for seq, row in rows.items() if seq <= offered)
        assert list(rows) == list(range(offered + 1, store.last + 1))
        assert store.count == len(rows)
        assert max(map(len, rows.values())) <= 1000


@settings(max_examples=30)
@given(st.dictionaries(st.text(max_size=30), st.text(max_size=200)), st.integers(0, 600))
def test_each_value_ends_in_one_piece_and_no_piece_needs_splitting_again(values, wanted):
    room = Room(wanted, max(wanted, 300))
    pieces = split(to_json({"time": OLD, "values": values, "bad": []}), room, was=10**13)
    messages = map(json.loads, pieces.bodies + pieces.too_large)
    assert sorted(pair for data in messages for pair in data["values"].items()) == sorted(
        values.items()
    )
    for piece in pieces.bodies:
        assert not needs_splitting(numbered(10**13, piece), room)
        assert len(numbered(10**13, piece)) <= room.most


@pytest.mark.parametrize("version", ["3.1.1", "5"])
async def test_a_value_that_fits_no_packet_is_set_aside_shown_as_bad_and_reported_after_a_restart(
    start, stopped_broker, version
):
    await stopped_broker.start("allow_anonymous true\nmax_packet_size 500")
    seen = await stopped_broker.subscribe()
    text, quality = site(stopped_broker.url, f"version: {version}"), f"{PREFIX}/quality/note"
    gateway = await start(text)
    await until(lambda: seen.texts(quality) and seen.json(DATA))
    await gateway.set("note", "x" * 600)
    await gateway.set("limit", 1)
    await until(lambda: seen.values(PREFIX).get("limit") == 1 and seen.texts(quality)[-1] == "bad")
    await until(lambda: any(data["bad"] == ["note"] for data in seen.json(DATA)))
    both = {DATA, f"{PREFIX}/points/note"}
    await until(lambda: {entry["topic"] for entry in set_aside(gateway.data_dir)} == both)
    assert all("x" * 600 in entry["payload"] for entry in set_aside(gateway.data_dir))
    await gateway.set("note", "short")
    await until(lambda: seen.texts(quality)[-1] == "good" and is_online(gateway))
    await gateway.stop()

    gateway = await start(text)
    assert "are set aside in" in warnings(gateway)
    (gateway.data_dir / "mqtt-set-aside.jsonl").unlink()
    await until(lambda: "set aside" not in warnings(gateway))


async def test_what_is_set_aside_is_bounded(start, faulty, monkeypatch):
    monkeypatch.setattr(set_aside_module, "MAX_FILE_BYTES", 3000)
    gateway = await start(site(faulty.url, "max_packet_size: 500, point_topics: false"))
    for number in range(12):
        await gateway.set("note", note := f"{number:0600}")
        await until(lambda: note in str(set_aside(gateway.data_dir)))
    sizes = [file.stat().st_size for file in gateway.data_dir.glob("mqtt-set-aside*")]
    assert len(sizes) == 2
    assert max(sizes) <= 3000


@pytest.mark.parametrize("verdict", [DROP, HANG_UP, (0x99, "schema violation")])
async def test_a_message_that_alone_is_turned_down_is_set_aside(start, faulty, tmp_path, verdict):
    fill(tmp_path / "data", 6)
    faulty.judge = lambda message: verdict if b'"limit": 2' in message.payload else None
    gateway = await start(site(faulty.url, "version: 5"))
    (entry,) = await until(lambda: set_aside(gateway.data_dir))
    assert json.loads(entry["payload"])["seq"] == 3
    assert ("schema violation" in entry["reason"]) == (verdict not in (DROP, HANG_UP))
    await until(lambda: sorted(first_copies(faulty.json(DATA))) == [1, 2, 4, 5, 6, 7, 8])
    await until(lambda: not waiting(gateway) and gateway.value("gateway.ok"))


@pytest.mark.parametrize("verdict", [DROP, HANG_UP, (0x87, "no rule"), (0x97, "out of credit")])
@pytest.mark.parametrize("topics", [DATA, PREFIX])
async def test_a_broker_that_turns_everything_down_for_a_while_costs_no_message(
    start, faulty, tmp_path, verdict, topics
):
    fill(tmp_path / "data", 5)
    faulty.judge = lambda message: verdict if message.topic.startswith(topics) else None
    gateway = await start(site(faulty.url, "version: 5, point_topics: false"))
    await until(lambda: sum(one.topic == DATA for one in faulty.offered) > 16)
    await until(lambda: gateway.parts["mqtt outbox"].state == "failed" and not is_online(gateway))
    faulty.judge = lambda _: None
    await until(lambda: sorted(first_copies(faulty.json(DATA))) == [1, 2, 3, 4, 5, 6])
    await until(lambda: is_online(gateway) and faulty.retained.get(f"{PREFIX}/status") == b"online")
    assert not set_aside(gateway.data_dir)


@pytest.mark.parametrize("topic", ["status", "points/limit", "reply", "config"])
async def test_a_topic_at_which_the_broker_hangs_up_does_not_stop_the_others(
    start, faulty, monkeypatch, topic
):
    monkeypatch.setattr("relaygate.adapters.mqtt.sending.retries.FIRST_BAR_S", 600)
    monkeypatch.setattr("relaygate.adapters.mqtt.sending.retries.LONGEST_BAR_S", 600)
    faulty.judge = lambda message: HANG_UP if message.topic.endswith(topic) else None
    gateway = await start(site(faulty.url, "home_assistant: true"))
    if topic == "reply":
        await until(lambda: faulty.send(f"{PREFIX}/points/note/set", "a"))
    await until(lambda: "it hangs up at a message" in warnings(gateway))
    await gateway.set("limit", 1)
    await gateway.set("note", "b")
    await until(lambda: faulty.values(DATA) == {"limit": 1, "note": "b"})
    await until(lambda: faulty.retained.get(f"{PREFIX}/points/note") == b'"b"')


@pytest.mark.parametrize("options", ["", "version: 5"])
@pytest.mark.parametrize("qos", [0, 1])
async def test_a_blocks_message_that_is_too_large_fails_only_that_block(
    start, stopped_broker, options, qos
):
    await stopped_broker.start("allow_anonymous true\nmax_packet_size 500")
    blocks = (
        f"big: {{type: mqtt_publish, topic: a, qos: {qos}, payload: {'x' * 600}}}",
        "small: {type: mqtt_publish, topic: b, payload: x}",
    )
    gateway = await start(with_blocks(stopped_broker.url, *blocks, connect=options))
    await until(lambda: gateway.value("big.status") == 50 and gateway.value("small"))
    assert "bytes" in gateway.parts["mqtt big"].last_error
    await until(lambda: [entry["topic"] for entry in set_aside(gateway.data_dir)] == ["a"])
    await until(lambda: is_online(gateway))
