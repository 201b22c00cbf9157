"""What a route is. The guard, the checks of input and the OpenAPI description all come from it."""

import json
import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from inspect import cleandoc
from typing import Any, TypeVar, get_type_hints

from aiohttp.web import BaseRequest, Response, StreamResponse
from pydantic import BaseModel, ConfigDict

from relaygate.adapters.contract import Origin, Outcome
from relaygate.gateway.runtime import Gateway
from relaygate.gateway.web.accounts import Account, Role
from relaygate.gateway.web.console import Console
from relaygate.gateway.web.provenance import Provenance
from relaygate.gateway.web.sessions import Session

Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Any]])

JSON = "application/json"
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        # With this, the browser itself refuses to take any string for markup.
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "relaygate",
}


class Input(BaseModel):
    """A query or a body."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


@dataclass(frozen=True)
class Route:
    """A handler takes the `Call`, and by name the path's fields, a `query` and a `body`."""

    method: str
    path: str
    role: Role | None
    """None if it is open to all."""
    handler: Callable[..., Awaitable[Any]]
    media_type: str
    reply: Any
    """The type of a JSON reply, if the handler makes the response itself."""

    @cached_property
    def hints(self) -> dict[str, Any]:
        return get_type_hints(self.handler)

    @cached_property
    def pattern(self) -> re.Pattern[str]:
        return re.compile(re.sub(r"\\\{(\w+)\\\}", r"(?P<\1>[^/]{1,400})", re.escape(self.path)))

    @property
    def description(self) -> str:
        return cleandoc(self.handler.__doc__ or "")

    @property
    def changes(self) -> bool:
        return self.method != "GET" and self.media_type == JSON


def route(
    method: str, path: str, role: Role | None, media_type: str = JSON, reply: Any = None
) -> Callable[[Handler], Route]:
    return lambda handler: Route(method, path, role, handler, media_type, reply)


@dataclass
class Call:
    console: Console
    request: BaseRequest
    provenance: Provenance
    account: Account | None = None
    session: Session | None = None

    @property
    def gateway(self) -> Gateway:
        return self.console.gateway

    @property
    def origin(self) -> Origin:
        account, who = self.account, f"at {self.provenance.address}"
        if account is None:
            return Origin("web", who)
        name = f"token {account.name}" if account.kind == "token" else account.name
        may_write = self.console.settings.allow_write and account.has("operator")
        return Origin("web", f"{name} {who}", may_write)

    def record(self, subject: str, what: str, outcome: Outcome = None) -> None:
        """Put something that is not a write into the audit log."""
        now = self.gateway.program.tick.now
        self.gateway.audit.record(now, self.origin, subject, what, outcome, changed=not outcome)

    async def begin_stream(self, media_type: str, file_name: str | None = None) -> StreamResponse:
        # The latter keeps nginx from holding the messages back.
        headers = {**HEADERS, "Content-Type": media_type, "X-Accel-Buffering": "no"}
        if file_name:
            headers["Content-Disposition"] = f'attachment; filename="{file_name}"'
        response = StreamResponse(headers=headers)
        await response.prepare(self.request)
        return response


def to_json(data: object) -> bytes:
    return json.dumps(data, separators=(",", ":")).encode()


def json_response(
    data: object, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    response = encoded_response(to_json(data))
    response.set_status(status)
    response.headers.update(headers or {})
    return response


def encoded_response(body: bytes) -> Response:
    return Response(body=body, headers={**HEADERS, "Content-Type": JSON})
