"""Writes a backup. It needs nothing of the gateway, which may be running."""

import os
import shutil
import sqlite3
import time
import zipfile
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

from relaygate import __version__
from relaygate.adapters.database import is_damage, is_damaged
from relaygate.gateway.backup.manifest import (
    ARCHIVE_FORMAT,
    MANIFEST,
    Entry,
    Manifest,
    copy,
    names_in,
)
from relaygate.gateway.data_dir import FORMAT

_CANNOT_SHARE = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR)


def write_backup(data_dir: Path, file: IO[bytes], scratch: Path | None) -> list[str]:
    """Returns the damaged databases, which are left out. Raises `OSError` or `sqlite3.Error`."""
    entries: dict[str, Entry] = {}
    damaged = []
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names_in(data_dir):
            with TemporaryDirectory(dir=scratch) as folder:
                path = data_dir / name
                if "/" not in name and path.suffix == ".db":
                    path = Path(folder) / "snapshot"
                    if not take_snapshot(data_dir / name, path):
                        damaged.append(name)
                        continue
                # A file block may have renamed it since it was listed.
                with suppress(FileNotFoundError):
                    entries[name] = _add(archive, name, path)
        manifest = Manifest(
            format=ARCHIVE_FORMAT,
            data_format=FORMAT,
            version=__version__,
            created=time.time_ns() // 1_000_000,
            files=entries,
        )
        # With no date of its own: zip has none before 1980, and the clock may say 1970.
        with archive.open(MANIFEST, "w") as member:
            member.write(manifest.model_dump_json(indent=1).encode())
    return damaged


def take_snapshot(database: Path, target: Path) -> bool:
    """One file with all that was committed at one moment. False if the database is damaged."""
    try:
        with closing(_open(database, target)) as source, closing(sqlite3.connect(target)) as made:
            # In one step, which is one read transaction: writers neither wait nor restart it.
            source.backup(made)
            made.execute("PRAGMA journal_mode = DELETE")
    except sqlite3.Error as error:
        if is_damage(error):
            return False
        raise
    return not is_damaged(target)


def _open(database: Path, target: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(f"{database.absolute().as_uri()}?mode=ro", uri=True)
    try:
        connection.execute("PRAGMA user_version")
    except sqlite3.Error as error:
        connection.close()
        if error.sqlite_errorcode & 0xFF not in _CANNOT_SHARE:
            raise
        # The index of its log cannot be made, on a full or read-only disk. Then no gateway has
        # it open for writing either, and the files can be copied as they are.
        for suffix in ("", "-wal", "-journal"):
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{database}{suffix}", f"{target}.raw{suffix}")
        return sqlite3.connect(f"{target}.raw")
    return connection


def _add(archive: zipfile.ZipFile, name: str, path: Path) -> Entry:
    with path.open("rb") as source, archive.open(name, "w", force_zip64=True) as member:
        # Up to its present size, so that a record that is being appended is not cut in two.
        return copy(source, member, os.fstat(source.fileno()).st_size)
