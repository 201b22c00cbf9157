"""A server and clients that misbehave."""

import asyncio
import errno
import os
import socket
from contextlib import AsyncExitStack

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaygate.adapters.modbus.serving import servers, sessions, tcp_frames, writes
from relaygate.adapters.modbus.serving.tcp_frames import TcpFrames
from relaygate.adapters.modbus.wire.frames import Frame
from tests.support.faulty_modbus_client import FaultyCentre, FaultyClient, RawClient
from tests.support.modbus_peers import mbap, rtu
from tests.support.modbus_site import on_tcp, server
from tests.support.waiting import until

READ, WRITE = mbap("01 03 0c00 0001", 0x1234), mbap("01 10 0c00 0008 10" + "0007" * 8, 5)


def found_in(*pieces):
    """None stands for a silence."""
    finder, found = TcpFrames(), []
    for piece in (*pieces, None):
        finder.feed(piece) if piece else finder.fall_silent()
        found += iter(finder.take, None)
    return found


def frame_of(data):
    return Frame(data[6], data[7:], int.from_bytes(data[:2]))


def the_part(gateway):
    kinds = "modbus server", "gprs"
    return next(part for name, part in gateway.parts.items() if name.startswith(kinds))


@pytest.fixture
def place(port, ptys):
    """`place(scheme)` gives the server's URL, and where its clients go."""

    def of_scheme(scheme):
        if scheme in ("rtu", "ascii"):
            return f"{scheme}://{ptys.near}", ptys.far
        return f"{scheme}://127.0.0.1:{port}", port

    return of_scheme


@pytest.mark.parametrize("write", [WRITE, mbap("01 06 0c00 0007")], ids=["16", "6"])
def test_a_write_that_is_cut_short_never_takes_its_end_from_the_next_request(write):
    for cut in range(1, len(write)):
        assert found_in(write[:cut], READ) == [frame_of(READ)], cut
        assert found_in(write[:cut], None, None, READ[:2], READ[2:]) == [frame_of(READ)], cut
    for cut in range(len(write) - 11, len(write)):
        assert found_in(write[:cut] + READ) == [frame_of(READ)], cut
    assert found_in(write[:-1], None, READ[:5]) == []


@given(st.lists(st.binary(min_size=2, max_size=246), max_size=4), st.integers(1, 300))
def test_sound_writes_come_out_as_they_went_in_however_they_are_cut(values, size):
    sent = [mbap(f"01 10 0000 0001 {len(each):02x} {each.hex()}") for each in values]
    data = b"".join(sent)
    pieces = [data[at : at + size] for at in range(0, len(data), size)]
    assert found_in(*pieces) == list(map(frame_of, sent))


def test_unknown_functions_and_padded_requests_may_come_joined_with_others():
    sent = [mbap("01 11"), mbap("01 2b 0e 01 00"), mbap("01 03 0c00 0001 00"), READ, mbap("01 07")]
    assert found_in(b"".join(sent)) == list(map(frame_of, sent))


def test_values_that_look_like_a_request_are_values():
    write = mbap("01 10 0c00 0007 0e" + mbap("01 06 0c00 0001").hex() + "0000")
    for cut in range(1, 24):
        assert found_in(write[:cut], None, write[cut:] + READ * (cut > 13))[0] == frame_of(write)


@given(st.binary(min_size=1, max_size=200), st.booleans())
def test_a_request_is_found_after_any_stray_bytes(stray, is_joined):
    pieces = [stray + READ] if is_joined else [stray, READ]
    assert found_in(READ, *pieces)[-1] == frame_of(READ)


@pytest.mark.parametrize("length", ["0000", "0005", "0007", "0600"])
async def test_with_a_wrong_length_a_read_is_answered_and_a_write_refused(serve, port, length):
    gateway = await serve(on_tcp(port))
    async with RawClient("tcp", port) as hmi:
        for request, reply in {"03 0c03 0001": "03 02 002c", "06 0c00 0009": "86 03"}.items():
            hmi.send(bytes.fromhex(f"0001 0000 {length} 01 {request}"))
            assert await hmi.hears(mbap(f"01 {reply}"))
        assert (await hmi.is_served(), gateway.value("AF1")) == (True, 0)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"POST / HTTP/1.1\r\n\r\n" + mbap("01 06 0c00 0009"), "it sent HTTP"),
        (rtu("01 03 0000 000a"), "needs an rtu+tcp:// server"),
        (b"hello there\n" * 60, "not Modbus TCP: 'hello there'"),
    ],
    ids=["http", "rtu", "text"],
)
async def test_a_client_of_another_protocol_is_dropped_and_named(serve, port, caplog, data, cause):
    gateway = await serve(on_tcp(port))
    async with RawClient("tcp", port) as client:
        client.send(data)
        await until(lambda: client.is_closed)
    assert (cause in caplog.text, gateway.value("AF1")) == (True, 0)


