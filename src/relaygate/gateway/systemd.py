"""Tells systemd how the gateway is, by the sd_notify protocol. Without systemd it does nothing."""

import asyncio
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

FEEDS_PER_TIMEOUT = 4


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._is_stopping = False

    def ready(self) -> None:
        if not self._is_stopping:
            self._send("READY=1")

    def stopping(self) -> None:
        self._is_stopping = True
        self._send("STOPPING=1")

    @contextmanager
    def reloading(self) -> Iterator[None]:
        """It is ready again after a site that was refused, too: the old one runs on."""
        if not self._is_stopping:
            self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            yield
        finally:
            self.ready()

    async def feed_watchdog(self, is_stalled: Callable[[], bool]) -> None:
        """Run it on the scan's loop, so that it also stops when that loop hangs."""
        micros = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        while is_ours and micros.isdecimal() and int(micros):
            if not is_stalled():
                self._send("WATCHDOG=1")
            await asyncio.sleep(int(micros) / 1e6 / FEEDS_PER_TIMEOUT)

    def _send(self, state: str) -> None:
        if self._address:
            # If systemd doesn't hear it, its time-out says so. The scan must not wait for it.
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                link.sendto(state.encode(), socket.MSG_DONTWAIT, self._address)
