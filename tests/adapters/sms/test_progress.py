"""Work that doesn't get done shows, with the modem's words, and is taken up again."""

import asyncio

import pytest

from relaygate.adapters.records import peek
from relaygate.gateway.demo.modem.texts import CAPACITY
from tests.support.modems import BACKUP, DUTY, shorten_limits
from tests.support.processes import free_port
from tests.support.waiting import until


@pytest.fixture(autouse=True)
def _short_limits(monkeypatch):
    shorten_limits(monkeypatch)


def site(sms="", alarm="to: duty"):
    return f"""
        blocks:
          alarm: {{type: message_output, trg: F10, text: Fault, {alarm}}}
          other: {{type: message_output, trg: F11, text: Other, to: duty}}
        contacts: {{duty: {{phone: {DUTY}, control: true}}, backup: {{phone: {BACKUP}}}}}
        sms: {{port: modem, poll: 50ms, ring_time: 50ms, {sms}}}
    """


async def online(start, text=None):
    gateway = await start(text or site())
    await until(lambda: gateway.value("sms.online"))
    return gateway


async def failure(gateway, words, part="sms modem"):
    def has_failed():
        health = gateway.parts.get(part)
        return health and health.state == "failed" and words in health.last_error

    await until(has_failed, f"{part} to fail with {words}")


def lose_results_of_sending(modem, *starts):
    write = modem.at._write

    def filtered(data):
        is_after_sending = modem.at.commands and modem.at.commands[-1].startswith("AT+CMGS")
        if not (is_after_sending and data.strip().startswith(starts)):
            write(data)

    modem.at._write = filtered


@pytest.mark.parametrize(("code", "meaning"), [(38, "out of order"), (42, "congested")])
async def test_a_network_that_refuses_every_text_shows(start, modem, code, meaning):
    modem.texts.refusals[DUTY] = code
    gateway = await online(start)
    await gateway.set("F10", True)
    await failure(gateway, f"duty is put off: +CMS ERROR: {code} (the network is {meaning})")
    await until(lambda: not gateway.value("sms.online"))
    modem.texts.refusals.clear()
    await until(lambda: gateway.value("alarm") and gateway.value("sms.online"))
    assert modem.texts_to(DUTY) == ["Fault"]


async def test_a_modem_that_refuses_until_it_is_restarted_is_restarted(start, modem):
    modem.refuse(r"\+CMGS=.*", "+CMS ERROR: 38", lambda: not modem.count("AT+CFUN=1,1"))
    gateway = await online(start)
    await gateway.set("F10", True)
    assert await until(lambda: modem.texts_to(DUTY)) == ["Fault"]


async def test_a_modem_is_not_restarted_if_that_would_lock_its_sim(start, modem, caplog):
    modem.pin, modem.texts.refusals[DUTY] = "4321", 38
    modem.answer(r'\+CLCK="SC",2', "+CLCK: 1")
    gateway = await online(start)
    await gateway.set("F10", True)
    await until(lambda: "the modem is not restarted" in caplog.text)
    assert not modem.count("AT+CFUN=1,1")


async def test_a_text_that_gets_no_result_shows_and_the_signal_turns_bad(start, modem, monkeypatch):
    monkeypatch.setattr("relaygate.adapters.sms.outbox.SEND_TIMEOUT_S", 3600)
    gateway = await online(start, site("timeout: 500ms"))
    lose_results_of_sending(modem, b"+CMGS", b"OK")
    await gateway.set("F10", True)
    await failure(gateway, "no answer yet to AT+CMGS")
    await until(lambda: not gateway.is_good("sms.signal"))
    modem.restart()


@pytest.mark.parametrize(("lost", "reports"), [([b"OK"], False), ([b"+CMGS", b"OK"], True)])
async def test_a_text_whose_result_is_lost_is_not_sent_again(start, modem, lost, reports):
    gateway = await online(start, site(f"timeout: 500ms, delivery_reports: {reports}"))
    lose_results_of_sending(modem, *lost)
    await gateway.set("F10", True)
    await until(lambda: gateway.value("alarm"))
    assert modem.texts_to(DUTY) == ["Fault"]


async def test_the_report_of_another_text_does_not_pass_for_that_of_a_refused_one(start, modem):
    is_refusing = True
    modem.refuse(r"\+CMGS=21", "+CMS ERROR: 500", lambda: is_refusing)
    gateway = await online(start, site().replace("text: Fault", "text: Refused!"))
    lose_results_of_sending(modem, b"+CMGS")
    await gateway.set("F10", True)
    await gateway.set("F11", True)
    await until(lambda: modem.texts_to(DUTY))
    tries = modem.count("AT+CMGS=21")
    await until(lambda: modem.count("AT+CMGS=21") > tries + 1)
    is_refusing = False
    await until(lambda: modem.texts_to(DUTY) == ["Other", "Refused!"])


async def test_a_text_that_is_on_its_way_at_a_stop_is_not_sent_again(start, modem):
    gateway = await online(start, site(alarm="to: duty, settle: 1h"))
    write, held = modem.at._write, []
    modem.listeners.append(lambda _: setattr(modem.at, "_write", held.append))
    await gateway.set("F10", True)
    await until(lambda: held)
    modem.listeners.clear()
    modem.at._write = write
    asyncio.get_running_loop().call_later(0.1, write, b"".join(held))
    await gateway.stop()
    gateway = await online(start)
    await until(lambda: gateway.value("alarm.state") == "sent")
    assert modem.texts_to(DUTY) == ["Fault"]


