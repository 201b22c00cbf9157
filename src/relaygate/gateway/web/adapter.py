"""Puts the web console into a site."""

from collections.abc import Iterator
from ipaddress import ip_address

from relaygate.adapters.contract import Adapter, Host, Service
from relaygate.adapters.listeners import Listener
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.program import Program
from relaygate.gateway.host import SiteHost
from relaygate.gateway.web.server import WebServer
from relaygate.gateway.web.settings import TlsSettings, WebSettings
from relaygate.gateway.web.tls import load_certificate


class WebAdapter(Adapter):
    settings_model = WebSettings
    settings: WebSettings

    def connect(self, linker: Linker) -> None:
        settings = self.settings
        if settings.tls:
            self.settings = settings.model_copy(update={"tls": self._locate(settings.tls)})
        elif not (settings.proxies or ip_address(settings.listen.host).is_loopback):
            fix = "add tls: {cert: ..., key: ...}, or name the proxy that does TLS under proxies"
            (self.place / "listen").warn("passwords will cross the network unencrypted", fix)

    def listeners(self) -> Iterator[Listener]:
        yield Listener("tcp", *self.settings.listen, self.place / "listen")

    def describe(self, program: Program) -> Iterator[str]:
        settings = self.settings
        access = "operators and admins may write" if settings.allow_write else "read-only"
        yield f"web console on {settings.url}, {access}"

    def services(self, host: Host) -> Iterator[Service]:
        assert isinstance(host, SiteHost)
        settings = self.settings
        key = ("web", settings.listen, settings.tls)
        server = host.lasting(key, lambda: WebServer(host.gateway, settings, host.health("web")))
        server.console.settings = settings
        yield server

    def _locate(self, tls: TlsSettings) -> TlsSettings:
        names = {key: getattr(tls, key) for key in tls.model_fields_set}
        paths = {key: str(self.place.file(name).absolute()) for key, name in names.items()}
        located = tls.model_copy(update=paths)
        try:
            load_certificate(located)
        except OSError as error:
            # Only a warning, so that a site can be checked where its keys are not.
            (self.place / "tls").warn(str(error), "the console stays closed until that is mended")
        return located


ADAPTER = WebAdapter
