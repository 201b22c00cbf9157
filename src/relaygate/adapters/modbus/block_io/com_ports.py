"""The transfers of an instruction list's COM port, in their turn on a link."""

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
from relaygate.adapters.modbus.wire.link import NEVER, Asker, Link
from relaygate.block_runtime.xinje.com_ports import (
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
SLACK_S = 5.0
"""For a transfer's turn to come."""
FORGET_AFTER_S = 60.0
"""A request that has failed no longer counts once the program has not made it for this long."""


class ComAsker(Asker):
    """It takes one transfer in a turn, so that the devices on its line are still polled."""

    without_connection = Result.NO_ANSWER

    def __init__(
        self, plan: ComPortPlan, parameters: PortParameters, link: Link, health: Health
    ) -> None:
        self._parameters, self._com = parameters, plan.com
        self._link, self._health = link, health
        self._seen: tuple[Transfer | None, float] = None, 0.0
        self._not_before = 0.0
        self._work = health.track("transfers", self._count_waiting, SLACK_S, self._stalled)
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
        tries = 1 if self._settings.is_free else self._settings.retries + 1
        # After a timeout a late reply is waited out, for as long again.
        self._work.limit_s = 2 * tries * self.timeout_s + SLACK_S

    def _count_waiting(self) -> int:
        self._work.usual_cause = self._link.cause_of_delay
        return sum(transfer.result is None for transfer in self._com.queue)

    def _stalled(self) -> None:
        self._link.renew(self._work.limit_s)


class ComMaster(ComAsker):
    def __init__(
        self, plan: ComPortPlan, parameters: PortParameters, link: Link, health: Health
    ) -> None:
        super().__init__(plan, parameters, link, health)
        self._asked: Transfer | None = None
        self._misses = 0
        self._silent: set[int] = set()
        self._failing: dict[tuple[int, int, int], float] = {}
        """When each request last failed."""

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
            self._failing.pop((transfer.unit, transfer.function, transfer.address), None)
            if max(self._failing.values(), default=-NEVER) < monotonic() - FORGET_AFTER_S:
                self._failing.clear()
                self._health.ok(f"talks to {self._settings.url}")
        self._work.done()
        self.is_lost = False
        self._silent.discard(transfer.unit)
        self._backoff.reset()

    def missed(self, error: NoAnswer) -> None:
        transfer = self._asked
        assert transfer
        self._health.counters["unanswered"] += 1
        self._work.failed(f"unit {transfer.unit}: {error}")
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
        self._failing[transfer.unit, transfer.function, transfer.address] = monotonic()
        if len(self._failing) > 256:
            del self._failing[next(iter(self._failing))]
        self._health.fail(f"unit {transfer.unit} at {self._settings.url} {what}")
