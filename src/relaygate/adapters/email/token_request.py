"""One request to an OAuth 2.0 token server (RFC 6749), on aiohttp."""

import asyncio
import json
import socket
from collections.abc import Mapping
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

import aiohttp

from relaygate.adapters.email.connection import disconnect, tls_context
from relaygate.adapters.email.failures import NotSent, Trouble
from relaygate.adapters.email.text import quoted
from relaygate.adapters.health import explain
from relaygate.config.urls import Url

MAX_ANSWER_BYTES = 256 * 1024
REFUSALS = (400, 401, 403)
_HEADERS = {"Accept": "application/json"}
_SECRET_FIELDS = ("client_secret", "refresh_token", "access_token", "id_token")


async def request_token(
    url: Url, form: Mapping[str, str], ca_file: Path | None, timeout_s: float
) -> dict[str, Any]:
    """The answer, which has an `access_token`. Raises `NotSent`."""
    secrets = [form.get(name, "") for name in _SECRET_FIELDS]
    server = f"the token server {url.host}:{url.port}"
    try:
        async with asyncio.timeout(timeout_s):
            status, body = await _post(url, form, ca_file)
    except aiohttp.ClientConnectorCertificateError as error:
        words = getattr(error.certificate_error, "verify_message", "")
        reason = f"the certificate of {server} is not trusted ({words})"
        raise NotSent(Trouble.SERVER, reason) from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise NotSent(Trouble.SERVER, f"{server}: {quoted(_explain(error), secrets)}") from None
    answer = _parse(body)
    token = answer.get("access_token")
    if status == 200 and token and isinstance(token, str) and token.isprintable():
        return answer
    secrets += [str(answer.get(name) or "") for name in _SECRET_FIELDS]
    words = ": ".join(str(answer[key]) for key in ("error", "error_description") if key in answer)
    if not words:
        # What is not an error may hold a token, in a form that is unknown here.
        is_safe = status >= 400 and not any(name in body for name in _SECRET_FIELDS[1:])
        words = body if is_safe else "with no usable access token"
    trouble = Trouble.LOGIN if status in REFUSALS else Trouble.SERVER
    raise NotSent(trouble, f"{server} says {status} {quoted(words, secrets)}".strip())


async def _post(url: Url, form: Mapping[str, str], ca_file: Path | None) -> tuple[int, str]:
    address = str(url) + "".join(url.path.partition("?")[1:])
    async with AsyncExitStack() as sockets:

        def new_socket(address: aiohttp.AddrInfoType) -> socket.socket:
            connection = sockets.enter_context(socket.socket(*address[:3]))
            sockets.push_async_callback(disconnect, connection)
            return connection

        connector = aiohttp.TCPConnector(
            ssl=tls_context(ca_file, with_system=True) if url.scheme == "https" else True,
            resolver=aiohttp.ThreadedResolver(),
            socket_factory=new_socket,
        )
        async with (
            aiohttp.ClientSession(connector=connector, headers=_HEADERS) as http,
            # A redirect would take the secret to an address that the site file does not name.
            http.post(address, data=form, allow_redirects=False) as response,
        ):
            return response.status, await _read(response)


async def _read(response: aiohttp.ClientResponse) -> str:
    body = bytearray()
    async for chunk in response.content.iter_any():
        body += chunk
        if len(body) > MAX_ANSWER_BYTES:
            raise ValueError("its answer is too long")
    return body.decode("utf-8-sig", errors="replace")


def _parse(body: str) -> dict[str, Any]:
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}


def _explain(error: Exception) -> str:
    """aiohttp's own words may quote the URL's query, or a part of an answer with its token."""
    if isinstance(error, aiohttp.ClientConnectorError):
        return explain(error.os_error)
    if isinstance(error, aiohttp.ServerDisconnectedError | aiohttp.ClientPayloadError):
        return "its answer is missing or cut short"
    if isinstance(error, aiohttp.ClientError) and not isinstance(error, OSError):
        return "its answer is not HTTP"
    return explain(error)
