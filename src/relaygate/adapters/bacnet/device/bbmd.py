# mypy: allow-untyped-calls
"""Stays registered with a BBMD as a foreign device."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from bacpypes3.ipv4.bvll import LPDU, DistributeBroadcastToNetwork, RegisterForeignDevice, Result
from bacpypes3.ipv4.service import BIPNormal
from bacpypes3.pdu import PDU, IPv4Address

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.device.sockets import Peer
from relaygate.adapters.bacnet.parent import Parent
from relaygate.adapters.health import explain
from relaygate.adapters.threads import in_own_thread

REGISTRATION_TIMEOUT_S = 2.0
REGISTRATION_TRIES = 3
LOOKUP_TIMEOUT_S = 10.0
LONGEST_RENEWAL_S = 15.0
"""A BBMD that restarts forgets its table and tells nobody, so a long `ttl` is not relied on."""
REFUSAL_WITHIN_S = 0.25
_SUCCESS, _REGISTRATION_REFUSED, _BROADCAST_REFUSED = 0x00, 0x30, 0x60


class ForeignDevice(BIPNormal):
    """In place of `BIPForeign`, which never hears a BBMD again once that has refused it."""

    def __init__(self, parent: Parent, bbmd: Peer, ttl_s: int) -> None:
        super().__init__()
        self.is_registered = False
        self._parent = parent
        self._bbmd = bbmd
        self._ttl_s = ttl_s
        self._address: IPv4Address | None = None
        self._result: asyncio.Future[int] | None = None
        self._refused = asyncio.Event()

    async def indication(self, pdu: PDU) -> None:
        assert pdu.pduDestination
        if pdu.pduDestination.addrAddr:
            await super().indication(pdu)
        elif self.is_registered:
            await self.request(DistributeBroadcastToNetwork(pdu, destination=self._address))

    async def confirmation(self, lpdu: LPDU) -> None:
        if not isinstance(lpdu, Result):
            await super().confirmation(lpdu)
        elif self._address and lpdu.pduSource == self._address:
            code, result = lpdu.bvlciResultCode, self._result
            if code == _BROADCAST_REFUSED:
                self._refused.set()
            elif code in (_SUCCESS, _REGISTRATION_REFUSED) and result and not result.done():
                result.set_result(code)

    async def run(self, registered: Callable[[], None]) -> None:
        backoff, where = Backoff(0.5, 5.0), "{}:{}".format(*self._bbmd)
        while True:
            try:
                await self._register()
                self._parent.counters(parts.BBMD)["registrations"] += 1
                if not self.is_registered:
                    self.is_registered = True
                    registered()
                    await self._expect_no_refusal(REFUSAL_WITHIN_S)
                self._parent.send("ok", parts.BBMD, f"registered at {where}")
                backoff.reset()
                await self._expect_no_refusal(min(self._ttl_s / 2, LONGEST_RENEWAL_S))
            except (OSError, UnicodeError) as error:
                self.is_registered = False
                reason = f"cannot register at {where}: {explain(error)}"
                self._parent.send("fail", parts.BBMD, reason)
                await asyncio.sleep(backoff.next_delay())

    async def _expect_no_refusal(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._refused.wait()
            raise OSError("it refuses to pass our broadcasts on (result 0x0060)")

    async def _register(self) -> None:
        host, port = self._bbmd
        async with asyncio.timeout(LOOKUP_TIMEOUT_S):
            found = await in_own_thread(lambda: socket.gethostbyname(host))
        self._address = IPv4Address((found, port))
        result = self._result = asyncio.get_running_loop().create_future()
        for _ in range(REGISTRATION_TRIES):
            await self.request(RegisterForeignDevice(self._ttl_s, destination=self._address))
            await asyncio.wait([result], timeout=REGISTRATION_TIMEOUT_S)
            if result.done():
                if result.result():
                    raise OSError("it takes no foreign devices, or no more of them")
                self._refused.clear()
                return
        raise TimeoutError
