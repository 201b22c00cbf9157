"""The cells of an xlsx workbook, read with openpyxl.

openpyxl builds an object for every style, name and rule, and sheets that have been copied about for
years hold millions of them. So it is given a copy of the workbook that has only the cells.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from html import unescape
from itertools import islice
from typing import Any, TypeAlias, TypeVar

from relaygate.config.problems import Invalid

T = TypeVar("T")
Records: TypeAlias = Iterator[tuple[int, list[str]]]

MAX_UNPACKED_BYTES = 128 * 1024 * 1024
MAX_ELEMENTS = 3_000_000
MAX_TEXT_ELEMENTS = 1_000_000
MAX_SMALL_PART_BYTES = 1024 * 1024
MAX_PARTS = 10_000
MAX_CELL_FORMATS = 1_000_000
SAVE_AS = "save it as CSV or as xlsx"

_STYLES = "xl/styles.xml"
_ROOT = re.compile(rb"<((?:\w{1,20}:)?)(worksheet|workbook|chartsheet|sst)[\s>][^<]*?(?<=>)")
_NUMBER_FORMAT = re.compile(rb"<(?:\w{1,20}:)?numFmt\s([^<]{0,2000})")
_CELL_FORMAT = re.compile(rb"<(?:\w{1,20}:)?xf\b(?:[^<>]{0,500}?numFmtId=.(\d{1,9}))?")
_ATTRIBUTE = re.compile(r"""(\w+)=(["'])(.*?)\2""")


def read_workbook(data: bytes, take: Callable[[str, Records], T]) -> list[T]:
    """What `take` makes of each visible sheet's name and rows. Raises `Invalid`."""
    try:
        cells, styles = _cells_and_styles(data)
        formats = _formats_of_cells(styles)
        with warnings.catch_warnings():
            # openpyxl warns of every extension that it drops.
            warnings.simplefilter("ignore")
            results, formulas = (_load(cells, formats, saved) for saved in (True, False))
            return [
                take(sheet.title, _sheet_records(sheet, formulas[sheet.title]))
                for sheet in results.worksheets
                if sheet.sheet_state == "visible"
            ]
    except Invalid:
        raise
    except Exception as error:  # A damaged workbook fails in the zip, the XML or openpyxl itself.
        raise Invalid(f"the workbook is damaged ({error})"[:200], "save it again") from None


def _load(cells: bytes, formats: dict[str, list[int]], saved: bool) -> Any:
    import openpyxl
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    def having(is_kind: Callable[[str], bool]) -> set[int]:
        return {number for code, own in formats.items() if is_kind(code) for number in own}

    workbook: Any = openpyxl.load_workbook(
        io.BytesIO(cells), read_only=True, data_only=saved, keep_links=False
    )
    # A cell that Excel has made a date of must not be read as a number.
    workbook._date_formats = having(is_date_format)
    workbook._timedelta_formats = having(is_timedelta_format)
    return workbook


def _cells_and_styles(data: bytes) -> tuple[bytes, bytes]:
    kept, styles, elements = io.BytesIO(), b"", 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(kept, "w") as copy:
        parts = archive.infolist()
        if not any(part.filename.startswith("xl/") for part in parts):
            raise Invalid("this is a zip or OpenDocument file, not an xlsx workbook", SAVE_AS)
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            limit = f"{MAX_UNPACKED_BYTES >> 20} MiB"
            raise Invalid(f"the workbook unpacks to more than the limit of {limit}", SAVE_AS)
        _check_count(len(parts), MAX_PARTS, "parts")
        for part in parts:
            if part.filename == _STYLES:
                styles = _as_utf8(archive.read(part))
            elif xml := _needed_part(part.filename, archive.read(part)):
                elements += _count_elements(xml)
                _check_count(elements, MAX_ELEMENTS, "XML elements")
                copy.writestr(part.filename, xml)
    return kept.getvalue(), styles


def _needed_part(name: str, xml: bytes) -> bytes:
    """What openpyxl needs of one file in the zip to give the cells."""
    root = _ROOT.search(xml, 0, 10_000)
    kind = root[2] if root else b""
    if root and kind == b"worksheet":
        rows = _up_to_last_value(_element(xml, b"sheetData")) or b"<%bsheetData/>" % root[1]
        return b"%b%b</%bworksheet>" % (xml[: root.end()], rows, root[1])
    if kind == b"sst":
        _check_count(_count_elements(xml), MAX_TEXT_ELEMENTS, "XML elements of text")
        return xml
    if kind == b"workbook":
        xml = xml.replace(_element(xml, b"definedNames"), b"", 1)
    elif kind or not name.endswith((".xml", ".rels")) or _is_beside_cells(name):
        return b""
    if len(xml) > MAX_SMALL_PART_BYTES and not xml.startswith((b"\xff\xfe", b"\xfe\xff")):
        limit = f"{MAX_SMALL_PART_BYTES >> 20} MiB"
        raise Invalid(f"the workbook's {name} is over the limit of {limit}", "save it as CSV")
    return xml


def _up_to_last_value(rows: bytes) -> bytes:
    """A sheet that is formatted down to its foot has a million rows of empty cells."""
    # The ends of a value, of a text and of a formula, and a formula that is shared.
    last = max(map(rows.rfind, (b"v>", b"is>", b"f>", b" si=")))
    if last < 0:
        return b""
    kept, row_end, _ = rows[last:].partition(b"row>")
    return rows[:last] + kept + row_end + rows[rows.rindex(b"</") :] if row_end else rows


def _is_beside_cells(name: str) -> bool:
    needed = r"\[Content_Types\]\.xml|xl/(_rels/.*|workbook.*|sharedStrings.*|worksheets/[^/]*)"
    return not re.fullmatch(needed, name, re.IGNORECASE)


def _formats_of_cells(styles: bytes) -> dict[str, list[int]]:
    """For each number format, the numbers of the cell styles that have it."""
    from openpyxl.styles.numbers import BUILTIN_FORMATS

    codes = dict(BUILTIN_FORMATS)
    for match in islice(_NUMBER_FORMAT.finditer(_element(styles, b"numFmts")), 65_536):
        given = {key: text for key, _, text in _ATTRIBUTE.findall(match[1].decode())}
        codes[int(given["numFmtId"])] = unescape(given.get("formatCode", ""))
    formats: dict[str, list[int]] = {}
    for number, match in enumerate(_CELL_FORMAT.finditer(_element(styles, b"cellXfs"))):
        _check_count(number + 1, MAX_CELL_FORMATS, "cell styles")
        formats.setdefault(codes.get(int(match[1] or 0), ""), []).append(number)
    return formats


def _element(xml: bytes, tag: bytes) -> bytes:
    """An element that stands once, with its content. Empty if it has none."""
    start = re.search(rb"<((?:\w{1,20}:)?%b)[\s>]" % tag, xml)
    end = xml.rfind(b"</" + start[1]) if start else -1
    return xml[start.start() : xml.index(b">", end) + 1] if start and end >= 0 else b""


def _as_utf8(xml: bytes) -> bytes:
    return xml.decode("utf-16").encode() if xml.startswith((b"\xff\xfe", b"\xfe\xff")) else xml


def _count_elements(xml: bytes) -> int:
    return xml.count(b"<") - xml.count(b"</")


def _check_count(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise Invalid(f"the workbook has more than the limit of {limit:,} {what}", "save it as CSV")


def _sheet_records(results: Any, formulas: Any) -> Records:
    # Programs write a wrong size into sheets, and openpyxl would cut the rows to it.
    results.reset_dimensions()
    formulas.reset_dimensions()
    rows = zip(
        results.iter_rows(values_only=True), formulas.iter_rows(values_only=True), strict=True
    )
    for number, (saved, written) in enumerate(rows, start=1):
        if number > 1 << 20:
            raise Invalid("the workbook has more rows than a sheet can", "save it again")
        # One stray cell at the foot of a sheet brings a million empty rows with it.
        if written:
            pairs = zip(saved, written, strict=True)
            yield number, [_as_text(other if value is None else value) for value, other in pairs]


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.15g}"
    return "" if value is None else str(getattr(value, "text", value))
