"""Keeps the modem open, set up and registered, and brings it back when it isn't."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.health import Health, explain
from relaygate.adapters.progress import Work
from relaygate.adapters.records import Records
from relaygate.adapters.serial_port import Line, connect_serial
from relaygate.adapters.sms.at import Notice
from relaygate.adapters.sms.channel import Channel, ModemError
from relaygate.adapters.sms.recovery import Recovery, Remedy
from relaygate.adapters.sms.registration import find_trouble, read_signal
from relaygate.adapters.sms.set_up import QUIET_S, SetUp, is_usb_modem, set_up
from relaygate.adapters.sms.settings import ONLINE_PARTS, SmsSettings
from relaygate.adapters.sms.sim_card import SimCard
from relaygate.adapters.threads import in_own_thread
from relaygate.block_runtime.points import Point

SET_UP = "set up"
REGISTERED = "registered"
OFF_NETWORK = "off the network"
LOST = "lost"
"""Like the three above, a notice of our own that listeners get among the modem's."""

STALL_S = 30.0
"""Work of which none gets done for this long fails its part."""
RESTART_AFTER_S = 900.0
"""A modem that has been of no use for this long is restarted."""
SEARCHING_POLL_S = 1.0
ESC = b"\x1b"

_STARTED_ANEW = ("RDY", "START", "*ATREADY", "^SYSSTART", "POWERED DOWN", "NORMAL POWER DOWN")
# These follow a restart, but also come long after a start that is already known.
_MAYBE_STARTED = ("+CFUN", "+CPIN", "+QIND", "SMS Ready", "Call Ready", "SMS DONE", "PB DONE")


