"""Does the file blocks' work in the data directory, on a thread."""

import asyncio
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from relaygate.adapters.contract import Service
from relaygate.adapters.database import sync
from relaygate.adapters.disk import DiskThread
from relaygate.adapters.health import Health
from relaygate.block_runtime.blocks.files import FileBlock
from relaygate.block_runtime.file_jobs import Job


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
        try:
            self._write(f".{name}.new", "wb", data)
            self.rename(f".{name}.new", name)
        finally:
            with suppress(OSError):
                (self._path / f".{name}.new").unlink()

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

    def __init__(self, data_dir: Path, health: Health) -> None:
        self._folder = DiskFolder(data_dir / "files")
        self._thread = DiskThread(health)
        health.ok(f"kept in {data_dir / 'files'}")
        self._jobs: asyncio.Queue[Job] = asyncio.Queue()

    def serve(self, blocks: Iterable[FileBlock]) -> None:
        """Call it before their first scan."""
        for block in blocks:
            block.submit = self._jobs.put_nowait

    async def run(self) -> None:
        try:
            while True:
                job = await self._jobs.get()
                # A job keeps its own error, which its block reports.
                await self._thread.read(partial(job.run, self._folder))
                self._jobs.task_done()
        finally:
            self._thread.close()

    async def farewell(self) -> None:
        await self._jobs.join()
