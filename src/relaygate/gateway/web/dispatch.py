"""The way of every request: find its route, check the caller and the input, and call it."""

import asyncio
import hmac
import json
from time import monotonic
from typing import Any, get_origin

from aiohttp.web import BaseRequest, RequestPayloadError, Response, StreamResponse
from pydantic import ValidationError

from relaygate.block_runtime.writes import Reason, Refused
from relaygate.config.problems import shown
from relaygate.gateway.web.api.table import ROUTES
from relaygate.gateway.web.console import Console, bearer_token
from relaygate.gateway.web.errors import HttpError
from relaygate.gateway.web.provenance import check_host, check_same_origin, provenance_of
from relaygate.gateway.web.routes import HEADERS, JSON, Call, Input, Route, json_response

MAX_BODY_BYTES = 128 * 1024
MAX_OPEN_BODY_BYTES = 4096
BODY_TIMEOUT_S = 10.0
CSRF_HEADER = "X-CSRF-Token"


async def dispatch(console: Console, request: BaseRequest) -> StreamResponse:
    console.health.counters["requests"] += 1
    try:
        route, arguments = _find_route(request)
        call = Call(console, request, provenance_of(request, console.settings))
        await _admit(call, route)
        if "query" in route.hints:
            arguments["query"] = _read_query(route.hints["query"], request)
        if "body" in route.hints:
            limit = MAX_BODY_BYTES if route.role else MAX_OPEN_BODY_BYTES
            arguments["body"] = _checked(route.hints["body"], await _read_body(request, limit))
        result = await route.handler(call, **arguments)
    except ConnectionError:
        raise
    except Exception as error:
        if not isinstance(error, HttpError):
            console.health.counters["errors"] += 1
            console.report_bug(request.path, error)
            error = HttpError(500, "the gateway failed to answer", "see its log")
        if request.writer.output_size:
            # Too late for a status. Breaking off shows that the download is incomplete.
            raise ConnectionAbortedError from None
        return json_response(error.body, error.status, error.headers)
    if isinstance(result, StreamResponse):
        return result
    return Response(status=204, headers=HEADERS) if result is None else json_response(result)


def _find_route(request: BaseRequest) -> tuple[Route, dict[str, Any]]:
    matches = {r.method: (r, m) for r in ROUTES if (m := r.pattern.fullmatch(request.path))}
    if not matches:
        raise HttpError(404, f"there is nothing at {shown(request.path)}", "see /api/openapi.json")
    if "GET" in matches and matches["GET"][0].role is None:
        matches["HEAD"] = matches["GET"]  # Monitors ask for /healthz in this way.
    if request.method not in matches:
        allowed = ", ".join(matches)
        message = f"{shown(request.path)} does not take {request.method}"
        raise HttpError(405, message, f"use one of: {allowed}", {"Allow": allowed})
    route, match = matches[request.method]
    return route, match.groupdict()


async def _admit(call: Call, route: Route) -> None:
    request, console = call.request, call.console
    if route.path in ("/healthz", "/readyz"):
        return
    # No foreign page has a token, and a browser adds none by itself.
    if route.role is None or bearer_token(request) is None:
        check_host(call.provenance, console.settings)
        if route.path != "/":
            check_same_origin(request, call.provenance, console.settings)
    if route.role is None:
        return
    call.account, call.session = await console.identify(request)
    if call.account is None:
        console.health.counters["without credentials"] += 1
        is_wrong = bearer_token(request) is not None
        message = "the token is not known" if is_wrong else "you are not logged in"
        fix = "log in, or send 'Authorization: Bearer TOKEN' with one from 'relaygate token add'"
        raise HttpError(401, message, fix, {"WWW-Authenticate": 'Bearer realm="relaygate"'})
    if call.session and route.method != "GET":
        given = request.headers.get(CSRF_HEADER, "").encode(errors="replace")
        if not hmac.compare_digest(given, call.session.csrf_token.encode()):
            raise HttpError(403, f"{CSRF_HEADER} is missing or wrong", "load the page again")
    if not call.account.has(route.role):
        message = (
            f"this needs the role {route.role}, and {call.account.name} has {call.account.role}"
        )
        if console.refusals.may_record(call.account.hash, monotonic()):
            subject = _find_route(request)[1].get("name", "(console)")
            refusal = Refused(Reason.NOT_ALLOWED, message)
            call.record(subject, f"{route.method} {route.path}", refusal)
        else:
            console.health.counters["refusals not logged"] += 1
        raise HttpError(403, message)


def _read_query(model: type[Input], request: BaseRequest) -> Input:
    given: dict[str, object] = dict(request.query)
    for key, field in model.model_fields.items():
        if key in given and get_origin(field.annotation) is list:
            given[key] = request.query.getall(key)
    return _checked(model, given)


async def _read_body(request: BaseRequest, limit: int) -> object:
    # A form on a foreign page cannot send this type.
    if request.content_type != JSON:
        raise HttpError(415, "the body must be JSON", f"send 'Content-Type: {JSON}'")
    too_long = HttpError(413, f"the body is longer than {limit} bytes")
    if (request.content_length or 0) > limit:
        raise too_long
    if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    data = bytearray()
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            while chunk := await request.content.read(limit):
                data += chunk
                if len(data) > limit:
                    raise too_long
        return json.loads(data)
    except TimeoutError:
        raise HttpError(408, "the body did not arrive in time") from None
    except json.JSONDecodeError as error:
        raise HttpError(400, f"the body is not JSON: {error}") from None
    except (ValueError, RecursionError, RequestPayloadError):
        raise HttpError(400, "the body is not JSON that can be read") from None


def _checked(model: type[Input], given: object) -> Input:
    if not isinstance(given, dict):
        fix = f"give one with {', '.join(model.model_fields)}"
        raise HttpError(400, "the body must be a JSON object", fix)
    if unknown := [key for key in given if key not in model.model_fields]:
        fix = f"use one of: {', '.join(model.model_fields)}"
        raise HttpError(400, f"unknown key {shown(unknown[0])}", fix)
    try:
        return model.model_validate(given)
    except ValidationError as error:
        # Without the input, which may be a password.
        first = error.errors(include_input=False)[0]
        cause = first["msg"].removeprefix("Value error, ")
        key = first["loc"][0] if first["loc"] else "the request"
        raise HttpError(400, f"{key}: {cause[0].lower()}{cause[1:]}") from None
