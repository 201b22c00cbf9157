"""The block that keeps texts of V memory in a file."""

import re
from functools import partial
from typing import Annotated, Literal

from relaygate.block_runtime.block import (
    Edge,
    Running,
    Setting,
    Transient,
)
from relaygate.block_runtime.blocks.files import FileBlock
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.file_jobs import Folder
from relaygate.block_runtime.links import Links
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.registers import V_BYTES, Register
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import one_of
from relaygate.config.problems import Report
from relaygate.config.text import decode

FAMILY = "Files"

MAX_PARAMETER_BYTES = 4096


class _Status(Exception):
    """A status code of `parameter_file` other than 0."""


_ENTRY = re.compile(r"\{\s*(\w+)\s*\(\s*(\d{1,9})\s*,\s*(\d{1,9})\s*\)\s*=\s*\"(.*?)\"\s*\}")


@block("parameter_file")
class ParameterFile(FileBlock):
    """Loads texts from a file into V memory, or saves them back. The output is a status code.

    The file has up to 4 kB of lines like `{VB(200,250)="broker.example.org"}; //comment`. Loading
    puts each text into its bytes, the last one included, and fills the rest with zeros. Saving
    replaces each text in the file by what its bytes hold. A file with any bad line changes nothing.

    The status is 0 for success, 1 if the file cannot be opened, 2 if it is too large, 4 for a
    register other than VB, 9 for a wrong line, range or text, and 11 if it cannot be written.

    Pins:
        trg: Loads or saves. `F8` does so at each start.
        direction: `load` or `save`.
    """

    direction: Setting[Annotated[Literal["load", "save"], one_of("load", "save")]] = "load"
    status: Running[int] = 0
    namespace: Transient[Namespace | None] = None

    def link(self, links: Links) -> None:
        self.namespace = links.namespace

    def step(self, tick: Tick, trg: Edge) -> int:
        assert self.namespace
        if job := self.finished():
            self.status = 0
            if job.error:
                self.status = job.error.args[0] if isinstance(job.error, _Status) else 1
            elif self.direction == "load":
                self._store(tick, self.namespace, job.result)
        if trg:
            memory = self.namespace.memory.snapshot()
            if not self.begin(
                self._load if self.direction == "load" else partial(self._save, memory)
            ):
                self.status = 1
        return self.status

    def _store(self, tick: Tick, namespace: Namespace, loaded: dict[int, int]) -> None:
        points = {namespace.register(Register("VB", at)): byte for at, byte in loaded.items()}
        if any(namespace.driver(point) for point in points):
            self.status = 9
            return
        for point, byte in points.items():
            tick.store(point, byte)

    def _entries(self, folder: Folder) -> list[tuple[str, re.Match[str] | None]]:
        data = folder.read(self.file, MAX_PARAMETER_BYTES + 1)
        if len(data) > MAX_PARAMETER_BYTES:
            raise _Status(2)
        lines = []
        for line in decode(data, self.file, Report()).split("\n"):
            entry = _ENTRY.match(line, len(line) - len(line.lstrip()))
            if entry and entry[1].upper() != "VB":
                raise _Status(4)
            is_sound = entry and int(entry[2]) <= int(entry[3]) < V_BYTES
            if line.lstrip().startswith("{") and not is_sound:
                raise _Status(9)
            lines.append((line, entry))
        return lines

    def _load(self, folder: Folder) -> dict[int, int]:
        loaded: dict[int, int] = {}
        for _, entry in self._entries(folder):
            if entry:
                room, data = range(int(entry[2]), int(entry[3]) + 1), entry[4].encode()
                if len(data) > len(room):
                    raise _Status(9)
                loaded.update(zip(room, data.ljust(len(room), b"\0"), strict=True))
        return loaded

    def _save(self, memory: bytes, folder: Folder) -> None:
        lines = []
        for line, entry in self._entries(folder):
            if entry:
                data = memory[int(entry[2]) : int(entry[3]) + 1].partition(b"\0")[0]
                text = data.decode(errors="surrogateescape")
                if not text.isprintable() or '"' in text:
                    raise _Status(9)
                line = line[: entry.start(4)] + text + line[entry.end(4) :]
            lines.append(line)
        content = "\r\n".join(lines).encode()
        if len(content) > MAX_PARAMETER_BYTES:
            raise _Status(2)
        try:
            folder.replace(self.file, content)
        except OSError:
            raise _Status(11) from None
