"""Blocks that read and write another unit when the program says so."""

from collections.abc import Sequence

from relaygate.adapters.modbus.blocks.errands import NO_ANSWER, Asking
from relaygate.adapters.modbus.blocks.registers import (
    Count,
    Format,
    codec_for,
    link_sources,
    link_targets,
    to_words,
)
from relaygate.adapters.modbus.codec import Codec
from relaygate.adapters.modbus.endpoints import ClientUrl
from relaygate.adapters.modbus.options import (
    Address,
    AnyOrder,
    AnyTable,
    Retries,
    UnitId,
    Workarounds,
)
from relaygate.adapters.modbus.protocol import (
    ADDRESSES,
    BIT_TABLES,
    BROADCAST,
    MAX_READ_BITS,
    MAX_READ_REGISTERS,
    MAX_WRITE_BITS,
    MAX_WRITE_REGISTERS,
    WRITABLE_TABLES,
)
from relaygate.block_runtime.block import Kind, Linked, Millis, Output, Running, Setting, Transient
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.points import Value
from relaygate.block_runtime.registers import Register
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Interval, Items, Text

FAMILY = "Modbus and ports"

RETRY_MS = 10_000


def check_size(address: int, size: int, limit: int) -> None:
    if size > limit:
        message = f"that makes {size} addresses, and one request takes at most {limit}"
        raise BadSetting("registers", message, "divide them between two blocks")
    if address + size > ADDRESSES:
        raise BadSetting("address", "the values end past address 65535", "check the address")


class Transfer(Asking):
    """What the two blocks share.

    Pins:
        r: Switches the output off and drops the request that is out, with priority over `en`.
        url: Where the unit is, as for a polled device. It shares the connection with those.
        unit_id: The unit's address on the line.
        address: The first address, as on the wire.
        count: With one register under `registers`: how many consecutive ones to take.
        format: The type of each value in the unit: int32 for VD and REG, else int16.
        order: The order of bytes. BADC is the relay's "Low High".
        timeout: How long to wait for a reply.
        retries: Further tries of an unanswered request.
        workarounds: As for a polled device.
        error: 0 after a success, the unit's exception code, or 255 for no answer.
    """

    url: Setting[ClientUrl]
    unit_id: Setting[UnitId] = 1
    table: Setting[AnyTable]
    address: Setting[Address]
    registers: Setting[Items[Text]]
    count: Setting[Count | None] = None
    format: Setting[Format | None] = None
    order: Setting[AnyOrder] = "ABCD"
    timeout: Setting[Interval] = 1000
    retries: Setting[Retries] = 1
    workarounds: Setting[Workarounds] = Workarounds()
    error: Output[int] = 0
    codecs: Transient[tuple[Codec, ...]] = ()
    succeeded: Running[bool] = False

    @property
    def size(self) -> int:
        return sum(codec.size for codec in self.codecs)

    def choose_codecs(self, registers: Sequence[Register | None]) -> None:
        if self.table not in BIT_TABLES:
            self.codecs = tuple(codec_for(each, self.format, self.order) for each in registers)
        elif self.format:
            raise BadSetting("format", f"a {self.table} is one bit", "remove the key")
        else:
            self.codecs = (Codec("bool"),) * len(registers)

    def collect(self, en: bool, r: bool) -> None:
        errand = self.errand
        if r:
            self.reset()
            self.succeeded, self.error = False, 0
        elif errand and (done := errand.collect()):
            self.succeeded, self.error = en and not done.error, done.error
            self.retry_in = RETRY_MS if done.may_succeed_later else None
        elif errand and errand.is_overdue:
            self.succeeded, self.error = False, NO_ANSWER
        elif not en:
            self.succeeded = False


@block("modbus_read")
class ModbusRead(Transfer):
    """Reads from another unit into registers, and is on while `en` is and the last read succeeded.

    It reads as `en` rises, however short the pulse, and then every `poll`. When a read fails or is
    overdue, the registers keep their values and turn bad. No logic waits for them.

    Pins:
        en: Reads.
        poll: The time from one read to the next.
        table: coil, discrete, input or holding.
        registers: Where the values go: a register or point, or a list of them.
    """

    def link(self, links: Links) -> None:
        if self.unit_id == BROADCAST and self.url.framing != "mbap":
            message = "unit 0 is the broadcast on a serial line, and never answers"
            raise BadSetting("unit_id", message, "give 1 to 247")
        self.targets = tuple(link_targets(links, "registers", self.registers, self.count))
        self.reads_from_the_start = bool(links.constant("en"))
        for point in self.targets:
            if point.type == "text":
                raise BadSetting("registers", f"{point.name} is a text", "name a numeric point")
        self.choose_codecs([point.register for point in self.targets])
        is_bits = self.table in BIT_TABLES
        check_size(self.address, self.size, MAX_READ_BITS if is_bits else MAX_READ_REGISTERS)

    def step(self, tick: Tick, en: bool, r: bool = False, poll: Millis = 1000) -> bool:
        self.collect(en, r)
        if not r and self.should_ask(tick.dt, en, poll) and self.errand:
            self.errand.ask(None)
        return self.succeeded


@block("modbus_write")
class ModbusWrite(Transfer):
    """Writes values to another unit, and is on while `en` is and the last write succeeded.

    It writes as `en` rises, however short the pulse, whenever a value changes, and every `poll`.
    One coil or register is written with function 5 or 6, and several with 15 or 16. A value that
    does not fit its format is not sent, and turns the block bad.

    Pins:
        en: Writes.
        poll: The time after which unchanged values are written again.
        table: coil or holding.
        registers: What to write: a point or a constant, or a list of them.
    """

    latest: Running[tuple[Value, ...]] = ()
    """The values when `en` was last on."""
    is_unsent: Running[bool] = False

    def link(self, links: Links) -> None:
        if self.table not in WRITABLE_TABLES:
            fix = "use the coil or the holding table"
            raise BadSetting("table", f"the {self.table} table cannot be written", fix)
        is_bits = self.table in BIT_TABLES
        kind = Kind.DIGITAL if is_bits else Kind.NUMBER
        self.choose_codecs(link_sources(links, "registers", self.registers, self.count, kind))
        check_size(self.address, self.size, MAX_WRITE_BITS if is_bits else MAX_WRITE_REGISTERS)

    def step(
        self, tick: Tick, values: Linked, en: bool, r: bool = False, poll: Millis = 1000
    ) -> bool:
        self.collect(en, r)
        if r:
            self.is_unsent = False
            return False
        if en and values != self.latest:
            self.latest, self.is_unsent = values, True
            if self.errand and self.errand.waiting:
                # It may wait long for a silent unit, and must not bring it old values.
                self.errand.waiting.content = self._words()
        self.is_due |= self.is_unsent
        if self.should_ask(tick.dt, en, poll) and self.errand:
            # It stays unsent if it doesn't fit, so that the fault lasts as long as the cause.
            self.is_unsent = en
            self.errand.ask(self._words())
            self.is_unsent = False
        return self.succeeded

    def _words(self) -> list[int]:
        return to_words(self.codecs, self.latest, may_be_unsigned=not self.format)
