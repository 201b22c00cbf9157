"""Reading the audit log."""

import json
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import datetime, tzinfo
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

from aiohttp.web import StreamResponse
from pydantic import Field
from typing_extensions import TypedDict

from relaygate.adapters.health import explain
from relaygate.adapters.spreadsheet import BYTE_ORDER_MARK, csv_lines, time_cells
from relaygate.block_runtime.points import Value
from relaygate.gateway.web.api.fields import SearchText, iso_time
from relaygate.gateway.web.errors import HttpError
from relaygate.gateway.web.routes import Call, Input, route

T = TypeVar("T")

MAX_PAGE = 500
EXPORT_BATCH = 100
COLUMNS = ("time", "zone", "origin", "point", "value", "refusal")
LAST_ID = 2**63 - 1


class AuditFilter(Input):
    q: SearchText = ""
    """Text that the origin, the point or the refusal must hold."""
    refused: bool = False
    """Only what was refused."""


class AuditSearch(AuditFilter):
    before: Annotated[int, Field(ge=1, le=LAST_ID)] = LAST_ID
    """Only entries with a lower `id`. Give the last one of a page to get the next."""
    limit: Annotated[int, Field(ge=1, le=MAX_PAGE)] = 100


class AuditEntry(TypedDict):
    """`value` is JSON text, cut to 200 characters."""

    id: int
    time: str
    origin: str
    point: str
    value: str
    refusal: str | None


class AuditPage(TypedDict):
    entries: list[AuditEntry]
    more: bool


@route("GET", "/api/audit", "viewer")
async def list_audit(call: Call, query: AuditSearch) -> AuditPage:
    """Writes, forces, reloads and logins, the newest first. An entry shows within a second."""
    found = await _page(call, query, query.before, query.limit + 1)
    return {"entries": found[: query.limit], "more": len(found) > query.limit}


@route("GET", "/api/audit.csv", "viewer", "text/csv")
async def export_audit(call: Call, query: AuditFilter) -> StreamResponse:
    """The audit log as CSV that is safe to open in a spreadsheet."""
    entries = await _page(call, query, LAST_ID, EXPORT_BATCH)
    response = await call.begin_stream("text/csv; charset=utf-8", "audit.csv")
    await response.write((BYTE_ORDER_MARK + csv_lines([COLUMNS])).encode())
    while entries:
        await response.write(_as_csv(entries, call.gateway.program.tick.zone))
        entries = await _page(call, query, entries[-1]["id"], EXPORT_BATCH)
    return response


async def _page(call: Call, wanted: AuditFilter, before: int, limit: int) -> list[AuditEntry]:
    select = partial(_select, wanted, before, limit)
    try:
        with suppress(sqlite3.Error):
            return await call.console.disk.run(partial(_read, call.gateway.data_dir, select))
        # On a full or read-only disk, no second connection may be possible.
        return await call.gateway.saver.read(select)
    except (sqlite3.Error, OSError) as error:
        raise HttpError(503, f"the audit log cannot be read: {explain(error)}") from None


def _read(data_dir: Path, select: Callable[[sqlite3.Connection], T]) -> T:
    # Not `read_only`: its ways round a full disk would undo the locks that the saver holds.
    uri = f"{(data_dir / 'state.db').absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, uri=True)) as connection:
        return select(connection)


def _select(
    wanted: AuditFilter, before: int, limit: int, connection: sqlite3.Connection
) -> list[AuditEntry]:
    query = """
        SELECT id, time, origin, point, value, refusal FROM audit
        WHERE id < ? AND (NOT ? OR refusal IS NOT NULL)
            AND instr(lower(origin || ' ' || point || ' ' || ifnull(refusal, '')), lower(?))
        ORDER BY id DESC LIMIT ?
    """
    rows = connection.execute(query, (before, wanted.refused, wanted.q.strip(), limit))
    return [
        AuditEntry(
            id=number, time=iso_time(time), origin=origin, point=point, value=value, refusal=why
        )
        for number, time, origin, point, value, why in rows
    ]


def _as_csv(entries: list[AuditEntry], zone: tzinfo) -> bytes:
    lines = csv_lines(
        (
            *time_cells(round(datetime.fromisoformat(entry["time"]).timestamp() * 1000), zone),
            entry["origin"],
            entry["point"],
            _plain(entry["value"]),
            entry["refusal"],
        )
        for entry in entries
    )
    return lines.encode(errors="replace")


def _plain(written: str) -> Value | None:
    try:
        value: Value | None = json.loads(written)
    except ValueError:
        return written  # It was cut short.
    return value
