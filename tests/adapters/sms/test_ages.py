"""Networks that stamp texts with the wrong time, and texts that are really old."""

from datetime import UTC, datetime, timedelta, timezone
from types import SimpleNamespace

import pytest

from relaygate.adapters.health import Health
from relaygate.adapters.records import Records
from relaygate.adapters.sms import ages
from relaygate.gateway.demo.modem.texts import CAPACITY
from tests.support.gateways import TESTER
from tests.support.modems import DUTY, STRANGER, shorten_limits
from tests.support.waiting import until

SITE = f"""
    blocks: {{alarm: {{type: message_output, trg: F10, to: duty, confirm: {{keyword: OK}}}}}}
    contacts: {{duty: {{phone: {DUTY}, control: true}}}}
    sms: {{port: modem, poll: 50ms}}
"""
OLD = "ERROR 6: the text is more than 15min old. Send it again"


@pytest.fixture(autouse=True)
def _short_limits(monkeypatch):
    shorten_limits(monkeypatch)


def ago(hours):
    return datetime.now(UTC) - timedelta(hours=hours)


async def online(start, modem):
    gateway = await start(SITE)
    await until(lambda: gateway.value("sms.online") and modem.count("AT+CMGL") > 6)
    return gateway


async def test_a_text_that_is_seen_to_arrive_counts_in_whatever_zone_it_is_stamped(start, modem):
    gateway = await online(start, modem)
    wrong_sign = datetime.now(timezone(timedelta(hours=-10))).replace(
        tzinfo=timezone(timedelta(hours=10))
    )
    for number, stamp in enumerate([*map(ago, (1, 1.05, 5.5, 8, -1, -9)), wrong_sign]):
        assert await modem.ask(f"AF1={number}", sent_at=stamp) == f"OK: AF1={number}"
    assert await modem.ask("AF1=8;" + " " * 200 + "AF2=9", sent_at=ago(1)) == "OK: AF1=8, AF2=9"
    await modem.answer_to(lambda: gateway.write(TESTER, [("F10", True)]))
    modem.texts.announces = False
    assert await modem.ask("OK", sent_at=ago(1)) == "OK: acknowledged alarm"


async def test_a_late_text_whose_age_no_zone_explains_is_refused(start, modem):
    await online(start, modem)
    for hours in (0.5, 1.3, 24, 72):
        assert await modem.ask("AF1=1", sent_at=ago(hours)) == OLD


async def test_a_stored_old_command_never_runs_though_the_stamps_were_behind(start, modem):
    gateway = await online(start, modem)
    await modem.ask("F1?", sent_at=ago(1))
    await gateway.stop()
    for hours in (1, 2):
        modem.text(DUTY, "AF1=1", ago(hours))
    await start(SITE)
    await until(lambda: len(modem.received) == 3)
    assert modem.texts_to(DUTY)[1:] == [OLD, OLD]


async def test_a_stored_old_command_never_runs_though_the_stamps_are_ahead(start, modem):
    gateway = await online(start, modem)
    await modem.ask("F1?", sent_at=ago(-2))
    await gateway.stop()
    modem.text(DUTY, "AF1=1", ago(0))
    await start(SITE)
    await until(lambda: modem.texts_to(DUTY)[1:] == [OLD])


async def test_an_error_that_was_learnt_from_a_wrong_clock_ends_with_a_repeat(
    tmp_path, monkeypatch
):
    stamps = ages.Stamps(Records(tmp_path / "sms.db", Health("storage")))

    def is_old(now_s, sent_s, was_seen_arriving=False):
        monkeypatch.setattr(ages, "time", lambda: now_s)
        text = SimpleNamespace(sent_s=sent_s, zone_s=0, was_seen_arriving=was_seen_arriving)
        return stamps.is_old("duty", text, max_age_s=900)

    assert not is_old(1000, 4600, was_seen_arriving=True)  # The host's clock is an hour behind.
    assert is_old(9000, 8999)
    assert is_old(9001, 8999)  # It was sent before the refusal, so it is no repeat.
    assert not is_old(9010, 9008)


async def test_a_stored_command_does_not_run_while_the_hosts_clock_is_far_behind(start, modem):
    await start(SITE)
    assert "ahead of the gateway's" in await modem.ask("AF1=1", sent_at=ago(-1000))


async def test_what_the_network_has_held_for_a_modem_that_was_off_does_not_run(start, modem):
    modem.is_registered = False
    gateway = await start(SITE)
    await until(lambda: gateway.parts["sms modem"].state == "failed")
    modem.is_registered = True
    await until(lambda: gateway.value("sms.online"))
    assert await modem.ask("AF1=1", sent_at=ago(3)) == OLD


async def test_what_the_network_has_held_for_a_full_store_does_not_run(start, modem):
    modem.texts.forced_store = "ME"
    for _ in range(CAPACITY):
        modem.text(STRANGER, "Buy now")
    modem.text(DUTY, "AF1=1", ago(3))
    await start(SITE)
    assert await until(lambda: modem.texts_to(DUTY)) == [OLD]


async def test_a_known_error_of_the_stamps_holds_through_a_restart_of_the_modem(start, modem):
    await online(start, modem)
    await modem.ask("F1?", sent_at=ago(1))
    modem.restart()
    assert await modem.ask("AF1=1", sent_at=ago(1)) == "OK: AF1=1"
    modem.restart()
    assert await modem.ask("AF1=2", sent_at=ago(2)) == OLD