class Modem(Service):
    name = "sms"

    def __init__(self, line: Line, settings: SmsSettings, records: Records, host: Host) -> None:
        self.health = host.health("sms modem")
        self.settings = settings
        self.listeners: list[Callable[[Notice], None]] = []
        self.channel: Channel | None = None
        """Only while the modem is set up."""
        self.taken = SetUp()
        self.is_registered = False
        self.is_in_call = False
        self._line = line
        self._records = records
        pin = settings.pin.get_secret_value() if settings.pin else ""
        self._sim = SimCard(pin, records, self.health)
        self._check_now = asyncio.Event()
        self._is_resting = False
        self._silences = 0
        self._useful_at = time.monotonic()
        self._remedy: Remedy | None = None
        self._work: dict[str, Work] = {}
        self._checks = self.track("checks", lambda: int(not self._is_resting))
        self._checks.recover = None  # Each command's own time limit sees to that.

    def follow(self, settings: SmsSettings, points: Mapping[str, Point], host: Host) -> None:
        self.settings = settings
        self._online, self._signal = points["online"], points["signal"]
        self._online_parts = [host.health(name) for name in ONLINE_PARTS]
        self._signal_deadline = host.freshness.deadline([self._signal])
        self._image = host.program.image

    def track(
        self, what: str, count_waiting: Callable[[], int], health: Health | None = None
    ) -> Work:
        """Work that needs the modem. If it stalls, the modem is set up again or restarted."""
        work = self._work[what] = (health or self.health).track(what, count_waiting, STALL_S)
        work.recover = partial(self._recover, Recovery(work))
        return work

    async def run(self) -> None:
        await self._records.loaded()
        backoff = Backoff(0.25, 10.0)
        unanswered = Counter[str]()
        while True:
            timeout_s = self.settings.timeout / 1000
            channel = Channel(timeout_s, self._noticed, self._explain_waiting, unanswered)
            try:
                await connect_serial(self._line, channel)
                await self._set_up(channel)
                while True:
                    await self._check(channel)
                    backoff.reset()
                    await self._rest(channel)
            except _SetUpAgain:
                self.health.counters["set up again"] += 1
            except OSError as error:
                self._fail(f"{self._line.path}: {explain(error)}")
            finally:
                channel.end("the port is closed")
                self._silences += channel.was_silent
                self.channel, self.is_registered = None, False
                self._show_signal(None)
                self._tell(Notice(LOST))
            await asyncio.sleep(backoff.next_delay())

    def doubt_network(self) -> None:
        """Have the settings and the registration checked now."""
        self._check_now.set()

    def trust_network(self) -> None:
        """A text has gone. That counts as a check, since slow texts make the real ones wait."""
        self._checks.done()

    async def _set_up(self, channel: Channel) -> None:
        # ESC ends a prompt that an earlier run has left open, and what was still to come passes.
        channel.write(ESC + b"\r")
        await asyncio.sleep(QUIET_S)
        if self._silences >= 2 or time.monotonic() - self._useful_at > RESTART_AFTER_S:
            # Enough to fill any data that it may still be waiting for.
            channel.write(ESC * 1500 + b"\r")
            await self._restart(channel, "it has been of no use")
        self._explain_waiting("the modem is being set up, or its SIM is busy")
        is_on_usb = await in_own_thread(partial(is_usb_modem, self._line.path))
        self.taken = await set_up(channel, self._sim, is_on_usb)
        self.channel, self._silences, self._remedy = channel, 0, None
        self._tell(Notice(SET_UP))

    async def _restart(self, channel: Channel, why: str) -> None:
        self._silences, self._useful_at = 0, time.monotonic()
        self.health.counters["restarts"] += 1
        await channel.ask("AT+CFUN=1,1")
        raise ModemError(f"the modem is being restarted: {why}")

    async def _check(self, channel: Channel) -> None:
        self._check_now.clear()
        await self.taken.verify(channel)
        trouble = await find_trouble(channel)
        self._show_signal(await read_signal(channel))
        self._checks.done()
        was_registered, self.is_registered = self.is_registered, not trouble
        if trouble:
            self._fail(trouble)
            self._tell(Notice(OFF_NETWORK))
            if time.monotonic() - self._useful_at > RESTART_AFTER_S:
                await self._restart_if_safe(channel, trouble)
            return
        self._useful_at = time.monotonic()
        self._explain_waiting("")
        self.health.ok(f"{self._line.path} is on the network")
        if not was_registered:
            self._show_online()
            self._tell(Notice(REGISTERED))
        if self._remedy and not self.is_in_call:
            remedy, self._remedy = self._remedy, None
            if remedy.restarts:
                await self._restart_if_safe(channel, remedy.reason)
            raise _SetUpAgain

    async def _restart_if_safe(self, channel: Channel, why: str) -> None:
        if await self._sim.can_unlock_again(channel):
            await self._restart(channel, why)
        self._useful_at = time.monotonic()
        self.health.note("the modem is not restarted, because its SIM would then need sms.pin")

    def _recover(self, recovery: Recovery) -> None:
        # A modem that is away or off the network is being seen to already.
        if self.is_registered and (remedy := recovery.next_remedy()):
            self._remedy = max(remedy, self._remedy or remedy)
            self._check_now.set()

    async def _rest(self, channel: Channel) -> None:
        poll_s = self.settings.poll / 1000
        waits = [asyncio.create_task(event.wait()) for event in (self._check_now, channel.ended)]
        self._is_resting = True
        try:
            timeout_s = poll_s if self.is_registered else min(poll_s, SEARCHING_POLL_S)
            await asyncio.wait(waits, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._is_resting = False
            for wait in waits:
                wait.cancel()

    def _fail(self, reason: str) -> None:
        self.health.fail(reason)
        self._explain_waiting(reason)
        self._show_online()

    def _explain_waiting(self, cause: str) -> None:
        for work in self._work.values():
            work.usual_cause = cause

    def _show_online(self) -> None:
        """The gateway feeds it too, but only twice a second: a text can be out before that."""
        is_online = all(part.state == "ok" for part in self._online_parts)
        self._image.feed([(self._online.slot, is_online)])

    def _show_signal(self, signal_dbm: int | None) -> None:
        self._image.feed([(self._signal.slot, signal_dbm)])
        if signal_dbm is not None:
            self._signal_deadline.renew((self.settings.poll + self.settings.timeout) / 1000)

    def _noticed(self, notice: Notice) -> None:
        if self.channel and notice.name in _STARTED_ANEW:
            self.channel.end("the modem has restarted")
        elif self.channel and notice.name == "+CPIN" and notice.values != ["READY"]:
            self.channel.end("the SIM is no longer ready")
        elif notice.name in _MAYBE_STARTED:
            self._check_now.set()
        else:
            self._tell(notice)

    def _tell(self, notice: Notice) -> None:
        for listener in self.listeners:
            listener(notice)


class _SetUpAgain(Exception):
    """It is no fault of its own: the status goes on showing the work that has stalled."""


async def wait_for(event: asyncio.Event, timeout_s: float | None) -> bool:
    """Wait for the event or the time, and clear it. Returns whether it was set."""
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    was_set = event.is_set()
    event.clear()
    return was_set
