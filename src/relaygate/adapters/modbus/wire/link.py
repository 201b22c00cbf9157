"""One connection, and the turns that devices and blocks take on it."""

import asyncio
from contextlib import ExitStack, suppress
from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import FAREWELL_TIMEOUT_S, Service
from relaygate.adapters.modbus.ports import Port, Use
from relaygate.adapters.modbus.protocol import Disconnected, NoAnswer
from relaygate.adapters.modbus.wire.client import MIN_CONNECT_TIMEOUT_S, Bus
from relaygate.adapters.modbus.wire.connection import Connection
from relaygate.adapters.modbus.wire.listening import ListeningConnection
from relaygate.adapters.modbus.wire.turns import NEVER, Asker, Turns

__all__ = ["NEVER", "Asker", "Link"]

LAST_WORDS_S = FAREWELL_TIMEOUT_S - 0.3
"""For all askers on a link together. The rest is for telling those that were missed."""
RETIRE_S = 1.5
"""The same at a reload, which waits for it. What is missed then is tried again afterwards."""
MIN_PATIENCE_S = 0.3
RENEW_INTERVAL_S = 30.0
SLOW_REPLY_S = 0.1


class Link(Service):
    def __init__(self, port: Port, stays_open: bool = True) -> None:
        """Without `stays_open`, it has the port only while a request is due."""
        self.name = f"modbus {port.endpoint}"
        self.askers: list[Asker] = []
        self.longest_timeout_s = 0.0
        self._parting: list[Asker] = []
        self._running = ExitStack()
        self._port = port
        self._stays_open = stays_open
        self._wake = asyncio.Event()
        self.wake = self._wake.set
        kind = ListeningConnection if port.use is Use.LISTENING else Connection
        self.connection = kind(port, self._closed)
        self.bus = Bus(self.connection)
        self._backoff = Backoff(0.1, 5.0)
        self._next_connect = self._next_renewal = 0.0
        self._is_to_renew = self._is_connecting = False
        self._turn = asyncio.Lock()
        self._turns = Turns()
        port.on_change.append(self._port_changed)

    @property
    def cause_of_delay(self) -> str:
        if self._is_connecting:
            return f"the connection to {self._port.endpoint} is still being made"
        reply_s = self.bus.reply_s
        slowness = f", and a reply takes {reply_s:.2g} s" if reply_s > SLOW_REPLY_S else ""
        return f"{self._port.endpoint} is too busy{slowness}"

    def renew(self, stalled_s: float) -> None:
        """Work has stalled. A new connection may help, unless this one serves the others."""
        now = monotonic()
        is_alone = len(self.askers) == 1 and self._port.endpoint.medium != "serial"
        if (is_alone or now - self.bus.worked_at > stalled_s) and now >= self._next_renewal:
            self._is_to_renew, self._next_renewal = self.connection.is_open, now + RENEW_INTERVAL_S
            self.wake()

    def dismiss_askers(self) -> None:
        """At a reload. The request that is on its way is finished first."""
        self._running.close()
        self._parting += self.askers
        self.askers = []

    async def run(self) -> None:
        try:
            self.resume()
            while True:
                async with self._turn:
                    await self._take_turn()
                await self._rest()
        except Exception:
            self._lose_all("its polling has failed")
            raise
        finally:
            self._running.close()
            self.connection.close()

    def resume(self) -> None:
        self._running.close()
        self.longest_timeout_s = max((asker.timeout_s for asker in self.askers), default=0.0)
        for asker in self.askers:
            self._running.enter_context(asker.running())
            if self.connection.is_open:
                asker.connected()
        self.wake()

    async def farewell(self) -> None:
        await self._hear_all(LAST_WORDS_S, "the stop")

    async def retire(self) -> None:
        await self._hear_all(RETIRE_S, "the reload")
        self._port.on_change.remove(self._port_changed)

    async def _hear_all(self, within_s: float, occasion: str) -> None:
        """The turn is never given back, so that nothing overwrites the safe values."""
        speakers = [asker for asker in (*self._parting, *self.askers) if asker.has_last_words]
        if not speakers:
            return
        try:
            async with asyncio.timeout(within_s):
                await self._hear_out(speakers, monotonic() + within_s)
        except TimeoutError:
            for asker in speakers:
                await asker.last_words(NoAnswer(f"{occasion} left no time for them"))

    async def _hear_out(self, speakers: list[Asker], deadline: float) -> None:
        """Empties `speakers`. A silent one takes only its share of the time that is left."""
        connection = self.connection

        def share_s(among: int) -> float:
            return max(MIN_PATIENCE_S, (deadline - monotonic()) / among)

        connection.patience_s = share_s(len(speakers) + 1)
        cut_short = asyncio.get_running_loop().call_later(
            connection.patience_s, connection.stop_waiting
        )
        try:
            await self._turn.acquire()
        finally:
            cut_short.cancel()
        speakers.sort(key=lambda asker: (asker.is_lost, asker.is_in_doubt))
        while speakers:
            connection.patience_s = share_s(len(speakers))
            await self._hear(speakers[0])
            del speakers[0]

    async def _hear(self, speaker: Asker) -> None:
        failure = None
        if not self.connection.is_open:
            try:
                await self.connection.open(speaker.timeout_s)
            except Disconnected as error:
                failure = error
        await speaker.last_words(failure)

    def _port_changed(self) -> None:
        self.connection.close()
        self._next_connect = 0.0
        self.wake()

    def _closed(self) -> None:
        if self.connection.is_interrupted:
            for asker in self.askers:
                asker.interrupted()
        self.wake()

    async def _take_turn(self) -> None:
        connection = self.connection
        while self._parting:
            if self._parting[0].has_last_words:
                was_open = connection.is_open
                await self._hear(self._parting[0])
                if connection.is_open and not was_open:
                    self._tell_connected()
            del self._parting[0]
        if self._is_to_renew:
            self._is_to_renew = False
            connection.close_to_reopen()
        if not connection.is_open and not await self._connect():
            return
        began = monotonic()
        if turn := self._turns.choose(self.askers, began):
            asker, is_write = turn
            try:
                await (asker.write() if is_write else asker.read())
                self._backoff.reset()
            except NoAnswer as error:
                self._turns.missed(began, monotonic())
                self._missed(asker, error)
        if not self._stays_open and self._due() > monotonic():
            connection.close()

    def _missed(self, asker: Asker, error: NoAnswer) -> None:
        asker.missed(error)
        is_dead = asker.is_lost and all(a.is_lost or not a.is_active for a in self.askers)
        if is_dead and self._port.use is Use.ASKING:
            # The other end may have gone without a word, and only a new connection tells.
            self.connection.close()

    def _due(self) -> float:
        return min((min(a.read_due, a.write_due) for a in self.askers), default=NEVER)

    def _connect_due(self) -> float:
        if not any(asker.is_active for asker in self.askers):
            return NEVER
        if not self._stays_open:
            return max(self._next_connect, self._due())
        if self.connection.may_reopen:
            return min(self._next_connect, self._due())
        return self._next_connect

    async def _connect(self) -> bool:
        if self._connect_due() > monotonic():
            return False
        timeouts = [asker.timeout_s for asker in self.askers if asker.is_active]
        self._is_connecting = True
        try:
            if self._port.holds:
                self.connection.close()
                raise Disconnected(f"{self._port.endpoint} is being reset")
            await self.connection.open(max([MIN_CONNECT_TIMEOUT_S, *timeouts]))
        except Disconnected as error:
            self._lose_all(str(error))
            return False
        finally:
            self._is_connecting = False
            self._next_connect = monotonic() + self._backoff.next_delay()
        self._tell_connected()
        return True

    def _tell_connected(self) -> None:
        for asker in self.askers:
            asker.connected()

    async def _rest(self) -> None:
        self._wake.clear()
        until = self._due() if self.connection.is_open else self._connect_due()
        if (delay := until - monotonic()) <= 0 or self._parting or self._is_to_renew:
            await asyncio.sleep(0)
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(None if until == NEVER else delay):
                await self._wake.wait()

    def _lose_all(self, reason: str) -> None:
        for asker in self.askers:
            if asker.is_active:
                asker.lose(reason)
