"""The connection out to a server, shared by the GPRS blocks that name it."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Carrier, Host, Origin, Service
from relaygate.adapters.health import Health, explain
from relaygate.adapters.modbus.block_io.dialled import Dialled
from relaygate.adapters.modbus.block_io.uploads import TRIES, Upload
from relaygate.adapters.modbus.blocks.errands import Errand, Request, serve
from relaygate.adapters.modbus.blocks.gprs import CUSTOM_UPLOAD, GprsConnect, GprsUpload
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.serving.layout import Layout
from relaygate.adapters.modbus.serving.sessions import reply_to
from relaygate.adapters.modbus.serving.unit import Unit
from relaygate.adapters.modbus.serving.writes import Writes
from relaygate.adapters.modbus.wire.connection import connect_tcp
from relaygate.adapters.modbus.wire.frames import Frame
from relaygate.config.scalars import format_duration

DIAL_TIMEOUT_S = 30.0
CONNECT_LIMIT_S = 15.0
"""The part has failed once a connection has been wanted for this long."""
LOOK_UP_S = 30.0
MODEM_LIMIT_S = 300.0
"""For attaching or detaching. The modem's own limits are shorter."""
STEADY_AFTER_S = 5.0
"""A server that hangs up sooner has not recovered, unless it has sent a frame."""


def find_carrier(host: Host, name: str) -> Carrier:
    if name not in host.carriers:
        raise OSError("'link: modem' needs a modem: add the sms: section, or remove the key")
    return host.carriers[name]


