"""The web console as a service. A reload leaves it running unless its address or TLS changes."""

import asyncio
import logging
from functools import partial

from relaygate.adapters.contract import Service
from relaygate.adapters.health import Health, explain
from relaygate.adapters.threads import in_own_thread
from relaygate.gateway.runtime import Gateway
from relaygate.gateway.web.console import Console
from relaygate.gateway.web.dispatch import dispatch
from relaygate.gateway.web.listener import Listener
from relaygate.gateway.web.settings import TlsSettings, WebSettings
from relaygate.gateway.web.tls import load_certificate


class WebServer(Service):
    name = "web"

    def __init__(self, gateway: Gateway, settings: WebSettings, health: Health) -> None:
        self.console = Console(gateway, settings, health)
        self._health = health
        self._listener = Listener(partial(dispatch, self.console), health)
        self._renewal: asyncio.Task[None] | None = None

    async def run(self) -> None:
        settings = self.console.settings
        if settings.tls:
            await self._load_certificate(settings.tls)
        try:
            await self._listener.serve(settings.listen, self._announce)
        except OSError as error:
            raise OSError(f"cannot listen on {settings.listen}: {explain(error)}") from None
        finally:
            for subscription in self.console.subscriptions:
                subscription.close()

    def _announce(self) -> None:
        message = f"serves {self.console.settings.url}"
        if self._health.state == "ok":  # A reload has moved it.
            self._health.note(message, logging.INFO)
        self._health.ok(message)

    def resume(self) -> None:
        self.console.follow_reload()
        if self._listener.certificate and (tls := self.console.settings.tls):
            self._renewal = asyncio.create_task(self._renew_certificate(tls))

    async def _load_certificate(self, tls: TlsSettings) -> None:
        self._listener.certificate = await in_own_thread(partial(load_certificate, tls))

    async def _renew_certificate(self, tls: TlsSettings) -> None:
        try:
            await self._load_certificate(tls)
        except OSError as error:
            self._health.note(f"the earlier certificate stays in use: {error}")
