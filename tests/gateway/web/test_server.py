"""The section, the listener, TLS, and what a reload does to them."""

import asyncio
import socket
import ssl
import subprocess
import sys

import pytest
import trustme

from relaygate.gateway.web import listener
from tests.support.processes import free_port, is_listening
from tests.support.sites import only_problem, site_from
from tests.support.waiting import until
from tests.support.web import SITE

UNFINISHED = (
    b"POST /api/login HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    b"Content-Length: 9\r\n\r\n{"
)


@pytest.mark.parametrize(
    ("section", "address"),
    [
        ("", "127.0.0.1:8080"),
        ("{listen: 9000}", "127.0.0.1:9000"),
        ('{listen: ":9000"}', "127.0.0.1:9000"),
        ('{listen: "localhost:81"}', "127.0.0.1:81"),
        ('{listen: "[::1]:81"}', "[::1]:81"),
    ],
)
def test_it_listens_on_loopback_unless_told_otherwise(section, address):
    site = site_from(f"web: {section}")
    assert f"on http://{address}," in next(site.adapters[0].describe(site.program))
    assert not site.warnings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("listen: 70000", "is not an address to listen on"),
        ("listen: 300.0.0.1", "is not an address to listen on"),
        ('listen: "http://127.0.0.1:80"', "is not an address to listen on"),
        ('hosts: "https://a.example"', "is not a host name"),
        ("proxies: nginx", "is not an IP address or a network"),
        ("session: 1s", "a login cannot last this long"),
        ("tls: {cert: -----BEGIN CERTIFICATE}", "not the name of a file"),
    ],
)
def test_a_bad_setting_is_named(keys, message):
    assert message in only_problem(f"web: {{{keys}}}")


@pytest.mark.parametrize(
    ("keys", "message"),
    [("listen: 0.0.0.0", "unencrypted"), ("tls: {cert: absent.pem}", "no such file")],
)
def test_check_warns_of_open_passwords_and_of_a_missing_certificate(keys, message):
    (warning,) = site_from(f"web: {{{keys}}}").warnings
    assert message in warning.message


def test_a_site_without_the_section_does_not_import_the_server(tmp_path):
    (tmp_path / "site.yaml").write_text(SITE)
    code = (
        "import sys; from relaygate.gateway.cli import main;"
        "sys.exit(main(['check']) or 'aiohttp' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


async def test_a_port_in_use_is_reported_and_taken_once_it_is_free(start):
    port = free_port()
    with socket.create_server(("127.0.0.1", port)):
        gateway = await start(f"web: {{listen: {port}}}")
        await until(lambda: "address already in use" in gateway.parts["web"].last_error)
        await gateway.scans(2)
    await until(lambda: gateway.parts["web"].state == "ok")
    assert await is_listening(port)


async def test_tls_serves_with_a_secure_cookie_and_a_reload_renews_the_certificate(unstarted):
    def issue():
        authority, context = trustme.CA(), ssl.create_default_context()
        certificate = authority.issue_cert("127.0.0.1")
        certificate.private_key_and_cert_chain_pem.write_to_path(unstarted.folder / "web.pem")
        authority.configure_trust(context)
        return context

    async def is_trusted(context):
        try:
            return (await web.client().ask("GET", "/healthz", ssl=context)).status == 200
        except OSError:
            return False

    first = issue()
    web = await unstarted.start(SITE, "tls: {cert: web.pem}")
    web.url = web.url.replace("http", "https")
    reply = await web.client().log_in("admin", ssl=first)
    assert "Secure" in reply.headers["Set-Cookie"].split("; ")
    second = issue()
    assert not await is_trusted(second)
    assert (await web.client("admin").ask("POST", "/api/reload", ssl=first)).status == 200
    await until(lambda: is_trusted(second))
    (web.folder / "web.pem").write_text("half a file")
    reply = await web.client("admin").ask("POST", "/api/reload", ssl=second)
    assert "in PEM form" in reply.body["warnings"][0]["message"]
    assert await is_trusted(second)


async def test_silent_connections_are_bounded_and_keep_nobody_out(web, monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 8)
    stream = await web.client("viewer").stream("level")
    await stream.next("values")
    silent = [await asyncio.open_connection("127.0.0.1", web.port) for _ in range(20)]
    for _ in range(8):
        silent.append(await asyncio.open_connection("127.0.0.1", web.port))
        requests = web.gateway.parts["web"].counters["requests"]
        silent[-1][1].write(UNFINISHED)
        await until(lambda n=requests: web.gateway.parts["web"].counters["requests"] > n)
    assert (await web.client().get("/healthz"))["state"] == "running"
    await until(lambda: sum(not reader.at_eof() for reader, _ in silent) < 8)
    await web.gateway.set("level", 1)
    assert (await stream.next("values"))["level"]["value"] == 1
    for _, writer in silent:
        writer.close()


async def test_a_reload_keeps_sessions_and_streams_and_takes_new_settings(web):
    browser = web.client()
    await browser.log_in("admin")
    stream = await browser.stream("level", "note")
    await stream.next("values")
    changed = SITE.replace("  note: ", "  remark: ")
    web.gateway.site.path.write_text(web.text(changed, "allow_write: false"))
    assert (await browser.ask("POST", "/api/reload")).body == {"warnings": []}
    assert await stream.next("values") == {"note": None}
    assert (await stream.next("values"))["level"]["value"] == 500
    await web.gateway.set("level", 2)
    assert (await stream.next("values"))["level"]["value"] == 2
    assert [p["name"] for p in (await browser.get("/api/points", q="rem"))["points"]] == ["remark"]
    assert (await browser.ask("PUT", "/api/points/level", {"value": 1})).status == 403


async def test_a_reload_of_a_bad_site_lists_its_errors(web):
    web.gateway.site.path.write_text(web.text(SITE.replace("ax: level", "ax: levl")))
    reply = await web.client("admin").ask("POST", "/api/reload")
    assert reply.status == 422
    (problem,) = reply.body["problems"]
    assert (problem["line"], problem["fix"]) == (10, "did you mean 'level'?")
    assert (await web.client("viewer").get("/api/status"))["revision"] == 0


async def test_a_reload_that_moves_the_console_is_still_answered(web, caplog):
    admin, old_port = web.client("admin"), web.port
    stream = await admin.stream()
    web.port = free_port()
    web.gateway.site.path.write_text(web.text(SITE))
    assert (await admin.ask("POST", "/api/reload")).status == 200
    assert await stream.next("the end") is None
    await until(lambda: is_listening(web.port))
    assert not await is_listening(old_port)
    assert f"serves http://127.0.0.1:{web.port}" in caplog.text
