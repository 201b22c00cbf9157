"""One connection, and the turns that devices and blocks take on it."""

import asyncio
import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import FAREWELL_TIMEOUT_S, Service
from relaygate.adapters.modbus.ports import Port, Use
from relaygate.adapters.modbus.protocol import Disconnected, NoAnswer
from relaygate.adapters.modbus.wire.client import Bus
from relaygate.adapters.modbus.wire.connection import Connection
from relaygate.adapters.modbus.wire.listening import ListeningConnection

MIN_CONNECT_TIMEOUT_S = 1.0
NEVER = math.inf
LAST_WORDS_S = FAREWELL_TIMEOUT_S - 0.3
"""For all askers on a link together. The rest is for telling those that were missed."""
MIN_PATIENCE_S = 0.3


class Asker(ABC):
    """One who takes turns on a link. Times are on the monotonic clock."""

    timeout_s: float
    is_lost = False
    """Its last request went unanswered, retries and all."""

    @property
    @abstractmethod
    def is_active(self) -> bool:
        """It needs the connection to be open."""

    @property
    def is_in_doubt(self) -> bool:
        """Its last request went unanswered."""
        return self.is_lost

    @property
    def read_due(self) -> float:
        return NEVER

    @property
    def write_due(self) -> float:
        return NEVER

    async def read(self) -> None:  # noqa: B027
        """One request. Raises `NoAnswer`."""

    async def write(self) -> None:  # noqa: B027
        """One pass over what waits to be written. Raises `NoAnswer`."""

    @abstractmethod
    def missed(self, error: NoAnswer) -> None:
        """`read` or `write` has raised this."""

    @abstractmethod
    def lose(self, reason: str) -> None:
        """There is no connection to be had."""

    def connected(self) -> None:  # noqa: B027
        """The connection is a new one."""

    def running(self) -> AbstractContextManager[object]:
        """Entered for as long as the link runs."""
        return nullcontext()

    @property
    def has_last_words(self) -> bool:
        return False

    async def last_words(self, failure: NoAnswer | None) -> None:  # noqa: B027
        """At a clean stop, or when it is dismissed. `failure` says why there is no connection."""


class Link(Service):
    def __init__(self, port: Port) -> None:
        self.name = f"modbus {port.endpoint}"
        self.askers: list[Asker] = []
        self._parting: list[Asker] = []
        self._running = ExitStack()
        self._port = port
        self._wake = asyncio.Event()
        self.wake = self._wake.set
        kind = ListeningConnection if port.use is Use.LISTENING else Connection
        self.connection = kind(port, self.wake)
        self.bus = Bus(self.connection)
        self._backoff = Backoff(0.1, 5.0)
        self._next_connect = 0.0
        self._turn = asyncio.Lock()
        port.on_change.append(self._port_changed)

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
        for asker in self.askers:
            self._running.enter_context(asker.running())
            if self.connection.is_open:
                asker.connected()
        self.wake()

    async def farewell(self) -> None:
        """The turn is never given back, so that nothing overwrites the safe values."""
        speakers = [asker for asker in (*self._parting, *self.askers) if asker.has_last_words]
        if not speakers:
            return
        try:
            async with asyncio.timeout(LAST_WORDS_S):
                await self._hear_out(speakers, monotonic() + LAST_WORDS_S)
        except TimeoutError:
            for asker in speakers:
                await asker.last_words(NoAnswer("the stop left no time for them"))

    async def retire(self) -> None:
        await self.farewell()
        self._port.on_change.remove(self._port_changed)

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

    async def _take_turn(self) -> None:
        """Every waiting write, then one read, so that neither starves the other."""
        while self._parting:
            if self._parting[0].has_last_words:
                was_open = self.connection.is_open
                await self._hear(self._parting[0])
                if not was_open:
                    self.connection.close()  # So that the others learn of a new connection.
            del self._parting[0]
        if not self.connection.is_open and not await self._connect():
            return
        now = monotonic()
        try:
            for asker in self.askers:
                if asker.write_due <= now and not self._parting:
                    await asker.write()
                    self._backoff.reset()
            asker = min(self.askers, key=lambda asker: asker.read_due)
            if asker.read_due <= monotonic():
                await asker.read()
                self._backoff.reset()
        except NoAnswer as error:
            asker.missed(error)
            is_dead = all(asker.is_lost or not asker.is_active for asker in self.askers)
            if is_dead and asker.is_lost and self._port.use is Use.ASKING:
                # The other end may have gone without a word, and only a new connection tells.
                self.connection.close()

    async def _connect(self) -> bool:
        active = [asker for asker in self.askers if asker.is_active]
        if not active or monotonic() < self._next_connect:
            return False
        try:
            if self._port.holds:
                raise Disconnected(f"{self._port.endpoint} is being reset")
            await self.connection.open(max(MIN_CONNECT_TIMEOUT_S, *(a.timeout_s for a in active)))
        except Disconnected as error:
            self._lose_all(str(error))
            return False
        finally:
            self._next_connect = monotonic() + self._backoff.next_delay()
        for asker in self.askers:
            asker.connected()
        return True

    async def _rest(self) -> None:
        self._wake.clear()
        if self.connection.is_open:
            until = min(min(asker.read_due, asker.write_due) for asker in self.askers)
        else:
            until = self._next_connect if any(a.is_active for a in self.askers) else NEVER
        if (delay := until - monotonic()) <= 0 or self._parting:
            await asyncio.sleep(0)
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(None if until == NEVER else delay):
                await self._wake.wait()

    def _lose_all(self, reason: str) -> None:
        for asker in self.askers:
            if asker.is_active:
                asker.lose(reason)
