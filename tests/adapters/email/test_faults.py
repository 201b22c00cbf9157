"""The three properties, against a mail server that misbehaves by seed."""

import random
from collections import Counter

import pytest

from relaygate.adapters.email import courier, smtp, smtp_answers
from relaygate.adapters.messages import Result
from tests.support.faulty_mail_server import STAGES
from tests.support.mail_site import LOGIN, PASSWORD, is_online, mail_site, part, post
from tests.support.waiting import until

CONTACTS = ("duty", "backup", "boss")
SETTINGS = f"{LOGIN}, timeout: 300ms, retry: 50ms"


@pytest.fixture(autouse=True)
def _short_limits(monkeypatch, quick_retries):
    monkeypatch.setattr(courier, "SLOW_S", 0.1)
    monkeypatch.setattr(courier, "STALL_MARGIN_S", 0.1)
    monkeypatch.setattr(courier, "LONGEST_CONFIRMATION_S", 1.2)
    monkeypatch.setattr(smtp, "QUIT_TIMEOUT_S", 0.05)
    monkeypatch.setattr(smtp_answers, "AFTER_NOISE_S", 0.1)


async def test_no_mail_is_lost_or_called_sent_wrongly(start, faulty, fault_seed, caplog):
    chance = random.Random(fault_seed)
    faulty.misbehave(fault_seed)
    gateway = await start(mail_site(faulty, SETTINGS))
    results = {}
    for number in range(8):
        results[f"mail {number}"] = post(gateway, chance.choice(CONTACTS), f"mail {number}")
        if chance.random() < 0.3:
            await gateway.change_to(mail_site(faulty, f"{SETTINGS}, sender_name: n{number}"))

    def has_misbehaved_enough():
        waiting = sum(not result for result in results.values())
        assert gateway.value("email.queued") == waiting
        assert all(text in faulty.texts for text, got in results.items() if Result.SENT in got)
        return not waiting or faulty.seen["greeting"] > 16

    await until(has_misbehaved_enough)
    faulty.behave()
    await until(lambda: all(results.values()) and is_online(gateway))

    assert has_misbehaved_enough()
    assert {len(result) for result in results.values()} == {1}
    failed = [text for text, result in results.items() if result == [Result.FAILED]]
    assert len(failed) <= len(faulty.refused)
    assert not failed or f"({len(failed)})" in part(gateway).warnings["set aside"]
    # On a loaded machine an answer can come too late. The gateway must then have said so.
    confirmed = Counter(mail.text for mail in faulty.taken if mail.was_confirmed)
    unconfirmed = sum(not mail.was_confirmed for mail in faulty.taken)
    copies = len(faulty.taken) - len(set(faulty.texts))
    assert copies <= part(gateway).counters["unconfirmed"]
    assert max(confirmed.values(), default=1) == 1 or (
        part(gateway).counters["unconfirmed"] > unconfirmed
    )
    assert len({mail.id for mail in faulty.taken}) == len(set(faulty.texts))
    assert PASSWORD not in caplog.text
    assert "will restart" not in caplog.text


async def test_a_lasting_fault_fails_the_part_and_it_recovers(start, faulty, fault_seed):
    chance = random.Random(fault_seed)
    stage = chance.choice(STAGES[:-1])
    fault = chance.choice(["stall", "drip", "close", "restart", "forget", "421 Bye", "451 Later"])
    gateway = await start(mail_site(faulty, SETTINGS))
    await until(lambda: is_online(gateway))
    faulty.fail_at(stage, fault)
    results = [post(gateway, contact, f"to {contact}") for contact in CONTACTS]
    await until(lambda: is_online(gateway) is False and not gateway.value("gateway.ok"))
    assert not any(results)
    faulty.behave()
    await until(lambda: all(results) and is_online(gateway))
    assert results == [[Result.SENT]] * 3
    assert set(faulty.texts) == {f"to {contact}" for contact in CONTACTS}
