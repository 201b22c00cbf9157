"""modpoll's files, which have no headings: `device`, `poll` and `ref` rows."""

from relaygate.adapters.modbus.maps.words import order_of, parse_table_name, squeezed
from relaygate.config.tables import Row

HEADINGS = [
    "name",
    "address (0-based)",
    "type",
    "unit",
    "scale",
    "table",
    "order",
    "unit id",
    "access",
]
_WORDS = ("device", "poll", "ref")
_ORDERS = {
    f"{byte}_{word}": order_of(word == "LE", byte == "LE")
    for byte in ("BE", "LE")
    for word in ("BE", "LE")
}


def is_modpoll(rows: list[Row]) -> bool:
    return set(_WORDS) <= {squeezed(row.cell(0)) for row in rows}


def as_table(rows: list[Row]) -> list[Row]:
    """The same under headings, with what each `ref` inherits written out."""
    table = [Row(rows[0].line, HEADINGS)]
    unit_id = kind = order = ""
    for row in rows:
        word = squeezed(row.cell(0))
        if word == "device":
            unit_id = row.cell(2)
        elif word == "poll":
            kind, order = row.cell(1), _ORDERS.get(row.cell(4).upper(), row.cell(4))
        elif word == "ref":
            name, address, data_type, access, unit, scale = map(row.cell, range(1, 7))
            cells = [name, address, data_type, unit, scale, kind, order, unit_id, access]
            table.append(Row(row.line, cells))
        elif unit_id and not row.cell(0).startswith("#"):
            if parse_table_name(row.cell(1)):
                # A damaged `poll` row: its refs must not take the table of the one before.
                kind = row.cell(0) or "?"
            table.append(Row(row.line, [" ".join(row.cells)]))
    return table
