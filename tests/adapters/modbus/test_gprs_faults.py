"""The GPRS blocks, and servers that misbehave."""

import asyncio
import socket
from contextlib import ExitStack

import pytest

from relaygate.adapters.modbus.block_io import uplink, uploads
from relaygate.adapters.modbus.blocks import gprs
from relaygate.adapters.modbus.serving import sessions, tcp_frames
from tests.support.faulty_peer import FaultyPeer
from tests.support.modbus_peers import mbap
from tests.support.waiting import until

CUSTOM_REPLY = mbap("01 8b", 0)
KEYS = {"standard": "registers: AF1, address: 0", "custom": "station: a, sections: {AF: AF1}"}


def block(kind, url, keys="", name="it", trg="F1"):
    return f"{name}: {{type: gprs_{kind}, trg: {trg}, url: '{url}', {keys}}}"


def site(*blocks):
    return f"points: {{AF4: {{from: 44}}}}\nblocks: {{{', '.join(blocks)}}}"


def confirmation(upload):
    return CUSTOM_REPLY if upload[7] == 0x8B else upload[:5] + b"\6" + upload[6:12]


async def test_an_upload_that_stalls_shows_before_its_tries_are_over(start, centre, monkeypatch):
    monkeypatch.setattr(uploads, "TRIES", 1000)
    monkeypatch.setattr(uploads, "SLACK_S", 0)
    centre.answer = confirmation
    keys = f"{KEYS['standard']}, period: 20ms, timeout: 200ms"
    gateway = await start(site(block("upload", centre.url, keys, trg="hi")))
    part = gateway.parts["gprs_upload it"]
    await until(lambda: gateway.value("it"))
    centre.answer = lambda _: b"Unknown station\r\n"
    await until(lambda: "only 'Unknown station'" in part.last_error and not gateway.value("it"))
    centre.answer = confirmation
    await until(lambda: gateway.value("it") and part.state == "ok")


async def test_an_upload_that_is_ignored_takes_turns_with_the_others(start, centre):
    centre.answer = lambda data: confirmation(data) if data[9] else b""
    keys = "registers: AF1, timeout: 200ms, address: "
    blocks = (block("upload", centre.url, f"{keys}{n}", f"up{n}") for n in (0, 1))
    gateway = await start(site(*blocks))
    await gateway.set("F1", 1)
    await until(lambda: len(centre.received) > 1)
    assert [data[9] for data in centre.received[:2]] == [0, 1]


async def test_the_last_try_leaves_a_connection_that_has_died_unheard(start):
    async with FaultyPeer(0, confirmation) as peer:
        sender = block("upload", peer.url, f"{KEYS['standard']}, timeout: 300ms")
        gateway = await start(site(sender, block("connect", peer.url, name="link", trg="hi")))
        await until(lambda: gateway.value("link"))
        peer.fault = "stall"
        await gateway.set("F1", 1)
        await until(lambda: peer.requests)
        await peer.behave()
        await until(lambda: peer.connections == 2 and peer.requests > 2)
    assert peer.requests == 3


async def test_a_late_confirmation_does_not_pass_for_the_next_custom_upload(start, centre):
    connections = []

    def confirm_the_second(_):
        connections.append(centre.connections)
        return CUSTOM_REPLY if len(connections) == 2 else b""

    centre.answer = confirm_the_second
    sender = block("upload", centre.url, f"{KEYS['custom']}, timeout: 300ms")
    gateway = await start(site(sender, block("connect", centre.url, name="link", trg="hi")))
    await gateway.set("F1", 1)
    await until(lambda: gateway.parts["gprs_upload it"].counters["uploads"])
    for value in (0, 1):
        await gateway.set("F1", value)
    await until(lambda: len(connections) > 2)
    assert connections[:3] == [1, 1, 2]


async def test_a_greeting_is_named_and_does_not_end_the_connection(start, centre, monkeypatch):
    monkeypatch.setattr(uplink, "STEADY_AFTER_S", 0)
    monkeypatch.setattr(tcp_frames, "REST_LIMIT_S", 0.05)
    gateway = await start(site(block("connect", centre.url, trg="hi")))
    part = gateway.parts[f"gprs {centre.url}"]
    (writer,) = await until(lambda: centre.writers)
    writer.write(b"Welcome\r\n")
    await until(lambda: "not Modbus TCP: 'Welcome'" in part.last_error)
    writer.write(mbap("01 03 0c03 0001"))
    await until(lambda: centre.received == [mbap("01 03 02 002c")] and part.state == "ok")
    assert centre.connections == 1


