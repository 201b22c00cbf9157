"""The `SEND` and `RCV` of an instruction list's COM port in free format."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from relaygate.adapters.health import Health
from relaygate.adapters.modbus.block_io.com_ports import ComAsker
from relaygate.adapters.modbus.block_io.port_parameters import PortParameters
from relaygate.adapters.modbus.com_ports import ComPortPlan
from relaygate.adapters.modbus.protocol import (
    NoAnswer,
)
from relaygate.adapters.modbus.wire.connection import silence_s
from relaygate.adapters.modbus.wire.link import NEVER, Link
from relaygate.block_runtime.xinje.com_ports import (
    MAX_FRAME_BYTES,
    RECEIVE,
    SEND,
    Result,
    Transfer,
)

FIRST_TURN_S, FURTHER_TURN_S = 2.0, 0.05
"""A wait without a timeout lets the others on its line in after this long."""
SILENCES_BEFORE_RECONNECTING = 3
_NO_WHOLE_FRAME = {
    Result.NO_FRAME: "does not reply",
    Result.NO_START: "replies without the start byte",
    Result.NO_END: "replies without the end byte",
}


class ComFreeFormat(ComAsker):
    without_connection = Result.NO_CONNECTION

    def __init__(
        self, plan: ComPortPlan, parameters: PortParameters, link: Link, health: Health
    ) -> None:
        super().__init__(plan, parameters, link, health)
        self._awaits_reply = self._is_dismissed = False
        self._receiving: Transfer | None = None
        self._misses = 0
        """Frames in a row that were sent and got no whole reply."""
        self._sent_before_pause: int | None = None
        self._was_asked = self._is_question = False
        """What is sent after a frame that came unasked is an answer, and needs no reply."""

    @contextmanager
    def running(self) -> Iterator[None]:
        """A wait may have no end, so at a reload it is left to whoever comes next."""
        self._is_dismissed = False
        try:
            yield
        finally:
            self._is_dismissed = True
            if self._receiving:
                self._link.connection.stop_waiting()

    async def read(self) -> None:
        transfer = self._com.waiting
        if transfer and transfer.function == SEND:
            await self._send(transfer)
            # The reply is taken in the same turn, before anyone else can use the line.
            transfer = self._com.waiting
        self.is_lost = False
        if transfer and transfer.function == RECEIVE:
            await self._receive(transfer)
        if not self._misses:
            self._health.ok(f"talks to {self._settings.url}")

    def missed(self, error: NoAnswer) -> None:
        self._awaits_reply = self._is_question = False
        self.lose(str(error))

    def _take_settings(self) -> None:
        super()._take_settings()
        self._start, self._end = (
            b"" if byte is None else bytes([byte])
            for byte in (self._settings.start, self._settings.end)
        )

    def _count_waiting(self) -> int:
        """A wait for a frame that nothing has asked for is no work that could stall."""
        count, first = super()._count_waiting(), self._com.waiting
        if first and first is self._com.queue[-1] and first.function == RECEIVE:
            return int(self._is_question)
        if first and first.function == RECEIVE:
            self._work.usual_cause = f"RCV waits for a frame from {self._settings.url}"
        return count

    async def _send(self, transfer: Transfer) -> None:
        connection = self._link.connection
        await connection.wait_for_quiet(self._settings.workarounds.pause / 1000, self.timeout_s)
        connection.send(self._start + bytes(transfer.sent) + self._end)
        transfer.result, self._awaits_reply = Result.SUCCESS, True
        self._is_question, self._was_asked = not self._was_asked, False
        self._work.done()

    async def _receive(self, transfer: Transfer) -> None:
        connection = self._link.connection
        is_used_since = self._sent_before_pause not in (None, connection.port.sent)
        if is_used_since or not (self._awaits_reply or transfer.has_begun):
            connection.buffer.clear()
        turn_s = FIRST_TURN_S if self._sent_before_pause is None else FURTHER_TURN_S
        self._sent_before_pause, self._receiving, transfer.has_begun = None, transfer, True
        transfer.interrupt = connection.stop_waiting
        try:
            await self._wait_for_frame(transfer, monotonic() + turn_s)
        except NoAnswer:
            # A device may reply and hang up, which ends its frame as a silence does.
            if not connection.buffer:
                raise
        finally:
            transfer.interrupt = self._receiving = None
        if self._is_dismissed or self._sent_before_pause is not None:
            return
        frame, result = self._unwrap(bytes(connection.buffer), transfer.size)
        connection.buffer.clear()
        transfer.received, transfer.result = frame, result
        was_reply, self._awaits_reply, self._is_question = self._is_question, False, False
        self._work.done()
        if result not in _NO_WHOLE_FRAME:
            self._misses, self._was_asked = 0, not was_reply
            self._link.bus.worked_at = monotonic()
        elif was_reply and not transfer.is_cancelled:
            self._note_silence(result)

    def _note_silence(self, result: Result) -> None:
        self._misses += 1
        self._health.fail(f"{self._settings.url} {_NO_WHOLE_FRAME[result]}")
        if self._misses >= SILENCES_BEFORE_RECONNECTING and self._settings.url.medium == "tcp":
            self._link.renew(self._misses * self.timeout_s)

    async def _wait_for_frame(self, transfer: Transfer, turn_ends: float) -> None:
        connection, frame_timeout = self._link.connection, self._settings.frame_timeout
        silence = frame_timeout / 1000 if frame_timeout else silence_s(connection.port)
        deadline = max(monotonic(), connection.quiet_from) + (self.timeout_s or NEVER)
        must_share = not self.timeout_s and len(self._link.askers) > 1
        while not (
            transfer.is_cancelled or self._is_dismissed or self._is_whole(connection.buffer)
        ):
            until = connection.quiet_from + silence if connection.buffer else deadline
            if must_share and not connection.buffer:
                if not (await connection.arrival(turn_ends) or transfer.is_cancelled):
                    self._sent_before_pause = connection.port.sent
                    self._seen = transfer, monotonic()
                    return
            elif not await connection.arrival(until):
                return

    def _is_whole(self, heard: bytearray) -> bool:
        body = heard.partition(self._start)[2] if self._start else heard
        return bool(self._end and self._end in body) or len(heard) > 2 * MAX_FRAME_BYTES

    def _unwrap(self, heard: bytes, size: int) -> tuple[bytes, Result]:
        if not heard:
            return b"", Result.NO_FRAME
        if self._start:
            _, found, heard = heard.partition(self._start)
            if not found:
                return b"", Result.NO_START
        if self._end:
            heard, found, _ = heard.partition(self._end)
            if not found:
                return heard[:size], Result.NO_END
        if len(heard) == size:
            return heard, Result.SUCCESS
        return heard[:size], Result.FRAME_SHORT if len(heard) < size else Result.FRAME_LONG
