"""One connection that has been made to a server. Both ends may ask on it."""

import asyncio
from collections.abc import Awaitable, Callable
from time import monotonic

from relaygate.adapters.health import Health, explain
from relaygate.adapters.modbus.blocks.errands import Request
from relaygate.adapters.modbus.blocks.gprs import CUSTOM_UPLOAD
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.protocol import ERROR_BIT
from relaygate.adapters.modbus.serving.sessions import drain, read_within
from relaygate.adapters.modbus.serving.tcp_frames import TcpFrames, quoted
from relaygate.adapters.modbus.wire import frames
from relaygate.adapters.modbus.wire.frames import Frame, OutOfStep

MAX_WAITING_REQUESTS = 16


class Dialled:
    """Requests are answered apart from the reading, so that a slow write holds up no upload."""

    def __init__(
        self,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        port: Port,
        health: Health,
        answer: Callable[[Frame], Awaitable[bytes]],
        changed: Callable[[], None],
    ) -> None:
        """`changed` hears of the first frame, each confirmation, stray bytes, and the end."""
        self.opened_at = self.heard_at = self.last_frame_at = monotonic()
        self.has_heard = False
        """The server has sent a frame."""
        self.ended_because = ""
        self.confirmation: Frame | None = None
        """The answer to the last upload."""
        self.has_only_stray_bytes = False
        self._awaited: Frame | None = None
        self._unconfirmed: list[Request] = []
        """The custom uploads, once for each try that has had no answer."""
        self._reader, self._writer = streams
        self._port = port
        self._health = health
        self._answer = answer
        self._changed = changed
        self._frames = TcpFrames(has_replies=True)
        self._requests: asyncio.Queue[Frame] = asyncio.Queue(MAX_WAITING_REQUESTS)
        self._tasks = [asyncio.create_task(self._keep(job)) for job in (self._read, self._serve)]

    @property
    def stray(self) -> str:
        """What has come since the last frame, as it may be shown."""
        return quoted(self._frames.unframed)

    def may_confirm_another(self, request: Request) -> bool:
        return any(other is not request for other in self._unconfirmed)

    def upload(self, frame: Frame, request: Request) -> None:
        self._awaited, self.confirmation = frame, None
        if frame.pdu[0] == CUSTOM_UPLOAD:
            self._unconfirmed.append(request)
        self._send(frames.encode("mbap", frame))

    def close(self) -> None:
        self.ended_because = self.ended_because or "the connection was closed"
        for task in self._tasks:
            task.cancel()
        if self._writer.transport.get_write_buffer_size():
            self._writer.transport.abort()
        self._writer.close()

    def _send(self, data: bytes) -> None:
        self._writer.write(data)
        self._port.sent += len(data)
        self.last_frame_at = monotonic()

    async def _keep(self, job: Callable[[], Awaitable[None]]) -> None:
        try:
            await job()
            reason = "the server has closed the connection"
            reason += f", after {self.stray}" if self.stray else ""
        except OutOfStep as error:
            reason = f"the server sent {error}"
        except OSError as error:
            reason = f"the connection is lost: {explain(error)}"
        except Exception as error:
            reason = f"a request could not be answered: {error}"
            self._health.fail(reason, error)
        self.ended_because = self.ended_because or reason
        self._changed()

    async def _read(self) -> None:
        found, data = self._frames, None
        while data != b"":
            dropped = found.dropped
            if data := await read_within(self._reader, found.patience_s):
                self._port.received += len(data)
                found.feed(data)
            else:
                found.fall_silent()
            while frame := found.take():
                await self._take(frame)
            if found.dropped > dropped:
                self._health.counters["stray bytes"] += found.dropped - dropped
                self.has_only_stray_bytes = not self.has_heard
                self._changed()
            await asyncio.sleep(0)
        await self._requests.join()

    async def _take(self, frame: Frame) -> None:
        self.heard_at = self.last_frame_at = monotonic()
        function = frame.pdu[0]
        if not self.has_heard:
            self.has_heard, self.has_only_stray_bytes = True, False
            self._changed()
        # A reply to a write is shorter than any write.
        if not (function & ERROR_BIT or (function in (15, 16) and len(frame.pdu) == 5)):
            await self._requests.put(frame)
            return
        if function == CUSTOM_UPLOAD:
            del self._unconfirmed[:1]
        if self._awaited and _confirms(frame, self._awaited):
            self._awaited, self.confirmation = None, frame
            self._changed()

    async def _serve(self) -> None:
        while True:
            if reply := await self._answer(await self._requests.get()):
                self._send(reply)
                await drain(self._writer)
            self._requests.task_done()
            await asyncio.sleep(0)


def _confirms(reply: Frame, upload: Frame) -> bool:
    """Whether it is the server's answer to this upload, which may be a refusal."""
    if upload.pdu[0] == CUSTOM_UPLOAD:
        return reply.unit == upload.unit and reply.pdu[0] == CUSTOM_UPLOAD
    is_refusal = reply.pdu[0] == upload.pdu[0] | ERROR_BIT and len(reply.pdu) == 2
    return reply.transaction == upload.transaction and (is_refusal or reply.pdu == upload.pdu[:5])
