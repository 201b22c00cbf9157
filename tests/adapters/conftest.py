import errno
import socket

import pytest

from relaygate.adapters.email import smtp
from relaygate.adapters.email.settings import is_loopback


@pytest.fixture(autouse=True)
def _mail_goes_only_to_test_servers(monkeypatch):
    """A gateway checks its mail server at once, and some tests name one that is not theirs."""
    connect = smtp.connect

    async def confined(host, port, timeout_s):
        if not is_loopback(host):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        if port < 1024:
            raise ConnectionRefusedError(errno.ECONNREFUSED, "no test listens on such a port")
        return await connect(host, port, timeout_s)

    monkeypatch.setattr(smtp, "connect", confined)
