import errno
import sqlite3
import threading
from contextlib import closing

import pytest

from relaygate.adapters.mqtt import outbox, outbox_store
from relaygate.adapters.mqtt.outbox_store import OutboxStore
from tests.support.mqtt_outbox import DATA, fill, first_copies, site, stored, waiting
from tests.support.mqtt_site import PREFIX, complaints, is_online, warnings
from tests.support.waiting import until


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data[::-1]]
)
async def test_a_damaged_outbox_is_kept_aside_and_no_seq_is_used_again(
    start, broker, tmp_path, damage
):
    fill(tmp_path / "data", 500)
    file = tmp_path / "data/outbox.db"
    file.write_bytes(damaged := damage(file.read_bytes()))
    seen = await broker.subscribe()
    gateway = await start(site(broker.url))
    await until(lambda: seen.json(DATA) and seen.texts(f"{PREFIX}/points/limit"))
    assert seen.json(DATA)[0]["seq"] > 500
    assert "put aside" in gateway.parts["mqtt outbox"].last_error
    assert gateway.parts["mqtt outbox"].state == "failed"
    (kept,) = gateway.data_dir.glob("outbox.db.damaged-*[0-9]")
    assert kept.read_bytes() == damaged


async def test_damage_that_appears_while_it_runs_is_put_aside_too(start, stopped_broker, tmp_path):
    fill(tmp_path / "data", 5000, padding=1000)
    gateway = await start(site(stopped_broker.url))
    await until(lambda: waiting(gateway) == 5001)
    with (tmp_path / "data/outbox.db").open("r+b") as file:
        file.seek(1_000_000)
        file.write(b"\xff" * 500_000)
    await stopped_broker.start()
    seen = await stopped_broker.subscribe()
    await until(lambda: "put aside" in gateway.parts["mqtt outbox"].last_error)
    await gateway.set("limit", -1)
    await until(lambda: seen.values(PREFIX).get("limit") == -1)
    numbers = [data["seq"] for data in seen.json(DATA)]
    assert numbers == sorted(set(numbers))
    assert numbers[-1] > 5001


def test_the_count_moves_on_when_every_record_of_it_is_lost(tmp_path):
    fill(tmp_path, 3)
    (tmp_path / "outbox.db").unlink()
    fill(tmp_path, 1)
    assert list(stored(tmp_path)) == [outbox_store.SEQ_RESERVE + 1]
    (tmp_path / "outbox.db").write_text("?")
    (tmp_path / "outbox.seq").write_text("?")
    fill(tmp_path, 1)
    assert min(stored(tmp_path)) > 10**12


@pytest.fixture
def disk(monkeypatch):
    """`disk(pages)` sets how large the outbox can grow."""
    room = {"pages": 10**6}
    write = OutboxStore.write

    def on_small_disk(store, *arguments):
        if store._connection:
            store._connection.execute(f"PRAGMA max_page_count = {room['pages']}")
        return write(store, *arguments)

    monkeypatch.setattr(OutboxStore, "write", on_small_disk)
    return lambda pages: room.update(pages=pages)


async def test_on_a_full_disk_values_go_on_without_a_seq_and_are_numbered_later(
    start, broker, disk, caplog
):
    seen = await broker.subscribe()
    gateway = await start(site(broker.url))
    await until(lambda: seen.json(DATA))
    disk(1)
    await gateway.set("note", "😀" * 1024)
    await gateway.set("limit", 1)
    await until(lambda: seen.values(PREFIX)["limit"] == seen.latest(f"{PREFIX}/points/limit") == 1)
    assert [data["seq"] for data in seen.json(DATA)] == [1, None, None]
    disk(10**6)
    await until(lambda: len(seen.json(DATA)) == 5)
    _, *unnumbered, second, third = seen.json(DATA)
    assert [second, third] == [{**data, "seq": seq} for seq, data in enumerate(unnumbered, 2)]
    assert gateway.parts["mqtt outbox"].state == "ok"
    (line,) = complaints(caplog)
    assert "disk is full" in line


async def test_a_disk_that_fails_again_and_again_does_not_flood_the_log(
    start, broker, monkeypatch, caplog
):
    def no_space(*_):
        raise OSError(errno.ENOSPC, "")

    seen = await broker.subscribe()
    gateway = await start(site(broker.url))
    await until(lambda: seen.json(DATA))
    for seq in (2, 3, 4):
        with monkeypatch.context() as patch:
            patch.setattr(OutboxStore, "write", no_space)
            await gateway.set("limit", seq)
            await until(lambda: seen.latest(DATA)["seq"] is None)
        await until(lambda: seen.latest(DATA)["seq"] == seq)  # noqa: B023
    assert len(complaints(caplog)) == 2


