"""The simulated modem, as the tests hold it."""

import re
import sqlite3

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.records import Records
from relaygate.gateway.demo.modem.interpreter import Failed
from relaygate.gateway.demo.modem.simulator import SimulatedModem
from tests.support.waiting import until

DUTY, BACKUP, BOSS, STRANGER = (f"+447700900{end}" for end in (123, 456, 789, 999))


class Network(SimulatedModem):
    def answer(self, pattern, handler):
        """Like `at.on`, but ahead of the simulator's own answer."""
        self.at.on(pattern, handler)
        self.at._handlers.insert(0, self.at._handlers.pop())

    def refuse(self, pattern, result="ERROR", when=lambda: True):
        check = self.at.before_command

        def before_command(command):
            if re.fullmatch("AT" + pattern, command) and when():
                raise Failed(result)
            check(command)

        self.at.before_command = before_command

    def restart_quietly(self, notice=None):
        port, self._port = self._port, None
        self.restart()
        self._port = port
        if notice:
            self.at.say(notice)

    def texts_to(self, number):
        return [one.text for one in self.received if one[:2] == (number, "text")]

    def calls(self):
        return [one.number for one in self.received if one.kind == "call"]

    def count(self, start):
        return sum(command.startswith(start) for command in self.at.commands)

    @property
    def is_emptied(self):
        return not any(self.texts.stores.values())

    async def answer_to(self, send, sender=DUTY):
        before = len(self.texts_to(sender))
        send()
        await until(lambda: len(self.texts_to(sender)) > before, f"an answer to {sender}")
        return self.texts_to(sender)[before]

    async def ask(self, text, sender=DUTY, sent_at=None):
        return await self.answer_to(lambda: self.text(sender, text, sent_at), sender)


def plugged_modem(folder):
    """A site beside it says `sms: {port: modem}`."""
    modem = Network(folder / "modem")
    modem.plug()
    return modem


def shorten_limits(monkeypatch):
    for name, value in {
        "modem.STALL_S": 0.3,
        "outbox.FIRST_RETRY_S": 0.05,
        "outbox.LONGEST_RETRY_S": 0.2,
        "outbox.SEND_TIMEOUT_S": 1.5,
        "outbox.REPORT_WAIT_S": 0.3,
        "stores.LIST_TIMEOUT_S": 0,
        "calls.DIAL_TIMEOUT_S": 0,
        "calls.FOLLOW_S": 0.02,
        "gprs.FIRST_RETRY_S": 0.05,
        "sim_card.STILL_LOCKED_S": 0.3,
    }.items():
        monkeypatch.setattr(f"relaygate.adapters.sms.{name}", value)
    monkeypatch.setattr("relaygate.adapters.sms.modem.Backoff", lambda *_: Backoff(0.02, 0.1))
    monkeypatch.setattr("relaygate.gateway.health.monitor.CHECK_INTERVAL_S", 0.05)


def fill_disk(monkeypatch):
    def full(self, changes):
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(Records, "_save", full)
