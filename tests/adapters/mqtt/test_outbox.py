import asyncio
import json
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from relaygate.adapters.mqtt import outbox
from relaygate.adapters.mqtt.outbox_store import OutboxStore
from tests.support.mqtt_outbox import DATA, disk_bytes, fill, set_aside, site, stored, waiting
from tests.support.mqtt_site import PREFIX, command, complaints, online
from tests.support.processes import Child, peer_program
from tests.support.waiting import until


@pytest.mark.parametrize("version", ["3.1.1", "5"])
async def test_every_seq_arrives_through_a_stopped_broker_a_black_hole_and_kill_9(
    installed, stopped_broker, link, tmp_path, version
):
    broker = stopped_broker
    keeps_sessions = (
        f"allow_anonymous true\npersistence true\npersistence_location {tmp_path}/\n"
        "max_queued_messages 0"
    )
    await broker.start(keeps_sessions)
    seen = await broker.subscribe(DATA, "-c", "-i", "dashboard")
    await installed.start(f"""
        name: well
        points:
          F1: {{from: not F1}}
          count: {{from: counter.value}}
        blocks:
          counter: {{type: up_down_counter, cnt: F1}}
        mqtt:
          url: {link.url}
          version: {version}
          keepalive: 1s
          timeout: 1s
          point_topics: false
    """)

    def newest_seen():
        return max((data["seq"] for data in seen.json(DATA)), default=0)

    async def more_is_stored():
        target = max([newest_seen(), *stored(installed.data_dir)]) + 30
        return await until(lambda: max(stored(installed.data_dir), default=0) > target and target)

    async def catches_up():
        target = await more_is_stored()
        await until(lambda: newest_seen() > target)

    await catches_up()
    await broker.terminate()
    await more_is_stored()
    await broker.start(keeps_sessions)
    await catches_up()

    link.swallows_up = True
    await until(lambda: b'"seq"' in link.swallowed)
    link.black_hole()
    await until(lambda: installed.log.count("no connection") >= 2)
    await more_is_stored()
    await installed.kill()
    before_the_kill = stored(installed.data_dir)
    await installed.start()
    await more_is_stored()
    link.black_hole(False)
    await catches_up()

    # Only the PUBACKs are lost now, so the broker gets these messages twice.
    link.swallows_down = True
    await more_is_stored()
    await installed.kill()
    link.swallows_down = False
    await installed.start()
    await catches_up()
    assert await installed.terminate() == 0

    first_copies = {}
    payloads = [message.payload for message in seen.messages(DATA)]
    for payload in payloads:
        assert first_copies.setdefault(json.loads(payload)["seq"], payload) == payload
    assert list(first_copies) == list(range(1, len(first_copies) + 1))
    assert before_the_kill.items() <= first_copies.items()
    assert len(payloads) > len(first_copies)
    assert "Traceback" not in installed.log


async def test_nothing_is_sent_before_it_is_stored_or_removed_before_its_puback(
    start, broker, link, monkeypatch
):
    seen = await broker.subscribe()
    monkeypatch.setattr(outbox, "REMOVAL_DELAY_S", 0)
    gateway = await start(site(link.url))
    await until(lambda: seen.json(DATA) and not stored(gateway.data_dir))
    link.black_hole()
    with closing(sqlite3.connect(gateway.data_dir / "outbox.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        await gateway.set("limit", 1)
        await until(lambda: b"points/limit" in link.swallowed)
        await gateway.scans(10)
        assert b'"seq"' not in link.swallowed
    await until(lambda: b'"seq":2' in link.swallowed)
    await gateway.stop()
    assert list(stored(gateway.data_dir)) == [2]


async def test_a_clean_restart_goes_on_counting_and_repeats_nothing(start, broker):
    seen = await broker.subscribe()
    for run in (1, 2):
        gateway = await start(site(broker.url, "outbox: {commit_interval: 1h}"))
        await until(lambda: seen.texts(f"{PREFIX}/status").count("online") == run)  # noqa: B023
        for value in range(1, 10):
            await gateway.set("limit", value)
        await gateway.stop()
    await until(lambda: seen.texts(f"{PREFIX}/status").count("offline") == 2)
    assert [data["seq"] for data in seen.json(DATA)] == list(range(1, 21))


async def test_a_lone_change_does_not_wait_but_a_stream_shares_commits(start, broker, monkeypatch):
    commits = []
    write = OutboxStore.write

    def counted(store, bodies, *rest):
        commits.extend([len(bodies)] if bodies else [])
        return write(store, bodies, *rest)

    monkeypatch.setattr(OutboxStore, "write", counted)
    seen = await broker.subscribe()
    gateway = await start(site(broker.url, "outbox: {commit_interval: 1h}"))
    await gateway.set("limit", 1)
    await until(lambda: seen.values(PREFIX).get("limit") == 1)
    for value in range(2, 40):
        await gateway.set("limit", value)
    await gateway.stop()
    assert sum(commits) == 40
    assert len(commits) <= outbox.QUICK_COMMITS + 1


def memory_kb(process, field):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field))


