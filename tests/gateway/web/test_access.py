"""Who gets in, and what each role may do."""

import asyncio
import re

import pytest

from relaygate.gateway.web import attempts, sessions
from relaygate.gateway.web.accounts import ROLES
from relaygate.gateway.web.api.files import FILES
from relaygate.gateway.web.api.table import ROUTES
from tests.support.web import PASSWORD, SITE

OPEN = {
    ("GET", "/"),
    ("GET", "/open/{file}"),
    ("GET", "/api/login"),
    ("POST", "/api/login"),
    ("GET", "/healthz"),
    ("GET", "/readyz"),
}


def filled(path):
    return re.sub(r"\{\w+\}", "level", path.replace("{file}", "shell.js"))


@pytest.mark.parametrize("headers", [{}, {"Authorization": "Bearer rg_made-up"}])
async def test_every_route_but_login_and_health_refuses_a_caller_without_credentials(web, headers):
    assert {(route.method, route.path) for route in ROUTES if route.role is None} == OPEN
    stranger = web.client()
    for route in ROUTES:
        if (route.method, route.path) not in OPEN:
            body = None if route.method == "GET" else {"value": 1}
            reply = await stranger.ask(route.method, filled(route.path), body, headers)
            assert reply.status == 401, route.path
            assert set(reply.body) == {"error", "fix"}
    assert web.gateway.value("level") == 500


async def test_every_route_refuses_the_roles_below_its_own(web):
    for route in ROUTES:
        assert not route.changes or route.role != "viewer" or route.path == "/api/logout"
        for role in ROLES[: ROLES.index(route.role or "viewer")]:
            reply = await web.client(role).ask(route.method, filled(route.path), {"value": 1})
            assert reply.status == 403, route.path
            assert f"needs the role {route.role}" in reply.body["error"]
    refused = await web.audit(q="viewer", refused="true")
    assert ("level", '"PUT /api/points/{name}"') in [(e["point"], e["value"]) for e in refused]


async def test_a_viewer_cannot_fill_the_audit_log_with_refusals(web):
    viewer = web.client("viewer")
    for number in range(25):
        assert (await viewer.ask("PUT", f"/api/points/p{number}", {"value": 1})).status == 403
    assert len(await web.audit(refused="true")) == 20
    assert web.gateway.parts["web"].counters["refusals not logged"] == 5


async def test_only_the_files_that_the_login_page_uses_are_open(web):
    stranger, used = web.client(), {"index.html"}
    waiting = [await stranger.get("/")]
    while waiting:
        for name in set(re.findall(r'"(?:open|\.)/([\w.]+)"', waiting.pop())) - used:
            used.add(name)
            waiting.append(await stranger.get(f"/open/{name}"))
    assert used == {name for folder, name in FILES if folder == "open"}
    assert (await stranger.ask("GET", "/open/shell.js")).status == 404


async def test_with_no_user_nobody_gets_in_until_one_is_added(unstarted):
    web = await unstarted.start(roles=())
    browser = web.client()
    assert await browser.get("/api/login") == {"has_users": False, "login": None}
    for name, password in (("admin", "admin"), ("", "")):
        assert (await browser.log_in(name, password)).status == 401
    web.accounts.add_user("duty", "operator", PASSWORD)
    assert (await browser.log_in("Duty")).body["role"] == "operator"
    assert (await browser.ask("PUT", "/api/points/level", {"value": 7})).status == 200


async def test_a_logout_ends_the_session_for_a_copy_of_the_cookie_too(web):
    browser = web.client()
    cookie = (await browser.log_in("viewer")).headers["Set-Cookie"]
    assert {"HttpOnly", "SameSite=Strict"} <= set(cookie.split("; "))
    copy = {"Cookie": cookie.partition(";")[0]}
    assert (await web.client().ask("GET", "/api/status", headers=copy)).status == 200
    assert (await browser.ask("POST", "/api/logout")).status == 204
    assert (await web.client().ask("GET", "/api/status", headers=copy)).status == 401


async def test_changes_to_users_and_tokens_take_effect_at_once(web):
    browser, program = web.client(), web.client("operator")
    await browser.log_in("operator")
    stream = await program.stream("level")
    web.accounts.set_role("user", "operator", "viewer")
    assert (await browser.ask("PUT", "/api/points/level", {"value": 1})).status == 403
    web.accounts.set_password("operator", "another password")
    assert (await browser.ask("GET", "/api/status")).status == 401
    web.accounts.remove("token", "operator")
    assert (await program.ask("GET", "/api/status")).status == 401
    assert await stream.next("the end") is None


