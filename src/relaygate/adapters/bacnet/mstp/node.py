"""Runs a master on a serial port that is open."""

import asyncio
import termios
from contextlib import suppress
from typing import Any

import serial

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.mstp.master import MAX_WAITING_FRAMES, Master
from relaygate.adapters.bacnet.mstp.packets import (
    CLEAR,
    CONGESTED,
    DROP_ALL,
    DROP_REQUESTS,
    JOINED,
    PacketSocket,
)
from relaygate.adapters.bacnet.parent import Parent


class Node(asyncio.Protocol):
    """One opening of the port."""

    def __init__(self, master: Master, device: PacketSocket, parent: Parent) -> None:
        self._loop = asyncio.get_running_loop()
        self.lost: asyncio.Future[None] = self._loop.create_future()
        self._master = master
        self._device = device
        self._parent = parent
        self._transport: Any = None
        self._timer: asyncio.TimerHandle | None = None
        self._is_congested: bool | None = None
        self._has_lost_frames = False
        """The device is told so at the next token, and sends again what still counts."""
        self._heard_at = self._written_at = self._loop.time()

    @property
    def deaf_s(self) -> float:
        return self._loop.time() - self._heard_at

    @property
    def blocked_s(self) -> float:
        is_blocked = self._transport.get_write_buffer_size()
        return self._loop.time() - self._written_at if is_blocked else 0.0

    async def close(self) -> None:
        with suppress(OSError, termios.error):
            self._transport.serial.reset_output_buffer()  # Or closing would wait for it.
        self._transport.abort()
        await self.lost

    def drop_unsent(self) -> None:
        """Their values would be old by the time that the token comes."""
        self._has_lost_frames = True
        self._master.counters["frames dropped"] += len(self._master.waiting)
        self._master.waiting.drop(replies_too=True)
        self._schedule()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport
        # An FTDI adapter holds what it receives for 16 ms unless told otherwise.
        with suppress(ValueError, OSError, NotImplementedError, AttributeError):
            self._transport.serial.set_low_latency_mode(True)
        self._master.receive(self._loop.time(), b"")  # Silence counts from now.
        self._schedule()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        self.lost.set_result(None)

    def data_received(self, data: bytes) -> None:
        counters, name = self._master.counters, "frames from our own address"
        clashes, token_at = counters[name], self._master.token_received_at
        self._heard_at = self._loop.time()
        self._has_lost_frames |= self._master.sole_master
        for frame in self._master.receive(self._heard_at, data):
            addresses = bytes([frame.source, frame.destination])
            if frame.data and not self._device.send(addresses + frame.data):
                counters["frames dropped"] += 1
        if self._has_lost_frames and self._master.token_received_at != token_at:
            self._has_lost_frames = not self._device.send(JOINED)
        if counters[name] > clashes:
            text = f"another node on the bus also has the address {self._master.mac}"
            self._parent.incident(parts.MSTP, "address clashes", text)
        self._schedule()

    def send(self, datagram: bytes) -> None:
        waiting = self._master.waiting
        if datagram in (DROP_ALL, DROP_REQUESTS):
            self._has_lost_frames |= bool(waiting)
            waiting.drop(replies_too=datagram == DROP_ALL)
        else:
            self._master.send(datagram[0], datagram[1:])
        self._schedule()

    def _schedule(self) -> None:
        if self._timer:
            self._timer.cancel()
        if not self._transport.is_closing():
            self._timer = self._loop.call_at(self._master.deadline, self._poll)
        is_congested = len(self._master.waiting) > MAX_WAITING_FRAMES // 8
        if is_congested != self._is_congested and self._device.send(
            CONGESTED if is_congested else CLEAR
        ):
            self._is_congested = is_congested

    def _poll(self) -> None:
        if self._transport.is_closing():
            return
        try:
            # If this process was held up, the silence that it is about to act on may be over.
            if self._transport.serial.in_waiting:
                self._schedule()
                return
        except (OSError, serial.SerialException):
            self._transport.abort()
            return
        if octets := self._master.poll(self._loop.time()):
            if self._transport.get_write_buffer_size():
                self._master.counters["frames dropped"] += 1  # The port takes nothing.
            else:
                self._written_at = self._loop.time()
                self._transport.write(octets)
        self._schedule()
