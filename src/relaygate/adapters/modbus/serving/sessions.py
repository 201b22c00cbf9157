"""Takes the requests off one connection, and sends their replies."""

import asyncio
from collections import deque
from contextlib import suppress
from time import monotonic

from relaygate.adapters.health import Health
from relaygate.adapters.modbus.endpoints import Framing
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.protocol import BROADCAST, ERROR_BIT, Code
from relaygate.adapters.modbus.serving.line_frames import AsciiFrames, RtuFrames
from relaygate.adapters.modbus.serving.tcp_frames import TcpFrames
from relaygate.adapters.modbus.serving.unit import Unit, exception_pdu
from relaygate.adapters.modbus.wire import frames
from relaygate.adapters.modbus.wire.connection import Echo, frame_gap_s, silence_s
from relaygate.adapters.modbus.wire.frames import Frame

READ_SIZE = 1024
SEND_LIMIT_S = 10.0
"""For a peer to take the replies that fill its connection."""
LATE_AFTER_S = 0.25
"""An RTU or ASCII master may have given up on a reply that takes this long."""
NOISE_LIMIT_S = 10.0
_SHORTEST_FRAME = 4
_ANY_UNIT = (0, 255)
"""On TCP these mean the server itself, whatever its unit id."""


async def reply_to(unit: Unit, framing: Framing, request: Frame) -> bytes:
    """The bytes to send back, which on a serial line may be none."""
    function = request.pdu[0]
    if function & ERROR_BIT and framing != "mbap":
        return b""
    if request.unit == unit.unit_id or (framing == "mbap" and request.unit in _ANY_UNIT):
        pdu = await unit.answer(request.pdu)
    elif framing == "mbap":
        pdu = exception_pdu(function, Code.NO_ANSWER_BEHIND_THE_GATEWAY)
    else:
        if request.unit == BROADCAST:
            await unit.answer(request.pdu)
        return b""
    return frames.encode(framing, request._replace(pdu=pdu))


class Stalled(OSError):
    """The other end takes no more data."""


async def drain(writer: asyncio.StreamWriter) -> None:
    """Raises `OSError`."""
    if not writer.transport.get_write_buffer_size():
        await writer.drain()
        return
    try:
        async with asyncio.timeout(SEND_LIMIT_S):
            await writer.drain()
    except TimeoutError:
        raise Stalled(f"its replies have not been taken for {SEND_LIMIT_S:g} s") from None


class Session:
    def __init__(
        self,
        unit: Unit,
        port: Port,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        pause_s: float,
        health: Health,
    ) -> None:
        self.last_request = monotonic()
        self.has_asked = False
        self._unit = unit
        self._port = port
        self._health = health
        self._reader, self._writer = streams
        self._framing = port.framing or port.endpoint.framing
        self._pause_s = max(pause_s, frame_gap_s(port))
        self._frames: TcpFrames | RtuFrames | AsciiFrames
        if self._framing == "rtu":
            self._frames = RtuFrames(unit.unit_id, silence_s(port))
        else:
            self._frames = TcpFrames() if self._framing == "mbap" else AsciiFrames()
        self._backlog: deque[Frame] = deque()
        self._echo, self._has_echo = Echo(), port.echo
        self._last_reply = b""
        """On a line, and only if no request can equal it."""
        self._counted = 0
        self._noise_since: float | None = None

    async def run(self) -> None:
        """Until the other end closes. Raises `OSError` or `OutOfStep`."""
        is_line = self._framing != "mbap"
        while request := await self._next_request():
            self.last_request, self.has_asked = monotonic(), True
            reply = await reply_to(self._unit, self._framing, request)
            is_late = is_line and monotonic() > self.last_request + LATE_AFTER_S
            if is_late and await self._has_moved_on():
                self._health.counters["replies too late"] += 1
                reply = b""
            # Even with no pause this lets the scan in between the requests of a flood.
            await asyncio.sleep(self._pause_s if reply else 0)
            if reply:
                if self._has_echo:
                    self._echo.expect(reply)
                elif is_line:
                    self._last_reply = reply if request.pdu[0] not in (1, 2, 5, 6) else b""
                self._writer.write(reply)
                self._port.sent += len(reply)
                await drain(self._writer)

    async def _has_moved_on(self) -> bool:
        """The master would take a late reply for that to its next request.

        It has also given up on all that it has sent since, but for the last and for broadcasts.
        """
        data = b""
        with suppress(TimeoutError):
            async with asyncio.timeout(0):
                self._hear(data := await self._reader.read(64 * READ_SIZE))
        heard = [*self._backlog, *iter(self._frames.take, None)]
        self._backlog = deque([*(one for one in heard[:-1] if one.unit == BROADCAST), *heard[-1:]])
        return bool(heard) or len(data) >= _SHORTEST_FRAME

    async def _next_request(self) -> Frame | None:
        if self._backlog:
            return self._backlog.popleft()
        awaits_echo, data = True, None
        while not (request := self._frames.take()) and data != b"":
            self._count_stray_bytes()
            patience = self._frames.patience_s
            if awaits_echo and self._echo.expected:
                patience = silence_s(self._port)
            data = await read_within(self._reader, patience)
            awaits_echo = data is not None
            if data:
                self._hear(data)
                continue
            if held := self._echo.give_up():
                self._frames.feed(held)
                if request := self._frames.take():
                    break
            self._frames.fall_silent()
        self._count_stray_bytes()
        if request and self._noise_since is not None:
            self._noise_since = None
            self._health.clear("noise", "requests come through again")
        return request

    def _hear(self, data: bytes) -> None:
        self._port.received += len(data)
        if self._last_reply and data.startswith(self._last_reply):
            # Unheeded, the echo of a single write would be obeyed and answered without end.
            self._has_echo = True
            self._echo.expect(self._last_reply)
            self._health.counters["echoes noticed"] += 1
        self._last_reply = b""
        self._frames.feed(self._echo.filter(data))

    def _count_stray_bytes(self) -> None:
        if self._frames.dropped == self._counted:
            return
        self._health.counters["stray bytes"] += self._frames.dropped - self._counted
        self._counted = self._frames.dropped
        if self._port.endpoint.medium != "serial":
            return
        if self._noise_since is None:
            self._noise_since = monotonic()
        elif monotonic() > self._noise_since + NOISE_LIMIT_S:
            message = "it hears only bytes that make no request: check the baud rate and parity"
            self._health.warn("noise", message)


async def read_within(reader: asyncio.StreamReader, patience_s: float | None) -> bytes | None:
    """None after a silence, and nothing at the end."""
    if patience_s is None:
        return await reader.read(READ_SIZE)
    try:
        async with asyncio.timeout(patience_s) as limit:
            return await reader.read(READ_SIZE)
    except TimeoutError:
        if limit.expired():
            return None
        raise
