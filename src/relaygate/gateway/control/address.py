"""Where the control socket is, and who may be at its other end.

It is a file in the data directory. On a disk that takes no new file, which is when `status` is
needed most, it has an abstract name. Anybody can use such a name, so each end checks the other.
"""

import os
import socket
import struct
from contextlib import suppress
from pathlib import Path

from relaygate.gateway.socket_paths import short_path

SOCKET_NAME = "control.sock"
_CREDENTIALS = struct.Struct("iII")


def bind(listener: socket.socket, data_dir: Path) -> Path | None:
    """Returns the file, unless it has had to take the abstract name."""
    file = data_dir / SOCKET_NAME
    try:
        file.unlink(missing_ok=True)
        with short_path(file) as path:
            listener.bind(path)
    except OSError:
        listener.bind(_abstract_name(data_dir))
        return None
    file.chmod(0o600)
    return file


def unbind(data_dir: Path) -> None:
    with suppress(OSError):
        (data_dir / SOCKET_NAME).unlink()


def connect(connection: socket.socket, data_dir: Path) -> None:
    try:
        with short_path(data_dir / SOCKET_NAME) as path:
            connection.connect(path)
    except (FileNotFoundError, ConnectionRefusedError):
        if connection.connect_ex(_abstract_name(data_dir)):
            raise
        if user_at(connection) not in (0, os.geteuid(), data_dir.stat().st_uid):
            raise


def user_at(connection: socket.socket) -> int:
    answer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(answer)[1])


def _abstract_name(data_dir: Path) -> str:
    folder = data_dir.stat()
    return f"\0relaygate-{folder.st_dev}-{folder.st_ino}"
