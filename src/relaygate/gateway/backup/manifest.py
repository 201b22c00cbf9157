"""What a backup is: a zip file with the data directory's files and a list of them."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Annotated, Literal

from pydantic import BaseModel, Field

MANIFEST = "relaygate-backup.json"
ARCHIVE_FORMAT = 1
FILES = "files"
"""The folder of the file blocks."""
MAX_TIME_MS = 2**47
PIECE_BYTES = 1024 * 1024
_OWN_NAME = re.compile(rf"[a-z]+\.db|outbox\.seq|{FILES}(/(?!\.\.?(/|$))[^/\\\0]+)+")


class Entry(BaseModel):
    size: int
    sha256: str


class Manifest(BaseModel):
    product: Literal["relaygate"] = "relaygate"
    format: int
    data_format: int
    """That of the data directory."""
    version: str
    created: Annotated[int, Field(ge=0, le=MAX_TIME_MS)]
    """Milliseconds since 1970 UTC."""
    files: dict[str, Entry]


def is_own_name(name: str) -> bool:
    """Whether a backup may hold this path. None that may leads out of the data directory."""
    return bool(_OWN_NAME.fullmatch(name))


def names_in(data_dir: Path) -> Iterator[str]:
    """In the order in which they are copied: `outbox.seq` has to cover `outbox.db`."""
    for path in sorted((*data_dir.iterdir(), *(data_dir / FILES).rglob("*"))):
        name = path.relative_to(data_dir).as_posix()
        is_link = name.startswith(f"{FILES}/") and path.is_symlink()  # No block follows one.
        if is_own_name(name) and path.is_file() and not is_link:
            yield name


def copy(source: IO[bytes], target: IO[bytes], most: int) -> Entry:
    digest, size = hashlib.sha256(), 0
    while piece := source.read(min(PIECE_BYTES, most - size)):
        target.write(piece)
        digest.update(piece)
        size += len(piece)
    return Entry(size=size, sha256=digest.hexdigest())
