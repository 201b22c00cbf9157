"""Checks a backup from end to end while it unpacks it into an empty folder."""

import json
import shutil
import sqlite3
import zipfile
import zlib
from contextlib import closing
from pathlib import Path
from typing import IO

from pydantic import ValidationError

from relaygate.adapters import records
from relaygate.adapters.database import is_damaged
from relaygate.adapters.mqtt import outbox_store
from relaygate.config.problems import Invalid, shown
from relaygate.gateway import data_dir, state_store
from relaygate.gateway.backup.manifest import ARCHIVE_FORMAT, MANIFEST, Manifest, copy, is_own_name
from relaygate.gateway.history import store as history_store
from relaygate.gateway.web import accounts

MAX_MANIFEST_BYTES = 16 * 1024 * 1024
VERSIONS = {
    "state.db": len(state_store.MIGRATIONS),
    "outbox.db": len(outbox_store.MIGRATIONS),
    "history.db": len(history_store.MIGRATIONS),
    "users.db": len(accounts.MIGRATIONS),
    **dict.fromkeys(("alarms.db", "sms.db", "email.db"), len(records.MIGRATIONS)),
}
"""The newest that this release reads."""
# What zipfile raises for a changed byte. RuntimeError is for a member that seems to be encrypted.
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError)


def unpack(file: IO[bytes], folder: Path) -> Manifest:
    """Raises `Invalid` for a backup that cannot be used, and `OSError` or `sqlite3.Error`."""
    try:
        with _opened(file) as archive:
            manifest = _read_manifest(archive)
            _check_names(archive, manifest)
            _check_room(manifest, folder)
            for name, entry in manifest.files.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                # Always as a plain file, whatever the archive says that it is.
                with archive.open(name) as member, (folder / name).open("xb") as target:
                    (folder / name).chmod(0o600)
                    if copy(member, target, entry.size + 1) != entry:
                        raise _damaged(f"{name} does not match its checksum")
    except Invalid:
        raise
    except _ZIP_ERRORS as error:
        raise _damaged(str(error) or "it ends too soon") from None
    for database in folder.glob("*.db"):
        _check_database(database)
    return manifest


def _opened(file: IO[bytes]) -> zipfile.ZipFile:
    if file.read(2) != b"PK":
        raise _foreign()
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise _damaged("it is cut short, or its index is unreadable") from None
    methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if any(one.header_offset < 0 or one.compress_type not in methods for one in archive.filelist):
        raise _damaged("its index is unreadable")
    return archive


def _read_manifest(archive: zipfile.ZipFile) -> Manifest:
    if MANIFEST not in archive.namelist():
        raise _foreign()
    with archive.open(MANIFEST) as member:
        content = json.loads(member.read(MAX_MANIFEST_BYTES))
    if not isinstance(content, dict) or content.get("product") != "relaygate":
        raise _foreign()
    # Before the rest is looked at, which a later format may have changed.
    for key, newest in (("format", ARCHIVE_FORMAT), ("data_format", data_dir.FORMAT)):
        if isinstance(found := content.get(key), int) and found > newest:
            raise _newer("it", found, newest)
    try:
        return Manifest.model_validate(content)
    except ValidationError:
        raise _damaged("its list of files is unreadable") from None


def _check_names(archive: zipfile.ZipFile, manifest: Manifest) -> None:
    members = [one.filename for one in archive.filelist if one.filename != MANIFEST]
    for name in (*members, *manifest.files):
        if not is_own_name(name):
            message = f"the backup holds {shown(name)}, which is no file of a data directory"
            raise Invalid(message, "use one that 'relaygate backup' has written")
    if sorted(members) != sorted(manifest.files):
        raise _damaged("its files are not those of its list")


def _check_room(manifest: Manifest, folder: Path) -> None:
    needed = sum(max(entry.size, 0) for entry in manifest.files.values())
    if needed > (free := shutil.disk_usage(folder).free):
        message = f"the backup needs {needed:,} bytes, and the disk has {free:,} free"
        raise Invalid(message, "make room: what a restore replaces is kept too")


def _check_database(path: Path) -> None:
    if is_damaged(path):
        raise _damaged(f"{path.name} is no sound database")
    with closing(sqlite3.connect(path)) as connection:
        (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > VERSIONS.get(path.name, version):
        raise _newer(f"its {path.name}", version, VERSIONS[path.name])


def _foreign() -> Invalid:
    return Invalid("this is not a backup of relaygate's", "name a file from 'relaygate backup'")


def _damaged(why: str) -> Invalid:
    return Invalid(f"the backup is damaged: {why}", "copy it again, or use an earlier one")


def _newer(what: str, found: int, newest: int) -> Invalid:
    message = f"the backup is from a later release: {what} has format {found}"
    return Invalid(message, f"upgrade relaygate: this release reads up to {newest}")
