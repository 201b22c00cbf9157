from contextlib import AsyncExitStack

import pytest

from tests.support.bacnet import Bms, RawPeer, ip_client, with_ip
from tests.support.processes import free_port
from tests.support.waiting import until

pytest.register_assert_rewrite("tests.support.mstp_bus", "tests.support.captures")


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def serve(start, port):
    """Like `start`, with `IP` in the text standing for the test's port. Waits until it listens."""

    async def start_device(text):
        gateway = await start(with_ip(text, port))
        await until(lambda: gateway.health("bacnet ip").state == "ok")
        return gateway

    return start_device


@pytest.fixture
async def connect():
    """`await connect(client, address)` gives a `Bms` that is closed after the test."""
    async with AsyncExitStack() as clients:

        async def open_bms(client, address, **options):
            bms = Bms(await clients.enter_async_context(client), address, **options)
            clients.callback(bms.close)
            return bms

        yield open_bms


@pytest.fixture
async def bms(connect, port):
    return await connect(ip_client(), f"127.0.0.1:{port}")


@pytest.fixture
def raw(port):
    peer = RawPeer(port)
    yield peer
    peer.socket.close()


@pytest.fixture(autouse=True)
def _no_internal_errors(caplog):
    yield
    assert not [r for r in caplog.get_records("call") if "Traceback" in r.getMessage()]
