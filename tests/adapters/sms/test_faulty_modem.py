"""The three promises, against a modem that misbehaves by seed."""

import asyncio
import re
from collections import Counter

import pytest

from tests.support.faulty_modem import STATES, FaultyModem
from tests.support.modems import BACKUP, DUTY, shorten_limits
from tests.support.waiting import until

ROUNDS = 12
ALARM = "type: message_output, to: backup"
ALARMS = ", ".join(f"a{n}: {{{ALARM}, trg: F{n + 10}, text: Fault {n}}}" for n in range(ROUNDS))
SITE = f"""
    blocks: {{{ALARMS}}}
    contacts: {{duty: {{phone: {DUTY}, control: true}}, backup: {{phone: {BACKUP}}}}}
    sms: {{port: modem, pin: 4321, poll: 50ms, timeout: 300ms, daily_limit: 1000}}
"""


@pytest.fixture
async def modem(tmp_path, monkeypatch, fault_seed):
    shorten_limits(monkeypatch)
    modem = FaultyModem(tmp_path / "modem", fault_seed, pin="4321")
    modem.plug()
    yield modem
    modem.unplug()
    print(*modem.history, sep="\n")


@pytest.fixture
async def gateway(start, modem):
    gateway = await start(SITE)
    await until(lambda: gateway.value("sms.online"))
    return gateway


def has_failed(gateway):
    return [name for name, part in gateway.parts.items() if part.state == "failed"]


async def test_no_command_runs_twice_and_no_accepted_text_is_lost(
    gateway, modem, caplog, fault_seed
):
    def runs():
        return Counter(re.findall(r"AF1 = (\d+) from sms", caplog.text))

    modem.line_fault_rate = 0.015
    for number in range(ROUNDS):
        modem.misbehave()
        modem.text(DUTY, f"AF1={100 + number}")
        await gateway.set(f"F{number + 10}", True)
        await asyncio.sleep(modem.chance.uniform(0, 0.6))  # The length of the fault.
    modem.behave()

    await until(lambda: all(gateway.value(f"a{n}.state") == "sent" for n in range(ROUNDS)))
    await until(lambda: len(set(modem.texts_to(DUTY))) >= ROUNDS and modem.is_emptied)
    await until(lambda: gateway.value("sms.online") and not has_failed(gateway))
    assert runs() == {str(100 + number): 1 for number in range(ROUNDS)}
    assert set(modem.texts_to(DUTY)) == {f"OK: AF1={100 + n}" for n in range(ROUNDS)}
    assert set(modem.texts_to(BACKUP)) == {f"Fault {n}" for n in range(ROUNDS)}
    assert Counter(modem.received) - modem.unconfirmed <= Counter(set(modem.received))
    assert modem.pin_tries == 3


async def test_a_modem_that_gets_nothing_done_fails_and_has_no_old_signal(
    gateway, modem, fault_seed
):
    for number, state in enumerate(modem.chance.sample(STATES, 2)):
        modem.enter(state)
        modem.signal = 10 + number
        await gateway.set(f"F{number + 10}", True)
        await until(lambda: not gateway.value("sms.online"), f"{state} to show")
        assert "sms modem" in has_failed(gateway)
        dbm = 2 * modem.signal - 113
        await until(
            lambda dbm=dbm: not gateway.is_good("sms.signal") or gateway.value("sms.signal") == dbm
        )
        modem.behave()
        await until(lambda n=number: gateway.value(f"a{n}.state") == "sent", f"the end of {state}")
        await until(lambda: gateway.value("sms.online") and not has_failed(gateway))
    assert modem.texts_to(BACKUP) == ["Fault 0", "Fault 1"]
