"""The writes that one server has queued. Each gets an answer, whatever becomes of it."""

import asyncio
from collections.abc import Sequence

from relaygate.adapters.contract import Host, Origin, Outcome
from relaygate.adapters.health import Health
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.writes import Reason, Refused

WRITE_LIMIT_S = 10.0


class Writes:
    """A write that is overdue cannot be called back. It stays in the queue, and may yet land."""

    def __init__(self, health: Health) -> None:
        self._waiting: set[asyncio.Future[Outcome]] = set()
        self._overdue: dict[asyncio.Future[Outcome], set[str]] = {}
        self._work = health.track("writes", self._waiting.__len__, WRITE_LIMIT_S)

    async def submit(
        self, host: Host, origin: Origin, changes: Sequence[tuple[Point, Value]]
    ) -> Outcome:
        names = {point.name for point, _ in changes}
        if not all(names.isdisjoint(others) for others in self._overdue.values()):
            # Or a client's retries would keep its other requests waiting for ever.
            refusal = Refused(Reason.BUSY, "an earlier write to it is still waiting")
            host.refuse(origin, changes[0][0].name, changes[0][1], refusal)
            return refusal
        answer = host.write(origin, changes)
        if answer.done():
            return answer.result()
        self._waiting.add(answer)
        answer.add_done_callback(self._answered)
        await asyncio.wait([answer], timeout=WRITE_LIMIT_S)
        if answer.done():
            return answer.result()
        self._overdue[answer] = names
        point = changes[0][0]
        cause = f"{point.name} waits for " + ("its device" if point.external else "the disk")
        self._work.failed(cause)
        return Refused(Reason.DEVICE, cause)

    def _answered(self, answer: asyncio.Future[Outcome]) -> None:
        self._waiting.discard(answer)
        self._overdue.pop(answer, None)
        self._work.done()
