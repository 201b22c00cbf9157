"""Merges a device's points into as few read requests as its limits allow."""

from collections.abc import Collection, Container, Iterator, Sequence
from itertools import pairwise

from relaygate.adapters.modbus.polling.fields import DevicePlan, Field, Pair
from relaygate.adapters.modbus.protocol import BIT_TABLES, Table
from relaygate.block_runtime.points import Value


class Read:
    """One request, for fields of one table in the order of their addresses."""

    def __init__(self, fields: list[Field], whole: "Read | None" = None) -> None:
        self.fields = fields
        self.table = fields[0].table
        self.address = fields[0].address
        self.is_wide = fields[0].is_wide
        self.count = max(field.end for field in fields) - self.address
        self.outputs = [(index, field) for index, field in enumerate(fields) if field.command]
        self.whole = whole
        """The read of which it is one of two parts."""
        self.parts: list[Read] = []
        self.refusal: str | None = None
        self.failures = 0
        """How often in a row it was found illegal or ignored."""
        self.not_before = 0.0
        self.misses = 0
        """Its tries in this round that went unanswered."""
        self.silences = 0
        """How often in a row it went unanswered while the device answered another."""
        step = 2 if self.is_wide else 1
        self.slots = [field.point.slot for field in fields]
        self._decoders = [
            (field.codec.decoder, step * (field.address - self.address)) for field in fields
        ]

    def __str__(self) -> str:
        last = f"-{self.address + self.count - 1}" if self.count > 1 else ""
        return f"{self.table} {self.address}{last}"

    @property
    def reply_bytes(self) -> int:
        if self.table in BIT_TABLES:
            return (self.count + 7) // 8
        return self.count * (4 if self.is_wide else 2)

    @property
    def has_only_outputs(self) -> bool:
        return len(self.outputs) == len(self.fields)

    def decode(self, registers: Sequence[int]) -> list[Value | None]:
        return [decode(registers, at) for decode, at in self._decoders]

    def split(self, pairs: Collection[Pair]) -> "list[Read]":
        """Two smaller reads, or none if all its fields start at one address and are as long."""
        fields = self.fields
        cuts = [
            index
            for index in range(1, len(fields))
            if (fields[index].address, fields[index].end)
            != (fields[index - 1].address, fields[index - 1].end)
        ]
        if not cuts:
            return []
        within = {i for first, last, _ in _spans(fields, pairs) for i in range(first + 1, last + 1)}

        def merit(i: int) -> tuple[bool, bool, int]:
            # A gap is the likeliest place for an address that doesn't exist. Otherwise, halve.
            return i not in within, fields[i].address > fields[i - 1].end, -abs(2 * i - len(fields))

        return self._cut(max(cuts, key=merit))

    def split_at(self, cuts: Container[tuple[Table, int]]) -> "list[Read]":
        """Returns the smallest parts, or itself."""
        found = [
            index
            for index, (before, field) in enumerate(pairwise(self.fields), 1)
            if field.address > before.address and (self.table, field.address) in cuts
        ]
        if not found:
            return [self]
        return [read for part in self._cut(found[len(found) // 2]) for read in part.split_at(cuts)]

    def _cut(self, index: int) -> "list[Read]":
        self.parts = [Read(self.fields[:index], self), Read(self.fields[index:], self)]
        return self.parts


def plan_reads(plan: DevicePlan) -> list[Read]:
    polled = (field for field in plan.fields if field.is_polled)
    fields = sorted(polled, key=lambda field: (field.table, field.address, field.end))
    groups: list[list[Field]] = []
    end = 0
    for run in _runs(plan, fields):
        run_end = run[0].end if len(run) == 1 else max(field.end for field in run)
        if (
            groups
            and _fit_in_one(plan, groups[-1][0], run[0], run_end)
            and run[0].address - end <= _max_gap(plan, run[0])
        ):
            groups[-1] += run
            end = max(end, run_end)
        else:
            groups.append(run)
            end = run_end
    return [Read(group) for group in groups]


def _max_gap(plan: DevicePlan, field: Field) -> int:
    return plan.settings.max_gap * (16 if field.table in BIT_TABLES else 1)


def _fit_in_one(plan: DevicePlan, first: Field, other: Field, end: int) -> bool:
    registers = (end - first.address) * (2 if first.is_wide else 1)
    return (
        (first.table, first.is_wide) == (other.table, other.is_wide)
        and not (first.is_read_alone or other.is_read_alone)
        and registers <= plan.settings.max_registers * (16 if first.table in BIT_TABLES else 1)
    )


def _runs(plan: DevicePlan, fields: list[Field]) -> Iterator[list[Field]]:
    """Single fields, but for those from one of a pair to the other if one request can hold them."""
    last_of: dict[int, int] = {}
    start = stop = -1
    for first, last, pair in sorted(_spans(fields, plan.pairs), key=lambda span: span[:2]):
        begin = start if first <= stop else first
        run = fields[begin : max(last, stop) + 1]
        spans_gaps = pair.kind == "given" or (pair.kind == "factor" and not plan.has_own_max_gap)
        gaps = (b.address - a.end for a, b in pairwise(fields[first : last + 1]))
        if all(_fit_in_one(plan, run[0], field, field.end) for field in run) and (
            spans_gaps or max(gaps) <= _max_gap(plan, run[0])
        ):
            start, stop = begin, max(last, stop)
            last_of[start] = stop
    index = 0
    while index < len(fields):
        first, index = index, last_of.get(index, index) + 1
        yield fields[first:index]


def _spans(fields: list[Field], pairs: Collection[Pair]) -> Iterator[tuple[int, int, Pair]]:
    """The places in `fields` of each pair that lies wholly in them, the lower one first."""
    places = {field: index for index, field in enumerate(fields)} if pairs else {}
    for pair in pairs:
        if pair.value in places and pair.factor in places:
            first, last = sorted((places[pair.value], places[pair.factor]))
            yield first, last, pair
