"""Tells a device's health which work waits for it, and what to do when that stalls."""

from collections.abc import Callable
from functools import partial
from time import monotonic

from relaygate.adapters.health import Health
from relaygate.adapters.modbus.polling import limits
from relaygate.adapters.modbus.polling.outputs import Outputs
from relaygate.adapters.modbus.polling.passed_on import PassedOnWrites
from relaygate.adapters.modbus.polling.reader import Reader
from relaygate.adapters.modbus.wire.link import Asker, Link
from relaygate.adapters.progress import Work


def track_work(
    device: Asker,
    health: Health,
    link: Link,
    limit_s: float,
    reader: Reader,
    outputs: Outputs,
    passed_on: PassedOnWrites,
) -> None:
    rounds, renew = reader.rounds, partial(link.renew, limit_s)

    def count_reads() -> int:
        is_waiting = device.is_lost or rounds.left or device.read_due <= monotonic()
        return len(rounds.left or rounds.reads) if is_waiting or rounds.is_nothing_readable else 0

    def refuse_writes() -> None:
        passed_on.refuse_waiting(f"{health.name}: {passed_on.work.reason}")
        renew()

    def track(
        what: str, has_any: object, count: Callable[[], int], recover: Callable[[], None]
    ) -> Work:
        def count_waiting() -> int:
            if waiting := count() if device.is_active else 0:
                work.usual_cause = link.cause_of_delay
                needed_s = limits.for_slow_line_s(len(link.askers), link.bus.reply_s)
                work.limit_s = max(limit_s, round(needed_s))
            return waiting

        work = health.track(what, count_waiting, limit_s, recover)
        if not has_any:
            health.untrack(what)
        return work

    reader.work = track("reads", rounds.reads, count_reads, renew)
    outputs.work = track("outputs", outputs.by_command, outputs.count_waiting, renew)
    passed_on.work = track("writes", passed_on.fields, passed_on.waiting.__len__, refuse_writes)
