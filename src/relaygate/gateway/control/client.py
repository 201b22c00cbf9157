"""The commands' end of the control socket: one line of JSON in, and one or more out."""

import getpass
import json
import os
import socket
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from relaygate.adapters.health import explain
from relaygate.config.problems import ConfigError, Invalid, Problem
from relaygate.gateway.control.address import connect

TIMEOUT_S = 10.0


class NotRunning(Exception):
    """No gateway answers."""


def ask(
    data_dir: Path, command: str, timeout_s: float = TIMEOUT_S, **arguments: object
) -> dict[str, Any]:
    with closing(replies(data_dir, command, timeout_s, **arguments)) as answers:
        return next(answers)


def replies(
    data_dir: Path, command: str, timeout_s: float | None, **arguments: object
) -> Generator[dict[str, Any], None, None]:
    """Raises `NotRunning` when they end, and `Invalid` or `ConfigError` for a refusal."""
    request = {"command": command, "user": _user(), **arguments}
    for reply in _exchange(data_dir, request, timeout_s):
        if "problems" in reply:
            raise ConfigError([Problem(**problem) for problem in reply["problems"]])
        if "error" in reply:
            raise Invalid(reply["error"], reply.get("fix"))
        yield reply


def _exchange(data_dir: Path, request: object, timeout_s: float | None) -> Iterator[Any]:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout_s)
            connect(connection, data_dir)
            connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as stream:
                yield from map(json.loads, stream)
    except (OSError, ValueError) as error:
        raise NotRunning(f"no gateway answers in {data_dir}: {explain(error)}") from None
    raise NotRunning(f"the gateway in {data_dir} has stopped")


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(os.getuid())