async def test_what_memory_cannot_hold_for_a_full_disk_shows_as_a_gap(
    start, broker, disk, monkeypatch
):
    monkeypatch.setattr(outbox, "MAX_UNSTORED_BYTES", 9000)
    seen = await broker.subscribe()
    gateway = await start(site(broker.url))
    await until(lambda: seen.json(DATA))
    disk(1)
    for face in "😀😁😂😃😄":
        await gateway.set("note", face * 1024)
    await until(lambda: gateway.parts["mqtt outbox"].counters["messages dropped"] == 3)
    disk(10**6)
    await until(lambda: [data["seq"] for data in seen.json(DATA) if data["seq"]] == [1, 5, 6, 7])


async def test_an_outbox_from_a_later_release_is_left_alone(start, broker, tmp_path):
    fill(tmp_path / "data", 3)
    with closing(sqlite3.connect(tmp_path / "data/outbox.db")) as connection:
        connection.execute("PRAGMA user_version = 99")
    seen = await broker.subscribe()
    gateway = await start(site(broker.url))
    assert (await until(lambda: seen.latest(DATA)))["seq"] is None
    assert "has format 99" in gateway.parts["mqtt outbox"].last_error
    await gateway.stop()
    assert list(stored(tmp_path / "data")) == [1, 2, 3]


@pytest.fixture
def hanging_disk(monkeypatch, quick):
    """The outbox's commits hang while the event is cleared."""
    monkeypatch.setattr("relaygate.adapters.disk.STALL_S", 0.3)
    answers, write = threading.Event(), OutboxStore.write
    monkeypatch.setattr(OutboxStore, "write", lambda *given: answers.wait() and write(*given))
    answers.set()
    yield answers
    answers.set()


async def test_while_the_disk_hangs_values_go_on_even_through_a_reload(start, faulty, hanging_disk):
    gateway = await start(site(faulty.url))
    await until(lambda: faulty.json(DATA))
    hanging_disk.clear()
    await gateway.set("limit", 1)
    await until(lambda: faulty.values(DATA).get("limit") == 1)
    await until(lambda: not gateway.value("gateway.storage_ok"))
    assert "the disk does not answer" in gateway.parts["mqtt outbox"].last_error
    await gateway.change_to(site(faulty.url, "keepalive: 20s"))
    await gateway.set("limit", 2)
    await until(lambda: faulty.values(DATA).get("limit") == 2 and is_online(gateway))
    assert faulty.json(DATA)[-1]["seq"] is None

    hanging_disk.set()
    await until(lambda: faulty.json(DATA)[-1]["seq"] == 4 and gateway.value("gateway.storage_ok"))
    numbered = first_copies(data for data in faulty.json(DATA) if data["seq"])
    assert [data["values"]["limit"] for data in numbered.values()] == [0, 1, 1, 2]


async def test_a_disk_that_hangs_holds_up_neither_a_start_nor_a_stop(
    start, faulty, hanging_disk, caplog
):
    hanging_disk.clear()
    gateway = await start(site(faulty.url))
    assert (await until(lambda: faulty.json(DATA)))[0]["seq"] is None
    await gateway.stop()
    assert faulty.texts(f"{PREFIX}/status")[-1] == "offline"
    assert "1 messages could not be stored" in caplog.text
    assert "did not stop cleanly" not in caplog.text


async def test_an_outbox_that_is_deleted_while_it_runs_loses_nothing(start, faulty, quick):
    faulty.misbehave("refuse")
    gateway = await start(site(faulty.url))
    await until(lambda: waiting(gateway) == 1)
    for file in gateway.data_dir.glob("outbox*"):
        file.unlink(missing_ok=True)
    await gateway.set("limit", 1)
    await until(lambda: waiting(gateway) == 2)
    await gateway.stop()
    faulty.behave()
    await start(site(faulty.url))
    await until(lambda: list(first_copies(faulty.json(DATA))) == [1, 2, 3])


async def test_messages_that_go_with_their_file_are_reported_and_their_numbers_not_used_again(
    start, faulty, quick, monkeypatch
):
    monkeypatch.setattr("relaygate.adapters.mqtt.backlog.faults.PROBATION_S", 0.2)
    faulty.misbehave("refuse")
    gateway = await start(site(faulty.url))
    await until(lambda: waiting(gateway) == 1)
    write = OutboxStore.write

    def after_losing_the_file(store, *arguments):
        monkeypatch.setattr(OutboxStore, "write", write)
        store.close()
        for file in gateway.data_dir.glob("outbox*"):
            file.unlink()
        return write(store, *arguments)

    monkeypatch.setattr(OutboxStore, "write", after_losing_the_file)
    await gateway.set("limit", 1)
    await until(lambda: "1 messages were waiting in it" in warnings(gateway))
    faulty.behave()
    await until(lambda: faulty.values(DATA) == {"limit": 1, "note": ""})
    assert list(first_copies(faulty.json(DATA))) == [2, 3]
    await until(lambda: gateway.parts["mqtt outbox"].state == "ok")
    assert (gateway.data_dir / "outbox.seq").exists()
