"""Prometheus's text format."""

import asyncio
from collections.abc import Iterable, Iterator

from aiohttp.web import StreamResponse

from relaygate.gateway.health.points import is_storage_ok
from relaygate.gateway.web.api.status import summary_of
from relaygate.gateway.web.readings import reading_of
from relaygate.gateway.web.routes import Call, Input, route

_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

Sample = tuple[dict[str, str], float]


class MetricsChoice(Input):
    points: bool = True
    """With false, the values of the published points are left out."""


@route("GET", "/metrics", "viewer", "text/plain")
async def get_metrics(call: Call, query: MetricsChoice) -> StreamResponse:
    """Metrics for Prometheus."""
    text = "".join(await _of_the_gateway(call))
    response = await call.begin_stream("text/plain; version=0.0.4; charset=utf-8")
    await response.write(text.encode(errors="replace"))
    if query.points:
        index = await call.console.points.get()
        for metric, meaning in (
            ("point_value", "A point's value. It is left out unless its quality is good."),
            ("point_good", "Whether a point's quality is good."),
        ):
            await response.write(_head(metric, meaning).encode())
            for batch in index.published:
                samples = _of_points(call, batch.names.split("\n"), values=metric == "point_value")
                await response.write(_lines(metric, samples).encode())
                await asyncio.sleep(0)
    return response


async def _of_the_gateway(call: Call) -> list[str]:
    summary = await summary_of(call.console)
    gateway = call.gateway
    status = gateway.status()
    scan, parts = status["scan"], status["parts"]
    plain = {
        "scan_running": ("Whether the scan runs.", summary["state"] == "running"),
        "cycle_seconds": ("The time from one scan to the next.", status["cycle_ms"] / 1000),
        "scans_total": ("Scans.", scan["scans"]),
        "scans_late_total": ("Scans that started a cycle or more late.", scan["late"]),
        "cycles_missed_total": ("Cycles that passed without a scan.", scan["missed"]),
        "scan_last_seconds": ("How long the last scan took.", scan["last_ms"] / 1000),
        "scan_longest_seconds": ("How long the longest scan took.", scan["longest_ms"] / 1000),
        "forces": ("Points that are forced.", len(summary["forces"])),
        "alarms_open": ("Alarms that wait for an acknowledgement.", summary["open_alarms"]),
        "alarms_active": ("Alarms whose fault is on.", summary["active_alarms"]),
        "ok": ("Whether every part works.", not summary["failed_parts"]),
        "waiting": ("Unread points that hold logic back.", status["waiting"]["count"]),
        "storage_ok": ("Whether writes reach the disk.", is_storage_ok(gateway.parts.values())),
    }
    works = [
        ({"part": name, "work": work["what"]}, work)
        for name, part in parts.items()
        for work in part["work"]
    ]
    families: dict[str, tuple[str, list[Sample]]] = {
        "info": (
            "The site and the release.",
            [({"site": status["name"], "version": status["version"]}, 1)],
        ),
        **{name: (meaning, [({}, value)]) for name, (meaning, value) in plain.items()},
        "point_forced": (
            "1 for each point that is forced.",
            [({"point": force["name"]}, 1) for force in status["forces"]],
        ),
        "part_up": (
            "Whether a part works.",
            [({"part": name}, part["state"] == "ok") for name, part in parts.items()],
        ),
        "part_failed": (
            "Whether a part has failed. One that is starting is neither up nor failed.",
            [({"part": name}, part["state"] == "failed") for name, part in parts.items()],
        ),
        "part_warnings": (
            "What is wrong with a part that works, such as messages that were set aside.",
            [({"part": name}, len(part["warnings"])) for name, part in parts.items()],
        ),
        "work_waiting": (
            "The work that waits for a part.",
            [(labels, work["waiting"]) for labels, work in works],
        ),
        "work_done_age_seconds": (
            "The time since a part last finished such work. Left out if it never has.",
            [(at, work["done_s_ago"]) for at, work in works if work["done_s_ago"] is not None],
        ),
        "part_events_total": (
            "What a part has counted.",
            [
                ({"part": name, "event": event}, count)
                for name, part in parts.items()
                for event, count in part["counters"].items()
            ],
        ),
    }
    return [_head(name, meaning) + _lines(name, own) for name, (meaning, own) in families.items()]


def _of_points(call: Call, names: Iterable[str], values: bool) -> Iterator[Sample]:
    for name in names:
        if point := call.gateway.program.namespace.find(name):
            reading = reading_of(call.gateway, point)
            is_good, value = reading["quality"] == "good", reading["value"]
            if not values:
                yield {"point": name}, is_good
            elif is_good and isinstance(value, int | float):
                yield {"point": name, "unit": point.unit}, value


def _head(name: str, meaning: str) -> str:
    kind = "counter" if name.endswith("_total") else "gauge"
    return f"# HELP relaygate_{name} {meaning}\n# TYPE relaygate_{name} {kind}\n"


def _lines(name: str, samples: Iterable[Sample]) -> str:
    lines = []
    for labels, value in samples:
        pairs = ",".join(f'{key}="{text.translate(_ESCAPES)}"' for key, text in labels.items())
        series = f"relaygate_{name}{{{pairs}}}" if pairs else f"relaygate_{name}"
        lines.append(f"{series} {int(value) if isinstance(value, bool) else value}\n")
    return "".join(lines)
