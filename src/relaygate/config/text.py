"""Text files as editors save them: any byte-order mark, code page or line ending."""

import codecs
import os
import re
from pathlib import Path

from relaygate.config.problems import Invalid, Problem, Report

MAX_FILE_BYTES = 16 * 1024 * 1024

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"\A(?:[^\n]*\n)?#[ \t]*(?:en)?coding:[ \t]*([\w-]{1,30})")


def is_file(path: Path) -> bool:
    """False too for a name that is too long, or in a folder that may not be entered."""
    return os.path.isfile(path)  # noqa: PTH113


def read_bytes(path: Path) -> bytes:
    """The content of a file of at most `MAX_FILE_BYTES`."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise Invalid(f"cannot read {path}: {error.strerror}", "check the path") from None
    except ValueError:
        raise Invalid(f"{str(path)!r} is not a file name", "check the path") from None
    if len(data) > MAX_FILE_BYTES:
        raise Invalid(
            f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB",
            "check that it is the right file",
        )
    return data


def decode(data: bytes, file: str, report: Report, encoding: str | None = None) -> str:
    """The text in `data`, with `\\n` line ends. `encoding` is used if it isn't Unicode."""
    chosen = _unicode_encoding(data) or encoding or _declared_encoding(data)
    try:
        text = data.decode(chosen or "cp1252")
    except LookupError:
        problem = Problem(file, 1, 1, f"unknown encoding {chosen!r}", "use a name such as cp1250")
        raise report.stop(problem) from None
    except UnicodeError as error:
        line, column = _position(data, getattr(error, "start", 0))
        message = f"the file is not valid {chosen or 'UTF-8 or Windows-1252'} text"
        raise report.stop(Problem(file, line, column, message, "save it as UTF-8")) from None
    if chosen is None:
        first = next(index for index, byte in enumerate(data) if byte > 127)
        message = f"not UTF-8, so read as Windows-1252, in which this character is {text[first]!r}"
        fix = "if that is wrong, save it as UTF-8 or make its first line '# encoding: cp1250'"
        report.add(Problem(file, *_position(data, first), message, fix, is_error=False))
    # Ctrl-Z is the end-of-file mark of DOS tools.
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) // 4:
        return "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _declared_encoding(data: bytes) -> str | None:
    match = _DECLARED.match(data[:1000])
    return match[1].decode() if match else None


def _position(data: bytes, offset: int) -> tuple[int, int]:
    return data.count(b"\n", 0, offset) + 1, offset - data.rfind(b"\n", 0, offset)
