"""Reads a register map: its entries, and what became of every other row."""

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from relaygate.adapters.modbus.codec import Codec
from relaygate.adapters.modbus.maps import modpoll
from relaygate.adapters.modbus.maps.columns import MEANINGS, Columns, find_columns
from relaygate.adapters.modbus.maps.numerals import EitherWay
from relaygate.adapters.modbus.maps.questions import Questions, Spelling, as_key
from relaygate.adapters.modbus.maps.rows import Entry, RowReader, Unsettled
from relaygate.adapters.modbus.maps.settings import MapSettings
from relaygate.adapters.modbus.maps.words import Unusable, parse_table_name, squeezed
from relaygate.config.document import Place
from relaygate.config.fields import MAX_NAME_LENGTH
from relaygate.config.problems import ConfigError, Problem, Report, shown, suggest
from relaygate.config.tables import Row, Sheet, read_sheets

MAX_SKIPS_IN_A_SITE = 20
MAX_UNIT_DIGITS = 20

_TAKEN_NAMES = ("online", "not", "previous", "true", "false")
_SIGNS = {"(+)": "_plus", "(-)": "_minus", "+": "_plus_", "%": "_percent_"}
_SECTION_TITLE = re.compile(r"(holding|input) ?registers?|discrete ?inputs?|\bcoils\b", re.I)


@dataclass
class RegisterMap:
    entries: list[Entry] = field(default_factory=list)
    skipped: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)


def read_map(
    path: Path, options: MapSettings, spell: Spelling, unit_id: int | None, has_order: bool
) -> RegisterMap:
    """Raises `ConfigError` with every option that it needs."""
    report = Report()
    try:
        sheets = read_sheets(path, report, options.encoding)
    except ConfigError as error:
        raise ConfigError([_with_option(problem, spell) for problem in error.problems]) from None
    sheet, columns, rows = _find_table(sheets, options, spell)
    questions = Questions(sheet, columns, spell)
    rows = _rows_of_unit(rows, unit_id, questions)
    result = RegisterMap()
    reader = RowReader(columns, rows, options, questions)
    names: set[str] = set()
    for row in rows:
        if row.cells == columns.heading.cells:
            continue
        try:
            entry = reader.read(row)
        except Unusable as reason:
            if (
                len(row.cells) == 1
                and len(titles := list(_SECTION_TITLE.finditer(row.cells[0]))) == 1
            ):
                reader.section_table = parse_table_name(titles[0][0])
            label = next(filter(None, (row.cell(columns["name"]), *row.cells)))
            column = columns[reason.meaning] or 0
            message = f"skipped {shown(label)}: {reason}"
            result.skipped.append(sheet.problem(row, column, message, is_error=False))
        except EitherWay as number:
            message = f"the number {number} is ambiguous: the file doesn't show its decimal mark"
            questions.ask("decimal", row, "scale", message, {"point": "", "comma": ""})
        except Unsettled:
            pass
        else:
            entry.name = _point_name(entry, names)
            result.entries.append(entry)
            if not has_order and entry.order is None and Codec(entry.type).size > 1:
                message = "the map gives no order for values of several registers, so it is ABCD"
                answers = {"ABCD": "to confirm it", "CDAB": "if the low word comes first"}
                questions.ask("order", row, "type", message, answers, is_error=False)
    result.warnings = [
        *(_with_option(p, spell) for p in report.problems),
        *questions.asked.values(),
    ]
    if any(problem.is_error for problem in result.warnings):
        raise ConfigError(result.warnings)
    if not result.entries:
        fix = "correct the rows" if result.skipped else "check that it is the right file"
        empty = sheet.problem(columns.heading, 0, "no row gives a register that can be read", fix)
        raise ConfigError([*result.skipped[:MAX_SKIPS_IN_A_SITE], empty])
    return result


def read_map_of_device(
    options: MapSettings, unit_id: int, has_order: bool, place: Place
) -> list[Entry]:
    """For `map:`. Problems go to the site's report, and leave no entries."""
    path = place.file(options.file)
    if not os.path.isfile(path):  # noqa: PTH113 (Path's raises for a name that is too long)
        place.error(f"there is no file {shown(str(path))}", "give its path from the site file")
        return []
    try:
        result = read_map(path, options, as_key, unit_id, has_order)
    except ConfigError as error:
        for problem in error.problems:
            place.report.add(problem)
        place.error("the map cannot be used as it is", "options go in 'map: {file: ..., ...}'")
        return []
    for problem in (*result.warnings, *result.skipped[:MAX_SKIPS_IN_A_SITE]):
        place.report.add(problem)
    if more := result.skipped[MAX_SKIPS_IN_A_SITE:]:
        place.warn(f"{len(more)} more rows are skipped", "'relaygate import-map' lists them all")
    return result.entries


