"""What must not go back in time with a restore, because the world outside has not."""

import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from relaygate.adapters import records
from relaygate.adapters.database import open_database
from relaygate.adapters.mqtt import outbox_store
from relaygate.gateway.backup.writing import take_snapshot


def _records_of(*kinds: str) -> str:
    listed = ", ".join(f"'{kind}'" for kind in kinds)
    return (
        "INSERT OR REPLACE INTO records"
        f" SELECT * FROM later.records WHERE kind IN ({listed}) ORDER BY rowid;"
    )


_CARRIED: dict[str, tuple[Sequence[str], str]] = {
    # Texts that have been run, PINs that would lock the SIM, and the day's count.
    "sms.db": (records.MIGRATIONS, _records_of("seen", "refused pin", "count")),
    # A BMS trusts what it has read for as long as Database_Revision is one that it knows.
    "bacnet.db": (records.MIGRATIONS, _records_of("device")),
    # A refresh token that has been replaced may no longer work.
    "email.db": (
        records.MIGRATIONS,
        _records_of("finished", "set aside", "token") + "DELETE FROM records WHERE kind = 'mail'"
        " AND key IN (SELECT key FROM records WHERE kind = 'finished');",
    ),
    # The lowest row has no payload, and marks where the messages begin.
    "outbox.db": (
        outbox_store.MIGRATIONS,
        "INSERT OR REPLACE INTO messages SELECT * FROM later.messages WHERE payload NOT NULL;"
        "INSERT OR IGNORE INTO messages SELECT * FROM later.messages;"
        "INSERT INTO messages SELECT seq - 1, NULL FROM messages"
        " WHERE seq = (SELECT min(seq) FROM messages) AND payload NOT NULL;",
    ),
}


def carry_over(later: Path, restored: Path) -> None:
    """From the sound files of a data directory that is being replaced."""
    for name, (migrations, script) in _CARRIED.items():
        with TemporaryDirectory(dir=restored) as folder:
            snapshot = Path(folder) / name
            if (later / name).is_file() and take_snapshot(later / name, snapshot):
                with closing(open_database(restored / name, migrations)[0]) as connection:
                    connection.execute("ATTACH ? AS later", (str(snapshot),))
                    (version,) = connection.execute("PRAGMA later.user_version").fetchone()
                    if version == len(migrations):
                        connection.executescript(f"BEGIN; {script} COMMIT")


def keep_accounts(later: Sequence[Path], restored: Path) -> bool:
    """A user or a token that has been removed must not come back. False if none has been set up."""
    for folder in reversed(later):
        with TemporaryDirectory(dir=restored) as scratch:
            snapshot, accounts = Path(scratch) / "snapshot", folder / "users.db"
            if accounts.is_file() and take_snapshot(accounts, snapshot):
                snapshot.chmod(0o600)
                snapshot.replace(restored / accounts.name)
                return True
    return False


def skip_used_numbers(restored: Path, later: Sequence[Path], created_ms: int) -> int:
    """Returns the `seq` that MQTT goes on after.

    Those used since the backup may be on no disk any more. There is at most one message a
    millisecond, so the clock is ahead of them, and also of those after an earlier restore.
    """
    known = [time.time_ns() // 1_000_000, created_ms]
    for folder in (restored, *later):
        with suppress(OSError, ValueError):
            known.append(int((folder / "outbox.seq").read_text()))
    last = max(known)
    if (restored / "outbox.db").exists():
        with closing(sqlite3.connect(restored / "outbox.db")) as connection, connection:
            (highest,) = connection.execute("SELECT max(seq) FROM messages").fetchone()
            last = max(last, highest or 0)
            connection.execute("INSERT OR IGNORE INTO messages VALUES (?, NULL)", (last,))
    (restored / "outbox.seq").write_text(f"{last}\n")
    return last
