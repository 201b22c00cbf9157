import asyncio
import json

import pytest
from aiohttp import web

from relaygate.adapters.email import tokens as token_module
from relaygate.adapters.email.text import in_base64
from relaygate.adapters.messages import Result
from relaygate.gateway.health.status import status_of
from tests.support.mail_site import is_online, mail_site, part, post
from tests.support.sites import only_problem
from tests.support.token_server import CLIENT_SECRET, FIRST_REFRESH_TOKEN, TokenServer
from tests.support.waiting import until

BY_SECRET = f'client_secret: "{CLIENT_SECRET}"'
BY_REFRESH = f'{BY_SECRET}, refresh_token: "{FIRST_REFRESH_TOKEN}"'


@pytest.fixture
async def tokens(server, caplog):
    caplog.set_level("CRITICAL", "mail.log")
    caplog.set_level("DEBUG", "relaygate")
    tokens = TokenServer(server)
    await tokens.start()
    await server.start()
    yield tokens
    await tokens.stop()


def site(server, tokens, keys=BY_SECRET, more=""):
    url = f"https://127.0.0.1:{tokens.port}/tenant/oauth2/v2.0/token"
    return mail_site(server, f'oauth: {{token_url: "{url}", client_id: app, {keys}}}, {more}')


async def send(gateway, text):
    results = post(gateway, "duty", text)
    assert await until(lambda: results) == [Result.SENT]


def all_shown(gateway, caplog):
    return caplog.text + json.dumps(status_of(part(gateway))) + gateway.value("email.error")


async def test_an_application_logs_in_by_its_secret_and_keeps_its_token(start, server, tokens):
    gateway = await start(site(server, tokens))
    await until(lambda: is_online(gateway))
    await gateway.change_to(site(server, tokens))
    await send(gateway, "hello")
    assert tokens.forms == [
        {
            "grant_type": "client_credentials",
            "client_id": "app",
            "client_secret": CLIENT_SECRET,
            "scope": "https://outlook.office365.com/.default",
        }
    ]
    assert set(server.logins) == {("well-3@example.org", tokens.issued[0])}


async def test_a_token_is_renewed_before_it_expires(start, server, tokens, monkeypatch):
    now = 0
    monkeypatch.setattr(token_module, "monotonic", lambda: now)
    tokens.expires_in = "1000"
    gateway = await start(site(server, tokens))
    for seconds, issued in ((0, 1), (600, 1), (900, 2)):
        now = seconds
        await send(gateway, f"at {now}")
        assert len(tokens.issued) == issued


async def test_a_revoked_token_is_replaced_at_once(start, server, tokens):
    gateway = await start(site(server, tokens))
    await until(lambda: is_online(gateway))
    server.tokens.clear()
    await send(gateway, "hello")
    assert (len(tokens.issued), part(gateway).counters["failures"]) == (2, 0)


async def test_a_rotated_refresh_token_is_kept_until_the_site_gives_another(start, server, tokens):
    for _ in range(3):
        gateway = await start(site(server, tokens, BY_REFRESH))
        await until(lambda gateway=gateway: is_online(gateway) is not None)
        assert is_online(gateway)
        await gateway.stop()
    assert "scope" not in tokens.forms[0]
    tokens.refresh_token = "granted-anew"
    gateway = await start(site(server, tokens, f"{BY_SECRET}, refresh_token: granted-anew"))
    await send(gateway, "hello")


async def test_a_refused_token_is_not_shown(start, server, tokens, caplog):
    async def unknown_token(request):
        return web.json_response({"access_token": "eyJ0eXAiOiJKV1Qi.unknown.to-the-server"})

    tokens.instead = unknown_token
    gateway = await start(site(server, tokens))
    await until(lambda: is_online(gateway) is False)
    shown = all_shown(gateway, caplog)
    assert "535 5.7.3 Token unknown: *** in ***" in shown
    assert "eyJ0" not in shown
    assert in_base64("user=well-3") not in shown
    assert len(tokens.forms) == 1


async def test_the_token_servers_words_are_shown_without_the_secret(start, server, tokens, caplog):
    gateway = await start(site(server, tokens, "client_secret: expired-last-week"))
    await until(lambda: is_online(gateway) is False)
    shown = all_shown(gateway, caplog)
    assert "says 401 invalid_client: AADSTS7000215: Invalid client secret ***. Trace" in shown
    assert "expired-last" not in shown


async def _stall(request):
    await asyncio.Future()


async def _close(request):
    request.transport.abort()
    return web.Response()


def _reply(**options):
    async def handle(request):
        return web.Response(**options)

    return handle


@pytest.mark.parametrize(
    ("handler", "words"),
    [
        (_stall, "no answer in time"),
        (_close, "the token server"),
        (_reply(status=503, text="Down\nfor repair"), "says 503 Down for repair"),
        (_reply(status=307, headers={"Location": "/elsewhere"}), "says 307"),
        (_reply(text='{"access_token": "hidden-'), "says 200 with no usable access token"),
        (_reply(text="[" * 100_000), "says 200 with no usable access token"),
        (_reply(text="x" * 300_000), "too long"),
    ],
)
async def test_a_faulty_token_server_fails_the_part_until_it_behaves(
    start, server, tokens, quick_retries, caplog, handler, words
):
    tokens.instead = handler
    gateway = await start(site(server, tokens, more="timeout: 1s"))
    await until(lambda: is_online(gateway) is False and words in part(gateway).last_error)
    tokens.instead = None
    await send(gateway, "hello")
    assert "hidden" not in caplog.text


async def test_no_secret_goes_to_a_token_server_that_is_not_trusted(start, server, tokens):
    gateway = await start(site(server, tokens).replace("ca_file: ca.pem,", ""))
    await until(lambda: "certificate of the token server" in part(gateway).last_error)
    assert tokens.forms == []


async def test_no_token_goes_to_a_server_that_a_text_names(start, server, tokens, modem):
    server.stop()
    await server.start(name="localhost")
    admin = "duty: {phone: +447700900123, control: true, admin: true, "
    text = site(server, tokens).replace("duty: {", admin) + "    sms: {port: modem}"
    gateway = await start(text)
    await modem.ask('###PEMAIL:SMTPADR"localhost";', "+447700900123")
    await until(lambda: "530" in gateway.value("email.error"))
    assert server.logins == []


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("https://", "http://", "the secret would be sent in the clear"),
        ("https://", "https://a:b@", "cannot hold a login"),
        (", client_secret: s", "", "nothing to get a token with"),
        ("sender:", "username: u, password: p, sender:", "there is a password too"),
        ("sender:", "tls: none, sender:", "the token would be sent in the clear"),
    ],
)
def test_a_mistake_in_the_settings_is_named(old, new, words):
    text = """
        email: {url: "smtp://mail.example.org", sender: a@example.org,
                oauth: {token_url: "https://login.example.org/t", client_id: c, client_secret: s}}
    """
    assert words in only_problem(text.replace(old, new))
