"""A modem that misbehaves by seed: on its serial line, in itself, and in its network."""

import asyncio
import random
from collections import Counter, deque

from tests.support.modems import Network

LINE_FAULTS = ("drop", "delay", "repeat", "repeat late", "cut short", "add bytes")
EVENTS = ("restart", "restart quietly", "restart with ATREADY", "forget", "replug", "text again")
STATES = ("hung", "unplugged", "off the network", "refusing", "stalling", "busy", "not listing")
"""Each lasts until `behave`, and keeps texts from going out or from coming in."""
NUISANCES = ("not announcing", "not deleting")


class FaultyModem(Network):
    def __init__(self, path, seed, pin=None):
        super().__init__(path, pin)
        self.chance = random.Random(seed)
        self.line_fault_rate = 0
        self.state = None
        self.history = []
        self.unconfirmed = Counter()
        """The texts that went out while the line or the modem hid that."""
        self._last_text = None
        self._last_pdu = None
        self._delayed = deque()
        self._refusal = f"+CMS ERROR: {self.chance.choice([38, 41, 42, 47, 331])}"
        self.listeners.append(lambda received: setattr(self, "_last_text", received))
        self.refuse(r"\+CMGS=.*", self._refusal, lambda: self.state == "refusing")
        self.refuse(r"\+CMGL.*", "+CMS ERROR: 320", lambda: self.state == "not listing")
        self.answer(r"\+CNMI\?", lambda: f"+CNMI: 2,{self.texts._text_mode},0,1,0")

    def text(self, sender, text, sent_at=None):
        (self._last_pdu,) = self.texts.pdus(sender, text, sent_at)
        self.texts.arrive(self._last_pdu)

    def misbehave(self):
        """One more fault."""
        fault = self.chance.choice((*EVENTS, *STATES, *NUISANCES, *["behave"] * 5))
        self.history.append(fault)
        if fault not in EVENTS:
            self.enter(None if fault == "behave" else fault)
        elif fault == "restart":
            self.restart()
        elif fault.startswith("restart"):
            self.restart_quietly("*ATREADY: 1" if "ATREADY" in fault else None)
        elif fault == "forget":
            self.chance.choice([self.texts.reset, lambda: self.texts._set_indications("0", "0")])()
        elif fault == "replug" and self._port:
            self.unplug()
            self.plug()
        elif fault == "text again" and self._last_pdu:
            self.texts.arrive(self._last_pdu)

    def enter(self, state):
        if state == "unplugged":
            self.unplug()
        elif not self._port:
            self.plug()
        self.state = state
        self.is_hung = state == "hung"
        self.is_registered = state != "off the network"
        self.is_sim_busy = state == "busy"
        self.texts.announces = state != "not announcing"
        self.texts.can_delete = state != "not deleting"

    def behave(self):
        self.line_fault_rate = 0
        self.enter(None)

    def restart(self):
        if self._delayed and self._last_text:
            self.unconfirmed[self._last_text] += 1
        self._delayed.clear()
        super().restart()
        self.is_hung = self.state == "hung"

    def _feed(self, data):
        if not (self.state == "stalling" and data.endswith(b"\x1a")):
            super()._feed(data)

    def _write(self, data):
        is_faulty = self.chance.random() < self.line_fault_rate
        fault = self.chance.choice(LINE_FAULTS) if is_faulty else None
        if fault:
            self.history.append((fault, data))
        if b"+CMGS:" in data and (fault or self._delayed):
            self.unconfirmed[self._last_text] += 1
        at = self.chance.randrange(len(data) + 1) if fault else 0
        if fault == "drop":
            return
        if fault == "repeat":
            data *= 2
        elif fault == "cut short":
            data = data[:at]
        elif fault == "add bytes":
            data = data[:at] + self.chance.choice([b"00", b"7", b"\xff\xfe", b"\r\n"]) + data[at:]
        elif fault == "repeat late":
            self._write_in_order(data, 0)
        self._write_in_order(
            data, {"delay": self.chance.uniform(0, 0.5), "repeat late": 0.005}.get(fault, 0)
        )

    def _write_in_order(self, data, delay_s):
        if delay_s and not self._delayed:
            asyncio.get_running_loop().call_later(delay_s, self._write_delayed)
        if delay_s or self._delayed:
            self._delayed.append(data)
        else:
            super()._write(data)

    def _write_delayed(self):
        while self._delayed:
            super()._write(self._delayed.popleft())
