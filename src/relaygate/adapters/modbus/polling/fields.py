"""A device's points, and where each lies in its tables."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from relaygate.adapters.modbus.codec import Codec, DoesNotFit, Order
from relaygate.adapters.modbus.placement import codec_of
from relaygate.adapters.modbus.polling.settings import DevicePointSettings, DeviceSettings
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.protocol import WRITABLE_TABLES, Table
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.writes import convert
from relaygate.config.document import Place
from relaygate.config.problems import Invalid, shown, suggest


@dataclass(slots=True, eq=False)
class Field:
    point: Point
    table: Table
    address: int
    codec: Codec
    is_polled: bool = True
    is_read_alone: bool = False
    command: Point | None = None
    """For an output, the point that holds what it should be."""
    safe: Value | None = None
    is_wide: bool = False
    """Each of its addresses holds 32 bits."""

    @property
    def end(self) -> int:
        return self.address + (self.codec.size // 2 if self.is_wide else self.codec.size)

    @property
    def addresses(self) -> range:
        """Those that a write to it changes."""
        return range(self.address, self.address + 1 if self.is_read_alone else self.end)


class Pair(NamedTuple):
    """Two points that are to come from the same moment."""

    value: Field
    factor: Field
    kind: Literal["given", "factor", "product"]
    """By `read_with`; found to be a scale factor; or only found to be multiplied."""


@dataclass(eq=False)
class DevicePlan:
    """A device as the site file describes it."""

    name: str
    settings: DeviceSettings
    port: Port
    order: Order
    online: Point
    place: Place
    enable: Point | None = None
    fields: list[Field] = field(default_factory=list)
    pairs: list[Pair] = field(default_factory=list)
    line_round_s: float = 0.0
    """What a round of all the devices on its line is known to take."""
    line_reads: int = 0
    """The requests of such a round."""
    _unpaired: list[tuple[Field, str, Place]] = field(default_factory=list)
    _unconnected: list[tuple[Field, str, Place]] = field(default_factory=list)
    _written: dict[tuple[Table, int], list[Field]] = field(default_factory=dict)

    @property
    def has_own_max_gap(self) -> bool:
        return "max_gap" in self.settings.model_fields_set

    def add(
        self,
        linker: Linker,
        key: str,
        settings: DevicePointSettings,
        place: Place,
        is_read_alone: bool = False,
    ) -> Point | None:
        table, address = settings.table, settings.address
        assert table
        assert address is not None
        codec = codec_of(settings, table, "uint16", self.order, place)
        try:
            point = linker.add_external(f"{self.name}.{key}", codec.point_type)
        except Invalid as error:
            place.reject(error, at_key=True)
            return None
        new = Field(point, table, address, codec, settings.read_back, is_read_alone)
        new.is_wide = self.settings.workarounds.enron and codec.type != "text" and codec.size > 1
        point.feed = self.online.feed, table, address, codec, new.is_wide
        _apply(new, settings, place)
        linker.namespace.image.values[point.slot] = point.initial
        self.fields.append(new)
        if settings.read_with is not None:
            self._unpaired.append((new, settings.read_with, place / "read_with"))
        if settings.source is not None:
            self._unconnected.append((new, settings.source, place / "from"))
            _claim(new, self._written, place)
        return point

    def connect(self, linker: Linker) -> None:
        for output, source, place in self._unconnected:
            output.command = linker.command(output.point, source, place)
            if output.safe is not None:
                linker.namespace.safe_values[output.point] = output.safe
        self._unconnected.clear()
        self._written.clear()
        self._add_given_pairs(linker)
        if self.settings.enable is not None:
            self.enable = linker.source(self.settings.enable, self.place / "enable", "bool")

    def _add_given_pairs(self, linker: Linker) -> None:
        for value, name, place in self._unpaired:
            key = name.removeprefix(f"{self.name}.")
            point = linker.namespace.find(f"{self.name}.{key}")
            factor = next((one for one in self.fields if one.point is point), None)
            if factor is None and key not in place.report.broken_names:
                keys = [one.point.name.removeprefix(f"{self.name}.") for one in self.fields]
                fix = suggest(key, keys, "name another point of the same device")
                place.error(f"{self.name} has no point {shown(name)}", fix)
            elif factor is value:
                place.error("the point names itself", "name another point of the same device")
            elif factor and not (factor.is_polled and value.is_polled):
                place.error("one of the two is not read", "remove 'read_with' or 'read_back'")
            elif factor:
                self.pairs.append(Pair(value, factor, "given"))
        self._unpaired.clear()


def _apply(new: Field, settings: DevicePointSettings, place: Place) -> None:
    point = new.point
    point.unit, point.description = settings.unit, settings.description
    point.writable = settings.writable
    writes = {"from": settings.source, "safe": settings.safe, "writable": settings.writable or None}
    for key, given in writes.items():
        if given is not None and settings.table not in WRITABLE_TABLES:
            fix = "use the coil or the holding table"
            (place / key).error(f"the {settings.table} table cannot be written", fix)
    if settings.writable and settings.source is not None:
        (place / "writable").error("a driven point refuses writes", "remove 'writable' or 'from'")
    if not (settings.read_back or settings.writable or settings.source is not None):
        (place / "read_back").error("the point is neither read nor written", "remove the key")
    if settings.fallback is not None:
        try:
            point.initial = point.fallback = convert(point, settings.fallback)
        except Invalid as error:
            (place / "fallback").reject(error)
    if settings.safe is not None:
        try:
            new.safe = convert(point, settings.safe)
            new.codec.encode(new.safe)
        except Invalid as error:
            (place / "safe").reject(error)
        except DoesNotFit as error:
            (place / "safe").error(str(error), "give a value that it can hold")


def _claim(output: Field, written: dict[tuple[Table, int], list[Field]], place: Place) -> None:
    for address in output.addresses:
        for other in written.setdefault((output.table, address), []):
            bits = {output.codec.bit, other.codec.bit}
            if None in bits or len(bits) == 1:
                message = f"{other.point.name} is written to the same address"
                (place / "address").error(message, "give each output its own address")
        written[output.table, address].append(output)
