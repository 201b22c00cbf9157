"""Progress, fairness, what is set aside, and no second copies."""

import asyncio

import pytest

from relaygate.adapters.email import courier, queue, set_aside
from relaygate.adapters.messages import Result
from relaygate.adapters.records import peek
from tests.support.mail_site import LOGIN, is_online, mail_site, part, post
from tests.support.waiting import until

SENT, FAILED = [Result.SENT], [Result.FAILED]


@pytest.mark.parametrize(
    ("stage", "fault", "words"),
    [
        ("RCPT", "452 4.2.2 Mailbox full", "452 4.2.2 Mailbox full"),
        ("DATA", "close", "closed the connection at DATA"),
        ("end", "421 Busy", "421 Busy"),
    ],
)
async def test_mail_that_waits_too_long_fails_the_part_until_it_has_gone(
    start, faulty, quick_retries, monkeypatch, stage, fault, words
):
    monkeypatch.setattr(courier, "STALL_MARGIN_S", 0.2 - 30)
    faulty.fail_at(stage, fault)
    gateway = await start(mail_site(faulty, f"{LOGIN}, retry: 50ms"))
    results = post(gateway, "duty", "hello")
    await until(lambda: is_online(gateway) is False and words in part(gateway).last_error)
    faulty.behave()
    await until(lambda: is_online(gateway) and results)
    assert (results, faulty.texts, part(gateway).warnings) == (SENT, ["hello"], {})


@pytest.mark.parametrize("fault", ["451 Later", "554 Never", "421 Bye", "close", "stall", "drip"])
@pytest.mark.parametrize(("stage", "about"), [("RCPT", "duty@"), ("end", "bad")])
async def test_one_bad_mail_holds_up_no_other(start, faulty, monkeypatch, stage, about, fault):
    monkeypatch.setattr(courier, "SLOW_S", 0.05)
    faulty.fail_at(stage, fault, about)
    gateway = await start(mail_site(faulty, f"{LOGIN}, timeout: 5min"))
    post(gateway, "duty", "bad")
    results = post(gateway, "backup" if stage == "RCPT" else "duty", "good")
    await until(lambda: results == SENT)
    assert part(gateway).state == "ok"


async def test_an_all_clear_does_not_overtake_its_alarm(start, faulty, quick_retries):
    faulty.fail_at("end", "451 Later", "fault", times=2)
    gateway = await start(mail_site(faulty, f"{LOGIN}, retry: 50ms"))
    post(gateway, "duty", "fault", "episode.1")
    await until(post(gateway, "duty", "clear", "episode.2").__len__)
    assert faulty.texts == ["fault", "clear"]


async def test_a_refused_sender_fails_the_part_and_loses_no_mail(start, faulty, quick_retries):
    faulty.fail_at("MAIL", "550 5.4.5 Daily limit exceeded")
    gateway = await start(mail_site(faulty))
    results = post(gateway, "duty", "hello")
    await until(lambda: is_online(gateway) is False)
    faulty.behave()
    assert await until(lambda: results) == SENT


async def test_a_server_that_refuses_every_mail_fails_the_part(start, faulty, quick_retries):
    faulty.fail_at("RCPT", "554 5.7.1 Relay access denied")
    gateway = await start(mail_site(faulty))
    post(gateway, "duty", "one")
    post(gateway, "backup", "two")
    await until(lambda: faulty.seen["RCPT"] > 3 and is_online(gateway) is False)
    assert "refuses every mail: the server says 554 5.7.1 Relay" in part(gateway).last_error
    faulty.behave()
    await until(lambda: is_online(gateway))
    assert (part(gateway).counters["failures"], faulty.seen["DATA"]) == (1, 0)


async def test_what_is_given_up_is_kept_and_reported_after_a_restart(start, faulty, tmp_path):
    faulty.fail_at("RCPT", "550 5.1.1 No such user", "duty@")
    gateway = await start(mail_site(faulty))
    results = post(gateway, "duty", "Pump stopped")
    assert await until(lambda: results) == FAILED
    await gateway.stop()
    (kept,) = peek(tmp_path / "data/email.db")["set aside"].values()
    assert (kept["contact"], kept["text"]) == ("duty", "Pump stopped")
    gateway = await start(mail_site(faulty))
    await until(lambda: is_online(gateway))
    (warning,) = part(gateway).warnings.values()
    assert "'Pump stopped' to duty" in warning
    assert "550 5.1.1 No such user" in warning


