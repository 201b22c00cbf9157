"""The requests of `modbus_read` and `modbus_write`, in their turn on a link."""

from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.health import Health
from relaygate.adapters.modbus.blocks.errands import NO_ANSWER, Request, finish, serve
from relaygate.adapters.modbus.blocks.transfers import ModbusWrite, Transfer
from relaygate.adapters.modbus.protocol import ExceptionReply, NoAnswer
from relaygate.adapters.modbus.wire.client import Client
from relaygate.adapters.modbus.wire.link import NEVER, Asker, Link


class TransferAsker(Asker):
    def __init__(self, block: Transfer, link: Link, health: Health) -> None:
        self.timeout_s = block.timeout / 1000
        self._block = block
        self._health = health
        self._errand = serve(block.errand, link.wake)
        self._client = Client(
            link.bus, block.url.framing, block.unit_id, self.timeout_s, block.workarounds
        )
        self._is_write = isinstance(block, ModbusWrite)
        self._asked: Request | None = None
        self._misses = 0
        self._seen: tuple[Request | None, float] = None, 0.0
        self._not_before = 0.0
        # As for a lost device: a silent unit takes about a tenth of the link's time.
        self._backoff = Backoff(2 * self.timeout_s, 12 * self.timeout_s)

    @property
    def is_active(self) -> bool:
        return self._errand.waiting is not None

    @property
    def read_due(self) -> float:
        return NEVER if self._is_write else self._due()

    @property
    def write_due(self) -> float:
        return self._due() if self._is_write else NEVER

    async def read(self) -> None:
        block, request = self._block, self._errand.waiting
        assert request
        if request is not self._asked:
            self._asked, self._misses = request, 0
        try:
            if self._is_write:
                await self._client.write(block.table, block.address, request.content)
                finish(request)
            else:
                finish(request, 0, await self._client.read(block.table, block.address, block.size))
            self._health.ok(f"unit {block.unit_id} at {block.url} answers")
        except ExceptionReply as refusal:
            finish(request, min(refusal.code, NO_ANSWER) or NO_ANSWER)
            self._health.fail(f"{block.table} {block.address} is refused: {refusal}")
        self.is_lost = False
        self._backoff.reset()

    async def write(self) -> None:
        await self.read()

    def missed(self, error: NoAnswer) -> None:
        self._health.counters["unanswered"] += 1
        self._misses += 1
        if self._errand.waiting is self._asked and (
            self.is_lost or self._misses > self._block.retries
        ):
            self.lose(str(error))
            self._not_before = monotonic() + self._backoff.next_delay()

    def lose(self, reason: str) -> None:
        self.is_lost = True
        self._health.fail(reason)
        if request := self._errand.waiting:
            finish(request, NO_ANSWER)

    def _due(self) -> float:
        """A request is due from when it is first seen, so that it queues behind older ones."""
        request = self._errand.waiting
        if request is None:
            return NEVER
        if request is not self._seen[0]:
            self._seen = request, monotonic()
        return max(
            0.0 if self._is_write else self._seen[1], self._not_before, self._client.ready_at
        )
