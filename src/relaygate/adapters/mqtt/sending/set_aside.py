"""Keeps the messages that no broker will take, one JSON object a line, and reports them."""

import asyncio
import json
import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

from relaygate.adapters.contract import Service
from relaygate.adapters.database import sync
from relaygate.adapters.disk import DiskStalled, DiskThread
from relaygate.adapters.health import Health, explain

PART = "mqtt set aside"
FILE = "mqtt-set-aside.jsonl"
OLDER_FILE = "mqtt-set-aside.1.jsonl"
MAX_FILE_BYTES = 2_000_000
WRITE_INTERVAL_S = 5.0
"""Also how often the files are looked at, while they exist, to see whether they are deleted."""
LAST_WRITE_S = 1.0


class Kept(NamedTuple):
    messages: int = 0
    latest: str = ""
    """Its topic, and the reason."""
    size: int = 0


def read_kept(data_dir: Path) -> Kept:
    """It blocks."""
    lines: list[bytes] = []
    for name in (OLDER_FILE, FILE):
        with suppress(OSError):
            lines += (data_dir / name).read_bytes().split(b"\n")
    lines, latest = list(filter(None, lines)), "not readable"
    with suppress(IndexError, ValueError, KeyError, TypeError):
        latest = "{topic}: {reason}".format_map(json.loads(lines[-1]))
    return Kept(len(lines), latest, _size(data_dir))


class SetAside(Service):
    """Its part shows in the status only once there is something to tell."""

    name = "mqtt set aside writer"

    def __init__(self, data_dir: Path, kept: Kept) -> None:
        self._data_dir = data_dir
        self._kept = kept
        self._unwritten: deque[bytes] = deque()
        self._unwritten_bytes = 0
        self._last: tuple[str, bytes] | None = None
        self._disk: DiskThread | None = None
        self._lock = asyncio.Lock()
        self._added = asyncio.Event()

    def follow(self, health: Callable[[str], Health]) -> None:
        self._health = partial(health, PART)
        if self._disk or self._kept.messages:
            self._show()

    def add(self, topic: str, payload: bytes, reason: str) -> None:
        self._health().counters["messages set aside"] += 1
        if (topic, payload) == self._last:
            return
        self._last = topic, payload
        time = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        text = payload.decode(errors="replace")
        entry = {"time": time, "topic": topic, "reason": reason, "payload": text}
        self._unwritten.append(json.dumps(entry, ensure_ascii=False).encode(errors="replace"))
        self._unwritten_bytes += len(self._unwritten[-1])
        while self._unwritten_bytes > MAX_FILE_BYTES and len(self._unwritten) > 1:
            self._unwritten_bytes -= len(self._unwritten.popleft())
        self._kept = self._kept._replace(latest=f"{topic}: {reason}")
        self._show()
        self._added.set()

    async def run(self) -> None:
        try:
            while True:
                if not (self._kept.messages or self._unwritten):
                    self._added.clear()
                    await self._added.wait()
                with suppress(OSError):
                    await self.store()
                await asyncio.sleep(WRITE_INTERVAL_S)
        finally:
            if self._disk:
                self._disk.close()

    async def farewell(self) -> None:
        if self._unwritten:
            with suppress(OSError):
                async with asyncio.timeout(LAST_WRITE_S):
                    await self.store()

    async def store(self) -> None:
        """Returns once all that was added is on the disk. Raises `OSError`."""
        self._disk = self._disk or DiskThread(self._health())
        async with self._lock:
            if self._disk.is_stalled:
                raise DiskStalled
            lines = list(self._unwritten)
            try:
                writing = self._disk.write(partial(_append, self._data_dir, lines, self._kept))
                kept = await self._disk.unless_stalled(writing)
            except OSError as error:
                self._health().fail(f"cannot write {self._data_dir / FILE}: {explain(error)}")
                raise
            written = set(map(id, lines))
            self._unwritten = deque(line for line in self._unwritten if id(line) not in written)
            self._unwritten_bytes = sum(map(len, self._unwritten))
            self._kept = kept
            self._health().ok()
            self._show()

    def _show(self) -> None:
        health = self._health()
        if health.state == "starting":
            health.ok()
        if count := self._kept.messages + len(self._unwritten):
            line = f"messages that cannot be delivered ({count:,}) are set aside in"
            health.warn("kept", f"{line} {self._data_dir / FILE}. The last: {self._kept.latest}")
        else:
            self._last = None
            health.clear("kept")


def _append(data_dir: Path, lines: list[bytes], known: Kept) -> Kept:
    path = data_dir / FILE
    if lines:
        if path.exists() and path.stat().st_size + sum(map(len, lines)) > MAX_FILE_BYTES:
            path.replace(data_dir / OLDER_FILE)
        with open(path, "a+b", opener=partial(os.open, mode=0o600)) as file:
            # A power cut may have left half a line.
            is_cut = file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n"
            file.write(b"\n" * bool(is_cut) + b"\n".join(lines) + b"\n")
        sync(path)
        sync(data_dir)
    return read_kept(data_dir) if lines or _size(data_dir) != known.size else known


def _size(data_dir: Path) -> int:
    size = 0
    for name in (OLDER_FILE, FILE):
        with suppress(OSError):
            size += (data_dir / name).stat().st_size
    return size