@pytest.mark.parametrize("scheme", ["tcp", "udp", "rtu+tcp", "rtu", "ascii"])
async def test_a_stray_byte_at_each_end_of_every_request_costs_none(serve, place, scheme):
    url, where = place(scheme)
    await serve(server(url))
    async with RawClient(scheme, where) as hmi:
        for value in range(1, 4):
            hmi.send(b"\xff" + hmi.request(f"01 06 0c00 000{value}") + b"\xff")
            assert await hmi.hears(hmi.frame(f"01 06 0c00 000{value}"))


async def test_a_broadcast_is_found_after_noise(serve, ptys):
    gateway = await serve(server(f"rtu://{ptys.near}"))
    async with RawClient("rtu", ptys.far) as master:
        master.send(b"\xff\x13" + rtu("00 06 0c00 0009"))
        await until(lambda: gateway.value("AF1") == 9)


async def test_a_line_with_only_noise_is_reported_until_a_request_comes(serve, ptys, monkeypatch):
    monkeypatch.setattr(sessions, "NOISE_LIMIT_S", 0)
    part = the_part(await serve(server(f"rtu://{ptys.near}")))
    async with RawClient("rtu", ptys.far) as master:
        for count in (1, 2):
            master.send(b"\xf8\x80\xf8\x78\x80\xfe")
            await until(lambda n=count: part.counters["stray bytes"] == 6 * n)
        assert "check the baud rate" in part.warnings["noise"]
        assert (await master.is_served(), part.warnings) == (True, {})


async def test_an_echo_is_noticed_without_the_option(serve, ptys):
    part = the_part(await serve(server(f"rtu://{ptys.near}")))
    async with RawClient("rtu", ptys.far) as master:
        for request, reply in (("03 0c03 0001", "03 02 002c"), ("06 0c00 0009",) * 2):
            master.send(rtu(f"01 {request}"))
            assert await master.hears(rtu(f"01 {reply}"))
            master.send(bytes(master.heard))
            master.heard.clear()
        assert await master.is_served()
    assert part.counters["requests"] == 3


async def test_connections_that_never_ask_keep_nobody_out(serve, port):
    await serve(on_tcp(port))
    async with AsyncExitStack() as stack:
        hmi = await stack.enter_async_context(RawClient("tcp", port))
        assert await hmi.is_served()
        for _ in range(40):
            await stack.enter_async_context(RawClient("tcp", port))
        other = await stack.enter_async_context(RawClient("tcp", port))
        assert (await other.is_served(), await hmi.is_served()) == (True, True)


async def test_one_busy_host_cannot_keep_another_out(serve, port, monkeypatch):
    monkeypatch.setattr(servers, "EVICTABLE_AFTER_S", 3600)
    part = the_part(await serve(on_tcp(port, "max_connections: 3")))
    async with AsyncExitStack() as stack:
        for own, expected in ((1, True), (1, True), (1, True), (1, False), (2, True), (2, False)):
            client = RawClient("tcp", port, own_host=f"127.0.0.{own}")
            assert await (await stack.enter_async_context(client)).is_served() is expected
        assert "127.0.0.2 is turned away" in part.warnings["full"]
    await until(lambda: not part.warnings)


async def test_a_client_that_never_reads_is_dropped(serve, port, monkeypatch, caplog):
    monkeypatch.setattr(sessions, "SEND_LIMIT_S", 0.1)
    await serve(on_tcp(port))
    with socket.socket() as deaf:
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        deaf.connect(("127.0.0.1", port))
        deaf.sendall(mbap("01 03 0c00 007d") * 800)
        async with RawClient("tcp", port) as hmi:
            assert await hmi.is_served()
        await until(lambda: "is dropped: its replies have not been taken" in caplog.text)


async def test_a_lack_of_files_is_reported_once_and_ends_by_itself(
    serve, port, monkeypatch, caplog
):
    def no_file(_):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    part = the_part(await serve(on_tcp(port)))
    async with AsyncExitStack() as stack:
        with monkeypatch.context() as patch:
            patch.setattr(socket.socket, "accept", no_file)
            hmi = await stack.enter_async_context(RawClient("tcp", port))
            await until(lambda: part.state == "failed")
        assert (await hmi.is_served(), part.state) == (True, "ok")
    assert caplog.text.count("cannot accept a connection: too many open files") == 1


