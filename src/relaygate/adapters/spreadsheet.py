"""CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable
from datetime import datetime, tzinfo

from relaygate.block_runtime.points import Value

BYTE_ORDER_MARK = "\ufeff"
"""A spreadsheet takes a file for UTF-8 only if it starts with this."""

# A spreadsheet that expects another separator starts a new cell in the middle of ours, and then
# ignores our quotes. Some also take the full-width signs for a formula.
_FORMULA = re.compile(r'(?:^|(?<=[,;\t\r\n]))(?=[ "\xa0]*[=+\-@\uff1d\uff0b\uff0d\uff20])')


def cell(value: Value | None) -> Value | None:
    """Text gets an apostrophe wherever a formula could start. Numbers stay numbers."""
    if isinstance(value, str):
        return _FORMULA.sub("'", value.replace("\0", " "))
    return int(value) if isinstance(value, bool) else value


def csv_lines(rows: Iterable[Iterable[Value | None]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(cell, row) for row in rows)
    return text.getvalue()


def time_cells(time_ms: int, zone: tzinfo) -> tuple[str, str]:
    """The local time as spreadsheets read it, and its offset, for the hour that comes twice."""
    seconds, millis = divmod(time_ms, 1000)
    text = datetime.fromtimestamp(seconds, zone).isoformat(sep=" ")
    return f"{text[:19]}.{millis:03}", f"UTC{text[19:]}"