async def test_a_server_that_has_hung_up_once_and_asks_nothing_is_no_failure(
    start, centre, monkeypatch
):
    monkeypatch.setattr(uplink, "STEADY_AFTER_S", 0.1)
    gateway = await start(site(block("connect", centre.url, trg="hi")))
    part = gateway.parts[f"gprs {centre.url}"]
    (await until(lambda: centre.writers))[0].close()
    await until(lambda: "the server has closed" in part.last_error)
    await until(lambda: part.state == "ok")


async def test_a_failure_ends_when_no_connection_is_wanted(start, port):
    gateway = await start(site(block("connect", f"tcp://127.0.0.1:{port}")))
    part = gateway.parts[f"gprs tcp://127.0.0.1:{port}"]
    await gateway.set("F1", 1)
    await until(lambda: "connection refused" in part.last_error)
    await gateway.set("F1", 0)
    await until(lambda: part.state == "ok")


async def test_a_modem_that_never_attaches_is_shown_and_tried_again(start, monkeypatch):
    class HungCarrier:
        tries = 0

        async def attach(self):
            self.tries += 1
            await asyncio.Future()

    for name, seconds in {"CONNECT_LIMIT_S": 0, "DIAL_TIMEOUT_S": 0, "MODEM_LIMIT_S": 1.2}.items():
        monkeypatch.setattr(uplink, name, seconds)
    gateway = await start(site(block("connect", "tcp://127.0.0.1:1", "link: modem")))
    modem = gateway.carriers["modem"] = HungCarrier()
    await gateway.set("F1", 1)
    await until(lambda: modem.tries == 2)
    assert gateway.parts["gprs tcp://127.0.0.1:1"].state == "failed"


async def test_a_server_that_takes_no_replies_is_left(start, centre, monkeypatch):
    monkeypatch.setattr(sessions, "SEND_LIMIT_S", 0.1)

    class NarrowCarrier:
        """As a modem's, its connection has little room."""

        async def attach(self):
            pass

        async def open_stream(self, _host, _port, _timeout_s):
            ours, theirs = socket.socketpair()
            ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
            theirs.sendall(mbap("01 03 0c00 007d") * 400)
            ends.enter_context(theirs)
            return await asyncio.open_connection(sock=ours)

    with ExitStack() as ends:
        gateway = await start(site(block("connect", centre.url, "link: modem")))
        gateway.carriers["modem"] = NarrowCarrier()
        await gateway.set("F1", 1)
        await until(lambda: "have not been taken" in gateway.parts[f"gprs {centre.url}"].last_error)
        await gateway.stop()


@pytest.mark.parametrize("kind", KEYS)
async def test_whatever_the_server_does_what_is_confirmed_has_arrived_and_it_recovers(
    start, monkeypatch, kind, fault_seed
):
    monkeypatch.setattr(gprs, "RETRY_MS", 50)
    arrived = []

    def answer(data):
        size = 6 + data[5]
        arrived.extend(int.from_bytes(data[at - 2 : at]) for at in range(size, len(data) + 1, size))
        return confirmation(data)

    def refusal(data):
        return data[:2] + mbap(f"01 {data[7] | 0x80:x} 04")[2:]

    async with FaultyPeer(f"{kind} {fault_seed}", answer, refusal, 0.15) as peer:
        gateway = await start(site(block("upload", peer.url, f"{KEYS[kind]}, timeout: 80ms")))
        part = gateway.parts["gprs_upload it"]

        async def upload(value):
            await gateway.set("F1", 0)
            await gateway.set("AF1", value)
            await gateway.set("F1", 1)

        peer.fault = "any"
        for value in range(1, 6):
            await upload(value)
            await until(lambda value=value: part.counters["uploads"] == value)
            assert (arrived[-1], part.state) == (value, "ok")
        peer.fail_for_good()
        await upload(99)
        await until(lambda: part.state == "failed")
        assert not gateway.value("it")
        await peer.behave()
        await until(lambda: gateway.value("it"))
        assert (arrived[-1], part.state) == (99, "ok")
