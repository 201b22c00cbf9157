"""The data directory: its format version, and the lock that keeps it to one gateway."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from relaygate.adapters.health import explain
from relaygate.config.problems import Invalid

FORMAT = 1
RESTORE_MARK = "restoring"
"""This file is there while a restore exchanges the others."""


class InUse(Exception):
    """Another gateway has the directory."""


def default_data_dir(site_file: Path) -> Path:
    return site_file.with_suffix(".data")


class DataDirLock:
    """The kernel drops it when the process ends, however it ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor = _create_and_lock(path)

    def renew(self) -> None:
        """Make the directory again if it has been removed. Raises `OSError` or `InUse`."""
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self._descriptor), self.path.stat()):
                return
        old, self._descriptor = self._descriptor, _create_and_lock(self.path)
        os.close(old)
        _state_format(self.path)

    def release(self) -> None:
        os.close(self._descriptor)


@contextmanager
def own_data_dir(path: Path, is_restoring: bool = False) -> Iterator[DataDirLock]:
    """Create and lock it."""
    try:
        lock = DataDirLock(path)
    except OSError as error:
        message = f"cannot use {path} as the data directory: {explain(error)}"
        raise Invalid(message, "name another with --data-dir") from None
    try:
        if not is_restoring:
            _check_whole(path)
        if not _check_format(path):
            _state_format(path)
        yield lock
    finally:
        lock.release()


def _create_and_lock(path: Path) -> int:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    # The lock is on the directory itself, which works on a read-only disk too.
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            raise InUse(f"the data directory {path} is in use by another gateway") from None
        raise
    return descriptor


def _state_format(path: Path) -> None:
    # Each database also states its own version, so nothing is misread if this is lost.
    with suppress(OSError):
        (path / "format").write_text(f"{FORMAT}\n")


def check_readable(path: Path) -> None:
    """For those who read it without owning it."""
    _check_whole(path)
    _check_format(path)


def _check_whole(path: Path) -> None:
    if (path / RESTORE_MARK).exists():
        raise Invalid(f"a restore of {path} is not finished", "run 'relaygate restore' again")


def _check_format(path: Path) -> bool:
    """Whether it states one."""
    try:
        found = int((path / "format").read_text())
    except (OSError, ValueError):
        return False
    if found > FORMAT:
        message = f"{path} has format {found}; this release reads up to {FORMAT}"
        raise Invalid(message, "upgrade relaygate, or use another data directory")
    return True
