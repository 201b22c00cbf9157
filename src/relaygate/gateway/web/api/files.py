"""The console's own files. Only those that the login page needs are open."""

import hashlib
from importlib.resources import files
from pathlib import PurePath

from aiohttp.web import Response

from relaygate.config.problems import shown
from relaygate.gateway.web.errors import HttpError
from relaygate.gateway.web.routes import HEADERS, Call, route

MEDIA_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}


def _read_files() -> dict[tuple[str, str], tuple[bytes, str]]:
    """By folder and name, each with its entity tag. No request's path ever reaches the disk."""
    static = files("relaygate.gateway.web") / "static"
    contents = {
        (folder, file.name): file.read_bytes()
        for folder in ("open", "console")
        for file in (static / folder).iterdir()
        if PurePath(file.name).suffix in MEDIA_TYPES
    }
    return {key: (data, hashlib.sha256(data).hexdigest()[:16]) for key, data in contents.items()}


FILES = _read_files()


@route("GET", "/", None, "text/html")
async def get_page(call: Call) -> Response:
    """The login page, which becomes the console."""
    return _file(call, "open", "index.html")


@route("GET", "/open/{file}", None, "*/*")
async def get_login_file(call: Call, file: str) -> Response:
    """A file of the login page."""
    return _file(call, "open", file)


@route("GET", "/console/{file}", "viewer", "*/*")
async def get_console_file(call: Call, file: str) -> Response:
    """A file of the console."""
    return _file(call, "console", file)


def _file(call: Call, folder: str, name: str) -> Response:
    if (folder, name) not in FILES:
        raise HttpError(404, f"there is no file {shown(name)}")
    data, tag = FILES[folder, name]
    headers = {**HEADERS, "Cache-Control": "private, no-cache", "ETag": f'"{tag}"'}
    if tag in call.request.headers.get("If-None-Match", ""):
        return Response(status=304, headers=headers)
    headers["Content-Type"] = MEDIA_TYPES[PurePath(name).suffix]
    return Response(body=data, headers=headers)
