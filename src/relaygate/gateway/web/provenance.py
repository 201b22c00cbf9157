"""Where a request comes from: through which proxy, by which name, and from which site's page."""

from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from urllib.parse import urlsplit

from aiohttp.web import BaseRequest

from relaygate.config.problems import shown
from relaygate.gateway.web.errors import HttpError
from relaygate.gateway.web.settings import WebSettings

MAX_PROXY_HOPS = 8


@dataclass(frozen=True)
class Provenance:
    address: str
    host: str
    """The name and port that the browser asked for."""
    is_secure: bool


def provenance_of(request: BaseRequest, settings: WebSettings) -> Provenance:
    def is_proxy(address: IPv4Address | IPv6Address | None) -> bool:
        return address is not None and any(address in network for network in settings.proxies)

    def forwarded(what: str) -> list[str]:
        joined = ",".join(request.headers.getall(f"X-Forwarded-{what}", ()))
        return [part.strip() for part in joined.rsplit(",", MAX_PROXY_HOPS) if part.strip()]

    address = _parse(request.remote or "")
    host, is_secure = request.headers.get("Host", ""), settings.tls is not None
    if is_proxy(address):
        host = [host, *forwarded("Host")][-1]
        is_secure = is_secure or forwarded("Proto")[:1] == ["https"]
        # Each proxy appends whom it heard from. What stands further left is the caller's claim.
        hops = forwarded("For")
        while is_proxy(address) and hops and (earlier := _parse(hops.pop())):
            address = earlier
    return Provenance(str(address or "unknown"), host.lower(), is_secure)


def check_host(provenance: Provenance, settings: WebSettings) -> None:
    """A foreign page can point its own name at this address, and would then be the same origin."""
    name = _host_name(f"//{provenance.host}")
    if name != "localhost" and name not in settings.hosts and not _parse(name):
        fix = "use its IP address, or list the name in the site file, under web: hosts:"
        raise HttpError(421, f"this gateway does not answer to the name {shown(name)}", fix)


def check_same_origin(request: BaseRequest, provenance: Provenance, settings: WebSettings) -> None:
    """Browsers send Sec-Fetch-Site only over TLS and to loopback, but Origin with every change."""
    if site := request.headers.get("Sec-Fetch-Site"):
        is_own = site in ("same-origin", "none")
    elif origin := request.headers.get("Origin", "").lower():
        # A proxy may have changed Host. The CSRF token then tells one port from another.
        is_own = origin.partition("://")[2] == provenance.host or (
            _host_name(origin) in settings.hosts
        )
    else:
        is_own = True
    if not is_own:
        raise HttpError(403, "the request comes from another site's page")


def _host_name(url: str) -> str:
    with suppress(ValueError):
        return (urlsplit(url).hostname or "").removesuffix(".")
    return ""


def _parse(text: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
