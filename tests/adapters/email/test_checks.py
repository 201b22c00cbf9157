"""The server is checked without a mail, and what it says is shown."""

import asyncio
import socket

import pytest

from relaygate.adapters.email import connection, courier, retries
from relaygate.adapters.email.text import in_base64, quoted
from relaygate.adapters.messages import Result
from tests.support.mail_site import LOGIN, PASSWORD, is_online, mail_site, part, post
from tests.support.processes import free_port
from tests.support.waiting import until


async def test_a_wrong_password_is_found_at_the_start_and_recovers(start, server, quick_retries):
    await server.start(password="another")
    gateway = await start(mail_site(server))
    await until(lambda: is_online(gateway) is False)
    assert "535 5.7.8 Authentication credentials invalid" in gateway.value("email.error")
    server.password = PASSWORD
    await until(lambda: is_online(gateway))
    assert (server.mails, gateway.value("email.error")) == ([], "")


async def test_a_missing_password_is_found_at_the_start(start, server):
    await server.start(password=PASSWORD)
    gateway = await start(mail_site(server, "username: me, password: '${UNSET:-}'"))
    await until(lambda: "no password is set" in part(gateway).last_error)


async def test_a_reload_with_other_settings_is_checked_at_once(start, server):
    await server.start(password=PASSWORD)
    gateway = await start(mail_site(server))
    await until(lambda: is_online(gateway))
    await gateway.change_to(mail_site(server).replace("ca_file: ca.pem,", ""))
    await until(lambda: "certificate is not trusted" in part(gateway).last_error)
    await gateway.change_to(mail_site(server))
    await until(lambda: part(gateway).state == "ok")


async def test_a_password_from_a_text_is_checked_at_once(start, server, modem):
    await server.start(password=PASSWORD)
    admin = "duty: {phone: +447700900123, control: true, admin: true, "
    gateway = await start(mail_site(server).replace("duty: {", admin) + "    sms: {port: modem}")
    await until(lambda: is_online(gateway))
    await modem.ask('###PEMAIL:SMTPPWD"mistyped";', "+447700900123")
    await until(lambda: is_online(gateway) is False)
    assert server.logins == [("me", PASSWORD), ("me", "mistyped")]


async def test_a_server_that_goes_away_while_idle_is_noticed(start, server):
    await server.start(password=PASSWORD)
    gateway = await start(mail_site(server, f"{LOGIN}, check_interval: 50ms"))
    await until(lambda: is_online(gateway))
    server.stop()
    await until(lambda: "connection refused" in part(gateway).last_error)


async def test_a_ca_file_that_has_gone_is_named(start, faulty, tmp_path):
    gateway = await start(mail_site(faulty, "check_interval: 50ms"))
    (tmp_path / "ca.pem").unlink()
    await until(lambda: "ca.pem: no such file" in part(gateway).last_error)


async def test_mails_and_reloads_do_not_repeat_a_refused_login(start, faulty, monkeypatch):
    monkeypatch.setattr(retries, "FIRST_RETRY_S", 0.001)
    monkeypatch.setattr(retries, "REFUSAL_WAITS_S", (200,))
    faulty.fail_at("AUTH", "535 5.7.8 No")
    gateway = await start(mail_site(faulty))
    await until(lambda: is_online(gateway) is False)
    post(gateway, "duty", "first")
    await until(lambda: faulty.seen["QUIT"] == 2)
    for number in range(5):
        post(gateway, "backup", f"mail {number}")
        await gateway.change_to(mail_site(faulty))
        await gateway.scans(3)
    assert faulty.logins == ["PLAIN", "LOGIN"], "one for the check, and one for the first mail"


def test_no_five_wrong_logins_fall_into_ten_minutes():
    assert sum(retries.refusal_wait_s(refusals) for refusals in range(4)) > 600


@pytest.mark.parametrize("answer", ["504 5.5.4 Unknown mechanism", "535 5.7.8 Not like this"])
async def test_a_way_to_log_in_that_is_offered_and_fails_is_left(
    start, faulty, quick_retries, answer
):
    faulty.fail_at("AUTH", answer, about="PLAIN")
    gateway = await start(mail_site(faulty))
    await until(lambda: is_online(gateway))
    await until(post(gateway, "duty", "hello").__len__)
    assert faulty.logins == ["PLAIN", "LOGIN", "LOGIN"]


