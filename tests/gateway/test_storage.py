import asyncio
import shutil
import sqlite3
import threading
from contextlib import closing, suppress

import pytest

from relaygate.adapters import database, disk
from relaygate.adapters.database import Damaged, NewerFormat
from relaygate.block_runtime.writes import Reason
from relaygate.config.problems import Invalid
from relaygate.gateway import data_dir_check, state_store
from relaygate.gateway.audit import Entry
from relaygate.gateway.control.client import NotRunning, ask
from relaygate.gateway.data_dir import InUse
from relaygate.gateway.state_store import StateStore
from tests.support.gateways import TESTER
from tests.support.waiting import until

SITE = """
    points:
      limit: {initial: 1, writable: true, retain: true}
      note: {type: text, writable: true, retain: true}
      Q1: {from: F1}
    blocks:
      pulses: {type: up_down_counter, cnt: F2, retain: true}
"""


async def test_retained_state_survives_a_stop(start):
    gateway = await start(SITE)
    await gateway.set("note", "'); DROP TABLE retained; --")
    await gateway.set("F2", 1)
    await gateway.stop()
    gateway = await start(SITE)
    assert gateway.value("note") == "'); DROP TABLE retained; --"
    assert gateway.value("pulses.value") == 1
    assert {file.stat().st_mode & 0o077 for file in gateway.data_dir.glob("state.db*")} == {0}


async def test_block_state_is_saved_while_running_and_only_when_it_changes(start):
    gateway = await start(SITE)
    with closing(sqlite3.connect(gateway.data_dir / "state.db")) as reader:
        await gateway.set("F2", 1)
        query = "SELECT 1 FROM retained WHERE record LIKE '%\"value\": 1,%'"
        await until(lambda: reader.execute(query).fetchall())
        version = reader.execute("PRAGMA data_version").fetchone()
        await gateway.scans(120)
        assert reader.execute("PRAGMA data_version").fetchone() == version


async def test_the_value_of_a_point_that_is_left_out_for_a_while_is_kept(start):
    gateway = await start(SITE)
    await gateway.set("limit", 5)
    await gateway.stop()
    await (await start("")).stop()
    assert (await start(SITE)).value("limit") == 5