@pytest.mark.timeout(600)
async def test_100_000_messages_drain_in_flat_memory_while_commands_are_answered(
    installed, stopped_broker, tmp_path
):
    broker, count = stopped_broker, 100_000
    fill(installed.data_dir, count, padding=300)
    assert disk_bytes(installed.data_dir) > 35_000_000
    await broker.start("allow_anonymous true\nmax_queued_messages 0")
    seen = await broker.subscribe(f"{PREFIX}/reply")
    current = await broker.subscribe(f"{PREFIX}/points/limit")
    sink = Child(tmp_path / "sink.log")
    broker.subscribers.append(sink)
    await sink.spawn(peer_program("mosquitto_sub"), *broker.address, "-t", DATA, "-t", "test/ready")
    await until(lambda: sink.log)
    await installed.start(
        site(broker.url) + "    blocks: {cloud: {type: mqtt_connect, en: F1}}\n    "
    )
    before = memory_kb(installed.process, "VmRSS")
    await installed.ask("set", "F1", "1")

    await until(lambda: current.texts(f"{PREFIX}/points/limit") == ["0"])
    assert (await command(broker, seen, "limit", "-1"))["ok"]
    await until(lambda: current.latest(f"{PREFIX}/points/limit") == -1)
    assert sink.log.count("\n") < count

    def tail():
        with sink.log_file.open("rb") as file:
            file.seek(max(sink.log_file.stat().st_size - 100, 0))
            return file.read()

    while b'"limit":-1' not in tail():
        size = sink.log_file.stat().st_size
        await until(lambda: sink.log_file.stat().st_size > size or b":-1" in tail())  # noqa: B023
        await asyncio.sleep(0.05)
    assert memory_kb(installed.process, "VmHWM") - before < 8000
    received = [json.loads(line) for line in sink.log.splitlines()[1:]]
    assert [data["seq"] for data in received] == list(range(1, count + 3))
    assert {data["time"] for data in received[:count]} == {"2026-03-01T12:00:00.000Z"}
    await until(lambda: disk_bytes(installed.data_dir) < 200_000)


async def test_a_long_outage_drops_the_oldest_counts_them_and_drains_in_order(
    start, stopped_broker, link, caplog
):
    broker = stopped_broker
    link.black_hole()
    await broker.start()
    seen = await broker.subscribe()
    options = "timeout: 500ms, outbox: {max_size: 64kB, commit_interval: 10ms}"
    gateway = await start("        cycle: 1ms" + site(link.url, options))
    await until(lambda: waiting(gateway) == 1)
    await gateway.set("limit", 7)
    for number in range(200):
        await gateway.set("note", f"{number:01000}")
    health = gateway.parts["mqtt outbox"]
    await until(lambda: 202 in stored(gateway.data_dir))
    await until(lambda: health.counters["messages dropped"] + waiting(gateway) == 202)
    kept, dropped = stored(gateway.data_dir), health.counters["messages dropped"]
    assert list(kept) == list(range(dropped + 1, 203))
    assert 30_000 < sum(map(len, kept.values())) <= 64_000

    link.black_hole(False)
    await until(lambda: seen.values(PREFIX).get("limit") == 7)
    *drained, snapshot = seen.messages(DATA)
    assert [message.payload for message in drained] == list(kept.values())
    assert json.loads(snapshot.payload)["values"] == {"limit": 7, "note": f"{199:01000}"}
    assert seen.log.index("points/note") < seen.log.index(drained[-1].payload.hex())
    assert health.state == "ok"
    assert sum("oldest messages" in line for line in complaints(caplog)) == 1


async def test_what_the_broker_refuses_is_kept_until_it_is_allowed(start, stopped_broker, caplog):
    broker = stopped_broker
    await broker.start("allow_anonymous true\n" + broker.acl_file("read #"))
    seen = await broker.subscribe()
    gateway = await start(site(broker.url, "version: 5"))
    await gateway.set("limit", 1)
    await until(lambda: "which is kept: not authorized" in caplog.text)
    broker.acl_file("readwrite #")
    broker.process.send_signal(signal.SIGHUP)
    await until(lambda: [data["seq"] for data in seen.json(DATA)] == [1, 2])
    await until(lambda: gateway.parts["mqtt outbox"].state == "ok")
    assert len(complaints(caplog)) == 2


@pytest.mark.parametrize(
    ("limit", "reason"),
    [("max_packet_size", "at most 500 bytes"), ("message_size_limit", "packet too large")],
)
async def test_a_value_past_the_brokers_limit_is_set_aside_and_commands_go_on(
    start, stopped_broker, caplog, limit, reason
):
    broker = stopped_broker
    await broker.start(f"allow_anonymous true\n{limit} 500")
    gateway = await start(site(broker.url, "version: 5, point_topics: false"))
    await gateway.set("note", "x" * 600)
    await until(lambda: reason in caplog.text)
    assert (await command(broker, await online(broker), "limit", "1"))["ok"]
    await until(lambda: "x" * 600 in str(set_aside(gateway.data_dir)) and not waiting(gateway))


def test_the_last_of_a_backlog_gives_its_space_back_too(tmp_path):
    fill(tmp_path, 5000, padding=300)
    with closing(OutboxStore(tmp_path, 10**9)) as store:
        store.write([], 0, 4700)
        store.write([], 0, 5000)
        assert disk_bytes(tmp_path) < 60_000
