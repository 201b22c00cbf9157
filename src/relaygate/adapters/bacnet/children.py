"""The gateway's side of its BACnet processes. `parent.py` is the other side.

A child talks lines of JSON on its standard input, which is a socket, and ends when that closes:
so it ends with the gateway, however the gateway ends. It inherits no other file, and its settings
come over the socket.
"""

import asyncio
import os
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from relaygate.adapters.bacnet.parent import Message, as_line, read_message
from relaygate.adapters.bacnet.settings import MstpSettings
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.health import Health
from relaygate.adapters.threads import in_own_thread

SILENCE_LIMIT_S = 60.0
"""A child reports every second. One that is silent for this long is hung, and is replaced."""
LAST_WORDS_S = 1.0
MAX_OUTPUT_BYTES = 4000
# The rest of the environment may hold the site's secrets.
_PASSED_ON = ("PATH", "HOME", "LANG", "LC_", "PYTHON", "LD_LIBRARY_PATH")


class Reports:
    """The health records that a child writes to, which it keeps through a reload."""

    def __init__(self, *parts: str) -> None:
        self._parts = set(parts)

    def follow(self, host: Host) -> None:
        self._host = host
        for part in self._parts:
            host.health(part)

    def health(self, part: str) -> Health:
        self._parts.add(part)
        return self._host.health(part)


class Child:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, reports: Reports
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._reports = reports

    @property
    def is_behind(self) -> bool:
        return self._writer.transport.get_write_buffer_size() > 0

    def send(self, *message: Any) -> None:
        if not self._writer.is_closing():
            self._writer.write(as_line(message))

    async def drain(self) -> None:
        """Waits while the child is behind, and lets the scan run in any case."""
        with suppress(ConnectionError):  # `receive` reports it.
            await self._writer.drain()
        await asyncio.sleep(0)

    async def receive(self) -> Message:
        """The next message that is not about health. Raises `EOFError` and `OSError`."""
        while True:
            try:
                async with asyncio.timeout(SILENCE_LIMIT_S):
                    message = await read_message(self._reader)
            except ConnectionError:
                raise EOFError from None
            except TimeoutError:
                raise OSError("its process hangs") from None
            match message:
                case ["ok", part, detail]:
                    self._reports.health(part).ok(detail)
                case ["fail", part, reason]:
                    self._reports.health(part).fail(reason)
                case ["note", part, text, level]:
                    self._reports.health(part).note(text, level)
                case ["counted", parts]:
                    for part, counts in parts.items():
                        self._reports.health(part).counters.update(counts)
                case _:
                    return message
            await asyncio.sleep(0)


@asynccontextmanager
async def child_process(
    package: str, reports: Reports, shared: Sequence[socket.socket] = ()
) -> AsyncIterator[Child]:
    """Runs the package's `__main__`. Its end is raised as an `OSError` that says why."""
    ours, theirs = socket.socketpair()
    with ours:
        process = await in_own_thread(lambda: _spawn(package, theirs, shared))
        ended = asyncio.ensure_future(in_own_thread(lambda: _wait_for(process)))
        try:
            reader, writer = await asyncio.open_unix_connection(sock=ours)
            try:
                yield Child(reader, writer, reports)
            except EOFError:
                await asyncio.wait([ended], timeout=LAST_WORDS_S)
                process.kill()
                raise OSError(await asyncio.shield(ended)) from None
            finally:
                writer.transport.abort()
                await asyncio.wait([ended], timeout=LAST_WORDS_S)
        finally:
            process.kill()
            await asyncio.wait([ended], timeout=LAST_WORDS_S)


def _spawn(
    package: str, channel: socket.socket, shared: Sequence[socket.socket]
) -> subprocess.Popen[bytes]:
    with channel:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.{package}"],
            stdin=channel.fileno(),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            pass_fds=[each.fileno() for each in shared],
            env={name: text for name, text in os.environ.items() if name.startswith(_PASSED_ON)},
            start_new_session=True,  # Ctrl-C is for the gateway, which stops in its own order.
        )


def _wait_for(process: subprocess.Popen[bytes]) -> str:
    """How it ended, with the last of what it printed: a traceback, if anything."""
    assert process.stdout
    output = b""
    with process.stdout:
        while chunk := os.read(process.stdout.fileno(), MAX_OUTPUT_BYTES):
            output = (output + chunk)[-MAX_OUTPUT_BYTES:]
    status = process.wait()
    how = f"was ended by signal {-status}" if status < 0 else f"ended with status {status}"
    return f"its process {how}: {output.decode(errors='replace').strip()}".removesuffix(": ")


class MstpProcess(Service):
    name = "bacnet mstp process"

    def __init__(self, settings: MstpSettings) -> None:
        self.settings = settings
        self.reports = Reports()
        # The two children exchange packets directly. The gateway only keeps both ends open, so
        # that either can be restarted without the other.
        self.device_end, self._own_end = socket.socketpair(type=socket.SOCK_DGRAM)

    def __del__(self) -> None:
        self.device_end.close()
        self._own_end.close()

    async def run(self) -> None:
        async with child_process("mstp", self.reports, [self._own_end]) as child:
            child.send("start", self._own_end.fileno(), self.settings.model_dump())
            while True:
                await child.receive()
