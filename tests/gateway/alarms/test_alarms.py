import json
import resource
import sqlite3
from contextlib import closing

import pytest

from relaygate.adapters.contract import Origin
from relaygate.adapters.records import peek
from relaygate.gateway.alarms import board
from tests.support.modems import BACKUP, BOSS, DUTY
from tests.support.processes import peer_program, run_program
from tests.support.waiting import until

TEXT = "Pump stopped, level 812 cm"


def site(keys="confirm: {keyword: OK}", block="message_output", trg="F1", more=""):
    return f"""
        name: well-3
        points:
          level: {{from: 812}}
          F1: {{retain: true}}
        blocks:
          call_out: {{type: {block}, trg: {trg}, r: F2, text: "Pump stopped, level {{level}} cm",
                     to: [duty, backup], {keys}}}
        contacts:
          duty: {{phone: {DUTY}, email: duty@example.org, control: true}}
          backup: {{phone: {BACKUP}}}
          boss: {{phone: {BOSS}}}
        sms: {{port: modem, ring_time: 100ms}}
        {more}
    """


async def raised(start, modem, text):
    gateway = await start(text)
    await gateway.set("F1", True)
    await until(lambda: board.alarms(gateway)[0].told)
    return gateway


async def test_after_a_kill_it_goes_on_to_the_second_contact_whose_ok_ends_it(installed, modem):
    def stored():
        return peek(installed.data_dir / "alarms.db")["alarm"].get("call_out", {})

    await installed.start(site("confirm: {keyword: OK, within: 1h, loops: 3}"))
    await installed.ask("set", "F1", "on")
    await until(lambda: stored().get("told") == ["duty"])
    await installed.kill()
    # Down to the one second that is left of the first contact's hour.
    with closing(sqlite3.connect(installed.data_dir / "alarms.db")) as file, file:
        record = {**stored(), "deadline": stored()["deadline"] - 3_599_000}
        file.execute("UPDATE records SET record = ?", (json.dumps(record),))
    assert modem.texts_to(BACKUP) == []
    await installed.start()
    assert await until(lambda: modem.texts_to(BACKUP)) == [TEXT]
    assert await modem.ask("Ok.", BACKUP) == "OK: acknowledged call_out"
    await installed.kill()
    await installed.start()
    listing = f'call_out is acknowledged by sms backup: "{TEXT}"\n'
    assert await installed.ask("ack") == (0, listing)
    assert await installed.get("call_out")
    assert modem.texts_to(DUTY) == [TEXT]


async def test_the_site_of_the_design_tells_by_sms_and_email(start, modem, mail_server):
    await mail_server.start("none")
    url = f"smtp://127.0.0.1:{mail_server.port}"
    email = f"email: {{url: '{url}', sender: well-3@example.org, tls: none}}"
    keys = "via: [sms, email], confirm: {keyword: OK, within: 10min, loops: 3}"
    gateway = await raised(start, modem, site(keys, more=email))
    await until(lambda: mail_server.mails and modem.texts_to(DUTY))
    assert (gateway.value("call_out.state"), gateway.value("call_out")) == ("escalating", False)
    assert "ALARM call_out: escalating" in await modem.ask("status")
    await modem.ask("OK 👍")
    await until(lambda: gateway.value("call_out"))
    await gateway.set("F2", True)
    assert (gateway.value("call_out"), modem.texts_to(BACKUP)) == (False, [])


async def test_only_the_keyword_from_one_who_was_told_acknowledges(start, modem):
    gateway = await raised(start, modem, site())
    assert await modem.ask("OK", BACKUP) == "OK: no alarm is waiting for you"
    assert (await modem.ask("OK call_out", BOSS)).startswith("ERROR 34")
    for text in ("not ok", "ok?"):
        assert (await modem.ask(text)).endswith("To acknowledge the alarm, send only: OK")
    assert gateway.value("call_out.state") == "escalating"
    assert await modem.ask("ok call_out", BACKUP) == "OK: acknowledged call_out"
    assert "acknowledged by sms backup" in await modem.ask("OK")


async def test_without_a_keyword_any_reply_but_a_command_acknowledges(start, modem):
    gateway = await raised(start, modem, site("confirm: {within: 1h}"))
    assert await modem.ask("level?") == "level=812"
    assert gateway.value("call_out.state") == "escalating"
    assert await modem.ask("") == "OK: acknowledged call_out"


async def test_an_ok_that_came_while_the_gateway_was_down_counts(start, modem):
    gateway = await raised(start, modem, site())
    await gateway.stop()
    modem.text(DUTY, "OK")
    gateway = await start(site())
    await until(lambda: gateway.value("call_out.acknowledged_by") == "sms duty")


