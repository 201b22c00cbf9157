"""Carries out one `gprs_disconnect`."""

import asyncio

from relaygate.adapters.contract import Host, Service
from relaygate.adapters.health import explain
from relaygate.adapters.modbus.block_io.uplink import detach
from relaygate.adapters.modbus.blocks.errands import serve
from relaygate.adapters.modbus.blocks.gprs import GprsDisconnect
from relaygate.adapters.modbus.ports import Port


class Disconnector(Service):
    def __init__(self, name: str, block: GprsDisconnect) -> None:
        self.name = name
        self.is_holding = False
        self._rose = asyncio.Event()
        self._errand = serve(block.errand, self._trigger_changed)

    def follow(self, ports: list[Port], detaches: bool, host: Host) -> None:
        self._ports = ports
        self._detaches = detaches
        self._host = host

    async def retire(self) -> None:
        self._ports = []  # Its holds no longer count.

    async def run(self) -> None:
        while True:
            await self._rose.wait()
            try:
                await self._detach()
            finally:
                self._rose.clear()
                self._hold_or_release()

    async def _detach(self) -> None:
        health = self._host.health(self.name)
        try:
            await detach(self._host)
            health.ok("the modem has left the mobile network")
        except OSError as error:
            health.fail(f"cannot detach: {explain(error)}")

    def _trigger_changed(self) -> None:
        if self._errand.is_wanted and self._detaches:
            self._rose.set()
        self._hold_or_release()

    def _hold_or_release(self) -> None:
        """The ports stay closed until the modem has detached, however short the pulse."""
        should_hold = self._errand.is_wanted or self._rose.is_set()
        if should_hold != self.is_holding:
            self.is_holding = should_hold
            for port in self._ports:
                (port.hold if should_hold else port.release)()
