"""A gateway with a web console, and clients of it."""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager
from textwrap import dedent
from typing import Any, NamedTuple
from unittest.mock import patch

import aiohttp

from relaygate.gateway.web import passwords
from relaygate.gateway.web.accounts import ROLES, Accounts
from tests.support.gateways import InProcess
from tests.support.processes import free_port, is_listening
from tests.support.sites import site_from
from tests.support.waiting import PATIENCE_S, until

PASSWORD = "a long enough password"
MARKUP = "<img src=x onerror=alert(1)><b>Inlet</b>"
SITE = """
name: well
points:
  level:    {type: int, initial: 500, writable: true, unit: cm, description: "MARKUP"}
  start_at: {type: int, initial: 800, min: 0, max: 1000, writable: true, retain: true}
  note:     {type: text, writable: true}
  fault:    {register: F1}
  pump:     {register: Q1, from: high}
blocks:
  high: {type: analog_threshold, ax: level, on: start_at, off: 600}
""".replace("MARKUP", MARKUP)
# Nothing listens for the mail, which leaves the alarm open.
ALARM = """\
  call_out: {type: message_output, trg: fault, text: Pump stopped, to: duty, confirm: {within: 1h}}
contacts: {duty: {email: duty@example.org}}
email: {url: "smtp://127.0.0.1:SPARE_PORT", sender: well@example.org, tls: none}
"""
PANEL = """\
  hand:  {type: softkey, mode: switch, writable: [status], description: Run by hand}
  low:   {type: message_text, en: fault, priority: 2, text: "Check {note}"}
  trip:  {type: message_text, en: fault, priority: 9, ack: true, text: "Level {level} cm"}
  taken: {type: latching_relay, s: C1}
panel:
  forms:
    setup:
      rows:
        - {label: Start at, point: start_at, unit: cm, edit: true, min: 700, max: 900}
        - {label: Mode, point: AF1, edit: true, texts: {0: Idle, 2: Auto}}
history: {include: [level, note], min_interval: 0s}
"""


class Reply(NamedTuple):
    status: int
    body: Any
    headers: Any


class Client:
    def __init__(self, url, session, headers):
        self.url = url
        self.session = session
        self.headers = headers

    async def ask(self, method, path, body=None, headers=None, **options):
        headers = {**self.headers, **(headers or {})}
        request = self.session.request(
            method, self.url + path, json=body, headers=headers, **options
        )
        async with request as response:
            text = await response.text()
        is_json = text and response.content_type == "application/json"
        return Reply(response.status, json.loads(text) if is_json else text, response.headers)

    async def get(self, path, **query):
        reply = await self.ask("GET", path, params=query)
        assert reply.status == 200, reply.body
        return reply.body

    async def log_in(self, name, password=PASSWORD, **options):
        body = {"name": name, "password": password}
        reply = await self.ask("POST", "/api/login", body, **options)
        if reply.status == 200:
            self.headers["X-CSRF-Token"] = reply.body["csrf_token"]
        return reply

    async def stream(self, *names):
        url = f"{self.url}/api/stream"
        response = await self.session.post(url, json={"point": names}, headers=self.headers)
        assert response.status == 200, await response.text()
        return Stream(response)


class Stream:
    def __init__(self, response):
        self.response = response

    async def next(self, wanted):
        """The data of the next event of that name, or None at the end."""
        async with asyncio.timeout(PATIENCE_S):
            while message := await self.response.content.readuntil(b"\n\n"):
                event, data = message.decode().splitlines()[:2]
                if event == f"event: {wanted}":
                    return json.loads(data.removeprefix("data: "))
        return None


class Served:
    """It has a user and a token for each role, named as the role is."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.accounts = Accounts(folder / "data")
        self.tokens = {}
        self.exits = AsyncExitStack()
        self._spare_port = free_port()

    def text(self, site, web=""):
        site = dedent(site).replace("SPARE_PORT", str(self._spare_port))
        return f"{site}\nweb: {{listen: {self.port}, {web}}}\n"

    async def start(self, site=SITE, web="", roles=ROLES):
        for role in roles:
            self.accounts.add_user(role, role, PASSWORD)
            self.tokens[role] = self.accounts.add_token(role, role)
        file = self.folder / "site.yaml"
        file.write_text(self.text(site, web))
        self.gateway = InProcess(site_from(file.read_text(), file), self.folder / "data")
        await self.exits.enter_async_context(self.gateway.running())
        await until(lambda: is_listening(self.port))
        return self

    def client(self, role=None):
        """With the role's token, or else with no credentials."""
        session = aiohttp.ClientSession(
            cookie_jar=aiohttp.CookieJar(unsafe=True), connector=aiohttp.TCPConnector(limit=0)
        )
        self.exits.push_async_callback(session.close)
        headers = {"Authorization": f"Bearer {self.tokens[role]}"} if role else {}
        return Client(self.url, session, headers)

    async def audit(self, **query):
        await self.gateway.flush()
        return (await self.client("viewer").get("/api/audit", **query))["entries"]


@asynccontextmanager
async def serving(folder):
    served = Served(folder)
    # The real cost is tested with the commands.
    with patch.object(passwords, "COST", (16, 8, 1)):
        async with served.exits:
            yield served
