"""An OAuth 2.0 token server, whose access tokens a `MailServer` takes."""

import secrets

from aiohttp import web

from tests.support.processes import free_port

CLIENT_SECRET = "8Q~s3cr3t+of/the=client"
FIRST_REFRESH_TOKEN = "1//first-refresh-token"


class TokenServer:
    def __init__(self, mail_server):
        self.port = free_port()
        self.forms = []
        self.issued = []
        self.expires_in = 3599
        self.refresh_token = FIRST_REFRESH_TOKEN
        """Each works once."""
        self.instead = None
        """A handler that answers in its place."""
        self._mail_server = mail_server
        mail_server.tokens = set()

    async def start(self):
        app = web.Application()
        app.router.add_post("/{path:.*}", self._handle)
        self._runner = web.AppRunner(app, access_log=None, handler_cancellation=True)
        await self._runner.setup()
        context = self._mail_server.tls_context()
        await web.TCPSite(self._runner, "127.0.0.1", self.port, ssl_context=context).start()

    async def stop(self):
        await self._runner.cleanup()

    async def _handle(self, request):
        self.forms.append(form := dict(await request.post()))
        if self.instead:
            return await self.instead(request)
        if (secret := form.get("client_secret")) != CLIENT_SECRET:
            words = f"AADSTS7000215: Invalid client secret {secret}.\r\nTrace ID: 1"
            return web.json_response(
                {"error": "invalid_client", "error_description": words}, status=401
            )
        answer = {"access_token": secrets.token_urlsafe(1500), "expires_in": self.expires_in}
        if form["grant_type"] == "refresh_token":
            if form["refresh_token"] != self.refresh_token:
                return web.json_response({"error": "invalid_grant"}, status=400)
            answer["refresh_token"] = self.refresh_token = secrets.token_urlsafe(30)
        self.issued.append(answer["access_token"])
        self._mail_server.tokens.add(answer["access_token"])
        return web.json_response(answer)
