"""A BACnet process's side of its line to the gateway. `children.py` is the other side."""

import asyncio
import json
import logging
import os
import signal
import socket
import sys
import traceback
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from time import monotonic
from typing import Any, TypeAlias

Message: TypeAlias = list[Any]

MAX_UNSENT_BYTES = 2**20
REPEAT_QUIET_S = 60.0
LAST_REPLIES_S = 0.02


def as_line(message: Sequence[Any]) -> bytes:
    return json.dumps(message, separators=(",", ":")).encode() + b"\n"


async def read_message(reader: asyncio.StreamReader) -> Message:
    """A line may be longer than the reader's limit, which is small so that a backlog is too."""
    line = bytearray()
    while True:
        try:
            return list(json.loads(line + await reader.readuntil()))
        except asyncio.LimitOverrunError as overrun:
            line += await reader.readexactly(overrun.consumed)


class Parent:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self.on_check: Callable[[float], None] | None = None
        """Called with the time at which the gateway sent each check."""
        self._parts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._states: dict[str, tuple[Any, ...]] = {}
        self._logged_at: dict[tuple[str, str], float] = {}

    def send(self, *message: Any) -> None:
        """A part's `ok` or `fail` is sent only when it is news."""
        if message[0] in ("ok", "fail"):
            if self._states.get(message[1]) == message:
                return
            self._states[message[1]] = message
        if not self._writer.is_closing():
            self._writer.write(as_line(message))

    async def receive(self) -> Message:
        """Ends the process if the gateway has gone.

        Checks are answered here, so a process that no longer reads is taken for hung.
        """
        while True:
            try:
                message = await read_message(self._reader)
            except (EOFError, ConnectionError):
                await asyncio.sleep(LAST_REPLIES_S)
                os._exit(0)
            if message[0] != "check":
                return message
            self._report()
            if self.on_check:
                self.on_check(message[1])

    def counters(self, part: str) -> Counter[str]:
        """What is added here is added to the part's counters in the gateway."""
        return self._parts[part]

    def note(self, part: str, text: str, level: int = logging.INFO) -> None:
        if self._writer.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            self.counters(part)["log lines dropped"] += 1
        else:
            self.send("note", part, text, level)

    def incident(self, part: str, counter: str, text: str) -> None:
        """Something that others can cause at any rate: always counted, logged once a minute."""
        self.counters(part)[counter] += 1
        if monotonic() >= self._logged_at.get((part, counter), -REPEAT_QUIET_S) + REPEAT_QUIET_S:
            self._logged_at[part, counter] = monotonic()
            self.note(part, text, logging.WARNING)

    def _report(self) -> None:
        self.send("counted", {part: counts for part, counts in self._parts.items() if counts})
        for counts in self._parts.values():
            counts.clear()


class _ToGateway(logging.Handler):
    def __init__(self, parent: Parent, part: str) -> None:
        super().__init__(logging.WARNING)
        self._parent = parent
        self._part = part

    def emit(self, record: logging.LogRecord) -> None:
        self._parent.incident(self._part, "internal errors", self.format(record))


def run_child(part: str, main: Callable[[Parent], Awaitable[None]]) -> None:
    # A service manager signals every process of a unit. The gateway decides when this one ends.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)

    async def run() -> None:
        channel = socket.socket(fileno=sys.stdin.fileno())
        parent = Parent(*await asyncio.open_unix_connection(sock=channel))
        logging.getLogger().addHandler(_ToGateway(parent, part))
        try:
            await main(parent)
        except Exception:
            traceback.print_exc()
            os._exit(1)

    asyncio.run(run())
