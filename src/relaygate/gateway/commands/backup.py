"""`relaygate backup` and `relaygate restore`."""

import shutil
import signal
import sqlite3
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryFile, gettempdir
from typing import IO

from relaygate.adapters.database import sync
from relaygate.adapters.health import explain
from relaygate.config.problems import Invalid
from relaygate.gateway.backup.manifest import names_in
from relaygate.gateway.backup.restoring import restore
from relaygate.gateway.backup.scratch import scratch_folder
from relaygate.gateway.backup.writing import write_backup
from relaygate.gateway.commands import FINE, Failure, options
from relaygate.gateway.data_dir import InUse, check_readable

PIPE = Path("-")


def _add_options(parser: ArgumentParser, meaning: str) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help=meaning)
    parser.add_argument("--site", metavar="SITE", type=Path, help=options.SITE_HELP)
    options.add_data_dir(parser)


def add_backup(parser: ArgumentParser) -> None:
    _add_options(parser, "the zip file to write, or - for standard output")


def add_restore(parser: ArgumentParser) -> None:
    _add_options(parser, "a backup, or - for standard input")
    meaning = "replace the users and tokens with those of the backup"
    parser.add_argument("--with-users", action="store_true", help=meaning)


def do_backup(arguments: Namespace) -> int:
    data_dir, path = options.Options(arguments).data_dir, arguments.file
    try:
        if not (data_dir.is_dir() and any(names_in(data_dir))):
            fix = "name the gateway's with --data-dir or --site"
            raise Invalid(f"there is no data of a gateway in {data_dir}", fix)
        check_readable(data_dir)
        with _ending_on_signals():
            damaged = _to_pipe(data_dir) if path == PIPE else _to_file(data_dir, path)
    except (OSError, sqlite3.Error) as error:
        raise Failure(f"cannot back {data_dir} up to {path}: {explain(error)}") from None
    if damaged:
        raise Failure(f"the backup is written, but without the damaged {', '.join(damaged)}")
    print(f"Backed {data_dir} up to {path}.", file=sys.stderr)
    return FINE


@contextmanager
def _ending_on_signals() -> Iterator[None]:
    """A time limit or a closed terminal is to leave no part of the work behind."""

    def end(number: int, _frame: object) -> None:
        raise Failure(f"ended by {signal.Signals(number).name}, so nothing is written")

    # Under nohup, SIGHUP is ignored, and stays so.
    numbers = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _to_pipe(data_dir: Path) -> list[str]:
    if sys.stdout.isatty():
        raise Invalid("a backup cannot be written to a terminal", "name a file, or redirect it")
    with scratch_folder(Path(gettempdir())) as scratch:
        return write_backup(data_dir, sys.stdout.buffer, scratch)


def _to_file(data_dir: Path, path: Path) -> list[str]:
    """Under its name there is never half a backup. Only its owner may read it."""
    if path.exists():
        raise Invalid(f"{path} is there already", "name a new file")
    with scratch_folder(path.parent) as scratch:
        partial = scratch / "backup.zip"
        partial.touch(0o600)
        with partial.open("wb") as file:
            damaged = write_backup(data_dir, file, scratch)
        sync(partial)
        partial.rename(path)
    sync(path.parent)
    return damaged


def do_restore(arguments: Namespace) -> int:
    data_dir = options.Options(arguments).data_dir
    try:
        with ExitStack() as stack:
            restored = restore(_open(arguments.file, stack), data_dir, arguments.with_users)
    except InUse as error:
        raise Failure(f"{error}: stop it first") from None
    except (OSError, sqlite3.Error) as error:
        raise Failure(f"cannot restore {data_dir}: {explain(error)}") from None
    made = datetime.fromtimestamp(restored.manifest.created // 1000, UTC)
    print(f"Restored {data_dir} as it was at {made:%Y-%m-%d %H:%M:%S} UTC.")
    if restored.replaced:
        print(f"What was there is kept in {restored.replaced}.")
    if "outbox.db" in restored.manifest.files:
        print(f"MQTT goes on after seq {restored.last_seq}.")
    if restored.has_kept_accounts:
        print("Users and tokens stay as they are. --with-users takes those of the backup.")
    elif "users.db" in restored.manifest.files:
        print("Users and tokens are those of the backup: remove again any that you removed since.")
    return FINE


def _open(path: Path, stack: ExitStack) -> IO[bytes]:
    try:
        file = sys.stdin.buffer if path == PIPE else stack.enter_context(path.open("rb"))
    except OSError as error:
        raise Invalid(f"cannot read {path}: {explain(error)}", "name a backup") from None
    if file.seekable():
        return file
    # A zip file is read from its end.
    spooled = stack.enter_context(TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(file, spooled)
    spooled.seek(0)
    return spooled
