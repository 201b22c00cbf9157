"""The transfers of an instruction list's COM port, in their turn on a link."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.health import Health
from relaygate.adapters.modbus.block_io.port_parameters import PortParameters
from relaygate.adapters.modbus.com_ports import ComPortPlan
from relaygate.adapters.modbus.protocol import (
    BROADCAST,
    TABLE_OF_FUNCTION,
    Code,
    ExceptionReply,
    NoAnswer,
)
from relaygate.adapters.modbus.wire.client import Client
from relaygate.adapters.modbus.wire.connection import silence_s
from relaygate.adapters.modbus.wire.link import NEVER, Asker, Link
from relaygate.block_runtime.xinje.com_ports import (
    MAX_FRAME_BYTES,
    RECEIVE,
    SEND,
    Result,
    Transfer,
)

_RESULTS: dict[int, Result] = {
    Code.ILLEGAL_FUNCTION: Result.WRONG_FUNCTION,
    Code.ILLEGAL_DATA_ADDRESS: Result.WRONG_ADDRESS,
    Code.ILLEGAL_DATA_VALUE: Result.WRONG_DATA,
    Code.DEVICE_FAILURE: Result.STATION_FAILED,
    Code.DEVICE_BUSY: Result.STATION_BUSY,
}
_MULTIPLE_WRITES = (15, 16)


def com_port_asker(
    plan: ComPortPlan, parameters: PortParameters, link: Link, health: Health
) -> Asker:
    return (_FreeFormat if plan.settings.is_free else _Master)(plan, parameters, link, health)


class _ComAsker(Asker):
    """It takes one transfer in a turn, so that the devices on its line are still polled."""

    without_connection = Result.NO_ANSWER

    def __init__(
        self, plan: ComPortPlan, parameters: PortParameters, link: Link, health: Health
    ) -> None:
        self._parameters, self._com = parameters, plan.com
        self._link, self._health = link, health
        self._seen: tuple[Transfer | None, float] = None, 0.0
        self._not_before = 0.0
        plan.com.wake, plan.com.parameters = link.wake, parameters
        parameters.on_change = self._take_settings
        self._take_settings()

    @property
    def is_active(self) -> bool:
        return self._com.waiting is not None

    @property
    def read_due(self) -> float:
        transfer = self._com.waiting
        if transfer is not self._seen[0]:
            self._seen = transfer, monotonic()
        return max(self._seen[1], self._not_before) if transfer else NEVER

    def lose(self, reason: str) -> None:
        self.is_lost = True
        self._health.fail(reason)
        while transfer := self._com.waiting:
            transfer.result = self.without_connection

    def _take_settings(self) -> None:
        self._settings = self._parameters.settings
        self.timeout_s = self._settings.timeout / 1000


class _Master(_ComAsker):
    def __init__(
        self, plan: ComPortPlan, parameters: PortParameters, link: Link, health: Health
    ) -> None:
        super().__init__(plan, parameters, link, health)
        self._asked: Transfer | None = None
        self._misses = 0
        self._silent: set[int] = set()
        self._failing: set[tuple[int, int, int]] = set()

    async def read(self) -> None:
        transfer = self._com.waiting
        assert transfer
        if transfer is not self._asked:
            self._asked, self._misses = transfer, 0
        try:
            await self._ask(transfer)
        except ExceptionReply as refusal:
            transfer.result = _RESULTS.get(refusal.code, Result.RECEIVE_ERROR)
            self._note_failure(transfer, f"refuses address {transfer.address}: {refusal}")
        else:
            self._failing.discard((transfer.unit, transfer.function, transfer.address))
            if not self._failing:
                self._health.ok(f"talks to {self._settings.url}")
        self.is_lost = False
        self._silent.discard(transfer.unit)
        self._backoff.reset()

    def missed(self, error: NoAnswer) -> None:
        transfer = self._asked
        assert transfer
        self._health.counters["unanswered"] += 1
        self._misses += 1
        if transfer.unit in self._silent or self._misses > self._settings.retries:
            transfer.result = Result.NO_ANSWER
            self._silent.add(transfer.unit)
            self._note_failure(transfer, f"is silent: {error}")
            self.is_lost = True
            if len(self._link.askers) > 1:
                self._not_before = monotonic() + self._backoff.next_delay()

    def _take_settings(self) -> None:
        super()._take_settings()
        # As for a lost device: silent units must not take all of a shared line's time.
        self._backoff = Backoff(self.timeout_s, 12 * self.timeout_s)

    async def _ask(self, transfer: Transfer) -> None:
        settings, table = self._settings, TABLE_OF_FUNCTION[transfer.function]
        if transfer.unit == BROADCAST and settings.url.framing != "mbap" and not transfer.sent:
            transfer.result = Result.WRONG_STATION
            return
        workarounds = settings.workarounds
        if transfer.function in _MULTIPLE_WRITES:
            workarounds = workarounds.model_copy(update={"write_multiple": True})
        framing = settings.url.framing
        client = Client(self._link.bus, framing, transfer.unit, self.timeout_s, workarounds)
        if transfer.sent:
            await client.write(table, transfer.address, list(transfer.sent))
        else:
            transfer.received = await client.read(table, transfer.address, transfer.size)
        transfer.result = Result.SUCCESS

    def _note_failure(self, transfer: Transfer, what: str) -> None:
        """The port is well again when each request that failed has succeeded, so it logs once."""
        if len(self._failing) < 256:
            self._failing.add((transfer.unit, transfer.function, transfer.address))
        self._health.fail(f"unit {transfer.unit} at {self._settings.url} {what}")


class _FreeFormat(_ComAsker):
    without_connection = Result.NO_CONNECTION

    def __init__(
        self, plan: ComPortPlan, parameters: PortParameters, link: Link, health: Health
    ) -> None:
        super().__init__(plan, parameters, link, health)
        self._awaits_reply = self._is_dismissed = False
        self._receiving: Transfer | None = None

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
        if transfer and transfer.function == RECEIVE:
            await self._receive(transfer)
        self.is_lost = False
        self._health.ok(f"talks to {self._settings.url}")

    def missed(self, error: NoAnswer) -> None:
        self.lose(str(error))

    def _take_settings(self) -> None:
        super()._take_settings()
        self._start, self._end = (
            b"" if byte is None else bytes([byte])
            for byte in (self._settings.start, self._settings.end)
        )

    async def _send(self, transfer: Transfer) -> None:
        connection = self._link.connection
        await connection.wait_for_quiet(self._settings.workarounds.pause / 1000, self.timeout_s)
        connection.send(self._start + bytes(transfer.sent) + self._end)
        transfer.result, self._awaits_reply = Result.SUCCESS, True

    async def _receive(self, transfer: Transfer) -> None:
        connection = self._link.connection
        if not (self._awaits_reply or transfer.has_begun):
            connection.buffer.clear()
        self._awaits_reply, self._receiving, transfer.has_begun = False, transfer, True
        transfer.interrupt = connection.stop_waiting
        try:
            await self._wait_for_frame(transfer)
        except NoAnswer:
            # A device may reply and hang up, which ends its frame as a silence does.
            if not connection.buffer:
                raise
        finally:
            transfer.interrupt = self._receiving = None
        if self._is_dismissed:
            return
        frame, result = self._unwrap(bytes(connection.buffer), transfer.size)
        connection.buffer.clear()
        transfer.received, transfer.result = frame, result

    async def _wait_for_frame(self, transfer: Transfer) -> None:
        connection, frame_timeout = self._link.connection, self._settings.frame_timeout
        silence = frame_timeout / 1000 if frame_timeout else silence_s(connection.port)
        deadline = max(monotonic(), connection.quiet_from) + (self.timeout_s or NEVER)
        while not (
            transfer.is_cancelled or self._is_dismissed or self._is_whole(connection.buffer)
        ):
            until = connection.quiet_from + silence if connection.buffer else deadline
            if not await connection.arrival(until):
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
