"""The requests of `modbus_read` and `modbus_write`, in their turn on a link."""

from collections.abc import Sequence
from itertools import accumulate
from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.modbus.block_io.askers import BlockAsker, Setup
from relaygate.adapters.modbus.blocks.errands import NO_ANSWER, Request, error_of
from relaygate.adapters.modbus.blocks.transfers import ModbusWrite, Transfer
from relaygate.adapters.modbus.protocol import ExceptionReply, NoAnswer
from relaygate.adapters.modbus.wire.client import Client
from relaygate.adapters.modbus.wire.link import NEVER
from relaygate.block_runtime.points import Value


class TransferAsker(BlockAsker):
    def __init__(self, block: Transfer, setup: Setup) -> None:
        super().__init__(block.errand, block.timeout, block.retries + 1, setup)
        self._block = block
        self._client = Client(
            setup.link.bus, block.url.framing, block.unit_id, self.timeout_s, block.workarounds
        )
        self._is_write = isinstance(block, ModbusWrite)
        self._asked: Request | None = None
        self._misses = 0
        self._not_before = 0.0
        # As for a lost device: a silent unit takes about a tenth of the link's time.
        self._backoff = Backoff(2 * self.timeout_s, 12 * self.timeout_s)

    @property
    def is_active(self) -> bool:
        return self._errand.waiting is not None

    @property
    def is_in_doubt(self) -> bool:
        return self.is_lost or self._misses > 0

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
                self._succeed(request, ())
            else:
                words = await self._client.read(block.table, block.address, block.size)
                self._succeed(request, self._decoded(words))
            self._health.ok(f"unit {block.unit_id} at {block.url} answers")
        except ExceptionReply as refusal:
            reason = f"{block.table} {block.address} is refused: {refusal}"
            self._fail(request, error_of(refusal), reason)
        self.is_lost, self._misses = False, 0
        self._backoff.reset()

    async def write(self) -> None:
        await self.read()

    def missed(self, error: NoAnswer) -> None:
        self._health.counters["unanswered"] += 1
        self._work.failed(str(error))
        self._misses += 1
        if self._errand.waiting is self._asked and (
            self.is_lost or self._misses > self._block.retries
        ):
            self.lose(str(error))
            self._not_before = monotonic() + self._backoff.next_delay()

    def lose(self, reason: str) -> None:
        self.is_lost = True
        self._fail(self._errand.waiting, NO_ANSWER, reason)

    def _decoded(self, words: Sequence[int]) -> list[Value | None]:
        codecs = self._block.codecs
        starts = accumulate((codec.size for codec in codecs), initial=0)
        return [codec.decoder(words, at) for codec, at in zip(codecs, starts, strict=False)]

    def _due(self) -> float:
        return max(self._waits_since, self._not_before, self._client.ready_at)
