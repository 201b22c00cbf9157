"""Requests from other sites' pages, under other names, and through proxies."""

import pytest

from tests.support.web import PASSWORD, SITE

WRITE = ("PUT", "/api/points/level", {"value": 1})


@pytest.mark.parametrize(
    "headers",
    [
        {"X-CSRF-Token": ""},
        {"X-CSRF-Token": "wröng"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
async def test_a_cookie_does_not_write_from_another_sites_page(web, headers):
    browser = web.client()
    await browser.log_in("admin")
    assert (await browser.ask(*WRITE, headers)).status == 403
    assert web.gateway.value("level") == 500
    assert (await browser.ask(*WRITE, {"Origin": web.url})).status == 200


async def test_another_sites_page_cannot_try_passwords(web):
    browser = web.client()
    foreign = {"Origin": "http://other.example"}
    assert (await browser.log_in("admin", headers=foreign)).status == 403
    form = {"name": "admin", "password": PASSWORD}
    assert (await browser.ask("POST", "/api/login", data=form)).status == 415


async def test_a_link_from_elsewhere_opens_the_page_but_it_cannot_be_framed(web):
    reply = await web.client().ask("GET", "/", headers={"Sec-Fetch-Site": "cross-site"})
    assert reply.status == 200
    policy = reply.headers["Content-Security-Policy"]
    assert "frame-ancestors 'none'" in policy
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy


async def test_only_listed_names_reach_the_login_so_that_rebinding_a_name_gains_nothing(unstarted):
    web = await unstarted.start(SITE, "hosts: Well.example.org")

    async def status(host, path="/api/login", role=None):
        return (await web.client(role).ask("GET", path, headers={"Host": host})).status

    for host in ("localhost:8080", "[::1]:8080", "192.0.2.1", "well.example.org.:8080"):
        assert await status(host) == 200
    for host in ("other.example", "127.0.0.1.other.example", "[broken"):
        assert await status(host) == 421
    assert await status("container-name", "/healthz") == 200
    assert await status("container-name", "/metrics", "viewer") == 200


FORWARDED = {"X-Forwarded-For": "192.0.2.66, 198.51.100.7", "X-Forwarded-Proto": "https"}


async def test_a_listed_proxy_tells_the_callers_address_and_that_it_uses_tls(unstarted):
    web = await unstarted.start(SITE, "proxies: 127.0.0.0/8, hosts: well.example.org")
    headers = {**FORWARDED, "Origin": "https://well.example.org"}
    reply = await web.client().log_in("admin", headers=headers)
    assert "Secure" in reply.headers["Set-Cookie"].split("; ")
    assert (await web.audit())[0]["origin"] == "web admin at 198.51.100.7"


async def test_nobody_else_is_believed_about_an_address(web):
    reply = await web.client().log_in("admin", headers=FORWARDED)
    assert "Secure" not in reply.headers["Set-Cookie"]
    assert (await web.audit())[0]["origin"] == "web admin at 127.0.0.1"
