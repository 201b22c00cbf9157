"""Blocks that connect out to a server: to upload values, or to be asked for them."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field

from relaygate.adapters.modbus.blocks.errands import Asking, Errand
from relaygate.adapters.modbus.blocks.registers import (
    Count,
    Format,
    codec_for,
    link_sources,
    to_words,
)
from relaygate.adapters.modbus.blocks.transfers import check_size
from relaygate.adapters.modbus.codec import Codec
from relaygate.adapters.modbus.endpoints import TcpUrl
from relaygate.adapters.modbus.options import Address, AnyOrder, UnitId
from relaygate.adapters.modbus.protocol import MAX_WRITE_BITS, MAX_WRITE_REGISTERS, pack_bits
from relaygate.adapters.modbus.serving.settings import OwnUnitId, ServedPoints, WhenBad
from relaygate.block_runtime.block import Block, Kind, Linked, Millis, Running, Setting, Transient
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.operands import Scope
from relaygate.block_runtime.points import PointType, Value
from relaygate.block_runtime.registers import BIT_KINDS
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Entries, Interval, Items, Switch, Text, one_of
from relaygate.config.problems import shown, suggest

FAMILY = "Cellular"

CUSTOM_UPLOAD = 0x8B
SECTION_CODES = {"I": 1, "Q": 2, "AI": 11, "AQ": 12, "F": 22, "AF": 23, "M": 7, "AM": 13}
"""In the order in which the sections are sent."""
RETRY_MS = 20_000
MAX_STATION_BYTES = 20
MAX_CUSTOM_BYTES = 251
"""With the function code and the length, this fills a Modbus PDU."""

LinkName = Annotated[Literal["host", "modem"], one_of("host", "modem")]
# In a site file the key is `link`, which here is the name of a method.
_LINK_KEY = Field(alias="link")


@block("gprs_connect")
class GprsConnect(Block):
    """Connects to a server while `trg` is on, and answers its Modbus TCP requests.

    The output is on while the connection is up. One that fails or ends is made again.

    Pins:
        trg: Connects.
        url: The server, as tcp://host:port.
        link: host for the host's own network, or modem for the modem's.
        timeout: A connection with no traffic for this long is closed, and made anew.
        detach: With `link: modem`, also leaves the mobile network when `trg` goes off.
        unit_id: The unit that the server finds here.
        allow_write: Lets the server write.
        order: The order of bytes in 32-bit values.
        when_bad: hold, or exception to refuse a read that includes a bad point.
        registers: Serves the model's registers at the model's addresses.
        points: Points to serve at addresses of your choice, as for a server.
    """

    url: Setting[TcpUrl]
    carrier: Setting[Annotated[LinkName, _LINK_KEY]] = "host"
    timeout: Setting[Interval] = 600_000
    detach: Setting[Switch] = False
    unit_id: Setting[OwnUnitId] = 1
    allow_write: Setting[Switch] = False
    order: Setting[AnyOrder] = "ABCD"
    when_bad: Setting[WhenBad] = "hold"
    registers: Setting[Switch] = True
    points: Setting[ServedPoints] = {}
    scope: Transient[Scope | None] = None
    errand: Transient[Errand | None] = None

    def link(self, links: Links) -> None:
        self.scope = links.scope_of("points")
        if self.detach and self.carrier != "modem":
            fix = "add 'link: modem', or remove the key"
            raise BadSetting("detach", "the host's network is never taken down", fix)

    def step(self, trg: bool) -> bool:
        if not self.errand:
            return False
        self.errand.want(trg)
        return trg and self.errand.is_connected


@block("gprs_disconnect")
class GprsDisconnect(Block):
    """Closes the connections of the GPRS blocks, and keeps them closed while `trg` is on.

    A modem that they use leaves the mobile network. The output follows `trg`.

    Pins:
        trg: Disconnects.
        link: host or modem, to close only the connections over that. Without it, all.
    """

    carrier: Setting[Annotated[LinkName | None, _LINK_KEY]] = None
    errand: Transient[Errand | None] = None

    def step(self, trg: bool) -> bool:
        if self.errand:
            self.errand.want(trg)
        return trg


@block("gprs_upload")
class GprsUpload(Asking):
    """Connects to a server as `trg` rises, and sends it values, with up to three tries.

    With `registers` it is the standard upload: function 15 if all are digital, else 16. With
    `station` and `sections` it is the custom upload, function 0x8B. The output is on from the
    server's confirmation for as long as `trg` is on and the connection is up. After three tries
    with no answer the connection is closed. If `trg` is still on 20 s later, it uploads anew.

    Pins:
        trg: Uploads the values of this scan, however short the pulse, and keeps the connection.
        r: Switches the output off and drops the upload, with priority over `trg`.
        period: Uploads again at this interval while `trg` is on.
        url: The server, as tcp://host:port.
        link: host for the host's own network, or modem for the modem's.
        unit_id: The unit id in the frame.
        timeout: How long each try waits to connect, and then for the answer.
        registers: For the standard upload: a point or a constant, or a list of them.
        count: With one register under `registers`: how many consecutive ones to take.
        address: For the standard upload: the server's first address, as on the wire.
        format: The type of each value under `registers`: int32 for VD and REG, else int16.
        order: The order of bytes. BADC is the relay's "Low High".
        station: For the custom upload: the name that it gives, of up to 20 bytes.
        sections: For the custom upload: lists of points under I, Q, AI, AQ, F, AF, M and AM.
    """

    url: Setting[TcpUrl]
    carrier: Setting[Annotated[LinkName, _LINK_KEY]] = "host"
    unit_id: Setting[UnitId] = 1
    timeout: Setting[Interval] = 10_000
    registers: Setting[Items[Text]] = []
    count: Setting[Count | None] = None
    address: Setting[Address | None] = None
    format: Setting[Format | None] = None
    order: Setting[AnyOrder] = "ABCD"
    station: Setting[Text | None] = None
    sections: Setting[Entries[Items[Text]]] = {}
    codecs: Transient[tuple[Codec, ...]] = ()
    sizes: Transient[tuple[tuple[str, int], ...]] = ()
    """The kind of each section, and the number of its values."""
    is_digital: Transient[bool] = False
    confirmed: Running[bool] = False
    latest: Running[tuple[Value, ...]] = ()

    def link(self, links: Links) -> None:
        if self.sections or self.station is not None:
            self._link_custom(links)
            return
        if not self.registers:
            fix = "add 'registers' and 'address', or 'station' and 'sections'"
            raise BadSetting("registers", "there is nothing to upload", fix)
        sources = link_sources(links, "registers", self.registers, self.count, Kind.ANALOG)
        self.codecs = tuple(codec_for(source, self.format, self.order) for source in sources)
        if all(source and source.kind in BIT_KINDS for source in sources) and not self.format:
            check_size(self.address or 0, len(sources), MAX_WRITE_BITS)
        else:
            check_size(self.address or 0, sum(c.size for c in self.codecs), MAX_WRITE_REGISTERS)

    def adapt(self, types: Sequence[PointType]) -> PointType:
        self.is_digital = all(each == "bool" for each in types) and not self.format
        return super().adapt(types)

    def step(
        self, tick: Tick, values: Linked, trg: bool, r: bool = False, period: Millis | None = None
    ) -> bool:
        errand = self.errand
        if r or not errand:
            self.reset()
            self.confirmed = False
            return False
        errand.want(trg)
        done = errand.collect()
        if done and done.may_succeed_later:
            self.retry_in = RETRY_MS
        is_confirmed = not done.error if done else self.confirmed and not errand.is_overdue
        self.confirmed = trg and errand.is_connected and is_confirmed
        if trg:
            self.latest = values
        if self.should_ask(tick.dt, trg, period):
            errand.ask(self._custom_pdu() if self.sizes else self._standard_values())
        return self.confirmed

    def _standard_values(self) -> list[int]:
        if self.is_digital:
            return [int(value) for value in self.latest]
        return to_words(self.codecs, self.latest, may_be_unsigned=not self.format)

    def _custom_pdu(self) -> bytes:
        name = (self.station or "").encode()
        body, values = bytes([len(name)]) + name, self.latest
        for kind, count in self.sizes:
            own, values = values[:count], values[count:]
            if kind in BIT_KINDS:
                data = pack_bits([int(value) for value in own])
            else:
                words = to_words([Codec("int16", self.order)] * count, own, may_be_unsigned=True)
                data = b"".join(word.to_bytes(2) for word in words)
            body += bytes((SECTION_CODES[kind], len(data))) + data
        return bytes((CUSTOM_UPLOAD, len(body))) + body

    def _link_custom(self, links: Links) -> None:
        for key in ("registers", "count", "address", "format"):
            if getattr(self, key) not in (None, []):
                fix = "remove it, or remove 'station' and 'sections'"
                raise BadSetting(key, f"the custom upload takes no '{key}'", fix)
        if self.station is None:
            raise BadSetting("station", "the custom upload needs a name", "add 'station: ...'")
        length = len(self.station.encode())
        if length > MAX_STATION_BYTES:
            raise BadSetting("station", f"the name has {length} bytes", "give at most 20")
        for kind in self.sections:
            if kind not in SECTION_CODES:
                fix = suggest(kind, SECTION_CODES)
                raise BadSetting("sections", f"there is no section {shown(kind)}", fix)
        self.sizes = tuple((k, len(self.sections[k])) for k in SECTION_CODES if k in self.sections)
        if not self.sizes:
            fix = "add some, as in 'sections: {AF: [AF1, AF2]}'"
            raise BadSetting("sections", "the custom upload has no values", fix)
        for kind, count in self.sizes:
            takes = Kind.DIGITAL if kind in BIT_KINDS else Kind.NUMBER
            link_sources(links, "sections", self.sections[kind], None, takes)
            length += 2 + ((count + 7) // 8 if kind in BIT_KINDS else 2 * count)
        if 1 + length > MAX_CUSTOM_BYTES:
            message = f"that makes {1 + length} bytes, and a frame takes {MAX_CUSTOM_BYTES}"
            raise BadSetting("sections", message, "divide the values between two blocks")
