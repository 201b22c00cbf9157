"""Modems of other makes, and modems that lose their settings."""

import pytest

from relaygate.gateway.demo.modem.interpreter import Failed, Interpreter
from tests.support.modems import DUTY, shorten_limits
from tests.support.waiting import until


@pytest.fixture(autouse=True)
def _short_limits(monkeypatch):
    shorten_limits(monkeypatch)


async def started(start, sms):
    return await start(f"""
        blocks: {{alarm: {{type: message_output, trg: F10, to: duty}}}}
        contacts: {{duty: {{phone: {DUTY}, control: true}}}}
        sms: {{port: modem, {sms}}}
    """)


async def online(start, sms="poll: 1h"):
    gateway = await started(start, sms)
    await until(lambda: gateway.value("sms.online"))
    return gateway


def lock(modem):
    modem.pin, modem.is_locked = "4321", True


@pytest.mark.parametrize(("notice", "poll"), [(None, "50ms"), ("*ATREADY: 1", "1h")])
async def test_a_restart_without_rdy_is_followed_by_a_whole_set_up(start, modem, notice, poll):
    lock(modem)
    await online(start, f"pin: 4321, poll: {poll}")
    modem.restart_quietly(notice)
    assert await modem.ask("F1?") == "F1=0"
    assert (modem.count("AT+CPIN="), modem.pin_tries) == (2, 3)


async def test_a_restart_is_noticed_in_a_modem_that_starts_in_pdu_mode(start, modem):
    await online(start, "poll: 50ms")
    modem.restart_quietly()
    modem.texts._format = "0"
    await until(lambda: modem.texts._text_mode == "1")


async def test_settings_are_checked_before_an_alarm_is_sent(start, modem):
    gateway = await online(start)
    modem.restart_quietly()
    await gateway.set("F10", True)
    assert await until(lambda: modem.texts_to(DUTY)) == ["Alarm: alarm"]
    assert modem.count("AT+CMGS") == 1


async def test_a_modem_that_uses_up_an_at_to_find_the_baud_rate_is_asked_again(start, modem):
    feed = modem.at.feed
    modem.at.feed = lambda data: b"AT" in data and setattr(modem.at, "feed", feed)
    await online(start, "timeout: 1h")
    assert await modem.ask("F1?") == "F1=0"


@pytest.mark.parametrize("counts_tries", [True, False])
async def test_a_wrong_pin_whose_refusal_is_lost_does_not_block_the_sim(start, modem, counts_tries):
    def take_a_try(pin):
        modem.pin_tries -= 1
        raise Failed("+CME ERROR: 100")

    lock(modem)
    modem.answer(r"\+CPIN=(.*)", take_a_try)
    modem.refuse(r"\+QPINC.*", when=lambda: not counts_tries)
    await started(start, "pin: 9999")
    await until(lambda: modem.count("ATE0") > 4)
    assert modem.pin_tries == (2 if counts_tries else 1)


async def test_the_right_pin_is_entered_again_after_a_failure_of_the_sim(start, modem):
    lock(modem)
    modem.refuse(r"\+CPIN=.*", "+CME ERROR: 13", lambda: modem.count("AT+CPIN=") < 3)
    await online(start, "pin: 4321")
    assert await modem.ask("F1?") == "F1=0"


@pytest.mark.parametrize("ports", ["uart1|all", "uart1"])
async def test_the_notices_of_an_ec25_are_brought_to_its_uart_once(start, modem, ports):
    chosen = ["usbat"]
    modem.answer(r'\+QURCCFG="urcport"', lambda: f'+QURCCFG: "urcport","{chosen[-1]}"')
    modem.answer(rf'\+QURCCFG="urcport","({ports})"', chosen.append)
    await online(start)
    modem.restart()
    await modem.ask("F1?")
    assert chosen == ["usbat", ports.split("|")[-1]]


@pytest.mark.parametrize("taken", ["1,1,0,2,0", "3,1,0,0,0", "2,1,0,1,1", "1,1"])
async def test_the_form_of_cnmi_that_the_modem_takes_is_found(start, modem, taken):
    modem.refuse(rf"\+CNMI=(?!{taken}$).*", "+CMS ERROR: 303")
    await online(start)
    assert modem.texts._text_mode == "1"


@pytest.mark.parametrize("takes_cnmi", [True, False])
async def test_texts_without_notices_are_polled_for_and_warned_of(
    start, modem, monkeypatch, takes_cnmi
):
    monkeypatch.setattr("relaygate.adapters.sms.inbox.QUICK_SWEEP_S", 0.05)
    modem.refuse(r"\+CNMI=.*", when=lambda: not takes_cnmi)
    modem.texts.announces = False
    gateway = await online(start, "poll: 100ms" if takes_cnmi else "poll: 1h")
    await until(lambda: modem.count("AT+CMGL") > 6)
    assert await modem.ask("F1?") == "F1=0"
    assert "found only by polling" in gateway.parts["sms modem"].warnings["notices"]


@pytest.mark.parametrize("domain", ["CEREG", "CGREG", "C5GREG"])
async def test_any_one_kind_of_registration_is_enough(start, modem, domain):
    modem.answer(r"\+(C\w*REG)\?", lambda name: f"+{name}: 0,{5 if name == domain else 3}")
    await online(start)
    assert await modem.ask("F1?") == "F1=0"


async def test_a_modem_that_gives_no_signal_strength_works(start, modem):
    modem.answer(r"\+CSQ", None)
    gateway = await online(start)
    assert await modem.ask("F1?") == "F1=0"
    assert not gateway.is_good("sms.signal")


@pytest.mark.parametrize("command", ["AT+QURCCFG", "AT+C5GREG"])
async def test_a_modem_that_ignores_another_makers_command_is_set_up(
    start, modem, monkeypatch, command
):
    answer = Interpreter._answer

    def unless_unknown(interpreter, handler, line):
        if not str(line).startswith(command):
            answer(interpreter, handler, line)

    monkeypatch.setattr(Interpreter, "_answer", unless_unknown)
    await online(start, "poll: 1h, timeout: 300ms")
    assert await modem.ask("F1?") == "F1=0"


async def test_an_error_for_the_list_of_an_empty_store_is_no_fault(start, modem):
    modem.refuse(r"\+CMGL.*", "+CMS ERROR: 321", lambda: modem.is_emptied)
    gateway = await online(start, "poll: 20ms")
    await until(lambda: modem.count("AT+CMGL") > 6)
    assert not gateway.parts["sms modem"].work["readings of the stores"].cause
    assert await modem.ask("F1?") == "F1=0"


async def test_a_modem_with_no_stores_to_read_fails_only_when_a_text_waits_in_one(start, modem):
    modem.refuse(r"\+CPMS.*")
    part = (await online(start, "poll: 20ms")).parts["sms modem"]
    await until(lambda: modem.count('AT+CPMS="SR"') > 2)
    assert part.warnings["stores"] == "no stored text can be read: AT+CPMS is refused: ERROR"
    assert not part.work["readings of the stores"].cause
    modem.text(DUTY, "F1?")
    await until(lambda: part.state == "failed" and "AT+CPMS is refused" in part.last_error)
