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
from time import monotonic
from typing import Any

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.parent import Message, as_line, read_message
from relaygate.adapters.bacnet.settings import MstpSettings
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.health import Health, explain
from relaygate.adapters.threads import in_own_thread

CHECK_INTERVAL_S = 1.0
SILENCE_LIMIT_S = 3.0
"""A child that has missed two checks, and then stays silent for this long, is replaced."""
START_SLOWNESS = 10
"""How many times as long the first answer may take. Importing is slow on a small computer."""
LAST_WORDS_S = 1.0
MAX_OUTPUT_BYTES = 4000
# The rest of the environment may hold the site's secrets.
_PASSED_ON = ("PATH", "HOME", "LANG", "LC_", "PYTHON", "LD_LIBRARY_PATH")
_OWN_PART = {"device": parts.DEVICE, "mstp": parts.MSTP}


class Reports:
    """The health records that a child writes to, which it keeps through a reload."""

    def __init__(self, *names: str) -> None:
        self._parts = dict.fromkeys(names)

    def follow(self, host: Host) -> None:
        self._host = host
        for part in self._parts:
            host.health(part)

    def health(self, part: str) -> Health:
        self._parts[part] = None
        return self._host.health(part)


class Child:
    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        reports: Reports,
        part: str,
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._reports = reports
        self._part = part
        self._reported = {part: None}
        self._warnings: set[tuple[str, str]] = set()
        self._unanswered = 0
        self._work = reports.health(part).track(
            "checks", self._count_missed, SILENCE_LIMIT_S * START_SLOWNESS, self._give_up
        )
        self._work.usual_cause = "its process hangs"
        self._check()

    @property
    def is_behind(self) -> bool:
        return self._writer.transport.get_write_buffer_size() > 0

    def send(self, *message: Any) -> None:
        if not self._writer.is_closing():
            self._writer.write(as_line(message))

    async def drain(self) -> None:
        """Waits while the child is behind, and lets the scan run in any case."""
        with suppress(OSError):  # `receive` reports it.
            await self._writer.drain()
        await asyncio.sleep(0)

    async def receive(self) -> Message:
        """The next message that is not about health. Raises `EOFError` and `OSError`."""
        while True:
            try:
                message = await read_message(self._reader)
            except ConnectionError:
                raise EOFError from None
            if not self._take_report(message):
                return message
            await asyncio.sleep(0)

    def fail(self, reason: str) -> None:
        """Nothing that the process has called ok is so any more."""
        for part in self._reported:
            self._reports.health(part).fail(reason)

    def close(self) -> None:
        self._timer.cancel()
        self._reports.health(self._part).untrack(self._work.what)
        for part, key in self._warnings:
            self._reports.health(part).clear(key)

    def _take_report(self, message: Message) -> bool:
        health = self._reports.health
        match message:
            case ["ok", part, detail]:
                self._reported[part] = None
                health(part).ok(detail)
            case ["fail", part, reason]:
                self._reported[part] = None
                health(part).fail(reason)
            case ["warn", part, key, text]:
                self._warnings.add((part, key))
                health(part).warn(key, text)
            case ["clear", part, key, text]:
                health(part).clear(key, text)
            case ["note", part, text, level]:
                health(part).note(text, level)
            case ["counted", counted]:
                self._unanswered -= 1
                self._work.limit_s = SILENCE_LIMIT_S
                self._work.done()
                for part, counts in counted.items():
                    health(part).counters.update(counts)
            case _:
                return False
        return True

    def _check(self) -> None:
        self._unanswered += 1
        self.send("check", monotonic())
        self._timer = asyncio.get_running_loop().call_later(CHECK_INTERVAL_S, self._check)

    def _count_missed(self) -> int:
        """The last may be on its way. So a gateway that was itself held up blames no child."""
        return self._unanswered - 1 if self._unanswered else 0

    def _give_up(self) -> None:
        self._reader.set_exception(OSError(self._work.usual_cause))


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
            child = Child(reader, writer, reports, _OWN_PART[package])
            try:
                yield child
            except EOFError:
                await asyncio.wait([ended], timeout=LAST_WORDS_S)
                process.kill()
                child.fail(how := await asyncio.shield(ended))
                raise OSError(how) from None
            except Exception as error:
                process.kill()
                child.fail(explain(error))
                raise
            finally:
                child.close()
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
        self.reports = Reports(parts.MSTP, parts.TOKEN)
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