@pytest.fixture
async def stuck(serve, place, device):
    """`await stuck(scheme)`: a server whose writes to holding 9000 wait for `release`."""
    release = asyncio.Event()

    async def wait(_value, _origin):
        await release.wait()

    async def serve_stuck(scheme):
        url, where = place(scheme)
        gateway = await serve(f"""
            points: {{AF4: {{from: 44}}}}
            modbus:
              devices:
                io:
                  url: {device.url}
                  points: {{a: {{table: holding, address: 0, writable: true}}}}
              servers:
                - url: {url}
                  allow_write: true
                  points: {{io.a: {{table: holding, address: 9000}}}}
        """)
        gateway.forward(gateway.program.namespace.require("io.a"), wait)
        return the_part(gateway), RawClient(scheme, where), release

    yield serve_stuck
    release.set()


@pytest.mark.parametrize("scheme", ["tcp", "udp", "rtu"])
async def test_a_write_that_is_never_done_is_answered_and_shown(stuck, monkeypatch, scheme):
    monkeypatch.setattr(writes, "WRITE_LIMIT_S", 0.2)
    part, hmi, release = await stuck(scheme)
    async with hmi:
        for code in ("04", "06"):
            hmi.send(hmi.request("01 06 2328 0001"))
            assert await hmi.hears(hmi.frame(f"01 86 {code}"))
        assert await hmi.is_served()
        await until(lambda: "io.a waits for its device" in part.last_error)
        release.set()
        await until(lambda: part.state == "ok")


async def test_a_master_that_has_moved_on_gets_no_late_reply(stuck, monkeypatch):
    monkeypatch.setattr(writes, "WRITE_LIMIT_S", 1)
    _, master, _ = await stuck("rtu+tcp")
    async with master:
        master.send(rtu("01 06 2328 0001") + rtu("01 03 0c00 0001"))
        assert await master.is_served()
    assert master.heard == rtu("01 03 02 002c")


async def test_udp_writes_that_wait_are_bounded_and_hold_up_no_other(stuck):
    part, flood, _ = await stuck("udp")
    async with flood, RawClient("udp", flood.where, own_host="127.0.0.2") as other:
        for _ in range(20):
            flood.send(flood.request("01 06 2328 0001"))
        assert await flood.hears(flood.frame("01 86 06"))
        assert (await flood.is_served(), part.counters["writes refused, too many"]) == (True, 4)
        other.send(other.request("01 06 0c00 0009"))
        assert await other.hears(other.frame("01 06 0c00 0009"))


@pytest.mark.parametrize("scheme", ["tcp", "udp", "rtu+tcp", "rtu", "ascii", "dialled"])
async def test_whatever_a_client_sends_only_its_whole_writes_land_and_each_once(
    serve, place, monkeypatch, scheme, fault_seed
):
    monkeypatch.setattr(tcp_frames, "REST_LIMIT_S", 60)
    url, where = place(scheme)
    text, hmi = server(url), FaultyClient(scheme, where, fault_seed)
    if scheme == "dialled":
        block = f"{{type: gprs_connect, trg: hi, url: 'tcp://:{where}', allow_write: true}}"
        text = f"points: {{AF4: {{from: 44}}}}\nblocks: {{it: {block}}}"
        hmi = FaultyCentre(where, fault_seed)
    gateway, landed, whole, confirmed = await serve(text), [], [], []
    real_write = gateway.host.write

    def write(origin, values):
        landed.append([(point.name, value) for point, value in values])
        return real_write(origin, values)

    monkeypatch.setattr(gateway.host, "write", write)
    async with hmi:
        for step in range(1, 11):
            count = hmi.random.choice((1, 1, 2, 3))
            values = [(f"AF{20 + n}", 1000 * step + n) for n in range(count)]
            data = "".join(f"{value:04x}" for _, value in values)
            head = f"01 10 0c13 {count:04x}"
            text = f"{head} {2 * count:02x} {data}" if count > 1 else f"01 06 0c13 {data}"
            request, reply = hmi.request(text), hmi.frame(head if count > 1 else text)
            hmi.heard.clear()
            _, is_whole = await hmi.send_badly(request)
            whole += [values] * is_whole
            if await hmi.hears(reply, 30 if is_whole else 0.1):
                confirmed.append(values)
        assert await hmi.is_served()
        assert the_part(gateway).state == "ok"
    assert landed == confirmed == whole