@pytest.mark.parametrize("damage", [lambda d: b"", lambda d: d[: len(d) // 2], lambda d: d[::-1]])
async def test_a_damaged_state_file_is_put_aside_and_shown_and_the_logic_runs(start, damage):
    gateway = await start(SITE)
    await gateway.set("limit", 5)
    await gateway.stop()
    file = gateway.data_dir / "state.db"
    damaged = damage(file.read_bytes())
    file.write_bytes(damaged)

    gateway = await start(SITE)
    await gateway.set("F1", 1)
    await gateway.set("limit", 6)
    assert gateway.value("Q1") is True
    assert "put aside" in gateway.parts["storage"].last_error
    (kept,) = gateway.data_dir.glob("state.db.damaged-*[0-9]")
    assert kept.read_bytes() == damaged


async def test_on_a_full_disk_a_write_is_not_acknowledged_and_is_stored_later(start, monkeypatch):
    room = {"pages": 3}
    open_database = database.open_database

    def on_small_disk(*arguments):
        connection, set_aside = open_database(*arguments)
        connection.execute(f"PRAGMA max_page_count = {room['pages']}")
        return connection, set_aside

    monkeypatch.setattr(database, "open_database", on_small_disk)
    gateway = await start(SITE)
    refusal = await gateway.write(TESTER, [("note", "é" * 1000)])
    assert refusal.reason is Reason.NOT_STORED
    assert "disk is full" in gateway.parts["storage"].last_error
    await gateway.set("F1", 1)
    assert gateway.value("Q1") is True

    room["pages"] = 1000
    await until(lambda: gateway.parts["storage"].state == "ok")
    assert StateStore(gateway.data_dir).load()["point", "note"] == {"value": "é" * 1000}


async def test_a_data_directory_from_a_later_release_is_refused_untouched(start, tmp_path):
    await (await start(SITE)).stop()
    assert (tmp_path / "data/format").read_text() == "1\n"
    with closing(sqlite3.connect(tmp_path / "data/state.db")) as connection:
        connection.execute("PRAGMA user_version = 99")
    with pytest.raises(NewerFormat):
        await start(SITE)
    (tmp_path / "data/format").write_text("2\n")
    with pytest.raises(Invalid, match="has format 2"):
        await start(SITE)
    assert not list(tmp_path.glob("data/*damaged*"))


def test_the_audit_log_keeps_its_newest_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(state_store, "MAX_AUDIT_ROWS", 3)
    with closing(StateStore(tmp_path)) as store:
        store.save({}, [Entry(time, "test", "F1", "true", None) for time in range(5)])
    with closing(sqlite3.connect(store.path)) as connection:
        assert connection.execute("SELECT time FROM audit").fetchall() == [(2,), (3,), (4,)]


async def test_a_state_file_that_a_reader_makes_anew_is_filled_again(start):
    def find_damage(_):
        raise Damaged

    gateway = await start(SITE)
    await gateway.set("limit", 5)
    readers = gateway.saver.read(find_damage), gateway.saver.read(lambda _: None)
    await asyncio.gather(*readers, return_exceptions=True)
    await gateway.stop()
    assert (await start(SITE)).value("limit") == 5


def stored(data_dir, query):
    """What a start after a kill would find."""
    with suppress(sqlite3.Error):
        uri = f"{(data_dir / 'state.db').as_uri()}?mode=ro"
        with closing(sqlite3.connect(uri, uri=True)) as connection:
            return [row for (row,) in connection.execute(query)]


LIMIT = "SELECT record FROM retained WHERE name = 'limit'"


def replace_file(folder):
    (folder / "other").write_text("somebody's file")
    (folder / "other").rename(folder / "state.db")


LOSSES = {
    "deleted": lambda folder: (folder / "state.db").unlink(),
    "log deleted": lambda folder: (folder / "state.db-wal").unlink(),
    "all deleted": lambda folder: [file.unlink() for file in folder.glob("state.db*")],
    "moved": lambda folder: (folder / "state.db").rename(folder / "moved"),
    "replaced": replace_file,
}


@pytest.mark.parametrize("loss", LOSSES)
async def test_a_write_is_acknowledged_only_once_a_deleted_file_is_back_whole(start, loss):
    gateway = await start(SITE)
    await gateway.set("note", "before")
    LOSSES[loss](gateway.data_dir)
    await gateway.set("limit", 7)
    assert stored(gateway.data_dir, LIMIT) == ['{"value": 7}']
    assert stored(gateway.data_dir, "SELECT point FROM audit") == ["note", "limit"]
    kept = [file.read_text() for file in gateway.data_dir.glob("state.db.replaced-*[0-9]")]
    assert kept == ["somebody's file"] * (loss == "replaced")


async def test_a_state_file_that_is_emptied_in_use_is_filled_again(start):
    gateway = await start(SITE)
    await gateway.set("limit", 7)
    (gateway.data_dir / "state.db").write_bytes(b"")
    await gateway.write(TESTER, [("note", "after")])
    await gateway.stop()
    gateway = await start(SITE)
    assert (gateway.value("limit"), gateway.value("note")) == (7, "after")


async def test_an_idle_gateway_makes_a_removed_data_directory_anew_and_says_so(start, monkeypatch):
    monkeypatch.setattr(data_dir_check, "CHECK_INTERVAL_S", 0.05)
    gateway = await start(SITE + "    history: {}\n")
    await gateway.set("limit", 7)
    await until((gateway.data_dir / "history.db-wal").exists)
    shutil.rmtree(gateway.data_dir.rename(gateway.data_dir.with_name("going")))
    warnings = gateway.parts["data directory"].warnings
    await until(lambda: warnings.keys() == {"state.db", "history.db"})
    assert "written anew" in warnings["state.db"]
    assert stored(gateway.data_dir, LIMIT) == ['{"value": 7}']

    async def answers():
        with suppress(NotRunning):
            return await asyncio.to_thread(ask, gateway.data_dir, "status")

    await until(answers)
    with pytest.raises(InUse):
        await start(SITE)


@pytest.fixture
def hanging_disk(monkeypatch):
    """While it is cleared, whatever opens or uses a database waits."""
    monkeypatch.setattr(disk, "STALL_S", 0.5)
    moving, opened = threading.Event(), database.Store.opened
    moving.set()
    monkeypatch.setattr(database.Store, "opened", lambda store: moving.wait() and opened(store))
    yield moving
    moving.set()


async def test_a_disk_that_hangs_is_shown_and_writes_are_answered(start, hanging_disk):
    gateway = await start(SITE)
    hanging_disk.clear()
    refusal = await gateway.write(TESTER, [("limit", 7)])
    assert refusal.reason is Reason.NOT_STORED and "does not answer" in refusal.message
    await until(lambda: not gateway.value("gateway.storage_ok") and not gateway.value("gateway.ok"))
    assert "the disk does not answer" in gateway.parts["storage"].last_error
    await gateway.set("F1", 1)
    assert gateway.value("Q1") is True

    hanging_disk.set()
    await until(lambda: gateway.value("gateway.storage_ok") and gateway.value("gateway.ok"))
    await until(lambda: stored(gateway.data_dir, "SELECT point FROM audit") == ["limit", "F1"])


async def test_a_gateway_starts_and_stops_on_a_disk_that_hangs(start, hanging_disk):
    gateway = await start(SITE)
    await gateway.write(TESTER, [("limit", 7)])
    await gateway.stop()
    hanging_disk.clear()
    gateway = await start(SITE)
    assert gateway.value("limit") == 7
    await gateway.stop()
