"""What a reload does to the modem, to mail and to alarms."""

import time
from textwrap import dedent

import pytest

from relaygate.gateway.alarms import board
from tests.support.gateways import TESTER
from tests.support.modems import BACKUP, DUTY
from tests.support.waiting import until


def site(alarm="to: duty, confirm: {keyword: OK}", sms="", duty=f"phone: {DUTY}", rest=""):
    blocks = f"a: {{type: message_output, trg: F1, text: Fault, {alarm}}}" if alarm else ""
    return f"""
        blocks: {{{blocks}}}
        contacts: {{duty: {{{duty}, control: true}}, backup: {{phone: {BACKUP}}}}}
        sms: {{port: modem, {sms}}}
        {rest}
    """


async def test_the_modem_stays_set_up_and_an_open_alarm_is_not_sent_again(start, modem):
    gateway = await start(site())
    await gateway.set("F1", True)
    await until(lambda: modem.texts_to(DUTY))
    await gateway.change_to(site(sms="daily_limit: 50", rest="points: {new: {initial: 4}}"))
    assert (gateway.value("a.state"), gateway.value("sms.online")) == ("escalating", True)
    assert await modem.ask("new?") == "new=4"
    assert await modem.ask("OK") == "OK: acknowledged a"
    await until(lambda: gateway.value("a"))
    assert (modem.count("ATE0"), modem.texts_to(DUTY).count("Fault")) == (1, 1)


async def test_an_alarm_that_waits_for_the_modem_goes_through_the_new_one(start, modem):
    gateway = await start(site().replace("port: modem", "port: wrong"))
    await gateway.set("F1", True)
    await until(lambda: gateway.value("a.state") == "escalating")
    await gateway.change_to(site())
    assert await until(lambda: modem.texts_to(DUTY)) == ["Fault"]


async def test_a_removed_alarm_sends_nothing_more_even_if_it_comes_back(start, modem):
    modem.unplug()
    gateway = await start(site())
    await gateway.set("F1", True)
    await until(lambda: gateway.value("a.state") == "escalating")
    await gateway.change_to(site(alarm=""))
    await gateway.set("F1", False)
    await gateway.change_to(site())
    modem.plug()
    assert (await modem.ask("F1?"), modem.texts_to(DUTY)) == ("F1=0", ["F1=0"])


async def test_a_fault_that_is_settling_still_clears_when_its_contacts_change(start, modem):
    gateway = await start(site("to: duty, settle: 1h"))
    await gateway.set("F1", True)
    await until(lambda: gateway.value("a.state") == "sent")
    await gateway.set("F1", False)
    await gateway.change_to(site("to: [duty, backup], settle: 10ms"))
    await until(lambda: gateway.value("a.state") == "idle")


async def test_rights_change_at_once_and_a_text_still_outlives_a_restart(start, modem):
    gateway = await start(site(alarm=""))
    assert (await modem.ask("AF1=7")).startswith("OK")
    with_pin = site(alarm="", duty=f"phone: {DUTY}, pin: '4711'")
    await gateway.change_to(with_pin)
    assert "PIN" in await modem.ask("AF1=8")
    await gateway.stop()
    gateway = await start(with_pin)
    await until(lambda: gateway.value("AF1") == 7)


async def test_a_waiting_mail_goes_once_after_a_reload(start, mail_server):
    text = f"""
        blocks: {{a: {{type: message_output, trg: F1, text: Fault, to: duty}}}}
        contacts: {{duty: {{email: duty@example.org}}}}
        email: {{url: "smtp://127.0.0.1:{mail_server.port}", sender: a@example.org, tls: none}}
    """
    gateway = await start(text)
    await gateway.set("F1", True)
    await until(lambda: gateway.value("email.error") and gateway.value("email.queued"))
    await gateway.change_to(text)
    assert gateway.value("email.queued") == 1
    await mail_server.start(tls="none")
    await gateway.change_to(text.replace("a@", "b@"))
    await until(lambda: gateway.value("a.state") == "sent")
    assert (len(mail_server.mails), gateway.value("email.queued")) == (1, 0)


@pytest.mark.parametrize("confirm", ["", ", confirm: {within: 1h}"])
async def test_a_waiting_alarm_goes_to_its_new_contact(start, modem, confirm):
    modem.unplug()
    gateway = await start(site(f"to: duty{confirm}"))
    await gateway.set("F1", True)
    await until(lambda: gateway.value("a.state") != "idle")
    await gateway.change_to(site(f"to: backup{confirm}"))
    modem.plug()
    assert (await until(lambda: modem.texts_to(BACKUP)), modem.texts_to(DUTY)) == (["Fault"], [])


async def test_a_higher_daily_limit_lets_waiting_alarms_out(start, modem):
    limited = site("to: [duty, backup]", "daily_limit: 1, alarm_reserve: 1, poll: 100ms")
    gateway = await start(limited)
    await gateway.set("F1", True)
    await until(lambda: gateway.parts["sms limit"].state == "failed")
    await gateway.change_to(limited.replace("limit: 1", "limit: 100"))
    await until(lambda: modem.texts_to(BACKUP) and gateway.parts["sms limit"].state == "ok")


WITHOUT_THE_ALARM = {
    "renamed": site().replace("a: {type", "b: {type"),
    "removed": site(alarm=""),
    "another type": "blocks: {a: {type: latching_relay, s: F1}}",
}
ENDS = "the alarm a ends (it was escalating): the site has no alarm of that name now"


async def with_open_alarm(start):
    gateway = await start(site())
    await gateway.set("F1", True)
    await until(lambda: board.alarms(gateway)[0].told)
    await gateway.set("F1", False)
    return gateway


async def audited_endings(gateway):
    await gateway.flush()
    query = "SELECT origin, value FROM audit WHERE point = 'a' AND time > ?"
    since = (time.time() - 3600) * 1000
    return await gateway.saver.read(lambda file: file.execute(query, (since,)).fetchall())


@pytest.mark.parametrize("change", WITHOUT_THE_ALARM)
async def test_a_reload_says_and_audits_that_it_ends_an_open_alarm(start, modem, change):
    gateway = await with_open_alarm(start)
    gateway.site.path.write_text(dedent(WITHOUT_THE_ALARM[change]))
    assert [warning.message for warning in await gateway.reload(TESTER)] == [ENDS]
    assert await audited_endings(gateway) == [("test", f'"{ENDS}"')]


@pytest.mark.parametrize("change", WITHOUT_THE_ALARM)
async def test_a_start_says_and_audits_once_that_it_ends_an_open_alarm(start, modem, change):
    await (await with_open_alarm(start)).stop()
    for warnings in ([ENDS], []):
        gateway = await start(WITHOUT_THE_ALARM[change])
        assert [warning.message for warning in gateway.site.warnings] == warnings
        assert await audited_endings(gateway) == [("start", f'"{ENDS}"')]
        await gateway.stop()


async def test_an_open_alarm_goes_on_in_a_block_of_the_other_alarm_type(start, modem):
    gateway = await with_open_alarm(start)
    await gateway.change_to(site().replace("message_output", "sms_input_output"))
    assert await modem.ask("OK") == "OK: acknowledged a"
    assert await audited_endings(gateway) == []