async def test_an_expired_mail_is_set_aside_with_its_cause(start, faulty):
    faulty.fail_at("greeting", "421 Closed today")
    gateway = await start(mail_site(faulty, "give_up_after: 100ms"))
    await until(lambda: is_online(gateway) is False)
    await until(post(gateway, "duty", "late").__len__)
    assert "in time: the server says 421 Closed today" in part(gateway).warnings["set aside"]


async def test_a_full_queue_sets_the_oldest_aside_up_to_a_limit(start, faulty, monkeypatch):
    monkeypatch.setattr(queue, "MAX_QUEUED", 2)
    monkeypatch.setattr(set_aside, "MAX_KEPT", 3)
    gateway = await start(mail_site(faulty))
    results = [post(gateway, "duty", f"mail {number}") for number in range(7)]
    await until(lambda: all(results))
    assert results == [FAILED] * 5 + [SENT] * 2
    assert "(3): 'mail 4' to duty" in part(gateway).warnings["set aside"]


@pytest.mark.parametrize(
    ("stage", "fault"),
    [
        *(("QUIT", fault) for fault in ("close", "stall", "421 Bye")),
        *(("end", fault) for fault in ("cut", "noise before", "repeat")),
        *((stage, "repeat") for stage in ("MAIL", "RCPT", "DATA")),
        ("RCPT", "noise after"),
    ],
)
async def test_an_odd_answer_sends_no_second_copy(start, faulty, stage, fault):
    faulty.fail_at(stage, fault)
    gateway = await start(mail_site(faulty))
    results = post(gateway, "duty", "hello")
    await until(lambda: results)
    assert (results, faulty.seen["end"]) == (SENT, 1)


async def test_a_copy_that_cannot_be_avoided_has_the_same_id(start, faulty, quick_retries, caplog):
    faulty.fail_at("end", "drop", times=1)
    gateway = await start(mail_site(faulty, f"{LOGIN}, timeout: 300ms, retry: 50ms"))
    await until(post(gateway, "duty", "hello").__len__)
    assert len(faulty.taken) > 1
    assert len({mail.id for mail in faulty.taken}) == 1
    assert "may arrive twice" in caplog.text


@pytest.mark.parametrize("change", ["stop", "reload"])
async def test_the_answer_to_a_mail_on_its_way_is_awaited(start, faulty, change):
    faulty.delay_s = 0.3
    faulty.fail_at("end", "delay")
    gateway = await start(mail_site(faulty))
    post(gateway, "duty", "hello")
    await until(lambda: faulty.taken)
    if change == "stop":
        await gateway.stop()
        gateway = await start(mail_site(faulty))
    else:
        await gateway.change_to(mail_site(faulty, f"{LOGIN}, retry: 1min"))
    results = post(gateway, "duty", "hello")
    await until(lambda: results)
    assert (results, faulty.texts) == (SENT, ["hello"])


async def test_new_settings_do_not_wait_for_a_stalled_server(start, faulty, server):
    faulty.fail_at("EHLO", "stall")
    await server.start()
    gateway = await start(mail_site(faulty, "timeout: 5min"))
    post(gateway, "duty", "hello")
    await until(lambda: faulty.seen["EHLO"])
    await gateway.change_to(mail_site(server, "timeout: 5min"))
    await until(lambda: server.mails)


async def test_a_stalled_server_does_not_hold_up_a_stop(start, faulty, caplog):
    faulty.fail_at("RCPT", "stall")
    gateway = await start(mail_site(faulty))
    post(gateway, "duty", "hello")
    await until(lambda: faulty.seen["RCPT"])
    await asyncio.wait_for(gateway.stop(), 20)
    assert "did not stop cleanly" not in caplog.text
