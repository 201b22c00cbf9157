"""What a device's `online` point and its part of the status say."""

from collections.abc import Callable
from time import monotonic

from relaygate.adapters.contract import Host
from relaygate.adapters.health import Health
from relaygate.adapters.modbus.polling.fields import DevicePlan
from relaygate.adapters.modbus.wire.link import Link
from relaygate.config.scalars import format_duration

ROUNDS_TO_BE_SURE = 3
"""In a row, before the status says that rounds are too slow, or no longer are."""
SLACK_S = 0.2


class Condition:
    def __init__(
        self, plan: DevicePlan, host: Host, health: Health, link: Link, unheard: Callable[[], None]
    ) -> None:
        """`unheard` is called when no request has been answered within the age limit."""
        self.age_limit_s = 0.0
        self.is_online = False
        self.why_lost = ""
        self._plan = plan
        self._image = host.program.image
        self._health = health
        self._link = link
        unchecked = [field.point for field in plan.fields if not field.is_polled]
        self._deadline = host.freshness.deadline([plan.online, *unchecked], unheard)
        self._is_overdue = self._was_overdue_in_round = False
        self._round_ended_at: float | None = None
        self._slow_rounds = 0

    def answered(self) -> bool:
        """Returns whether it has only now come online."""
        self._deadline.renew(self.age_limit_s)
        if self.is_online:
            return False
        self.is_online, self.why_lost = True, ""
        self._image.feed([(self._plan.online.slot, True)])
        self._report()
        return True

    def lose(self, reason: str) -> None:
        self.why_lost = reason
        self._health.fail(reason)
        self._go_offline()

    def disable(self) -> None:
        self.why_lost = ""
        self._go_offline()
        self._health.warnings.clear()
        self._health.ok("not polled while it is not enabled")

    def unheard(self, is_asked: bool) -> None:
        """If it is not asked, `online` stays bad: nobody knows."""
        self.is_online = False
        if is_asked:
            self._image.feed([(self._plan.online.slot, False)])
            self.overdue()

    def has_nothing_to_ask(self) -> None:
        if self.why_lost or self._health.state == "starting":
            self.why_lost = ""
            self._image.spoil(self._plan.online)
            self._health.ok("connected, with nothing to poll")

    def overdue(self) -> None:
        self._is_overdue = self._was_overdue_in_round = True
        self._report()

    def missed(self) -> None:
        """The length of this round says nothing about the line."""
        self._round_ended_at = None

    def round_ended(self) -> None:
        now, last = monotonic(), self._round_ended_at
        self._round_ended_at = now
        if self._is_overdue and not self._was_overdue_in_round:
            self._is_overdue = False
            self._report()
        self._was_overdue_in_round = False
        if last is not None:
            self._compare_with_poll(now - last)

    def _go_offline(self) -> None:
        self.is_online = self._is_overdue = False
        self._round_ended_at = None
        # The renewal ends a deadline from before a reload, which would turn `online` bad.
        self._deadline.renew(self.age_limit_s)
        self._deadline.cancel()
        self._image.feed([(self._plan.online.slot, False)])

    def _compare_with_poll(self, round_s: float) -> None:
        poll = self._plan.settings.poll
        if round_s <= 1.1 * poll / 1000 + SLACK_S:
            self._slow_rounds = min(self._slow_rounds, 0) - 1
            if self._slow_rounds == -ROUNDS_TO_BE_SURE:
                self._health.clear("slow", "it is polled on time again")
            return
        self._slow_rounds = max(self._slow_rounds, 0) + 1
        if self._slow_rounds >= ROUNDS_TO_BE_SURE or self._is_overdue:
            rates = f"polled only every {round_s:.3g} s, and not every {format_duration(poll)}"
            self._health.warn("slow", f"it is {rates}: {self._link.cause_of_delay}")

    def _report(self) -> None:
        if self.why_lost:
            return
        if self._is_overdue:
            reason = f"values are bad, as they were not read within {self.age_limit_s:.3g} s"
            work = self._health.work.get("reads")
            cause = (work and work.cause) or self._link.cause_of_delay
            self._health.fail(f"{reason}: {cause}")
        else:
            self._health.ok(f"online at {self._plan.settings.url}")
