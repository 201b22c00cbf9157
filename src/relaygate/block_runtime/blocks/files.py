"""Blocks that use the hardware's memory card. Here that is `files/` in the data directory."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator

from relaygate.block_runtime.block import (
    Block,
    Edge,
    Fault,
    Kind,
    Linked,
    Running,
    Setting,
    Transient,
    When,
    Whole,
)
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.file_jobs import Folder, Job, check_file_name
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.points import Point, PointType, Value
from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.writes import convert
from relaygate.config.fields import Between, Integer, Items, Switch, Text, one_of
from relaygate.config.problems import Invalid, Report, shown
from relaygate.config.text import MAX_FILE_BYTES, decode

FAMILY = "Files"

MAX_WAITING_JOBS = 100
MAX_REGISTERS = 256


def _check_one_line(text: str) -> str:
    if not text.replace("\t", "").isprintable() or len(text) > 200:
        raise Invalid(f"{shown(text)} is not one short line", "use up to 200 plain characters")
    return text


def _check_format(text: str) -> str:
    if not re.fullmatch(r"\.[0-9]f", text):
        raise Invalid(f"{shown(text)} is not a format", "write it like .2f, for two decimals")
    return text


Line = Annotated[Text, AfterValidator(_check_one_line)]
Format = Annotated[Text, AfterValidator(_check_format)]


class FileBlock(Block):
    """The base of blocks that hand work on a file over, and take the result in a later scan.

    Pins:
        file: The name of a file in the folder `files` of the data directory.
    """

    file: Setting[Annotated[Text, AfterValidator(check_file_name)]]
    submit: Transient[Callable[[Job], None] | None] = None
    """Set by the gateway or the simulator."""
    jobs: Running[tuple[Job, ...]] = ()

    def begin(self, work: Callable[[Folder], Any]) -> bool:
        """False if too much is waiting already."""
        if self.submit is None or len(self.jobs) >= MAX_WAITING_JOBS:
            return False
        self.jobs += (Job(work),)
        self.submit(self.jobs[-1])
        return True

    def finished(self) -> Job | None:
        if not (self.jobs and self.jobs[0].is_done):
            return None
        job, self.jobs = self.jobs[0], self.jobs[1:]
        return job


class RecordBlock(FileBlock):
    """The base of the blocks that write and read records.

    Pins:
        title: The text before a record's values.
        separator: Stands after each number, and after a run of bits.
        start: The first of a run of registers.
        count: The number of registers in the run.
        points: A list of points, in place of a run.
        r: Switches the output off, and ignores `trg`.
    """

    title: Setting[Line] = ""
    separator: Setting[Line] = ";"
    start: Setting[Text] = ""
    count: Setting[Annotated[Integer, Between(1, MAX_REGISTERS)]] = 1
    points: Setting[Items[Text]] = []
    succeeded: Running[bool] = False
    problem: Running[str] = ""
    decided_by = (When(r=True),)

    def chosen(self, links: Links) -> list[Point]:
        if bool(self.start) == bool(self.points) or len(self.points) > MAX_REGISTERS:
            fix = f"give either 'start' and 'count', or up to {MAX_REGISTERS} 'points'"
            raise BadSetting("start", "the block needs its values named once", fix)
        if not self.separator or re.search(r"[\d.-]", self.separator):
            raise BadSetting("separator", "it could be part of a number", "use ; or a comma")
        if self.start:
            return links.run("start", self.start, self.count)
        return [links.point("points", name) for name in self.points]

    def work(self, trg: bool, r: bool, work: Callable[[], Callable[[Folder], Any]]) -> Job | None:
        """Starts a job at `trg`, and returns one that has succeeded."""
        job = self.finished()
        if job:
            reason = job.error.strerror if isinstance(job.error, OSError) else job.error
            self.problem = f"{self.file}: {reason}" if job.error else ""
            self.succeeded = not (job.error or self.jobs)
        if r:
            self.succeeded, self.problem = False, ""
        elif trg:
            self.succeeded = False
            if not self.begin(work()):
                self.problem = f"{self.file}: the disk is not keeping up, and a trigger was dropped"
        return job if job and not (job.error or r) else None

    def result(self) -> bool:
        if self.problem:
            raise Fault(self.problem, False)
        return self.succeeded


@block("memory_write")
class MemoryWrite(RecordBlock):
    """Adds a line with the time and some values to a file. The output comes on once it is on disk.

    A line looks like `2026-01-30 13:52:25 Levels=812;790;`, and bits stand together as `1101;`. If
    the line cannot be written, the block is bad until one can, or until `r`.

    Pins:
        trg: Writes one record.
        format: The decimals of a float: `.1f` writes 21.456 as `21.5`, and `.0f` as `21`. Give one
            for all values, or a list with one for each. Integers and bits stay as they are.
            Without it, a float has all its digits.
        time: Starts each record with the site's date and time.
        mode: `create` empties the file at the first record after each start.
        size: The most bytes in the file.
        when_full: `overwrite` renames the file to end in `.1`, and starts a new one. `stop` fails.
    """

    format: Setting[Items[Format]] = []
    time: Setting[Switch] = True
    mode: Setting[Annotated[Literal["append", "create"], one_of("append", "create")]] = "append"
    size: Setting[Annotated[Integer, Between(100, MAX_FILE_BYTES)]] = 1_000_000
    when_full: Setting[Annotated[Literal["overwrite", "stop"], one_of("overwrite", "stop")]] = (
        "overwrite"
    )
    has_written: Running[bool] = False
    formats: Transient[list[str]] = []
    """For each value. Empty for one that is written as it is."""

    incidental = (
        "title",
        "separator",
        "start",
        "count",
        "points",
        "format",
        "time",
        "size",
        "when_full",
    )

    def take_over(self, old: Self) -> None:
        self.has_written |= bool(self.jobs)  # Those empty the file, and tell only the old block.

    def link(self, links: Links) -> None:
        points = self.chosen(links)
        if len(self.format) not in (0, 1, len(points)):
            message = f"there are {len(self.format)} formats for {len(points)} values"
            raise BadSetting("format", message, "give one for all, or one for each")
        for point in points:
            links.read("points", point, Kind.ANALOG)

    def adapt(self, types: Sequence[PointType]) -> PointType:
        # By the point's type, since a float point may hold a whole number as an int.
        pairs = zip(types, cycle(self.format or [""]))
        self.formats = [f"z{spec}" if spec and kind == "float" else "" for kind, spec in pairs]
        return super().adapt(types)

    def step(self, tick: Tick, values: Linked, trg: Edge, r: bool = False) -> bool:
        self.work(trg, r, lambda: partial(self._write, self._record(tick, values)))
        return self.result()

    def _record(self, tick: Tick, values: tuple[float, ...]) -> bytes:
        is_bits = all(isinstance(value, bool) for value in values)
        texts = [format(+value, spec) for value, spec in zip(values, self.formats, strict=True)]
        stamp = f"{tick.local:%Y-%m-%d %H:%M:%S} " if self.time else ""
        body = ("" if is_bits else self.separator).join(texts)
        return f"{stamp}{self.title}{body}{self.separator}\r\n".encode()

    def _write(self, record: bytes, folder: Folder) -> None:
        if self.mode == "create" and not self.has_written:
            folder.replace(self.file, b"")
        self.has_written = True
        if (used := folder.size(self.file)) and used + len(record) > self.size:
            if self.when_full == "stop":
                raise Invalid("the file is full")
            folder.rename(self.file, f"{self.file}.1")
        folder.append(self.file, record)


@block("memory_read")
class MemoryRead(RecordBlock):
    """Reads a record as `memory_write` writes it into registers. The output then comes on.

    A record is stored whole or not at all. If it cannot be, the block is bad until one is, or
    until `r`.

    Pins:
        trg: Reads one record.
        index: Which of the records with this title, from 1. From -1 they count from the end.
    """

    targets: Transient[list[Point]] = []

    def link(self, links: Links) -> None:
        self.targets = [links.target("start", point) for point in self.chosen(links)]

    def step(self, tick: Tick, trg: Edge, index: Whole = 1, r: bool = False) -> bool:
        if job := self.work(trg, r, lambda: partial(self._read, index)):
            for point, value in zip(self.targets, job.result, strict=True):
                tick.store(point, value)
        return self.result()

    def _read(self, index: int, folder: Folder) -> list[Value]:
        text = decode(folder.read(self.file, MAX_FILE_BYTES), self.file, Report())
        stamp = r"(?:\d{4}-\d\d-\d\d \d\d:\d\d:\d\d )?"
        records = re.findall(rf"^{stamp}{re.escape(self.title)}(.*\S.*)$", text, re.MULTILINE)
        if not 1 <= abs(index) <= len(records):
            raise Invalid(f"there is no record {index} among its {len(records)}")
        cells = records[index - (index > 0)].split(self.separator)
        if all(point.type == "bool" for point in self.targets):
            cells = list("".join(cell.strip() for cell in cells))
        if len(cells) < len(self.targets):
            raise Invalid(f"record {index} has too few values")
        return [convert(point, cell) for point, cell in zip(self.targets, cells, strict=False)]