async def test_an_unsent_alarm_goes_out_after_a_restart(start, modem):
    modem.is_registered = False
    gateway = await start(site("", trg="F3"))
    await gateway.set("F3", True)
    await until(lambda: gateway.value("call_out.state") == "sending")
    await gateway.stop()
    modem.is_registered = True
    gateway = await start(site("", trg="F3"))
    await until(lambda: gateway.value("call_out"))
    assert modem.texts_to(DUTY) == modem.texts_to(BACKUP) == [TEXT]


async def test_the_pulse_of_the_first_scan_raises_it_with_live_values(start, modem):
    await start(site("", trg="F8"))
    assert await until(lambda: modem.texts_to(DUTY)) == [TEXT]


async def test_it_is_acknowledged_over_mqtt(start, modem, broker):
    mqtt = f"mqtt: {{url: 'mqtt://127.0.0.1:{broker.port}', allow_write: true}}"
    gateway = await raised(start, modem, site(more=mqtt))
    address, topic = ("-h", "127.0.0.1", "-p", broker.port), "relaygate/well-3/points/call_out"

    async def shows(name, value):
        words = ("-t", f"{topic}.{name}", "-C", 1, "-W", 20)
        return (
            json.loads((await run_program(peer_program("mosquitto_sub"), *address, *words))[1])
            == value
        )

    await until(lambda: shows("state", "escalating"))
    await run_program(peer_program("mosquitto_pub"), *address, "-t", f"{topic}.ack/set", "-m", 1)
    await until(lambda: shows("acknowledged_by", "mqtt"))
    await until(lambda: gateway.value("call_out"))


async def test_it_is_acknowledged_on_the_command_line(installed, modem):
    await installed.start(site())
    status, output = await installed.ask("ack", "call_out")
    assert (status, "has nothing to acknowledge" in output) == (2, True)
    await installed.ask("set", "F1", "on")
    status, output = await installed.ask("ack", "callout")
    assert (status, "did you mean 'call_out'?" in output) == (2, True)
    status, output = await installed.ask("ack", "--all", "--json")
    assert json.loads(output)[0]["acknowledged_by"].startswith("command line ")
    await until(lambda: "call_out.ack = true from command line" in installed.log)


async def test_a_read_only_interface_cannot_acknowledge(start, modem):
    gateway = await raised(start, modem, site())
    assert "read-only" in (await board.acknowledge(gateway, Origin("web"), ["call_out"])).message
    assert board.alarms(gateway)[0].is_open


async def test_calls_go_on_until_one_is_answered(start, modem):
    modem.picking_up = {BACKUP}
    gateway = await start(site("via: call, confirm: {within: 1s, loops: 50}"))
    await gateway.set("F1", True)
    await until(lambda: gateway.value("call_out.acknowledged_by") == "call backup")
    assert modem.calls()[:2] == [DUTY, BACKUP]
    await until(lambda: modem.call is None)


async def test_a_call_that_does_not_ring_goes_on_to_the_next_contact_at_once(start, modem):
    modem.engaged = {DUTY}
    gateway = await start(site("via: call, confirm: {within: 1h}"))
    await gateway.set("F1", True)
    await until(lambda: modem.calls() == [BACKUP])


async def test_a_voicemail_box_need_not_count_as_an_answer(start, modem):
    modem.picking_up = {DUTY, BACKUP}
    gateway = await start(site("via: call, confirm: {within: 100ms, by_call: false}"))
    await gateway.set("F1", True)
    await until(lambda: len(modem.calls()) >= 2 and gateway.value("call_out.state") == "unanswered")


async def test_a_failed_delivery_goes_on_to_the_next_contact_without_waiting(start, modem):
    modem.texts.undeliverable = {DUTY}
    await raised(start, modem, site("confirm: {within: 1h}"))
    assert await until(lambda: modem.texts_to(BACKUP)) == [TEXT]


async def test_a_chattering_input_sends_one_alarm(start, modem):
    gateway = await start(site(""))
    for _ in range(30):
        await gateway.set("F1", True)
        await gateway.set("F1", False)
    await until(lambda: gateway.value("call_out"))
    await modem.ask("F1?")
    assert modem.texts_to(BACKUP) == [TEXT]


async def test_the_clearing_is_told(start, modem):
    gateway = await raised(start, modem, site("settle: 50ms, clear_text: 'Runs, F1 is {F1}'"))
    await gateway.set("F1", False)
    await until(lambda: modem.texts_to(BACKUP) == [TEXT, "Runs, F1 is 0"])
    await until(lambda: gateway.value("call_out.state") == "idle")