def _with_option(problem: Problem, spell: Spelling) -> Problem:
    """Names our own option where the trouble is the file's code page."""
    if "UTF-8" not in (problem.fix or ""):
        return problem
    fix = f"save it as UTF-8, or name its code page as in {spell('encoding', 'cp1250')}"
    return replace(problem, fix=fix if problem.is_error else f"if that is wrong, {fix}")


def _find_table(
    sheets: list[Sheet], options: MapSettings, spell: Spelling
) -> tuple[Sheet, Columns, list[Row]]:
    def refusal(message: str, fix: str) -> ConfigError:
        return ConfigError(
            [Problem(sheets[0].file if sheets else options.file, 1, 1, message, fix)]
        )

    for meaning in options.columns:
        if meaning not in MEANINGS:
            raise refusal(f"a column cannot mean {shown(meaning)}", suggest(meaning, MEANINGS))
    chosen = [s for s in sheets if not s.name or options.sheet in (None, s.name)]
    if options.sheet and not chosen:
        fix = suggest(options.sheet, [sheet.name for sheet in sheets])
        raise refusal(f"there is no sheet {shown(options.sheet)}", fix)
    tables = []
    for sheet in chosen:
        rows = modpoll.as_table(sheet.rows) if modpoll.is_modpoll(sheet.rows) else sheet.rows
        if found := find_columns(rows, options.columns):
            tables.append((sheet, *found))
    if not tables:
        if not any(sheet.rows for sheet in chosen):
            raise refusal("the file is empty", "check that it is the right file")
        if all(len(sheet.rows) <= 1 for sheet in chosen):
            raise refusal("the file has only one row", "list the registers below their headings")
        example = spell("columns", "address: HEADING")
        fix = f"give it headings such as name, address, table and type, or use {example}"
        raise refusal("no column of addresses is found", fix)
    if len(tables) > 1:
        fix = "use " + ", or ".join(spell("sheet", sheet.name) for sheet, _, _ in tables)
        raise refusal("several sheets list registers", fix)
    columns = tables[0][1]
    for meaning, title in options.columns.items():
        if title and columns[meaning] is None:
            raise refusal(
                f"there is no column {shown(title)}", suggest(title, columns.heading.cells)
            )
    return tables[0]


def _rows_of_unit(rows: list[Row], unit_id: int | None, questions: Questions) -> list[Row]:
    """A map for one unit serves for any. One for several must be told which is meant."""
    column = questions.columns["unit_id"]
    of_rows = [_unit_in(row.cell(column)) for row in rows]
    units = list(filter(None, dict.fromkeys(of_rows)))
    if len(units) <= 1:
        return rows
    if str(unit_id) not in units:
        message = f"the map lists the units {', '.join(units[:10])}"
        questions.ask("unit_id", rows[0], "unit_id", message, dict.fromkeys(units[:3], ""))
        return rows
    return [row for row, unit in zip(rows, of_rows, strict=True) if unit in ("", str(unit_id))]


def _unit_in(cell: str) -> str:
    """As the option spells it, so that 01 is unit 1. Cut short, because messages quote it."""
    return str(int(cell[:MAX_UNIT_DIGITS])) if cell.isdecimal() else ""


def _point_name(entry: Entry, taken: set[str]) -> str:
    name = entry.name
    for sign, word in _SIGNS.items():
        name = name.replace(sign, word)
    if re.search(r"[^\w-]", entry.name):
        name = re.sub(r"_*(?:[^\w-]_*)+", "_", name).strip("_")
    place = f"{entry.address}" if entry.bit is None else f"{entry.address}_{entry.bit}"
    name = name[: MAX_NAME_LENGTH - 25] if squeezed(name) else f"{entry.table}_{place}"
    name = name if re.match(r"[^\W\d]", name) else f"_{name}"
    choices = (name, f"{name}_{place}", f"{name}_{entry.table}_{place}")
    free = (
        choice for choice in choices if choice not in taken and choice.lower() not in _TAKEN_NAMES
    )
    name = next(free, f"{name}_{place}_{len(taken)}")
    taken.add(name)
    return name