async def detach(host: Host) -> None:
    """Raises `OSError`."""
    async with asyncio.timeout(MODEM_LIMIT_S):
        await find_carrier(host, "modem").detach()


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
        self._uploads: list[Upload] = []
        self._open: Dialled | None = None
        self._transaction = self._closings = 0
        self._next_dial = 0.0
        self._must_detach = self._was_dropped = False
        self._backoff = Backoff(0.5, 30.0)
        self._dialling = self._health.track("connections", self._count_wanted, CONNECT_LIMIT_S)
        self._dialling.usual_cause = f"the connection to {port.endpoint} is still being made"

    def follow(self, host: Host) -> None:
        """The site's blocks are added next."""
        self._host = host
        self._diallers, self._uploads = [], []

    def add_dialler(self, block: GprsConnect, layout: Layout) -> None:
        origin = Origin("gprs", self._port.endpoint.host)
        unit = Unit(layout, self._host, self._health, self._writes, origin)
        self._diallers.append(_Dialler(block, serve(block.errand, self._wake.set), unit))
        self._show_connected()

    def add_upload(self, block: GprsUpload, health: Health) -> None:
        self._uploads.append(Upload(block, serve(block.errand, self._wake.set), health))
        for upload in self._uploads:
            upload.share_with(self._uploads)
        self._show_connected()

    def resume(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        self._port.on_change.append(self._port_changed)
        try:
            while True:
                self._wake.clear()
                # One try each, so that an upload which gets no answer holds up no other for long.
                for upload in self._uploads:
                    if request := upload.errand.waiting:
                        await self._try(upload, request)
                        self._wake.set()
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
            self._next_dial, self._was_dropped = 0.0, False
            self._health.clear("idle")
            self._health.ok("no block keeps it connected")
            if not any(up.errand.is_wanted or up.errand.waiting for up in self._uploads):
                self._close()
                await self._detach_if_asked()
            return None
        self._must_detach = dialler.block.detach
        idle_s = dialler.block.timeout / 1000
        if self._open and monotonic() >= self._open.last_frame_at + idle_s:
            self._health.counters["closed as idle"] += 1
            silence = f"the server has asked nothing for {format_duration(dialler.block.timeout)}"
            self._health.warn("idle", f"{silence}, so the connection is made anew")
            self._close()
        if not self._open and monotonic() >= self._next_dial:
            try:
                await self._dial(DIAL_TIMEOUT_S)
            except OSError as error:
                self._health.fail(f"cannot connect: {explain(error)}")
            self._next_dial = monotonic() + self._backoff.next_delay()
        if not self._open:
            return self._next_dial
        return min(self._open.last_frame_at + idle_s, self._judge(self._open))

    def _judge(self, connection: Dialled) -> float:
        """Whether an open connection works. Returns when to look again."""
        steady_at = connection.opened_at + STEADY_AFTER_S
        if not connection.has_heard and monotonic() < steady_at:
            return steady_at
        if connection.has_only_stray_bytes:
            self._was_dropped = True
            self._health.fail(f"the server sent data that is not Modbus TCP: {connection.stray}")
        else:
            self._recovered()
        return math.inf

    def _recovered(self) -> None:
        self._was_dropped = False
        self._backoff.reset()
        self._health.ok("connected")

    def _dialler(self) -> _Dialler | None:
        return next((dialler for dialler in self._diallers if dialler.errand.is_wanted), None)

    def _count_wanted(self) -> int:
        return int(not (self._open or self._port.holds) and self._dialler() is not None)

    async def _detach_if_asked(self) -> None:
        if self._must_detach:
            self._must_detach = False
            try:
                await detach(self._host)
            except OSError as error:
                self._health.note(f"cannot detach: {explain(error)}")

    async def _try(self, upload: Upload, request: Request) -> None:
        def is_on() -> bool:
            return upload.errand.waiting is request and not self._port.holds

        frame = upload.frame(request, self._transaction % 0xFFFF + 1)
        is_custom = frame.pdu[0] == CUSTOM_UPLOAD
        if not (is_custom or upload.tries):
            self._transaction = frame.transaction
        if is_custom and self._open and self._open.may_confirm_another(request):
            self._close()  # Nothing in its confirmation says which upload it is for.
        if upload.tries == TRIES - 1 and self._open and self._open.heard_at < upload.began_at:
            self._close()  # It is older than the upload, and a router may have forgotten it.
        deadline, reply = monotonic() + upload.timeout_s, None
        try:
            connection = self._open or await self._dial(upload.timeout_s)
        except OSError as error:
            reason = f"cannot connect to {self._port.endpoint}: {explain(error)}"
            upload.note(reason)
            # The tries are spread out, or one short outage would use them all.
            while monotonic() < deadline and is_on():
                await self._pause(deadline)
        else:
            deadline = monotonic() + upload.timeout_s
            if is_on():
                connection.upload(frame, request)
            while self._open is connection and monotonic() < deadline and is_on():
                await self._pause(deadline)
                if reply := connection.confirmation:
                    break
            reason = connection.ended_because or "no confirmation"
            reason += f", only {connection.stray}" if self._open and connection.stray else ""
        if reply:
            upload.answered(request, reply)
        elif upload.errand.waiting is not request:
            return
        elif self._port.holds:
            upload.give_up(request, "the connection is held closed by another block")
        elif upload.missed(request, reason):
            self._close()

    async def _pause(self, deadline: float) -> None:
        self._wake.clear()
        await self._rest(deadline)

    async def _dial(self, timeout_s: float) -> Dialled:
        endpoint, closings = self._port.endpoint, self._closings
        if self._port.holds:
            raise OSError("it is held closed by another block")
        if self.carrier == "host":
            async with asyncio.timeout(timeout_s + LOOK_UP_S):
                opened = await connect_tcp(endpoint.host, endpoint.port, timeout_s)
            streams = await asyncio.open_connection(sock=opened)
        else:
            carrier = find_carrier(self._host, self.carrier)
            async with asyncio.timeout(timeout_s + MODEM_LIMIT_S):
                await carrier.attach()
                streams = await carrier.open_stream(endpoint.host, endpoint.port, timeout_s)
        if closings != self._closings:
            streams[1].close()
            raise OSError("it was closed by another block")
        self._open = Dialled(streams, self._port, self._health, self._answer, self._changed)
        self._dialling.done()
        self._show_connected()
        if not self._was_dropped:
            self._health.ok("connected")
        return self._open

    def _changed(self) -> None:
        connection = self._open
        if connection and connection.ended_because:
            if self._dialler():
                self._was_dropped = True
                self._health.fail(connection.ended_because)
            self._close()
        elif connection and connection.has_heard:
            self._health.clear("idle", "the server asks again")
            self._recovered()
        self._wake.set()

    def _close(self) -> None:
        connection, self._open = self._open, None
        if connection:
            connection.close()
            self._show_connected()
            self._wake.set()

    def _port_changed(self) -> None:
        self._closings += 1
        self._close()
        self._wake.set()

    def _show_connected(self) -> None:
        for errand in (*(d.errand for d in self._diallers), *(u.errand for u in self._uploads)):
            errand.is_connected = self._open is not None

    async def _answer(self, request: Frame) -> bytes:
        dialler = self._dialler()
        return await reply_to(dialler.unit, "mbap", request) if dialler else b""
