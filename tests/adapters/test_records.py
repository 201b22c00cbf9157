import asyncio

from relaygate.adapters.health import Health
from relaygate.adapters.records import Records, peek
from tests.support.waiting import until


async def test_a_file_that_was_read_only_for_a_while_is_written_again(tmp_path):
    records = Records(tmp_path / "records.db", Health("storage"))
    running = asyncio.create_task(records.run())
    await records.loaded()
    # As SQLite leaves a connection that it opened while the disk was read-only.
    records._store._connection.execute("PRAGMA query_only = ON")
    records.put("alarm", "a", {"n": 1})
    await records.flush()
    is_stored = await records.flush()
    running.cancel()
    await asyncio.gather(running, return_exceptions=True)
    assert is_stored
    assert peek(records.path)["alarm"] == {"a": {"n": 1}}


async def test_a_file_that_is_damaged_while_in_use_is_put_aside_and_written_anew(tmp_path):
    records = Records(tmp_path / "records.db", Health("storage"))
    running = asyncio.create_task(records.run())
    await records.loaded()
    records.put("alarm", "a", {"n": 1})
    await records.flush()
    connection = records._store._connection
    connection.executescript("PRAGMA wal_checkpoint(TRUNCATE); PRAGMA shrink_memory")
    with records.path.open("r+b") as file:
        file.seek(4096)
        file.write(b"junk" * 3000)
    records.put("alarm", "b", {"n": 2})
    await until(records.flush)
    running.cancel()
    await asyncio.gather(running, return_exceptions=True)
    assert peek(records.path)["alarm"] == {"a": {"n": 1}, "b": {"n": 2}}
    assert "put aside" in records.health.last_error


async def test_records_outlast_a_file_that_is_deleted_while_it_is_closed(tmp_path):
    records = Records(tmp_path / "records.db", Health("storage"))
    running = asyncio.create_task(records.run())
    await records.loaded()
    records.put("alarm", "a", {"n": 1})
    await records.flush()
    records._store.close()  # As after an error.
    records.path.unlink()
    records.put("alarm", "b", {"n": 2})
    assert await records.flush()
    running.cancel()
    await asyncio.gather(running, return_exceptions=True)
    assert peek(records.path)["alarm"] == {"a": {"n": 1}, "b": {"n": 2}}
