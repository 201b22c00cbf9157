import shutil
from contextlib import closing

from relaygate.adapters.database import open_database

MIGRATIONS = ["CREATE TABLE numbers (n INTEGER)"]


def test_opening_what_a_kill_has_left_writes_nothing_so_a_hung_disk_holds_up_no_start(tmp_path):
    with closing(open_database(tmp_path / "running.db", MIGRATIONS)[0]) as running:
        with running:
            running.execute("INSERT INTO numbers VALUES (7)")
        for suffix in ("", "-wal"):
            shutil.copy(tmp_path / f"running.db{suffix}", tmp_path / f"killed.db{suffix}")
    killed = tmp_path / "killed.db"
    before = killed.read_bytes()
    with closing(open_database(killed, MIGRATIONS)[0]) as connection:
        assert connection.execute("SELECT n FROM numbers").fetchall() == [(7,)]
        assert killed.read_bytes() == before
