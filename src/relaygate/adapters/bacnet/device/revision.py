"""Database_Revision: it rises whenever what a BMS keeps about the device is out of date."""

import hashlib
import zlib
from collections.abc import Sequence
from typing import Any

from relaygate import __version__
from relaygate.adapters.bacnet.device.properties import BacnetObject


def next_revision(last: dict[str, Any] | None, objects: Sequence[BacnetObject]) -> dict[str, Any]:
    digest = hashlib.sha256(__version__.encode())
    for each in objects:
        listed = [*map(int, each.required + each.optional)]
        digest.update(ascii((each.key, each.name, listed, each.definition)).encode())
    if last is None:
        # Earlier releases served this checksum and stored nothing. The count goes on from it.
        checksum = zlib.crc32(ascii([(each.key, each.name) for each in objects]).encode()) >> 1
        last = {"number": checksum, "digest": ""}
    if last["digest"] == digest.hexdigest():
        return last
    return {"number": (last["number"] + 1) % 2**32, "digest": digest.hexdigest()}
