"""A network between one BMS and a device that misbehaves by seed."""

import asyncio
import random

LONGEST_DELAY_S = 0.3


class FaultyNetwork(asyncio.DatagramProtocol):
    def __init__(self, device_port, seed):
        self.fault_rate = 0.0
        self._chance = random.Random(seed)
        self._device, self._client = ("127.0.0.1", device_port), None

    def connection_made(self, transport):
        self._transport = transport
        self.address = "{}:{}".format(*transport.get_extra_info("sockname"))

    def datagram_received(self, data, sender):
        is_reply, chance = sender == self._device, self._chance
        self._client = self._client if is_reply else sender
        late = chance.uniform(0, LONGEST_DELAY_S)
        faults = {
            "drop": [],
            "repeat": [(0, data), (0, data), (late, data)],
            "delay": [(late, data)],
            "cut short": [(0, data[: chance.randrange(1, len(data))])],
            "add bytes": [(0, data + chance.randbytes(3))],
        }
        is_faulty = chance.random() < self.fault_rate
        for delay_s, copy in chance.choice([*faults.values()]) if is_faulty else [(0, data)]:
            to = self._client if is_reply else self._device
            asyncio.get_running_loop().call_later(delay_s, self._send, copy, to)

    def _send(self, data, to):
        if not self._transport.is_closing():
            self._transport.sendto(data, to)
