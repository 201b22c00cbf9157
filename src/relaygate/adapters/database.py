"""SQLite files in the data directory. Every call here blocks: make it off the scan's loop."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

WAL_LIMIT_BYTES = 4 * 1024 * 1024
CACHE_KB = 256
"""These files are mostly appended to. SQLite would fill 2 MB for each with what it has written."""
MIN_WAL_BYTES = 64 * 1024


class NewerFormat(Exception):
    """The file was written by a later release, and is left as it is."""


STORE_ERRORS = (sqlite3.Error, OSError, NewerFormat)


class Store:
    """A database that is opened when it is needed. Use it from one thread.

    Calls raise one of `STORE_ERRORS`, and may then be tried again.
    """

    is_large = False
    """Opening checks the whole file, so a large one stays open after a failure if it can."""

    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        self.path = path
        self.set_aside: Path | None = None
        """Where a damaged file was last put."""
        self._migrations = migrations
        self._connection: sqlite3.Connection | None = None

    @property
    def is_open(self) -> bool:
        return self._connection is not None

    def read(self, query: Callable[[sqlite3.Connection], T]) -> T:
        """Also on a full or read-only disk, where the file cannot be opened for writing."""
        try:
            with self.opened() as connection:
                return query(connection)
        except (sqlite3.Error, OSError):
            if self.is_open or (found := read_only(self.path, lambda c: [query(c)])) is None:
                raise
            return found[0]

    def close(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None

    @contextmanager
    def opened(self) -> Iterator[sqlite3.Connection]:
        try:
            yield self._connection or self._open()
        except sqlite3.Error as error:
            # Closing frees the room of the log. And one that was opened read-only would stay so.
            if not self.is_large or is_damage(error) or _code(error) == sqlite3.SQLITE_READONLY:
                self.close()
            if is_damage(error):
                self.set_aside = put_aside(self.path)
            raise

    def _open(self) -> sqlite3.Connection:
        self._connection, set_aside = open_database(self.path, self._migrations)
        self.set_aside = set_aside or self.set_aside
        try:
            self._prepare(self._connection)
        except BaseException:
            self.close()
            raise
        return self._connection

    def _prepare(self, connection: sqlite3.Connection) -> None:
        """Called for each new connection."""


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_damage(error: Exception) -> bool:
    return _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def open_database(path: Path, migrations: Sequence[str]) -> tuple[sqlite3.Connection, Path | None]:
    """A connection on which a commit is durable, and where a damaged file was put, if one was.

    `migrations[n]` is the SQL that takes the file from version n to version n + 1.
    """
    set_aside = None
    if path.exists() and is_damaged(path):
        set_aside = put_aside(path)
    if not path.exists():
        # Made under another name, so that a file without tables always means damage.
        new = path.with_name(path.name + ".new")
        new.unlink(missing_ok=True)
        with closing(sqlite3.connect(new)) as connection:
            connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
            _migrate(connection, path, migrations)
        new.chmod(0o600)  # SQLite gives its side files the same mode.
        new.rename(path)
    connection = sqlite3.connect(path, check_same_thread=False)
    try:
        _migrate(connection, path, migrations)
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute(f"PRAGMA journal_size_limit = {WAL_LIMIT_BYTES}")
        connection.execute(f"PRAGMA cache_size = -{CACHE_KB}")
    except BaseException:
        connection.close()
        raise
    return connection, set_aside


def read_only(path: Path, read: Callable[[sqlite3.Connection], T]) -> T | None:
    """Read a file that this process doesn't have open, even on a full or read-only disk."""
    ways = (
        ("mode=ro", "NORMAL"),
        # Keeps the index of the write-ahead log in memory, where the usual way needs a file.
        ("mode=ro&vfs=unix-none", "EXCLUSIVE"),
        # For when there is no log, and none can be made.
        ("mode=ro&immutable=1", "NORMAL"),
    )
    for options, locking in ways:
        uri = f"{path.absolute().as_uri()}?{options}"
        with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as connection:
            connection.execute(f"PRAGMA locking_mode = {locking}")
            return read(connection)
    return None


def limit_log(connection: sqlite3.Connection, max_bytes: int) -> int:
    """Suit a file that is bounded by size. Returns the size of its write-ahead log."""
    log_bytes = min(max(max_bytes // 8, MIN_WAL_BYTES), WAL_LIMIT_BYTES)
    (page_bytes,) = connection.execute("PRAGMA page_size").fetchone()
    connection.execute(f"PRAGMA wal_autocheckpoint = {log_bytes // page_bytes}")
    connection.execute(f"PRAGMA journal_size_limit = {log_bytes}")
    # Some builds overwrite what is deleted, which would write everything twice.
    connection.execute("PRAGMA secure_delete = OFF")
    return log_bytes


def database_bytes(connection: sqlite3.Connection) -> tuple[int, int]:
    """The bytes in use, and the free ones."""
    pages, free, page_bytes = (
        connection.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * page_bytes, free * page_bytes


def sync(path: Path) -> None:
    """Bring a file to the disk, or the names in a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def put_aside(path: Path) -> Path:
    """Rename a damaged file, together with its write-ahead log."""
    stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%f")
    target = path.with_name(f"{path.name}.damaged-{stamp}")
    for suffix in ("-wal", "-shm", ""):
        if (part := Path(f"{path}{suffix}")).exists():
            part.rename(f"{target}{suffix}")
    return target


def is_damaged(path: Path) -> bool:
    try:
        with closing(sqlite3.connect(path)) as connection:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
            return bool(version == 0 or verdict != "ok")
    except sqlite3.DatabaseError as error:
        if is_damage(error):
            return True
        raise


def _migrate(connection: sqlite3.Connection, path: Path, migrations: Sequence[str]) -> None:
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > len(migrations):
        raise NewerFormat(
            f"{path} has format {version}; this release reads up to {len(migrations)}"
        )
    for done, script in enumerate(migrations[version:], start=version + 1):
        connection.executescript(f"BEGIN; {script}; PRAGMA user_version = {done}; COMMIT")
