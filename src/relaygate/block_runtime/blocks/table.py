"""The analog table."""

from collections.abc import Sequence
from typing import Annotated, Literal

from relaygate.block_runtime.block import Analog, Block, Setting, Transient, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.config.fields import Items, Text, one_of
from relaygate.config.problems import Invalid, shown
from relaygate.config.scalars import try_number
from relaygate.config.tables import read_sheets
from relaygate.config.text import is_file

FAMILY = "Analog"

MAX_SIDE = 256
_ACROSS = ("left_to_right", "right_to_left")
_DOWN = ("top_to_bottom", "bottom_to_top")


@block("analog_table", aliases={"selection": "en"})
class AnalogTable(Block):
    """Finds a column by `b`, then a row in that column by `a`, and gives 100 times its output.

    A search from the left or the top stops at the last entry that is not above the value. One from
    the right or the bottom stops at the last that is not below it. If there is none, the first
    entry of the search counts. That follows the manual's examples, where its prose differs.

    Pins:
        a: Selects the row.
        b: Selects the column.
        en: While it is off, the output is 0.
        table: A list of rows. The first has the B value of each column. Each further one has an A
            value for each column, and then its output. At most 256 by 256.
        file: The same as a CSV or xlsx file, from the site file's folder. It may have the
            labels CH A, CH B and OUT, and decimal commas.
        horizontal: The direction of the search for `b`.
        vertical: The direction of the search for `a`.
    """

    table: Setting[Items[Items[Text]]] = []
    file: Setting[Text] = ""
    horizontal: Setting[Annotated[Literal["left_to_right", "right_to_left"], one_of(*_ACROSS)]] = (
        "left_to_right"
    )
    vertical: Setting[Annotated[Literal["top_to_bottom", "bottom_to_top"], one_of(*_DOWN)]] = (
        "top_to_bottom"
    )
    heads: Transient[list[float]] = []
    columns: Transient[list[tuple[float, ...]]] = []
    decided_by = (When(en=False),)

    def link(self, links: Links) -> None:
        if bool(self.table) == bool(self.file):
            raise BadSetting("table", "the block needs its table once", "give 'table' or 'file'")
        try:
            rows = (
                _read_file(links, self.file) if self.file else list(enumerate(self.table, start=1))
            )
            self.heads, *body = _numbers(
                rows, f"line {{}} of {self.file}" if self.file else "row {}"
            )
        except Invalid as error:
            raise BadSetting("file" if self.file else "table", error.message, error.fix) from None
        self.columns = list(zip(*body, strict=True))

    def step(self, a: Analog, b: Analog = 0, en: bool = True) -> Analog:
        if not en:
            return self.word(0)
        column = _search(self.heads, b, self.horizontal == "right_to_left")
        row = _search(self.columns[column], a, self.vertical == "bottom_to_top")
        return self.word(round(100 * self.columns[-1][row], 9))


def _search(entries: Sequence[float], value: float, backwards: bool) -> int:
    order = range(len(entries))[:: -1 if backwards else 1]
    found = order[0]
    for index in order:
        if entries[index] < value if backwards else entries[index] > value:
            break
        found = index
    return found


def _read_file(links: Links, name: str) -> list[tuple[int, list[str]]]:
    path = links.place.file(name)
    if not is_file(path):
        raise Invalid(f"there is no file {path}", "give a path from the site file's folder")
    sheets = read_sheets(path, links.place.report)
    decimal_mark = "," if sheets and sheets[0].separator not in ("", ",") else "."
    return [
        (row.line, [cell.replace(decimal_mark, ".") for cell in row.cells])
        for sheet in sheets[:1]
        for row in sheet.rows
    ]


def _numbers(rows: list[tuple[int, list[str]]], where: str) -> list[list[float]]:
    table: list[list[float]] = []
    for line, row in rows:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and try_number(cells[0]) is None and not cells[0][:1].isdigit():
            cells.pop(0)  # Its label.
        if not table and cells and cells[-1].upper() == "OUT":
            cells.pop()
        if not cells:
            continue
        place = where.replace("{}", str(line), 1)
        numbers = [number for number in map(try_number, cells) if number is not None]
        if len(numbers) < len(cells):
            culprit = next(cell for cell in cells if try_number(cell) is None)
            raise Invalid(f"{place}: {shown(culprit)} is not a number", "correct the cell")
        if table and len(numbers) != len(table[0]) + 1:
            fix = f"give {len(table[0])} values of A, and then the output"
            raise Invalid(f"{place} has {len(numbers)} numbers", fix)
        if len(numbers) > MAX_SIDE + bool(table) or len(table) > MAX_SIDE:
            raise Invalid(f"the table is larger than {MAX_SIDE} by {MAX_SIDE}", "split it")
        table.append(numbers)
    if len(table) < 2:
        raise Invalid("the table has no rows", "give the B values, and then at least one row")
    return table
