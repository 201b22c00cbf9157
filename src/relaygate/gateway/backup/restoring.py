"""Puts a backup in the place of a data directory's files, and keeps those.

The directory itself stays, because in a container it is a mount point.
"""

import os
import re
import shutil
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from tempfile import mkdtemp
from typing import IO, NamedTuple

from relaygate.adapters.database import sync
from relaygate.gateway.backup.carrying import carry_over, keep_accounts, skip_used_numbers
from relaygate.gateway.backup.manifest import FILES, Manifest, is_own_name
from relaygate.gateway.backup.unpacking import unpack
from relaygate.gateway.data_dir import RESTORE_MARK, own_data_dir

STAGE = ".unpacked"
REPLACED = "replaced-"


class Restored(NamedTuple):
    manifest: Manifest
    replaced: Path | None
    """Where the earlier files are now."""
    last_seq: int
    has_kept_accounts: bool


def restore(file: IO[bytes], data_dir: Path, with_accounts: bool = False) -> Restored:
    """Raises `InUse`, `Invalid`, `OSError` or `sqlite3.Error`."""
    with own_data_dir(data_dir, is_restoring=True):
        stage = data_dir / STAGE
        shutil.rmtree(stage, ignore_errors=True)
        stage.mkdir(mode=0o700)
        try:
            manifest = unpack(file, stage)
            later = [*_put_away_by_broken_restores(data_dir), data_dir]
            for folder in later:
                _reunite_logs(data_dir, folder)
                carry_over(folder, stage)
            has_kept = not with_accounts and keep_accounts(later, stage)
            last_seq = skip_used_numbers(stage, later, manifest.created)
            for path in stage.rglob("*"):
                _hand_over(path, data_dir)
                sync(path)
            return Restored(manifest, _swap(stage, data_dir), last_seq, has_kept)
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def _put_away_by_broken_restores(data_dir: Path) -> list[Path]:
    try:
        return [data_dir / name for name in (data_dir / RESTORE_MARK).read_text().split()]
    except FileNotFoundError:
        return []


def _swap(stage: Path, data_dir: Path) -> Path | None:
    """It takes many renames. While the mark is there, no gateway starts on half of them."""
    stamp = f"{REPLACED}{datetime.now(UTC):%Y%m%dT%H%M%S}-"
    replaced = data_dir / Path(mkdtemp(prefix=stamp, dir=data_dir)).name
    _hand_over(replaced, data_dir)
    with (data_dir / RESTORE_MARK).open("a") as mark:
        mark.write(f"{replaced.name}\n")
    sync(data_dir / RESTORE_MARK)
    sync(data_dir)
    for path in sorted(data_dir.iterdir()):
        if path.name == FILES or is_own_name(_without_log_suffix(path.name)):
            path.rename(replaced / path.name)
    sync(replaced)
    for path in sorted(stage.iterdir()):
        path.rename(data_dir / path.name)
    sync(data_dir)
    (data_dir / RESTORE_MARK).unlink()
    sync(data_dir)
    with suppress(OSError):
        replaced.rmdir()
    return replaced if replaced.exists() else None


def _reunite_logs(data_dir: Path, replaced: Path) -> None:
    """A restore may have broken off between a database and its write-ahead log."""
    for path in data_dir.glob("*.db-*"):
        database = _without_log_suffix(path.name)
        if (replaced / database).exists() and not (data_dir / database).exists():
            path.rename(replaced / path.name)


def _without_log_suffix(name: str) -> str:
    return re.sub(r"(?<=\.db)-(wal|shm|journal)$", "", name)


def _hand_over(path: Path, data_dir: Path) -> None:
    """After `sudo relaygate restore`, the gateway's own user has to write there."""
    if os.geteuid() == 0:
        owner = data_dir.stat()
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
