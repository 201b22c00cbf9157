"""Logging in and out."""

import math
from functools import partial
from time import monotonic
from typing import Annotated

from aiohttp.web import Response
from pydantic import Field
from typing_extensions import TypedDict

from relaygate.block_runtime.writes import Reason, Refused
from relaygate.gateway.web import passwords
from relaygate.gateway.web.accounts import MAX_NAME_LENGTH, Account, Role
from relaygate.gateway.web.errors import HttpError
from relaygate.gateway.web.routes import HEADERS, Call, Input, json_response, route
from relaygate.gateway.web.sessions import Session

IN_AUDIT = "(console)"
MAX_WAITING_LOGINS = 16

Secret = Annotated[str, Field(max_length=passwords.MAX_LENGTH)]


class Credentials(Input):
    """A name and a password, or a token."""

    name: Annotated[str, Field(max_length=MAX_NAME_LENGTH)] = ""
    password: Secret = ""
    token: Secret = ""


class Login(TypedDict):
    name: str
    role: Role
    csrf_token: str


class LoginState(TypedDict):
    has_users: bool
    login: Login | None


@route("GET", "/api/login", None)
async def get_login(call: Call) -> LoginState:
    """Whether there are any users, and who is logged in with this cookie."""
    account, session = await call.console.identify(call.request)
    return {
        "has_users": bool(await call.console.look_up(lambda accounts: accounts.all("user"))),
        "login": _login(account, session) if account and session else None,
    }


@route("POST", "/api/login", None, reply=Login)
async def log_in(call: Call, body: Credentials) -> Response:
    """Log in, for a session cookie.

    With the cookie, any request but a GET needs `csrf_token` in the header X-CSRF-Token.
    """
    console, address = call.console, call.provenance.address
    name = body.name.strip()
    if wait_s := math.ceil(console.attempts.begin(name, address, monotonic())):
        console.health.counters["logins held back"] += 1
        fix = f"try again in {math.ceil(wait_s / 60)} min"
        raise HttpError(429, "too many failed logins", fix, {"Retry-After": str(wait_s)})
    if body.token:
        call.account = await console.look_up(lambda accounts: accounts.with_token(body.token))
        is_right = call.account is not None and not name
    else:
        # Only the name of a user is recorded: anything else may be a password in the wrong field.
        user = call.account = await console.look_up(lambda accounts: accounts.user(name))
        check = partial(passwords.is_right, body.password, user.hash if user else None)
        is_right = await console.hashing.run(check, MAX_WAITING_LOGINS)
    if not is_right or call.account is None:
        message = "the token is not known" if body.token else "the name or the password is wrong"
        console.health.counters["failed logins"] += 1
        call.record(IN_AUDIT, "login", Refused(Reason.NOT_ALLOWED, message))
        raise HttpError(401, message)
    console.attempts.succeed(name, address)
    key, session = console.sessions.begin(call.account.hash, monotonic())
    call.record(IN_AUDIT, "login")
    response = json_response(_login(call.account, session))
    _set_cookie(call, response, key, console.settings.session // 1000)
    return response


@route("POST", "/api/logout", "viewer", reply=type(None))
async def log_out(call: Call) -> Response:
    """End the session."""
    if call.session:
        call.console.sessions.end(call.session)
        call.record(IN_AUDIT, "logout")
    response = Response(status=204, headers=HEADERS)
    _set_cookie(call, response, "", 0)
    return response


def _login(account: Account, session: Session) -> Login:
    return {"name": account.name, "role": account.role, "csrf_token": session.csrf_token}


def _set_cookie(call: Call, response: Response, key: str, lifetime_s: int) -> None:
    response.set_cookie(
        call.console.cookie_name,
        key,
        max_age=lifetime_s,
        httponly=True,
        samesite="Strict",
        secure=call.provenance.is_secure or None,
    )
