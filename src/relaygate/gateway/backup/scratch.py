"""A folder for a backup's unfinished files. One that a kill has left is removed by the next."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import mkdtemp

PREFIX = ".relaygate-backup-"


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """It is locked while in use, which tells it from one that was left."""
    for other in parent.glob(f"{PREFIX}*"):
        with suppress(OSError), _locked(other):
            # An empty one may have been made just now, and be about to be locked.
            if other.lstat().st_uid == os.geteuid() and any(other.iterdir()):
                shutil.rmtree(other)
    folder = Path(mkdtemp(prefix=PREFIX, dir=parent))
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems have no locks on folders.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os.close(descriptor)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)