async def test_one_text_that_is_always_refused_holds_up_no_other_to_its_contact(start, modem):
    modem.refuse(r"\+CMGS=21", "+CMS ERROR: 42")
    gateway = await online(start, site().replace("text: Fault", "text: Refused!"))
    await gateway.set("F10", True)
    await until(lambda: modem.count("AT+CMGS=21"))
    await gateway.set("F11", True)
    assert await until(lambda: modem.texts_to(DUTY)) == ["Other"]


async def test_a_text_that_can_never_go_is_kept_and_shown_until_another_has_gone(start, modem):
    modem.texts.refusals[DUTY] = 1
    gateway = await online(start)
    await gateway.set("F10", True)
    await until(lambda: gateway.value("alarm.state") == "failed")
    await gateway.stop()
    (kept,) = peek(gateway.data_dir / "sms.db")["set aside"].values()
    assert (kept["contact"], kept["text"]) == ("duty", "Fault")
    warnings = (await online(start)).parts["sms modem"].warnings
    (warning,) = warnings.values()
    assert warning.endswith("+CMS ERROR: 1 (the number is not assigned)")
    modem.texts.refusals.clear()
    await modem.ask("F1?")
    await until(lambda: not warnings)


async def test_a_store_that_cannot_be_read_shows(start, modem):
    gateway, is_broken = await online(start), True
    modem.refuse(r"\+CMGL.*", "+CMS ERROR: 320", lambda: is_broken)
    modem.text(DUTY, "F1?")
    await failure(gateway, "AT+CMGL is refused: +CMS ERROR: 320 (failure of the memory)")
    is_broken = False
    await until(lambda: modem.texts_to(DUTY) and gateway.value("sms.online"))


async def test_a_store_full_of_what_cannot_be_deleted_shows_and_the_other_is_used(start, modem):
    gateway = await online(start)
    modem.texts.can_delete = False
    for _ in range(CAPACITY):
        modem.text("+447700900999", "Buy now")
    await failure(gateway, "the store ME is full: AT+CMGD is refused: +CMS ERROR: 320")
    await failure(gateway, "AT+CMGD is refused", "sms inbox")
    await until(lambda: 'AT+CPMS="SM","SM","SM"' in modem.at.commands)
    assert await modem.ask("F1?") == "F1=0"
    modem.texts.can_delete = True
    await until(lambda: modem.is_emptied and gateway.value("gateway.ok"))


async def test_a_command_that_the_line_garbles_once_runs_as_it_was_sent(start, modem):
    await online(start)
    (sent,), (garbled,) = (modem.texts.pdus(DUTY, f"AF1={n}") for n in (1, 7))
    write, errors = modem.at._write, [garbled.encode()]
    modem.at._write = lambda data: write(
        data.replace(sent.encode(), errors.pop()) if errors and sent.encode() in data else data
    )
    assert await modem.answer_to(lambda: modem.texts.arrive(sent)) == "OK: AF1=1"


async def test_a_call_that_the_network_does_not_take_shows_and_holds_up_no_other(start, modem):
    is_refusing = True
    modem.refuse(rf"D\{DUTY};", "+CME ERROR: 30", lambda: is_refusing)
    gateway = await online(start, site(alarm="to: [duty, backup], via: call"))
    await gateway.set("F10", True)
    await failure(gateway, "the call to duty is put off: +CME ERROR: 30 (no network)")
    await until(lambda: modem.calls() == [BACKUP])
    is_refusing = False
    await until(lambda: gateway.value("alarm") and gateway.value("sms.online"))
    assert modem.calls() == [BACKUP, DUTY]


async def test_a_link_that_ends_without_a_notice_is_attached_again(start, modem):
    gateway = await online(start)
    await gateway.carriers["modem"].attach()
    modem.sockets.reset()
    modem.sockets.required_apn = "another"
    await failure(gateway, "AT+QIACT is refused", "gprs link")
    modem.sockets.required_apn = None
    await until(lambda: modem.sockets.is_active and gateway.parts["gprs link"].state == "ok")


async def test_a_link_over_which_nothing_connects_is_attached_anew(start, modem):
    link = (await online(start)).carriers["modem"]
    modem.refuse(r"\+QIOPEN=.*", when=lambda: modem.count("AT+QIACT=") < 2)
    for _ in range(3):
        with pytest.raises(OSError, match="cannot connect"):
            await link.open_stream("127.0.0.1", free_port(), 30)
    await until(lambda: modem.count("AT+QIACT=") == 2)


async def test_data_that_the_modem_does_not_take_shows(start, modem, device):
    gateway = await online(start)
    _, writer = await gateway.carriers["modem"].open_stream("127.0.0.1", device.port, 30)
    modem.sockets.full_for = 10**6
    writer.write(b"x")
    await failure(gateway, "SEND FAIL", "gprs link")
    modem.sockets.full_for = 0
    await until(lambda: gateway.parts["gprs link"].state == "ok")
    writer.close()


async def test_a_text_that_has_gone_counts_for_the_check_that_it_held_up(start, modem):
    gateway = await online(start, site().replace("poll: 50ms", "poll: 1h"))
    checks = gateway.parts["sms modem"].work["checks"]
    before = checks.done_at
    await gateway.set("F10", True)
    await until(lambda: checks.done_at > before)