async def test_a_token_logs_a_browser_in_with_its_own_role(web):
    browser = web.client()
    reply = await browser.ask("POST", "/api/login", {"token": web.tokens["viewer"]})
    assert reply.body["role"] == "viewer"
    assert (await browser.get("/api/status"))["name"] == "well"


async def test_allow_write_false_makes_even_an_admin_read_only(unstarted):
    web = await unstarted.start(SITE, "allow_write: false")
    admin = web.client("admin")
    assert (await admin.ask("PUT", "/api/points/level", {"value": 1})).status == 403
    force = {"value": 1, "duration": "1min"}
    assert (await admin.ask("PUT", "/api/forces/level", force)).status == 403
    assert (await admin.ask("PUT", "/api/clock", {"time": None})).status == 403
    assert web.gateway.value("level") == 500


async def test_guesses_sent_at_once_are_limited_and_then_the_right_password_waits_too(web):
    guesser = web.client()
    replies = await asyncio.gather(*(guesser.log_in("admin", f"guess {n}") for n in range(12)))
    assert sorted(reply.status for reply in replies) == [401] * 5 + [429] * 7
    reply = await guesser.log_in("admin")
    assert reply.status == 429
    assert 0 < int(reply.headers["Retry-After"]) <= 300
    assert (await guesser.log_in("viewer")).status == 200


def test_the_limit_ends_with_its_window():
    limits = attempts.Attempts()
    assert [limits.begin("a", "10.0.0.1", second) for second in range(6)] == [0] * 5 + [295]
    assert limits.begin("a", "10.0.0.1", 300) == 0


def test_one_host_cannot_try_many_names_even_from_many_ipv6_addresses():
    limits = attempts.Attempts()
    waits = [limits.begin(f"user{n}", f"2001:db8::{n + 1}", 0) for n in range(21)]
    assert waits == [0] * 20 + [300]


def test_guesses_from_many_hosts_are_limited_but_lock_nobody_out_of_their_usual_one():
    limits = attempts.Attempts()
    for _ in range(50):
        assert limits.begin("a", "10.0.0.1", 0) == 0
        limits.succeed("a", "10.0.0.1")
    assert [limits.begin("a", f"10.0.1.{n}", 1) for n in range(31)] == [0] * 30 + [300]
    assert limits.begin("a", "10.0.0.1", 2) == 0


def test_sessions_expire_and_an_accounts_oldest_makes_room():
    table = sessions.Sessions()
    other, _ = table.begin("b", 0)
    keys = [table.begin("a", 0)[0] for _ in range(sessions.MAX_SESSIONS_PER_ACCOUNT + 1)]
    assert [bool(table.find(key, 59, 60)) for key in (keys[0], keys[1], other)] == [0, 1, 1]
    assert table.find(other, 60, 60) is None


async def test_no_secret_reaches_the_log_the_audit_or_a_reply(web, caplog):
    browser = web.client()
    replies = [
        await browser.log_in(PASSWORD, "in the wrong field"),
        await browser.log_in("admin", PASSWORD + "!"),
        await browser.log_in("admin", PASSWORD * 20),
        await browser.log_in("admin"),
    ]
    assert [reply.status for reply in replies] == [401, 401, 400, 200]
    assert replies[0].body == replies[1].body
    reader, writer = await asyncio.open_connection("127.0.0.1", web.port)
    writer.write(f"GET / HTTP/1.1\r\nAuthorization Bearer {web.tokens['admin']}\r\n\r\n".encode())
    malformed = await reader.read()
    writer.close()
    assert b" 400 " in malformed
    entries = await web.audit()
    assert [(e["origin"], bool(e["refusal"])) for e in entries] == [
        ("web admin at 127.0.0.1", False),
        ("web admin at 127.0.0.1", True),
        ("web at 127.0.0.1", True),
    ]
    everything = f"{caplog.text} {entries} {replies} {malformed}"
    stored = web.accounts.path.read_bytes().decode("latin-1")
    for secret in (PASSWORD, web.tokens["admin"]):
        assert secret not in everything + stored


async def test_a_damaged_list_of_users_lets_nobody_in_and_says_why(web):
    sound = web.accounts.path.read_bytes()
    web.accounts.path.write_bytes(b"not a database" * 100)
    assert (await web.client("admin").ask("GET", "/api/status")).status == 503
    assert "users.db is damaged" in web.gateway.parts["web"].last_error
    web.accounts.path.write_bytes(sound)
    assert (await web.client("admin").get("/api/status"))["parts"]["web"]["state"] == "ok"
