"""A mail server that misbehaves: at a given stage, or anywhere by seed."""

import asyncio
import random
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from email import message_from_bytes, policy

from tests.support.processes import free_port

STAGES = ("greeting", "EHLO", "STARTTLS", "AUTH", "MAIL", "RCPT", "DATA", "end", "QUIT")
FAULTS = (
    *("drop", "delay", "repeat", "cut", "noise before", "noise after", "close", "restart"),
    *("forget", "stall", "drip", "421 4.3.2 Going down", "451 4.3.0 Not now", "554 5.7.1 Never"),
)
"""One that starts with a digit is the answer. `{line}` in it stands for the client's line."""
# With these the server carries the command out, and only its answer suffers.
_CARRIED_OUT = (None, "drop", "delay", "repeat", "cut", "noise before", "noise after", "drip")
_ANSWERS = {
    "greeting": "220 mail.example.org",
    "HELO": "250 mail.example.org",
    "STARTTLS": "220 Go ahead",
    "AUTH": "235 Welcome",
    "DATA": "354 Go ahead",
    "QUIT": "221 Bye",
}


@dataclass
class Taken:
    to: str
    id: str
    text: str
    was_confirmed: bool
    """Whether the client was given a fair chance to learn of it."""


@dataclass
class _Connection:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter
    to: str = ""
    text: str = ""
    has_tls: bool = False


class FaultyMailServer:
    def __init__(self, tls_context):
        self.port = free_port()
        self.taken = []
        self.refused = []
        """The recipients of the mails that it has refused for good."""
        self.seen = Counter()
        self.logins = []
        self.mechanisms = "PLAIN LOGIN"
        self.delay_s = 0.05
        self.choose = lambda stage, about: None
        """Gives the fault. `about` has the recipient, the text and the client's line."""
        self._tls_context = tls_context
        self._tasks = set()

    def fail_at(self, stage, fault, about="", times=float("inf")):
        def choose(now, subject):
            nonlocal times
            if now == stage and about in subject and times:
                times -= 1
                return fault
            return None

        self.choose = choose

    def misbehave(self, seed, rate=0.15):
        chance = random.Random(seed)

        def choose(stage, about):
            # Few tries get as far as the end of the mail, where most can go wrong.
            is_hit = chance.random() < (0.5 if stage == "end" else rate)
            return chance.choice(FAULTS) if is_hit else None

        self.choose = choose

    def behave(self):
        """Connections that have stalled stay so."""
        self.choose = lambda stage, about: None

    @property
    def texts(self):
        return [mail.text for mail in self.taken]

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)

    async def stop(self):
        self._server.close()
        self._drop_connections()
        await asyncio.gather(*self._tasks)

    def _drop_connections(self):
        for task in self._tasks:
            task.cancel()

    async def _serve(self, reader, writer):
        task, connection = asyncio.current_task(), _Connection(reader, writer)
        self._tasks.add(task)
        try:
            with suppress(OSError, EOFError, asyncio.CancelledError):
                await self._answer(connection, "greeting", "")
                while line := (await reader.readline()).decode():
                    await self._command(connection, line.strip())
        finally:
            self._tasks.discard(task)
            writer.close()

    async def _command(self, connection, line):
        stage = line.partition(" ")[0].upper()
        if stage == "RCPT":
            connection.to = line.partition("<")[2].rstrip(">")
        if stage == "AUTH":
            self.logins.append(line.split()[1])
            if line.split()[1] == "LOGIN":
                connection.writer.write(b"334 UGFzc3dvcmQ6\r\n")
                line += " " + (await connection.reader.readline()).decode().strip()
        if not await self._answer(connection, stage, line):
            return
        if stage == "STARTTLS":
            await connection.writer.start_tls(self._tls_context)
            connection.has_tls = True
        elif stage == "DATA":
            content = (await connection.reader.readuntil(b"\r\n.\r\n"))[:-3]
            mail = message_from_bytes(content, policy=policy.default)
            connection.text = mail.get_content().strip()
            await self._answer(connection, "end", mail["Message-ID"])

    async def _answer(self, connection, stage, line):
        """Whether the command was carried out."""
        self.seen[stage] += 1
        fault = self.choose(stage, f"{connection.to} {connection.text} {line}")
        answer = _ANSWERS.get(stage, "250 OK then")
        if stage == "EHLO":
            offer = "SIZE" if connection.has_tls else "STARTTLS"
            answer = f"250-mail.example.org\r\n250-{offer}\r\n250 AUTH {self.mechanisms}"
        if stage == "end" and fault in _CARRIED_OUT:
            was_confirmed = fault not in ("drop", "drip")
            self.taken.append(Taken(connection.to, line, connection.text, was_confirmed))
        if fault == "forget":
            answer = "530 5.7.0 Log in first"
        elif fault and fault[0].isdigit():
            answer = fault.replace("{line}", line)
            if answer[0] == "5" and stage in ("RCPT", "DATA", "end"):
                self.refused.append(connection.to)
        await self._write(connection, f"{answer}\r\n".encode(), fault)
        return fault in _CARRIED_OUT

    async def _write(self, connection, answer, fault):
        write = connection.writer.write
        match fault:
            case "drop" | "stall":
                await connection.reader.read()
                raise EOFError
            case "drip":
                while not connection.reader.at_eof():
                    write(b" ")
                    await connection.writer.drain()
                    await asyncio.sleep(0.02)
                raise EOFError
            case "cut":
                write(answer[:6])
                raise EOFError
            case "restart":
                self._drop_connections()
                await asyncio.Future()
            case "close":
                raise EOFError
            case "delay":
                await asyncio.sleep(self.delay_s)
            case "repeat":
                answer *= 2
            case "noise before":
                answer = b"\x00\xff noise\r\n" + answer
            case "noise after":
                answer += b"\r\n\xff"
        write(answer)
