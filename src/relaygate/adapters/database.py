"""SQLite files in the data directory. Every call here blocks: make it off the scan's loop."""

import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar
from weakref import WeakSet

T = TypeVar("T")

WAL_LIMIT_BYTES = 4 * 1024 * 1024
CACHE_KB = 256
"""These files are mostly appended to. SQLite would fill 2 MB for each with what it has written."""
MIN_WAL_BYTES = 64 * 1024


class NewerFormat(Exception):
    """The file was written by a later release, and is left as it is."""


class Damaged(sqlite3.DatabaseError):
    """What SQLite itself has not noticed, such as a row that cannot be decoded."""

    sqlite_errorcode = sqlite3.SQLITE_CORRUPT


STORE_ERRORS = (sqlite3.Error, OSError, NewerFormat)

_stores: "WeakSet[Store]" = WeakSet()


def stores_in(folder: Path) -> "list[Store]":
    return [store for store in _stores if store.path.parent == folder]


class Store:
    """A database that is opened when it is needed. Use it from one thread.

    Calls raise one of `STORE_ERRORS`, and may then be tried again. A file that is deleted or
    replaced while it is open is written anew, with all it held, before the call returns.
    """

    is_large = False
    """Opening checks the whole file, so a large one stays open after a failure if it can."""

    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        self.path = path
        self.set_aside: Path | None = None
        """Where a damaged file was last put."""
        self.replacements = 0
        """How often its content has been lost, so that it has gone on with an empty file."""
        self.was_rewritten = False
        """The file has gone once, and been written anew with nothing lost."""
        self._migrations = migrations
        self._connection: sqlite3.Connection | None = None
        self._files: tuple[int, int] | None = None
        self._is_gone = False
        self._lock = threading.RLock()
        _stores.add(self)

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

    def check_file(self) -> None:
        """For a store that is seldom used. Any thread may call it."""
        if self._lock.acquire(blocking=False):
            try:
                if self.is_open:
                    with self.opened():
                        pass
            finally:
                self._lock.release()

    def close(self) -> None:
        with self._lock:
            with suppress(*STORE_ERRORS):
                self._rewrite_if_gone()
            self._disconnect()

    @contextmanager
    def opened(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                if self._is_gone:
                    self._rewrite_if_gone()
                yield self._connection or self._open()
                self._rewrite_if_gone()
            except sqlite3.Error as error:
                # Closing frees the room of the log, and one that was opened read-only would stay
                # so. But while the file is gone, the connection holds the only copy.
                is_read_only = _code(error) == sqlite3.SQLITE_READONLY
                if is_damage(error) or (not self._is_gone and (is_read_only or not self.is_large)):
                    self._disconnect()
                if is_damage(error):
                    self.set_aside = put_aside(self.path)
                raise

    def _open(self) -> sqlite3.Connection:
        was_missing = not self.path.exists()
        self._connection, set_aside = open_database(self.path, self._migrations)
        self.set_aside = set_aside or self.set_aside
        if self._files and (was_missing or set_aside):
            self.replacements += 1
        try:
            self._connection.execute("PRAGMA user_version")  # The first read makes the log.
            self._files = _identity(self.path)
            self._prepare(self._connection)
        except BaseException:
            self._disconnect()
            raise
        return self._connection

    def _disconnect(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
        self._connection, self._is_gone = None, False

    def _rewrite_if_gone(self) -> None:
        """SQLite goes on committing to a deleted file. It can also still read all of it."""
        if not self._connection or (files := _identity(self.path)) == self._files:
            self._is_gone = False
            return
        self._is_gone = True
        if not self.path.parent.is_dir():
            raise OSError(f"{self.path.parent} has been removed")
        with _made_in_one_step(self.path) as new:
            with closing(sqlite3.connect(new)) as copy:
                self._connection.backup(copy)
            if is_damaged(new):
                raise Damaged("the file was emptied while it was in use")
            sync(new)
            self._disconnect()
            if files[0] and self._files and files[0] != self._files[0]:
                put_aside(self.path, "replaced")
            for suffix in ("-wal", "-shm"):
                Path(f"{self.path}{suffix}").unlink(missing_ok=True)
        sync(self.path.parent)
        self.was_rewritten = True
        self._open()

    def _prepare(self, connection: sqlite3.Connection) -> None:
        """Called for each new connection."""


def _identity(path: Path) -> tuple[int, int]:
    """The inodes of a database and its log. 0 for one that is not there, or a database emptied."""
    database = log = 0
    with suppress(FileNotFoundError):
        found = path.stat()
        database = found.st_ino if found.st_size else 0
        log = os.stat(f"{path}-wal").st_ino  # noqa: PTH116 - it runs at each commit
    return database, log


@contextmanager
def _made_in_one_step(path: Path) -> Iterator[Path]:
    """It is made under another name, so that a file without tables always means damage."""
    new = path.with_name(path.name + ".new")
    parts = [Path(f"{new}{suffix}") for suffix in ("", "-journal", "-wal", "-shm")]
    for part in parts:
        part.unlink(missing_ok=True)
    try:
        new.touch(0o600)  # SQLite gives its side files the same mode.
        yield new
        new.rename(path)
    finally:
        for part in parts:
            with suppress(OSError):
                part.unlink()


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_damage(error: Exception) -> bool:
    return _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def open_database(path: Path, migrations: Sequence[str]) -> tuple[sqlite3.Connection, Path | None]:
    """A connection on which a commit is durable, and where a damaged file was put, if one was.

    `migrations[n]` is the SQL that takes the file from version n to version n + 1.
    """
    set_aside = connection = None
    # The connection that checks is kept. Closing it would sync the log that a kill has left, and
    # lock readers out for as long as the disk hangs.
    if path.exists() and not (connection := _connect_if_sound(path)):
        set_aside = put_aside(path)
    if not connection:
        with _made_in_one_step(path) as new, closing(sqlite3.connect(new)) as made:
            made.execute("PRAGMA auto_vacuum = INCREMENTAL")
            _migrate(made, path, migrations)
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
            connection.execute("PRAGMA synchronous = OFF")  # Or closing may wait for the disk.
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


def put_aside(path: Path, why: str = "damaged") -> Path:
    """Rename a file, together with its write-ahead log."""
    stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%f")
    target = path.with_name(f"{path.name}.{why}-{stamp}")
    for suffix in ("-wal", "-shm", ""):
        if (part := Path(f"{path}{suffix}")).exists():
            part.rename(f"{target}{suffix}")
    return target


def is_damaged(path: Path) -> bool:
    if connection := _connect_if_sound(path):
        connection.close()
    return connection is None


def _connect_if_sound(path: Path) -> sqlite3.Connection | None:
    with ExitStack() as stack:
        connection = stack.enter_context(closing(sqlite3.connect(path, check_same_thread=False)))
        try:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
        except sqlite3.DatabaseError as error:
            if is_damage(error):
                return None
            raise
        if version == 0 or verdict != "ok":
            return None
        stack.pop_all()
        return connection


def _migrate(connection: sqlite3.Connection, path: Path, migrations: Sequence[str]) -> None:
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > len(migrations):
        raise NewerFormat(
            f"{path} has format {version}; this release reads up to {len(migrations)}"
        )
    for done, script in enumerate(migrations[version:], start=version + 1):
        connection.executescript(f"BEGIN; {script}; PRAGMA user_version = {done}; COMMIT")
