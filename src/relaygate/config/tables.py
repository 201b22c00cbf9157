"""Tables as spreadsheets save them (CSV, TSV, xlsx), as rows of text that know their place."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from relaygate.config.problems import ConfigError, Invalid, Problem, Report
from relaygate.config.text import decode, read_bytes
from relaygate.config.workbooks import SAVE_AS, read_workbook

MAX_ROWS = 200_000
MAX_COLUMNS = 256
MAX_CELLS = 5_000_000
SEPARATORS = ",;\t|"

_ROWS_TO_SNIFF = 200
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_GUARDED_TEXT = re.compile(r'="([^"]*)"')
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad"))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN_CHARACTERS = {**_INVISIBLE, **_FULL_WIDTH}
_OLD_EXCEL = bytes.fromhex("d0cf11e0")


class Row(NamedTuple):
    line: int
    """Where it starts in a text file, or its number in a sheet."""
    cells: list[str]
    """Trimmed, and without the empty ones at the end."""

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    file: str
    name: str
    """Empty for a text file."""
    rows: list[Row]
    """Without the empty ones."""
    separator: str = ""
    """Empty for a workbook, whose numbers are given with a decimal point."""

    def problem(
        self, row: Row, column: int, message: str, fix: str | None = None, is_error: bool = True
    ) -> Problem:
        """`column` counts cells from 0, and is shown from 1."""
        file = f"{self.file}[{self.name}]" if self.name else self.file
        return Problem(file, row.line, column + 1, message, fix, is_error)


def read_sheets(path: Path, report: Report, encoding: str | None = None) -> list[Sheet]:
    """The one table of a text file, or the visible sheets of a workbook. Raises `ConfigError`.

    The content tells the kind, not the file's name. No formula is evaluated: a cell gives the
    result that was saved with it, or else the formula's text, which starts with `=`.
    """
    try:
        data = read_bytes(path)
        if data.startswith(b"PK\3\4"):
            return read_workbook(data, lambda name, rows: Sheet(str(path), name, _collect(rows)))
        if data.startswith(_OLD_EXCEL):
            raise Invalid("this is an .xls file, or a workbook with a password", SAVE_AS)
        if data.startswith((b"%PDF", b"\x1f\x8b")):
            kind = "a PDF" if data.startswith(b"%") else "compressed with gzip"
            raise Invalid(f"this is {kind}, not a table", SAVE_AS)
        return [_read_text(_decode(data, str(path), report, encoding), str(path), report)]
    except Invalid as error:
        raise report.stop(Problem(str(path), 1, 1, error.message, error.fix)) from None


def _decode(data: bytes, file: str, report: Report, encoding: str | None) -> str:
    """One stray byte in UTF-8 must not garble all the other cells."""
    text = data.decode(errors="replace")
    strays = text.count("\ufffd")
    others = len(text) - len(text.encode("ascii", "ignore")) - strays
    if not encoding and 0 < 3 * strays <= others and "\0" not in text:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        message = "the file is read as UTF-8, though a byte in this line is not"
        report.add(Problem(file, line, 1, message, "save it as UTF-8", is_error=False))
        data = text.encode()
    return decode(data, file, report, encoding)


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_PLAIN_CHARACTERS)
    cell = cell.strip()
    if cell.startswith('="') and (guarded := _GUARDED_TEXT.fullmatch(cell)):
        return guarded[1].strip()
    return cell


def _collect(records: Iterator[tuple[int, list[str]]]) -> list[Row]:
    rows, total = list[Row](), 0
    for line, cells in records:
        tidy = [_tidy(cell) for cell in cells]
        while tidy and not tidy[-1]:
            tidy.pop()
        total += len(cells)
        if len(tidy) > MAX_COLUMNS:
            raise Invalid(f"line {line} has more than {MAX_COLUMNS} columns", "remove some")
        if len(rows) >= MAX_ROWS or total > MAX_CELLS:
            limit = f"{MAX_ROWS:,} rows or {MAX_CELLS:,} cells"
            raise Invalid(f"the table is over the limit of {limit}", "divide it")
        if tidy:
            rows.append(Row(line, tidy))
    return rows


def _read_text(text: str, file: str, report: Report) -> Sheet:
    text = text.rstrip("\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        message = "this is not text: it has a NUL character"
        raise report.stop(Problem(file, line, 1, message, f"remove that, or {SAVE_AS}"))
    if text.lstrip()[:1] == "<":
        raise Invalid("this is a web page or XML, not a table", SAVE_AS)
    if declared := _SEPARATOR_LINE.match(text):
        separator, text = declared[1], "\n" + text[declared.end() :]
    else:
        separator = max(SEPARATORS, key=lambda separator: _fitness(text[:100_000], separator))
    lines = io.StringIO(text).readlines()
    return Sheet(file, "", _collect(_records(lines, separator, file, report)), separator)


def _reader(lines: Any, separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _fitness(text: str, separator: str) -> int:
    """The right separator makes many rows of one width. Commas in prose or numbers don't."""
    try:
        rows = islice(filter(None, _reader(io.StringIO(text), separator)), _ROWS_TO_SNIFF)
        widths = Counter(map(len, rows))
    except csv.Error:
        return 0
    return max((count * count * (width - 1) for width, count in widths.items()), default=0)


def _records(
    lines: list[str], separator: str, file: str, report: Report
) -> Iterator[tuple[int, list[str]]]:
    reader, start = _reader(lines, separator), 0

    def unclosed() -> ConfigError:
        message = "a quote is opened in this row, and not closed where its cell ends"
        fix = 'close it, and write a quote inside a cell as ""'
        return report.stop(Problem(file, start + 1, 1, message, fix))

    try:
        for cells in reader:
            if reader.line_num > start + 1 or reader.line_num == len(lines):
                # A stray quote would swallow the rows up to the next one, without a word.
                own = [
                    re.sub(r'" +(?=[,;\t|]|$)', '"', line)
                    for line in lines[start : reader.line_num]
                ]
                list(_reader(own, separator, strict=True))
            yield start + 1, cells
            start = reader.line_num
    except csv.Error:
        raise unclosed() from None
