"""One connection out to a server, shared by the GPRS blocks that name it."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Carrier, Host, Origin, Service
from relaygate.adapters.health import Health, explain
from relaygate.adapters.modbus.blocks.errands import NO_ANSWER, Errand, Request, finish, serve
from relaygate.adapters.modbus.blocks.gprs import CUSTOM_UPLOAD, GprsConnect, GprsUpload
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.protocol import ERROR_BIT, ExceptionReply
from relaygate.adapters.modbus.serving.layout import Layout
from relaygate.adapters.modbus.serving.sessions import READ_SIZE, reply_to
from relaygate.adapters.modbus.serving.unit import Unit
from relaygate.adapters.modbus.serving.writes import Writes
from relaygate.adapters.modbus.wire import frames
from relaygate.adapters.modbus.wire.client import write_request
from relaygate.adapters.modbus.wire.connection import connect_tcp
from relaygate.adapters.modbus.wire.frames import Frame

TRIES = 3
DIAL_TIMEOUT_S = 30.0
CUSTOM_TRANSACTION = 9
"""The relay's custom uploads carry this, and the confirmation does not repeat it."""


def find_carrier(host: Host, name: str) -> Carrier:
    if name not in host.carriers:
        raise OSError("'link: modem' needs a modem: add the sms: section, or remove the key")
    return host.carriers[name]


@dataclass
class _Dialler:
    block: GprsConnect
    errand: Errand
    unit: Unit