@pytest.mark.parametrize(
    "stage", ["greeting", "EHLO", "STARTTLS", "AUTH", "MAIL", "RCPT", "DATA", "end"]
)
@pytest.mark.parametrize("code", [451, 554])
async def test_the_servers_words_are_shown(start, faulty, caplog, stage, code):
    faulty.fail_at(stage, f"{code}-Blocked,\x1b[2J see\r\n{code} the list")
    gateway = await start(mail_site(faulty))
    post(gateway, "duty", "hello")
    words = f"the server says {code} Blocked, [2J see the list"
    await until(lambda: words in gateway.value("email.error"))
    assert words in " ".join([part(gateway).last_error, *part(gateway).warnings.values()])
    assert words in caplog.text


@pytest.mark.parametrize("mechanism", ["PLAIN", "LOGIN"])
async def test_a_login_that_the_server_repeats_is_masked(start, faulty, mechanism):
    faulty.mechanisms = mechanism
    faulty.fail_at("AUTH", f"535 Not {PASSWORD} in <{{line}}>")
    gateway = await start(mail_site(faulty))
    error = await until(lambda: gateway.value("email.error"))
    assert f"535 Not *** in <AUTH {mechanism} " in error
    assert error.rstrip("=>").endswith(" ***")


@pytest.mark.parametrize(
    ("words", "secret", "shown"),
    [
        ("got abcdefghijklmn...", "abcdefghijklmnopqrstuvwxyz", "got ***..."),
        ("got a%2Bb+c%2F", "a+b c/", "got ***"),
        (f"got {in_base64('pässword')}", "pässword", "got ***"),
        ("Exchange got x", "x", "Exchange got ***"),
        ("y" * 395 + "hush-hush", "hush-hush", "y" * 395 + "***"),
        ("y" * 500, "", "y" * 400 + "..."),
    ],
)
def test_a_secret_is_masked_in_each_form(words, secret, shown):
    assert quoted(words, [secret]) == shown


async def test_a_server_that_takes_only_tokens_is_named(start, faulty):
    faulty.mechanisms = "XOAUTH2"
    gateway = await start(mail_site(faulty))
    await until(lambda: "takes no password, only XOAUTH2: set oauth" in part(gateway).last_error)


async def test_a_server_that_knows_no_ehlo_gets_helo(start, faulty):
    faulty.fail_at("EHLO", "502 What?")
    gateway = await start(mail_site(faulty, "tls: none"))
    results = post(gateway, "duty", "hello")
    await until(lambda: results == [Result.SENT])


@pytest.mark.parametrize(
    ("host_name", "setting", "hello"),
    [
        ("raspberrypi", "", "[127.0.0.1]"),
        ("pi.localdomain", "", "[127.0.0.1]"),
        ("well_3.example.org", "", "[127.0.0.1]"),
        ("well-3.example.org", "", "well-3.example.org"),
        ("pi", "hello_name: plant.example.org", "plant.example.org"),
        ("pi", "hello_name: '2001:db8::1'", "[IPv6:2001:db8::1]"),
    ],
)
async def test_it_greets_with_a_full_name_or_an_address(
    start, server, monkeypatch, host_name, setting, hello
):
    monkeypatch.setattr(socket, "gethostname", lambda: host_name)
    await server.start()
    await start(mail_site(server, setting))
    assert await until(lambda: server.hellos) == [hello]


@pytest.mark.parametrize("stage", ["greeting", "EHLO", "STARTTLS", "AUTH", "MAIL"])
@pytest.mark.parametrize("fault", ["stall", "drip"])
async def test_a_check_that_gets_no_answer_fails_the_part(start, faulty, stage, fault):
    faulty.fail_at(stage, fault)
    gateway = await start(mail_site(faulty, f"{LOGIN}, timeout: 150ms"))
    await until(lambda: is_online(gateway) is False)
    assert any(words in part(gateway).last_error for words in ("in time", "no greeting"))


async def test_a_check_that_is_slow_at_every_step_fails_the_part(start, faulty, monkeypatch):
    monkeypatch.setattr(courier, "STALL_MARGIN_S", 0.1 - 30)
    faulty.fail_at("AUTH", "stall")
    gateway = await start(mail_site(faulty))
    await until(lambda: "the server is slow to answer" in part(gateway).last_error)


async def test_each_address_of_a_name_is_tried(faulty, monkeypatch):
    async def addresses(host, port, **options):
        return [(socket.AF_INET, 0, 0, "", ("127.0.0.1", one)) for one in (free_port(), port)]

    monkeypatch.setattr(asyncio.get_running_loop(), "getaddrinfo", addresses)
    with await connection.connect("localhost", faulty.port, 30) as connected:
        assert connected.getpeername()[1] == faulty.port
