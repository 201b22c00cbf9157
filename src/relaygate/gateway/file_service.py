"""Does the file blocks' work in the data directory, on a thread."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from relaygate.adapters.contract import Service
from relaygate.adapters.database import sync
from relaygate.adapters.threads import in_own_thread
from relaygate.block_runtime.blocks.files import FileBlock
from relaygate.block_runtime.file_jobs import Job
from relaygate.block_runtime.program import Program


class DiskFolder:
    """Names are plain, and links are not followed, so nothing outside the folder is reached."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def size(self, name: str) -> int:
        try:
            return (self._path / name).lstat().st_size
        except FileNotFoundError:
            return 0

    def read(self, name: str, limit: int) -> bytes:
        with self._open(name, "rb") as file:
            return file.read(limit)

    def append(self, name: str, data: bytes) -> None:
        self._write(name, "ab", data)

    def replace(self, name: str, data: bytes) -> None:
        self._write(f".{name}.new", "wb", data)
        self.rename(f".{name}.new", name)

    def rename(self, name: str, new_name: str) -> None:
        (self._path / name).replace(self._path / new_name)
        sync(self._path)

    def _write(self, name: str, mode: str, data: bytes) -> None:
        self._path.mkdir(exist_ok=True)
        size = self.size(name) if mode == "ab" else 0
        with self._open(name, mode) as file:
            try:
                while data:
                    data = data[file.write(data) :]
                os.fsync(file.fileno())
            except OSError:
                file.truncate(size)  # A full disk leaves no half record for the next to join.
                raise
        if size == 0:
            sync(self._path)

    @contextmanager
    def _open(self, name: str, mode: str) -> Iterator[BinaryIO]:
        def plain_file(path: str, flags: int) -> int:
            return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o644)

        with open(self._path / name, mode, buffering=0, opener=plain_file) as file:
            yield file  # type: ignore[misc]


class FileService(Service):
    """Each block bounds its own jobs."""

    name = "files"

    def __init__(self, data_dir: Path) -> None:
        self._folder = DiskFolder(data_dir / "files")
        self._jobs: asyncio.Queue[Job] = asyncio.Queue()

    def serve(self, program: Program) -> None:
        """Call it before the program's first scan."""
        for step in program.steps:
            if isinstance(step.block, FileBlock):
                step.block.submit = self._jobs.put_nowait

    async def run(self) -> None:
        while True:
            await self._do(await self._jobs.get())
            self._jobs.task_done()

    async def farewell(self) -> None:
        await self._jobs.join()

    async def _do(self, job: Job) -> None:
        await in_own_thread(lambda: job.run(self._folder))