async def test_the_reply_to_sms_input_output_switches_and_acknowledges(start, modem):
    gateway = await raised(start, modem, site("on: Start, off: Leave it", "sms_input_output"))
    assert await modem.ask("start") == "OK: call_out=1"
    await until(lambda: gateway.value("call_out.confirmed"))
    assert gateway.value("call_out")
    assert gateway.value("call_out.acknowledged_by") == "sms duty"
    assert (await modem.ask("leave it", BACKUP)).startswith("ERROR 34")


async def test_an_alarm_goes_out_when_no_file_can_grow(installed, modem):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    await installed.start(site(trg="true"), preexec_fn=no_room)
    assert await until(lambda: modem.texts_to(DUTY)) == [TEXT]
    assert await modem.ask("OK") == "OK: acknowledged call_out"
    assert "failed   alarms storage" in (await installed.ask("status"))[1]


@pytest.mark.parametrize("ending", ["terminate", "kill"])
async def test_a_start_on_a_full_disk_has_all_that_was_stored_and_keeps_it(
    installed, modem, ending
):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))

    async def is_healthy():
        return "failed" not in (await installed.ask("status"))[1]

    await installed.start(site())
    await installed.ask("set", "F1", "off")
    await installed.terminate()
    await installed.start()
    await installed.ask("set", "F1", "on")
    await until(lambda: modem.texts_to(DUTY))
    assert await modem.ask("OK") == "OK: acknowledged call_out"
    assert (await modem.ask("F3=on")).startswith("OK")
    await getattr(installed, ending)()

    for options in ({"preexec_fn": no_room}, {}):
        await installed.start(**options)
        found = [await installed.get(name) for name in ("F1", "F3", "call_out.state")]
        assert found == [True, True, "acknowledged"]
        unlimited = (resource.RLIM_INFINITY, resource.RLIM_INFINITY)
        resource.prlimit(installed.process.pid, resource.RLIMIT_FSIZE, unlimited)
        await until(is_healthy)
        await installed.terminate()


async def test_a_damaged_file_is_put_aside_and_the_alarm_goes_out(start, modem, tmp_path):
    (tmp_path / "data").mkdir()
    for name in ("alarms.db", "sms.db"):
        (tmp_path / "data" / name).write_bytes(b"not a database" * 100)
    gateway = await raised(start, modem, site())
    assert "put aside" in gateway.parts["alarms storage"].last_error


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("relaygate.gateway.alarms.adapter.PATIENCE_MS", 200)


def alarm_error(gateway):
    part = gateway.parts.get("alarm call_out")
    return part.last_error if part and part.state == "failed" else ""


def by_text_and_mail(mail_server, to):
    return f"""
        blocks:
          call_out: {{type: message_output, trg: F1, to: {to}, via: [sms, email],
                      confirm: {{within: 1h}}}}
        contacts: {{duty: {{phone: {DUTY}}}, office: {{email: office@example.org}}}}
        sms: {{port: modem}}
        email: {{url: "smtp://127.0.0.1:{mail_server.port}", sender: a@example.org, tls: none}}
    """


async def test_without_a_modem_the_next_contact_is_mailed(start, modem, mail_server, impatient):
    modem.unplug()
    await mail_server.start("none")
    gateway = await start(by_text_and_mail(mail_server, "[duty, office]"))
    await gateway.set("F1", True)
    await until(lambda: mail_server.mails)
    modem.plug()
    await until(lambda: board.alarms(gateway)[0].told == ("office", "duty"))
    assert (len(modem.texts_to(DUTY)), len(mail_server.mails)) == (1, 1)


async def test_without_a_mail_server_the_next_contact_is_texted(
    start, modem, mail_server, impatient
):
    gateway = await start(by_text_and_mail(mail_server, "[office, duty]"))
    await gateway.set("F1", True)
    assert await until(lambda: modem.texts_to(DUTY)) == ["Alarm: call_out"]


async def test_an_alarm_that_has_reached_nobody_fails_until_it_has(start, modem, impatient):
    modem.unplug()
    gateway = await start(site(""))
    await gateway.set("F1", True)
    error = await until(lambda: alarm_error(gateway))
    assert error == "it has reached nobody: still trying sms to duty, sms to backup"
    await gateway.change_to(site("", more="cycle: 20ms"))
    assert alarm_error(gateway)
    modem.plug()
    await until(lambda: not alarm_error(gateway))
    assert modem.texts_to(DUTY) == [TEXT]


async def test_an_alarm_that_was_delivered_to_nobody_fails_until_it_is_acknowledged(start, modem):
    modem.texts.undeliverable = {DUTY, BACKUP}
    gateway = await raised(start, modem, site(""))
    await until(lambda: "every message has failed" in alarm_error(gateway))
    await gateway.set("call_out.ack", True)
    await until(lambda: not alarm_error(gateway))
