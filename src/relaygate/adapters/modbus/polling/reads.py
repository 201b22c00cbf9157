"""Merges a device's points into as few read requests as its limits allow."""

from collections.abc import Container, Sequence
from itertools import pairwise

from relaygate.adapters.modbus.polling.fields import DevicePlan, Field
from relaygate.adapters.modbus.protocol import BIT_TABLES, Table
from relaygate.block_runtime.points import Value


class Read:
    """One request, for fields of one table in the order of their addresses."""

    def __init__(self, fields: list[Field]) -> None:
        self.fields = fields
        self.table = fields[0].table
        self.address = fields[0].address
        self.count = max(field.end for field in fields) - self.address
        self.outputs = [field for field in fields if field.command]
        self.refusal: str | None = None
        self.not_before = 0.0
        self.silences = 0
        """How often in a row it went unanswered while the device answered another."""
        self._decoders = [
            (field.point.slot, field.codec.decoder, field.address - self.address)
            for field in fields
        ]

    def __str__(self) -> str:
        last = f"-{self.address + self.count - 1}" if self.count > 1 else ""
        return f"{self.table} {self.address}{last}"

    def decode(self, registers: Sequence[int]) -> list[tuple[int, Value | None]]:
        return [(slot, decode(registers, at)) for slot, decode, at in self._decoders]

    def cut_at(self, cuts: Container[tuple[Table, int]]) -> "list[Read]":
        groups = [self.fields[:1]]
        for before, field in pairwise(self.fields):
            if field.address > before.address and (self.table, field.address) in cuts:
                groups.append([])
            groups[-1].append(field)
        return [Read(group) for group in groups] if groups[1:] else [self]

    def split(self) -> "list[Read]":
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
        # A gap is the likeliest place for an address that doesn't exist. Otherwise, halve.
        cut = max(
            cuts,
            key=lambda i: (fields[i].address > fields[i - 1].end, -abs(2 * i - len(fields))),
        )
        return [Read(fields[:cut]), Read(fields[cut:])]


def plan_reads(plan: DevicePlan) -> list[Read]:
    polled = (field for field in plan.fields if field.is_polled)
    groups: list[list[Field]] = []
    end = 0
    for field in sorted(polled, key=lambda field: (field.table, field.address, field.end)):
        factor = 16 if field.table in BIT_TABLES else 1
        if (
            groups
            and groups[-1][0].table == field.table
            and not (field.is_read_alone or groups[-1][0].is_read_alone)
            and field.address - end <= plan.settings.max_gap * factor
            and field.end - groups[-1][0].address <= plan.settings.max_registers * factor
        ):
            groups[-1].append(field)
            end = max(end, field.end)
        else:
            groups.append([field])
            end = field.end
    return [Read(group) for group in groups]
