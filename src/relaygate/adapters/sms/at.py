"""Tells a modem's replies from its unsolicited notices. No I/O: the bytes are passed in."""

import csv
import re
from dataclasses import dataclass, field
from typing import TypeAlias

MAX_LINE_BYTES = 4096
MAX_REPLY_LINES = 2048

_SUCCESS = ("OK", "SEND OK")
_FAILURE = re.compile(r"ERROR|SEND FAIL|\+CM[ES] ERROR:.*")
_CALL_ENDS = ("NO CARRIER", "BUSY", "NO ANSWER", "NO DIALTONE")
_BARE_NOTICES = re.compile(
    r"RING|RDY|START|(NORMAL )?POWER(ED)? DOWN|(SMS|PB) DONE|(Call|SMS) Ready"
    r"|VOICE CALL:.*|MISSED_CALL:.*"
)
_WITH_PDU = ("+CMT", "+CDS", "+CBM")
_NAME = re.compile(r"[+^*$%][A-Z][A-Z0-9]*")
_NOISE = dict.fromkeys((*range(0x0D), *range(0x0E, 0x20), *range(0x7F, 0x100)))
"""No line holds these. A UART gives them when its modem loses power."""
_HEX = re.compile(r"[0-9A-Fa-f]+")


@dataclass(frozen=True)
class Notice:
    name: str
    """Such as +CMTI or RING."""
    values: list[str] = field(default_factory=list)
    pdu: str = ""


@dataclass
class Reply:
    name: str
    """The command's, such as +CSQ."""
    lines: list[str] = field(default_factory=list)
    data: bytes = b""
    result: str = ""
    was_echoed: bool = field(default=False, compare=False)

    @property
    def ok(self) -> bool:
        return self.result in _SUCCESS

    @property
    def rows(self) -> list[list[str]]:
        """The values of each line that starts with the command's name."""
        return [values_of(line) for line in self.lines if line.startswith(f"{self.name}:")]

    def value(self, index: int = 0) -> str:
        """One of the first row's values, or nothing."""
        return "".join(self.rows[0][index : index + 1]) if self.rows else ""

    def code(self, kind: str) -> int | None:
        """The number of a CME or a CMS error."""
        match = re.fullmatch(rf"\+{kind} ERROR: *([0-9]+)", self.result)
        return int(match[1]) if match else None


class Prompt:
    """The modem waits for the command's data."""


Event: TypeAlias = Notice | Reply | Prompt


def values_of(line: str) -> list[str]:
    rest = line.partition(":")[2].strip()
    return [value.strip() for value in next(csv.reader([rest], skipinitialspace=True), [])]


def is_quotable(text: str) -> bool:
    return text.isascii() and text.isprintable() and not set(text) & set('"\\;')


def quoted(text: str) -> str:
    """A string argument. Raises `ValueError` for one that could end it, or the command."""
    if not is_quotable(text):
        raise ValueError("the text cannot stand in an AT command")
    return f'"{text}"'


class AtParser:
    def __init__(self) -> None:
        self._buffer = b""
        self._command = ""
        self._reply: Reply | None = None
        self._wants_prompt = False
        self._needs_row = False
        self._data_left = 0
        self._before_pdu: Notice | None = None

    @property
    def unfinished(self) -> Reply | None:
        return self._reply

    def begin(self, command: str, wants_prompt: bool = False, needs_row: bool = False) -> bytes:
        """The bytes to send. What comes from now on, up to a result, is this command's.

        But an OK that comes before the prompt, or before a row that is needed, is an earlier one's.
        """
        if not (command.isascii() and command.isprintable()):
            raise ValueError("an AT command is one line of ASCII")
        name = _NAME.match(command, 2)
        self._command, self._wants_prompt, self._needs_row = command, wants_prompt, needs_row
        self._reply = Reply(name[0] if name else command[:3])
        return command.encode() + b"\r"

    def feed(self, data: bytes) -> list[Event]:
        self._buffer += data
        events: list[Event] = []
        while self._buffer:
            if self._reply and self._data_left:
                taken = self._buffer[: self._data_left]
                self._buffer = self._buffer[len(taken) :]
                self._reply.data += taken
                self._data_left -= len(taken)
            elif self._wants_prompt and self._buffer.startswith(b">"):
                self._buffer, self._wants_prompt = self._buffer[1:], False
                events.append(Prompt())
            elif b"\n" in self._buffer:
                raw, _, self._buffer = self._buffer.partition(b"\n")
                raw = raw[-MAX_LINE_BYTES:]
                for line in raw.decode("latin-1").translate(_NOISE).split("\r"):
                    if line.strip() and (event := self._line(line.strip())):
                        events.append(event)
            else:
                self._buffer = self._buffer[-MAX_LINE_BYTES:]
                break
        return events

    def _line(self, line: str) -> Event | None:
        reply, (notice, self._before_pdu) = self._reply, (self._before_pdu, None)
        if notice and _HEX.fullmatch(line):
            return Notice(notice.name, notice.values, line)
        is_early = self._wants_prompt or (self._needs_row and reply and not reply.rows)
        if line in _SUCCESS and is_early:
            return None
        ends_call = line in _CALL_ENDS
        is_result = line in _SUCCESS or _FAILURE.fullmatch(line)
        if reply and (is_result or (ends_call and reply.name in ("ATD", "ATA"))):
            reply.result, self._reply, self._wants_prompt = line, None, False
            self._data_left = 0  # With a line feed lost, the result can come ahead of the data.
            return reply
        if ends_call or _BARE_NOTICES.fullmatch(line):
            return Notice(line)
        match = _NAME.match(line)
        name = match[0] if match and not is_result else None
        # +QIOPEN comes after its command's OK, so during another it is an earlier one's.
        if name and (not reply or name != reply.name or name == "+QIOPEN"):
            notice = Notice(name, values_of(line))
            self._before_pdu = notice if name in _WITH_PDU else None
            return None if self._before_pdu else notice
        if reply and line == self._command:
            reply.was_echoed = True
        elif reply and len(reply.lines) < MAX_REPLY_LINES:
            reply.lines.append(line)
            if length := re.fullmatch(r"\+QIRD: *([0-9]{1,4})", line):
                self._data_left = int(length[1])
        return None
