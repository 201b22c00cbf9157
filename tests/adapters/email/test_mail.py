import asyncio

import pytest

from relaygate.adapters.records import Records
from tests.support.modems import fill_disk
from tests.support.waiting import until

BOTH = ["duty@example.org", "backup@example.org"]


def site(server, email="ca_file: ca.pem", scheme="smtp"):
    return f"""
        name: well-3
        points:
          note: {{initial: stopped, writable: true}}
          F1: {{retain: true}}
        blocks:
          alarm: {{type: message_output, trg: F1, text: "Pump {{note}}", to: [duty, backup]}}
        contacts:
          duty: {{email: duty@example.org}}
          backup: {{email: backup@example.org}}
        email: {{url: "{scheme}://127.0.0.1:{server.port}", sender: well-3@example.org,
                retry: 100ms, {email}}}
    """


async def raised(start, text):
    gateway = await start(text)
    await gateway.set("F1", True)
    return gateway


@pytest.mark.filterwarnings("ignore:Requiring AUTH")
@pytest.mark.parametrize(("tls", "scheme"), [("starttls", "smtp"), ("implicit", "smtps")])
async def test_a_site_without_a_modem_mails_over_tls_with_a_login(start, server, tls, scheme):
    await server.start(tls, password="hush")
    login = "ca_file: ca.pem, username: me, password: hush"
    gateway = await raised(start, site(server, login, scheme))
    await until(lambda: gateway.value("alarm"))
    assert (server.recipients, server.over_tls) == (BOTH, [True, True])
    mail = server.mails[0]
    assert mail["Subject"] == "well-3: Pump stopped"
    assert mail["From"] == "well-3 <well-3@example.org>"
    assert mail.get_content().strip() == "Pump stopped"


async def test_mail_arrives_once_over_tls_after_an_outage_and_a_kill(installed, server):
    await installed.start(site(server))
    await installed.ask("set", "F1", "1")
    await until(lambda: "cannot send through" in installed.log)
    assert await installed.get("email.queued") == 2
    await installed.kill()
    await installed.start()
    await server.start()
    await until(lambda: installed.get("alarm"))
    assert await installed.get("email.queued") == 0
    assert (sorted(server.recipients), server.over_tls) == (sorted(BOTH), [True, True])


@pytest.mark.parametrize("is_slow", [False, True])
async def test_the_queue_itself_is_on_disk(start, server, monkeypatch, is_slow):
    """With a slow disk, the stop comes before the file has been read."""
    load, is_stopping = Records._load, asyncio.Event()

    async def load_late(records):
        if is_slow and records.path.name == "email.db":
            await is_stopping.wait()
        await load(records)

    monkeypatch.setattr(Records, "_load", load_late)
    gateway = await raised(start, site(server))
    await until(lambda: gateway.value("email.queued") == 2)
    is_stopping.set()
    await gateway.stop()
    await server.start()
    await start(site(server).replace("alarm: {type", "other: {type").replace("trg: F1", "trg: F2"))
    await until(lambda: sorted(server.recipients) == sorted(BOTH))


async def test_a_temporary_refusal_is_tried_again_and_holds_up_nobody(start, server):
    server.refusals["duty@example.org"] = ["451 greylisted"] * 2
    await server.start()
    gateway = await raised(start, site(server))
    await until(lambda: gateway.value("alarm"))
    assert sorted(server.recipients) == sorted(BOTH)
    assert gateway.parts["email server"].counters["put off"] == 2


async def test_a_permanent_refusal_is_reported_and_the_others_are_served(start, server, caplog):
    server.refusals["duty@example.org"] = ["550 no such user"]
    await server.start()
    gateway = await raised(start, site(server))
    await until(lambda: gateway.value("alarm.state") == "failed")
    assert server.recipients == ["backup@example.org"]
    assert "the mail to duty is given up: the server says 550 no such user" in caplog.text
    assert gateway.value("email.queued") == 0


async def test_a_mail_is_given_up_in_the_end(start, server):
    gateway = await raised(start, site(server, "give_up_after: 200ms"))
    await until(lambda: gateway.value("alarm.state") == "failed")


@pytest.mark.parametrize(
    ("offered", "scheme", "email", "words"),
    [
        ({}, "smtps", "ca_file: ca.pem", "does not speak implicit TLS: for STARTTLS"),
        ({"tls": "implicit"}, "smtp", "timeout: 300ms", "implicit TLS, write smtps://"),
        ({"tls": "none"}, "smtp", "", "offers no STARTTLS"),
        ({}, "smtp", "", "certificate is not trusted"),
        ({"name": "other.example.org"}, "smtp", "ca_file: ca.pem", "certificate is not trusted"),
        (
            {"password": "right"},
            "smtp",
            "ca_file: ca.pem, username: me, password: hush",
            "the login is refused",
        ),
    ],
)
async def test_a_wrong_setting_is_named_and_the_mail_is_kept(
    start, server, caplog, offered, scheme, email, words
):
    caplog.set_level("CRITICAL", "mail.log")
    caplog.set_level("INFO", "relaygate")
    await server.start(**offered)
    gateway = await raised(start, site(server, email, scheme))
    await until(lambda: gateway.value("email.queued") == 2)
    await until(lambda: words in gateway.value("email.error"))
    assert (server.mails, gateway.value("email.queued")) == ([], 2)
    assert "hush" not in caplog.text


@pytest.mark.parametrize(
    "note",
    [
        "x\r\nBcc: spy@example.org\r\n.\r\nRCPT TO:<spy@example.org>\r\n",
        "x\rBcc: spy@example.org\x1a\x00\u2028Bcc: y\x85€",
        "=?utf-8?q?x=0D=0ABcc:_spy@example.org?=",
    ],
)
async def test_text_cannot_become_a_header(start, server, note):
    await server.start("none")
    gateway = await start(site(server, "tls: none"))
    await gateway.set("note", note)
    await gateway.set("F1", True)
    await until(lambda: gateway.value("alarm"))
    mail = server.mails[0]
    assert (server.recipients, mail["Bcc"], mail.defects) == (BOTH, None, [])
    assert mail["Subject"].isprintable()
    assert "spy@example.org" in mail.get_content()


async def test_a_full_disk_stops_no_mail(start, server, monkeypatch):
    fill_disk(monkeypatch)
    await server.start()
    gateway = await raised(start, site(server))
    await until(lambda: gateway.value("alarm"))
    assert "disk is full" in gateway.parts["email storage"].last_error
