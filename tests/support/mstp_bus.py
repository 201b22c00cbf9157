"""An RS-485 line on a virtual clock, with collisions, noise and masters that are a little late."""

import asyncio
import heapq
import os
import random
from itertools import count
from typing import NamedTuple

from relaygate.adapters.bacnet.mstp.frames import Frame, FrameType, Receiver
from relaygate.adapters.bacnet.mstp.master import Master

OCTETS_AT_A_TIME = 4


class Sent(NamedTuple):
    start: float
    end: float
    frame: Frame


class RawStation:
    """Sends any frames on a pty, and takes no part in passing the token."""

    def __init__(self, path):
        self.heard = []
        self._receiver = Receiver()
        self._descriptor = os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        asyncio.get_running_loop().add_reader(self._descriptor, self._read)

    def send(self, *frame):
        os.write(self._descriptor, Frame(*frame).encode())

    def packets(self):
        return [frame.data.hex() for frame in self.heard if isinstance(frame, Frame) and frame.data]

    def close(self):
        asyncio.get_running_loop().remove_reader(self._descriptor)
        os.close(self._descriptor)

    def _read(self):
        self.heard += self._receiver.feed(os.read(self._descriptor, 4096))


class Bus:
    def __init__(self, macs, seed=0, baud=38400, max_master=15, echo=False, **options):
        self.now = 0.0
        self.nodes = {}
        self.log = []
        self.delivered = []
        """(mac, frame)"""
        self.collisions = 0
        self.noise = 0.0
        """The chance that a listener gets a piece of a frame wrong."""
        self.lose = lambda frame: False
        self.chance = random.Random(seed)
        self._settings = {"baud": baud, "max_master": max_master, **options}
        self._octet_s = 10 / baud
        self._echo = echo
        self._pieces = []
        self._order = count()
        self._lateness = {}
        self._held_up = {}
        for mac in macs:
            self.join(mac)

    def join(self, mac):
        self.nodes[mac] = Master(self.now, mac, **self._settings)
        self._lateness[mac] = 0.0

    def leave(self, mac):
        del self.nodes[mac]

    def hold_up(self, mac, seconds):
        """The node's process doesn't run. What arrives waits in the kernel."""
        self._held_up[mac] = self.now + seconds, bytearray()

    def crackle(self, octets):
        heapq.heappush(self._pieces, (self.now, next(self._order), self.now, None, octets))

    def run(self, seconds):
        until = self.now + seconds
        while True:
            due, mac = min(((self._wakes_at(mac), mac) for mac in self.nodes), default=(until, 0))
            arrives = self._pieces[0][0] if self._pieces else until
            self.now = max(self.now, min(due, arrives, until))
            if self.now >= until:
                return
            if arrives <= due:
                self._deliver(*heapq.heappop(self._pieces)[2:])
            else:
                self._wake(mac)

    def frames(self, frame_type, since=0.0):
        return [s.frame for s in self.log if s.frame.type == frame_type and s.start >= since]

    def assert_one_token(self, seconds=3.0):
        """For that long: no collision, nobody speaks out of turn, and the token visits all."""
        first, collisions = len(self.log), self.collisions
        self.run(seconds)
        assert self.collisions == collisions
        ring, holder, asked, visited = sorted(self.nodes), None, None, set()
        for _, _, frame in self.log[first:]:
            assert holder is None or frame.source in (holder, asked), frame
            asks = frame.type in (FrameType.POLL_FOR_MASTER, FrameType.DATA_EXPECTING_REPLY)
            asked = frame.destination if asks else None
            if frame.type == FrameType.TOKEN:
                assert frame.destination == ring[(ring.index(frame.source) + 1) % len(ring)]
                holder = frame.destination
                visited.add(holder)
        if len(ring) == 1:
            assert self.nodes[ring[0]].sole_master
        else:
            assert visited == set(ring)

    def _wakes_at(self, mac):
        if mac in self._held_up:
            return self._held_up[mac][0]
        return self.nodes[mac].deadline + self._lateness[mac]

    def _wake(self, mac):
        if backlog := self._held_up.pop(mac, (0, b""))[1]:
            self._receive(mac, bytes(backlog))
        self._lateness[mac] = self.chance.uniform(0, 0.002)
        if not (octets := self.nodes[mac].poll(self.now)):
            return
        (frame,) = Receiver().feed(octets)
        self.collisions += any(sent.end > self.now for sent in self.log[-4:])
        self.log.append(Sent(self.now, self.now + len(octets) * self._octet_s, frame))
        for at in () if self.lose(frame) else range(0, len(octets), OCTETS_AT_A_TIME):
            piece, start = octets[at : at + OCTETS_AT_A_TIME], self.now + at * self._octet_s
            end = start + len(piece) * self._octet_s
            heapq.heappush(self._pieces, (end, next(self._order), start, mac, piece))

    def _deliver(self, start, sender, piece):
        talkers = {s.frame.source for s in self.log[-4:] if s.start < self.now and s.end > start}
        for mac in self.nodes:
            if mac in talkers and not self._echo:
                continue
            is_garbled = talkers - {sender} or self.chance.random() < self.noise
            self._receive(mac, self.chance.randbytes(len(piece)) if is_garbled else piece)

    def _receive(self, mac, octets):
        if mac in self._held_up:
            self._held_up[mac][1].extend(octets)
        else:
            self.delivered += [(mac, frame) for frame in self.nodes[mac].receive(self.now, octets)]
