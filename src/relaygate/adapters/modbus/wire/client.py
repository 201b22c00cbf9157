"""Requests to one unit, over a connection that it may share with others."""

import asyncio
import math
import struct
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from relaygate.adapters.modbus.endpoints import Framing
from relaygate.adapters.modbus.options import Workarounds
from relaygate.adapters.modbus.protocol import (
    BIT_TABLES,
    BROADCAST,
    ERROR_BIT,
    Code,
    Disconnected,
    ExceptionReply,
    NoAnswer,
    Table,
    unpack_bits,
)
from relaygate.adapters.modbus.wire import frames
from relaygate.adapters.modbus.wire.connection import Connection
from relaygate.adapters.modbus.wire.frames import Frame
from relaygate.adapters.modbus.wire.history import UnitHistory
from relaygate.adapters.modbus.wire.replies import ReplyFinder

BROADCAST_TURNAROUND_S = 0.1
MIN_CONNECT_TIMEOUT_S = 1.0
MAX_ASKS = 3
"""Of a read whose replies may be for another request."""
BYTES_SHOWN = 12
REPLIES_AVERAGED = 32

_READS: dict[Table, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
_GATEWAY_EXCEPTIONS = (Code.GATEWAY_PATH_UNAVAILABLE, Code.NO_ANSWER_BEHIND_THE_GATEWAY)
_REPLY_CAN_EQUAL_REQUEST = (1, 2, 5, 6)


def write_request(table: Table, address: int, values: list[int], as_multiple: bool) -> bytes:
    request: ModbusPDU
    as_multiple = as_multiple or len(values) > 1
    if table == "coil":
        bits = [bool(value) for value in values]
        request = (
            bit_message.WriteMultipleCoilsRequest(address=address, bits=bits)
            if as_multiple
            else bit_message.WriteSingleCoilRequest(address=address, bits=bits)
        )
    elif as_multiple:
        request = register_message.WriteMultipleRegistersRequest(address=address, registers=values)
    else:
        request = register_message.WriteSingleRegisterRequest(address=address, registers=values)
    return _pdu(request)


def _pdu(request: ModbusPDU) -> bytes:
    return request.function_code.to_bytes() + request.x_encode()


class Bus:
    """What the clients on one connection must know of each other's requests."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.transaction = 0
        self.unanswered_at = self.worked_at = -math.inf
        self.units: defaultdict[int, UnitHistory] = defaultdict(UnitHistory)
        self.last_reply: tuple[Framing, Frame, UnitHistory] | None = None
        """If it had no transaction."""
        self.reply_s = 0.0
        """What a request that is answered has lately taken."""
        self._replies = 0

    def answered_after(self, seconds: float) -> None:
        self._replies = min(self._replies + 1, REPLIES_AVERAGED)
        self.reply_s += (seconds - self.reply_s) / self._replies


class Client:
    """The caller sees to it that the bus has one request at a time."""

    def __init__(
        self, bus: Bus, framing: Framing, unit: int, timeout_s: float, workarounds: Workarounds
    ) -> None:
        self.writes_sent = 0
        """Tells a write that went unanswered from one that never left."""
        self._bus = bus
        self._connection = bus.connection
        self._own_framing = framing
        self._unit = unit
        self._history = bus.units[unit]
        self._timeout_s = timeout_s
        self._workarounds = workarounds
        self._is_stream = bus.connection.port.endpoint.medium != "udp"
        self._sent = b""

    @property
    def ready_at(self) -> float:
        """A request made before this would first wait."""
        settled = self._connection.opened_at + self._workarounds.pause_after_connect / 1000
        return max(settled, self._history.rest_until)

    async def read(
        self, table: Table, address: int, count: int, is_wide: bool = False
    ) -> Sequence[int]:
        """A wide address holds 32 bits, and gives two registers.

        Raises `NoAnswer` or `ExceptionReply`.
        """
        size = (count + 7) // 8 if table in BIT_TABLES else (4 if is_wide else 2) * count
        request = _pdu(_READS[table](address=address, count=count))
        reply = await self._ask(request, 2 + size, may_repeat=True)
        if table in BIT_TABLES:
            return unpack_bits(reply[2:])[:count]
        # In one call: pymodbus takes the registers one by one.
        return struct.unpack_from(f">{size // 2}H", reply, 2)

    async def write(
        self,
        table: Table,
        address: int,
        values: list[int],
        is_wide: bool = False,
        may_repeat: bool = False,
    ) -> None:
        """It is sent once, unless `may_repeat`. Raises `NoAnswer` or `ExceptionReply`."""
        request = write_request(table, address, values, self._workarounds.write_multiple)
        if is_wide:
            request = request[:3] + (len(values) // 2).to_bytes(2) + request[5:]
        if self._connection.is_about_to_close:
            # The peer's close could cross the request, and leave its fate unknown.
            self._connection.close_to_reopen()
        await self._ask(request, 5, may_repeat)

    async def _ask(self, request: bytes, size: int, may_repeat: bool) -> bytes:
        finder, frame = await self._exchange(request, size, may_repeat)
        reply = frame.pdu
        if not frame.transaction and not self._is_broadcast(finder.framing):
            reply = await self._make_sure(finder, frame, size)
        if reply[0] & ERROR_BIT:
            refusal = ExceptionReply(reply[1])
            raise NoAnswer(str(refusal)) if refusal.code in _GATEWAY_EXCEPTIONS else refusal
        self._bus.worked_at = self._connection.quiet_from
        return reply

    def _is_broadcast(self, framing: Framing) -> bool:
        return self._unit == BROADCAST and framing != "mbap"

    async def _exchange(
        self, request: bytes, size: int, may_repeat: bool
    ) -> tuple[ReplyFinder, Frame]:
        """It is no failure if the peer closes a connection that has served: many do."""
        connection = self._connection
        writes_before = self.writes_sent
        if connection.is_open or not connection.may_reopen:
            try:
                return await self._send_and_wait(request, size)
            except Disconnected:
                is_unsent = self.writes_sent == writes_before
                if not (connection.may_reopen and (may_repeat or is_unsent)):
                    raise
        await connection.open(max(MIN_CONNECT_TIMEOUT_S, self._timeout_s))
        return await self._send_and_wait(request, size)

    async def _send_and_wait(self, request: bytes, size: int) -> tuple[ReplyFinder, Frame]:
        bus, connection = self._bus, self._connection
        if (wait := self.ready_at - monotonic()) > 0:
            await asyncio.sleep(wait)
        await connection.wait_for_quiet(self._workarounds.pause / 1000, self._timeout_s)
        framing = connection.port.framing or self._own_framing
        bus.transaction = bus.transaction % 0xFFFF + 1
        frame = Frame(self._unit, request, bus.transaction if framing == "mbap" else 0)
        finder = ReplyFinder(framing, frame, size, self._workarounds, bus.units)
        if connection.buffer and bus.last_reply:
            last_framing, last_reply, sender = bus.last_reply
            if frames.encode(last_framing, last_reply) in connection.buffer:
                sender.repeated()
        self._sent = frames.encode(framing, frame)
        connection.send(self._sent)
        sent_at = monotonic()
        self.writes_sent += request[0] > 4
        if self._is_broadcast(framing):
            connection.quiet_from += BROADCAST_TURNAROUND_S
            await connection.wait_for_quiet(0, self._timeout_s)
            if request[0] <= 4:
                raise NoAnswer("unit 0 is the broadcast on a serial line, and never answers")
            return finder, frame
        sent_by = connection.quiet_from
        finder.takes_zero = (
            connection.opened_at > bus.unanswered_at
            or sent_by > bus.unanswered_at + 2 * self._timeout_s
        )
        reply_s = connection.character_s * (size + 4) * (2 if framing == "ascii" else 1)
        reply = await self._reply(finder, sent_by + self._timeout_s + reply_s)
        if reply is None:
            bus.unanswered_at = monotonic()
            self._history.missed(request, self._timeout_s)
            if framing != "mbap":
                self._history.rest_until = bus.unanswered_at + self._timeout_s
            raise NoAnswer(self._why_no_reply(finder))
        bus.answered_after(monotonic() - sent_at)
        if not reply.transaction:
            self._history.answered_after(monotonic() - sent_by)
        return finder, reply

    async def _make_sure(self, finder: ReplyFinder, frame: Frame, size: int) -> bytes:
        """For a reply without a transaction. See `UnitHistory`."""
        history, request = self._history, finder.request.pdu
        earlier: list[bytes] = []
        for asks in range(1, MAX_ASKS + 1):
            replies = await self._with_further_replies(finder, frame.pdu)
            if request[0] > 4:
                # A write is not sent again, and only a confirmation names its address.
                replies = [min(replies, key=lambda reply: reply[0])]
            elif len(replies) > 1:
                replies = history.without_repeats(request, replies)
            if len(earlier) == 1 and replies != earlier:
                history.may_still_answer(request, self._timeout_s)
            reply, *others = replies
            is_first_read = not earlier and request[0] <= 4
            if not (others or (is_first_read and history.needs_asking_again(request, reply))):
                if earlier:
                    history.kept_up()
                history.believed(request, reply)
                self._bus.last_reply = finder.framing, frame._replace(pdu=reply), history
                return reply
            earlier = replies
            if asks < MAX_ASKS:
                finder, frame = await self._exchange(request, size, may_repeat=True)
        raise NoAnswer("it sends several replies that differ, and nothing tells which is right")

    async def _with_further_replies(self, finder: ReplyFinder, first: bytes) -> list[bytes]:
        history, replies = self._history, [first]
        wait_s = history.wait_s(finder.request.pdu, first, self._timeout_s)
        history.is_overdue = False
        if not (wait_s or self._connection.buffer):
            return replies
        deadline = monotonic() + wait_s
        with suppress(NoAnswer):
            while further := await self._reply(finder, deadline):
                history.repeated()
                if further.pdu not in replies:
                    replies.append(further.pdu)
        return replies

    async def _reply(self, finder: ReplyFinder, deadline: float) -> Frame | None:
        connection = self._connection
        while True:
            if connection.buffer and (reply := self._take(finder)):
                return reply
            if not await connection.arrival(deadline):
                return finder.take(connection.buffer, True) if finder.framing == "rtu" else None

    def _take(self, finder: ReplyFinder) -> Frame | None:
        connection, buffer = self._connection, self._connection.buffer
        if (
            finder.framing != "mbap"
            and finder.request.pdu[0] not in _REPLY_CAN_EQUAL_REQUEST
            and buffer.startswith(self._sent)
        ):
            # Only an echo looks like this. Heeding it keeps writes from confirming themselves.
            connection.has_echo = True
            del buffer[: len(self._sent)]
        reply = finder.take(buffer)
        if not (reply or self._is_stream):
            # The next datagram must not pass for the rest of this one.
            finder.heard = finder.heard or _stray(buffer)
            buffer.clear()
        return reply

    def _why_no_reply(self, finder: ReplyFinder) -> str:
        connection = self._connection
        reason = f"no reply within {round(min(self._timeout_s, connection.patience_s), 3):g} s"
        if connection.echo.expected:
            return f"{reason}, and no echo of the request"
        if finder.heard:
            return f"{reason} that can be used: {finder.heard}"
        if not (heard := connection.buffer):
            return reason
        reason = f"{reason}, {_stray(heard)}"
        if finder.framing == "mbap" and not heard.startswith(self._sent[:4]):
            return f"{reason}: a serial converter may need rtu+tcp://"
        return f"{reason}: check the baud rate and parity" if connection.character_s else reason


def _stray(data: bytearray) -> str:
    more = " ..." if len(data) > BYTES_SHOWN else ""
    return f"only {len(data)} bytes that make none ({data[:BYTES_SHOWN].hex(' ')}{more})"
