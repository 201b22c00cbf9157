"""Makes what texts have changed survive a restart."""

import asyncio
import hashlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from typing import TypeAlias

from relaygate.adapters.adjustable import Adjustable
from relaygate.adapters.contract import Host, Origin, Service
from relaygate.adapters.records import Record, Records, Tables
from relaygate.block_runtime.points import Point, Value

Settings: TypeAlias = dict[tuple[str, str], str | None]
"""(section, key) -> its new value, or None for the site file's."""


def _digest(given: str) -> str:
    """The site file's value may be a secret, which is not to be copied."""
    return hashlib.sha256(given.encode()).hexdigest()


class Changes(Service):
    """A point that isn't retained gets back what a text gave it, unless it has changed since."""

    name = "sms changes"

    def __init__(
        self,
        adjustables: Mapping[str, Adjustable],
        volatile: Collection[Point],
        records: Records,
        host: Host,
    ) -> None:
        self._adjustables = adjustables
        self._volatile = volatile
        self._records = records
        self._host = host
        self._kept: dict[Point, Value] = {}
        self._outdated: list[tuple[str, str]] = []
        self._watch = ExitStack()
        self._arrays = host.follow_priorities(lambda point: self._changed([point]))

    def restore(self, on_disk: Tables) -> None:
        """Before the first scan, so that it doesn't run without an inhibit that a text has set."""
        is_reload = self._records.is_loaded
        stored = self._records.all if is_reload else on_disk.__getitem__
        for name, record in stored("setting").items():
            section, _, key = name.partition(" ")
            adjustable = self._adjustables.get(section)
            if adjustable and record["given"] == _digest(adjustable.given.get(key, "")):
                adjustable.changed[key] = record["value"]
            else:
                self._outdated.append(("setting", name))
        for name, record in stored("point").items():
            point = self._host.program.namespace.find(name)
            if point and self._needs_keeping(point) and record["initial"] == point.initial:
                origin = Origin("sms", f"{record['by']} (restored)", may_write=True)
                # Only a refusal is known this early. A reload has kept the value.
                if is_reload or not self._host.write(origin, [(point, record["value"])]).done():
                    self._kept[point] = record["value"]
                    continue
            self._outdated.append(("point", name))

    async def run(self) -> None:
        await self._records.loaded()
        while self._outdated:
            kind, name = self._outdated.pop()
            self._records.drop(kind, name)
            self._records.health.note(f"what a text did to {name} is undone: the site has changed")
        self._follow()
        try:
            await asyncio.Future()
        finally:
            self._watch.close()

    def store_settings(self, settings: Settings) -> Settings:
        """Have them written to disk, but not take effect. Returns what would undo that."""
        before: Settings = {}
        for (section, key), value in settings.items():
            adjustable, name = self._adjustables[section], f"{section} {key}"
            before[section, key] = adjustable.changed.get(key)
            if value is None:
                self._records.drop("setting", name)
            else:
                given = _digest(adjustable.given.get(key, ""))
                self._records.put("setting", name, {"value": value, "given": given})
        return before

    def apply_settings(self, settings: Settings) -> None:
        for (section, key), value in settings.items():
            adjustable = self._adjustables[section]
            if value is None:
                adjustable.changed.pop(key, None)
            else:
                adjustable.changed[key] = value
            adjustable.on_change()

    def keep(self, values: Sequence[tuple[Point, Value]], contact: str) -> bool:
        """Whether any of them depends on this to survive."""
        for point, value in values:
            if self._needs_keeping(point):
                record: Record = {"value": value, "initial": point.initial, "by": contact}
                self._records.put("point", point.name, record)
                self._kept[point] = value
        self._follow()
        return any(point in self._kept for point, _ in values)

    def _needs_keeping(self, point: Point) -> bool:
        program = self._host.program
        is_named = program.namespace.find(point.name) is point
        is_kept_elsewhere = point.retain or point.external or point in program.retained_outputs
        return is_named and not is_kept_elsewhere and point not in self._volatile

    def _follow(self) -> None:
        self._watch.close()
        self._watch.enter_context(self._host.watch(list(self._kept), self._changed))
        self._changed(list(self._kept))

    def _changed(self, points: list[Point]) -> None:
        for point in points:
            if point in self._kept and self._last_written(point) != self._kept[point]:
                del self._kept[point]
                self._records.drop("point", point.name)

    def _last_written(self, point: Point) -> Value | None:
        """A text writes at the lowest priority, and a hold above that doesn't undo it."""
        array = self._arrays.get(point)
        image = self._host.program.image
        return array.slots[-1] if array else image.value(image.unforced(point))