class Uplink(Service):
    def __init__(self, port: Port, carrier: str, host: Host) -> None:
        self.name = f"gprs {port.endpoint}"
        self.carrier = carrier
        self._port = port
        self._host = host
        self._health = host.health(self.name)
        self._writes = Writes(self._health)
        self._wake = asyncio.Event()
        self._diallers: list[_Dialler] = []
        self._uploads: list[tuple[GprsUpload, Errand, Health]] = []
        self._writer: asyncio.StreamWriter | None = None
        self._listener: asyncio.Task[None] | None = None
        self._awaited: Frame | None = None
        self._confirmation: Frame | None = None
        self._transaction = 0
        self._closings = 0
        self._next_dial = self._last_traffic = 0.0
        self._must_detach = self._was_dropped = False
        self._backoff = Backoff(0.5, 60.0)

    def follow(self, host: Host) -> None:
        """The site's blocks are added next."""
        self._host = host
        self._diallers, self._uploads = [], []

    def add_dialler(self, block: GprsConnect, layout: Layout) -> None:
        origin = Origin("gprs", self._port.endpoint.host)
        unit = Unit(layout, self._host, self._health, self._writes, origin)
        self._diallers.append(_Dialler(block, serve(block.errand, self._wake.set), unit))
        self._show_connected(self._writer is not None)

    def add_upload(self, block: GprsUpload, health: Health) -> None:
        self._uploads.append((block, serve(block.errand, self._wake.set), health))
        self._show_connected(self._writer is not None)

    def resume(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        self._port.on_change.append(self._port_changed)
        try:
            while True:
                self._wake.clear()
                for block, errand, health in self._uploads:
                    if request := errand.waiting:
                        await self._upload(block, errand, request, health)
                await self._rest(await self._follow_blocks())
        finally:
            self._close()
            self._port.on_change.remove(self._port_changed)

    async def _rest(self, until: float | None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(None if until is None else until - monotonic()):
                await self._wake.wait()

    async def _follow_blocks(self) -> float | None:
        """Open or close as the blocks want it. Returns when to look again."""
        dialler = self._dialler()
        if dialler is None or self._port.holds:
            self._next_dial = 0.0
            if not any(errand.is_wanted or errand.waiting for _, errand, _ in self._uploads):
                self._close()
                await self._detach_if_asked()
            return None
        self._must_detach = dialler.block.detach
        idle_s = dialler.block.timeout / 1000
        if self._writer and monotonic() >= self._last_traffic + idle_s:
            self._health.counters["closed as idle"] += 1
            self._close()
        if not self._writer and monotonic() >= self._next_dial:
            try:
                await self._open(DIAL_TIMEOUT_S)
            except OSError as error:
                self._health.fail(f"cannot connect: {explain(error)}")
            self._next_dial = monotonic() + self._backoff.next_delay()
        return self._last_traffic + idle_s if self._writer else self._next_dial

    def _dialler(self) -> _Dialler | None:
        return next((dialler for dialler in self._diallers if dialler.errand.is_wanted), None)

    async def _detach_if_asked(self) -> None:
        if self._must_detach:
            self._must_detach = False
            try:
                await find_carrier(self._host, self.carrier).detach()
            except OSError as error:
                self._health.note(f"cannot detach: {explain(error)}")

    async def _upload(
        self, block: GprsUpload, errand: Errand, request: Request, health: Health
    ) -> None:
        frame, timeout_s, reason = self._frame(block, request), block.timeout / 1000, ""
        for _ in range(TRIES):
            deadline, reply = monotonic() + timeout_s, None
            try:
                if not self._writer:
                    await self._open(timeout_s)
                if errand.waiting is request:
                    deadline = monotonic() + timeout_s
                    reply = await self._exchange(frame, deadline, errand, request)
                reason = "no confirmation" if self._writer else "the connection was closed"
            except OSError as error:
                reason = f"cannot connect to {self._port.endpoint}: {explain(error)}"
                # The tries are spread out, or one short outage would use them all.
                while monotonic() < deadline and self._is_on(errand, request):
                    await self._pause(deadline)
            # An exception is a function and a code. Neither confirmation is of that length.
            if reply and len(reply.pdu) == 2:
                health.fail(f"the server refuses the upload: {ExceptionReply(reply.pdu[-1])}")
                finish(request, NO_ANSWER)
                return
            if reply:
                health.counters["uploads"] += 1
                health.ok(f"uploads to {self._port.endpoint}")
                finish(request)
                return
            if not self._is_on(errand, request):
                break
        finish(request, NO_ANSWER)
        if errand.request is request:
            health.counters["uploads failed"] += 1
            held = "the connection is held closed by another block"
            health.fail(held if self._port.holds else f"given up after {TRIES} tries: {reason}")
            self._close()

    def _is_on(self, errand: Errand, request: Request) -> bool:
        return errand.waiting is request and not self._port.holds

    def _frame(self, block: GprsUpload, request: Request) -> Frame:
        if isinstance(request.content, bytes):
            return Frame(block.unit_id, request.content, CUSTOM_TRANSACTION)
        self._transaction = self._transaction % 0xFFFF + 1
        pdu = write_request(
            "coil" if block.is_digital else "holding", block.address or 0, request.content, True
        )
        return Frame(block.unit_id, pdu, self._transaction)

    async def _exchange(
        self, frame: Frame, deadline: float, errand: Errand, request: Request
    ) -> Frame | None:
        self._awaited, self._confirmation = frame, None
        try:
            self._send(frames.encode("mbap", frame))
            while self._writer and monotonic() < deadline and self._is_on(errand, request):
                await self._pause(deadline)
                if self._confirmation:
                    break
        finally:
            self._awaited = None
        return self._confirmation

    async def _pause(self, deadline: float) -> None:
        self._wake.clear()
        await self._rest(deadline)
        # What woke it may concern another block, which `run` has yet to look at.
        self._wake.set()

    async def _open(self, timeout_s: float) -> None:
        endpoint, closings = self._port.endpoint, self._closings
        if self._port.holds:
            raise OSError("it is held closed by another block")
        if self.carrier == "host":
            opened = await connect_tcp(endpoint.host, endpoint.port, timeout_s)
            reader, writer = await asyncio.open_connection(sock=opened)
        else:
            carrier = find_carrier(self._host, self.carrier)
            await carrier.attach()
            reader, writer = await carrier.open_stream(endpoint.host, endpoint.port, timeout_s)
        if closings != self._closings:
            writer.close()
            raise OSError("it was closed by another block")
        self._writer, self._last_traffic = writer, monotonic()
        self._listener = asyncio.create_task(self._listen(reader, writer))
        self._show_connected(True)
        if not self._was_dropped:
            self._health.ok("connected")

    def _close(self) -> None:
        writer, listener, self._writer, self._listener = self._writer, self._listener, None, None
        if listener and listener is not asyncio.current_task():
            listener.cancel()
        if writer:
            writer.close()
            self._show_connected(False)
            self._wake.set()

    def _port_changed(self) -> None:
        self._closings += 1
        self._close()
        self._wake.set()

    def _show_connected(self, is_connected: bool) -> None:
        for errand in (*(d.errand for d in self._diallers), *(e for _, e, _ in self._uploads)):
            errand.is_connected = is_connected

    def _send(self, data: bytes) -> None:
        if self._writer:
            self._writer.write(data)
            self._port.sent += len(data)
            self._last_traffic = monotonic()

    async def _listen(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        buffer, reason = bytearray(), "the server has closed the connection"
        try:
            while data := await reader.read(READ_SIZE):
                self._port.received += len(data)
                self._last_traffic = monotonic()
                buffer += data
                while frame := frames.take_mbap(buffer):
                    # Only now, because a server that hangs up at once has not recovered.
                    self._health.ok("connected")
                    self._was_dropped = False
                    self._backoff.reset()
                    await self._take(frame)
                    await writer.drain()
                    await asyncio.sleep(0)
        except frames.OutOfStep as error:
            reason = f"the server sent {error}"
        except OSError as error:
            reason = f"the connection is lost: {explain(error)}"
        finally:
            if self._writer is writer:
                if self._dialler():
                    self._was_dropped = True
                    self._health.fail(reason)
                self._close()

    async def _take(self, frame: Frame) -> None:
        """Both ends may ask on this connection. A reply to a write is shorter than any write."""
        function = frame.pdu[0]
        if function & ERROR_BIT or (function in (15, 16) and len(frame.pdu) == 5):
            if self._awaited and _confirms(frame, self._awaited):
                self._confirmation = frame
                self._wake.set()
        elif dialler := self._dialler():
            self._send(await reply_to(dialler.unit, "mbap", frame))


def _confirms(reply: Frame, upload: Frame) -> bool:
    """Whether it is the server's answer to this upload, which may be a refusal."""
    if upload.pdu[0] == CUSTOM_UPLOAD:
        return reply.unit == upload.unit and reply.pdu[0] == CUSTOM_UPLOAD
    is_refusal = reply.pdu[0] == upload.pdu[0] | ERROR_BIT
    return reply.transaction == upload.transaction and (is_refusal or reply.pdu == upload.pdu[:5])
