"""Keeps the modem open, set up and registered, and brings it back when it isn't."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Host, Service
from relaygate.adapters.health import explain
from relaygate.adapters.phone_numbers import shared_country
from relaygate.adapters.records import Records
from relaygate.adapters.serial_port import Line, connect_serial
from relaygate.adapters.sms.at import Notice
from relaygate.adapters.sms.channel import Channel, ModemError
from relaygate.adapters.sms.settings import SmsSettings
from relaygate.adapters.sms.sim_card import ask_patiently, unlock
from relaygate.block_runtime.points import Point

SET_UP = "set up"
REGISTERED = "registered"
LOST = "lost"
"""Like the two above, a notice of our own that listeners get among the modem's."""

RESTART_AFTER_S = 900.0
"""A modem that has been of no use for this long is restarted."""
QUIET_S = 0.1
SEARCHING_POLL_S = 1.0
ESC = b"\x1b"

_ON_NETWORK = ("1", "5", "6", "7")
_STARTED_ANEW = ("RDY", "START", "POWERED DOWN", "NORMAL POWER DOWN")
# Texts are stored and announced. Reports come directly where possible, since an EC25 announces
# stored ones in the wrong place.
_INDICATIONS = ("2,1,0,1,0", "2,1,0,2,0", "1,1,0,1,0", "2,1,0,0,0", "1,1,0,0,0")
_OPTIONAL = ("AT+CSMS=0", "AT+CLIP=1", "AT+CRC=0", "AT+COLP=0", "AT+CREG=0", "AT+CEREG=0")


class Modem(Service):
    name = "sms"

    def __init__(self, line: Line, records: Records, host: Host) -> None:
        self.health = host.health("sms modem")
        self.listeners: list[Callable[[Notice], None]] = []
        self.channel: Channel | None = None
        """Only while the modem is set up."""
        self.is_registered = False
        self.home_country: str | None = None
        self._line = line
        self._records = records
        self._check_now = asyncio.Event()
        self._silences = 0
        self._useful_at = time.monotonic()

    def follow(self, settings: SmsSettings, points: Mapping[str, Point], host: Host) -> None:
        self.settings = settings
        self._points = points
        self._image = host.program.image

    async def run(self) -> None:
        await self._records.loaded()
        backoff = Backoff(0.25, 10.0)
        while True:
            channel = Channel(self.settings.timeout / 1000, self._noticed)
            try:
                await connect_serial(self._line, channel)
                await self._set_up(channel)
                while True:
                    await self._check(channel)
                    backoff.reset()
                    await self._rest(channel)
            except OSError as error:
                self.health.fail(f"{self._line.path}: {explain(error)}")
            finally:
                channel.end("the port is closed")
                self._silences += channel.was_silent
                self.channel, self.is_registered = None, False
                self._show(None)
                self._tell(Notice(LOST))
            await asyncio.sleep(backoff.next_delay())

    def doubt_network(self) -> None:
        """Have the registration checked now."""
        self._check_now.set()

    async def _set_up(self, channel: Channel) -> None:
        # ESC ends a prompt that an earlier run has left open, and what was still to come passes.
        channel.write(ESC + b"\r")
        await asyncio.sleep(QUIET_S)
        if self._silences >= 2 or time.monotonic() - self._useful_at > RESTART_AFTER_S:
            await self._restart(channel)
        await channel.ask("AT")
        await asyncio.sleep(QUIET_S)
        await channel.require("ATE0")
        await channel.ask("AT+CMEE=1")
        if (await channel.ask("AT+CFUN?")).value() in ("0", "4"):
            await channel.ask("AT+CFUN=1", at_least_s=15)
        pin = self.settings.pin.get_secret_value() if self.settings.pin else ""
        await unlock(channel, pin, self._records, self.health)
        if not (await ask_patiently(channel, "AT+CMGF=0")).ok:
            raise ModemError("the modem does not take PDU mode")
        for command in _OPTIONAL:
            await ask_patiently(channel, command)
        await self._first_of(channel, [f'AT+CPMS="{s}","{s}","{s}"' for s in ("ME", "SM")])
        if not await self._first_of(channel, [f"AT+CNMI={one}" for one in _INDICATIONS]):
            self.health.note("the modem announces no texts, so they are found only by polling")
        self.home_country = shared_country([(await channel.ask("AT+CSCA?")).value()])
        self.channel, self._silences = channel, 0
        self._tell(Notice(SET_UP))

    @staticmethod
    async def _first_of(channel: Channel, commands: list[str]) -> bool:
        for command in commands:
            if (await ask_patiently(channel, command)).ok:
                return True
        return False

    async def _restart(self, channel: Channel) -> None:
        self._silences, self._useful_at = 0, time.monotonic()
        self.health.counters["restarts"] += 1
        # Enough to fill any data that it may still be waiting for.
        channel.write(ESC * 1500 + b"\r")
        await channel.ask("AT+CFUN=1,1")
        raise ModemError("the modem is being restarted")

    async def _check(self, channel: Channel) -> None:
        if (await channel.ask("AT+CMGF?")).value() == "1":
            raise ModemError("the modem has lost its settings")
        states = [(await channel.ask(command)).value(1) for command in ("AT+CREG?", "AT+CEREG?")]
        level = (await channel.ask("AT+CSQ")).value()
        was_registered, self.is_registered = self.is_registered, bool({*states} & {*_ON_NETWORK})
        self._show(2 * int(level) - 113 if level.isdecimal() and int(level) <= 31 else None)
        if self.is_registered:
            self._useful_at = time.monotonic()
            self.health.ok(f"{self._line.path} is on the network")
            if not was_registered:
                self._tell(Notice(REGISTERED))
        elif time.monotonic() - self._useful_at > RESTART_AFTER_S:
            await self._restart(channel)
        elif "3" in states:
            self.health.fail("the network refuses this SIM: check its contract and its credit")
        else:
            self.health.fail("the modem is searching for a network")

    async def _rest(self, channel: Channel) -> None:
        poll_s = self.settings.poll / 1000
        self._check_now.clear()
        waits = [asyncio.create_task(event.wait()) for event in (self._check_now, channel.ended)]
        try:
            timeout_s = poll_s if self.is_registered else min(poll_s, SEARCHING_POLL_S)
            await asyncio.wait(waits, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()

    def _show(self, signal_dbm: int | None) -> None:
        online, signal = self._points["online"], self._points["signal"]
        self._image.feed([(online.slot, self.is_registered), (signal.slot, signal_dbm)])

    def _noticed(self, notice: Notice) -> None:
        if self.channel and notice.name in _STARTED_ANEW:
            self.channel.end("the modem has restarted")
        elif self.channel and notice.name == "+CPIN" and notice.values != ["READY"]:
            self.channel.end("the SIM is no longer ready")
        else:
            self._tell(notice)

    def _tell(self, notice: Notice) -> None:
        for listener in self.listeners:
            listener(notice)


async def wait_for(event: asyncio.Event, timeout_s: float | None) -> bool:
    """Wait for the event or the time, and clear it. Returns whether it was set."""
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    was_set = event.is_set()
    event.clear()
    return was_set
