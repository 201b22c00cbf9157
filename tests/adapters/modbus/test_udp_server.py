import pytest
from pymodbus.client import AsyncModbusUdpClient

from relaygate.adapters.modbus.serving import repeats
from tests.support.faulty_modbus_client import RawClient
from tests.support.modbus_peers import HOLDING, Mbpoll, mbap
from tests.support.modbus_site import server
from tests.support.waiting import until

SET_9, SET_5 = "01 06 0c00 0009", "01 06 0c00 0005"


async def ask(client, request):
    client.heard.clear()
    client.send(request)
    return bytes(await until(lambda: client.heard))


async def test_pymodbus_reads_and_writes_beside_a_tcp_server_on_the_same_port(serve, port):
    servers = f"[{{url: 'udp://:{port}', allow_write: true}}, {{url: 'tcp://:{port}'}}]"
    await serve(f"modbus: {{servers: {servers}}}")
    async with AsyncModbusUdpClient("127.0.0.1", port=port, timeout=20) as hmi:
        await hmi.write_registers(3072, [1, 2])
        await hmi.write_coil(1536, True)
        assert (await hmi.read_holding_registers(3072, count=3)).registers == [1, 2, 0]
        assert (await hmi.read_coils(1536)).bits[0]
        assert (await hmi.read_coils(9000)).exception_code == 2
    assert await Mbpoll(port).read(HOLDING, 3073) == [2]


async def test_the_reply_comes_from_the_address_that_was_asked(serve, port):
    await serve(server(f"udp://0.0.0.0:{port}", "clients: 127.0.0.1"))
    for host in ("127.0.0.1", "127.0.0.9"):
        async with RawClient("udp", port, host, own_host="127.0.0.1") as hmi:
            assert await hmi.is_served()


async def test_strangers_and_datagrams_without_a_request_get_no_reply(serve, port, caplog):
    gateway = await serve(server(f"udp://:{port}", "allow_write: true, clients: 127.0.0.1"))
    async with RawClient("udp", port) as hmi, RawClient("udp", port, own_host="127.0.0.2") as other:
        other.send(mbap(SET_9))
        for data in (mbap(SET_9)[:-1], mbap("01 83 02"), b"\xaa" * 5000):
            hmi.send(data)
        assert await hmi.is_served()
    assert (hmi.heard, other.heard, gateway.value("AF1")) == (mbap("01 03 02 002c"), b"", 0)
    assert (caplog.text.count("is ignored"), caplog.text.count("turned away")) == (1, 1)


async def test_a_write_that_comes_again_is_confirmed_and_not_done_again(serve, port):
    gateway = await serve(server(f"udp://:{port}"))
    async with RawClient("udp", port) as hmi:
        for request in (mbap(SET_9, 1), mbap(SET_5, 2), mbap(SET_9, 1)):
            assert await ask(hmi, request) == request
        assert gateway.value("AF1") == 5
        await gateway.set("AF1", 0)
        for request in (mbap(SET_5, 2), mbap(SET_5, 2)):
            assert await ask(hmi, request) == request
        assert gateway.value("AF1") == 0
        await ask(hmi, mbap(SET_5, 3))
        assert gateway.value("AF1") == 5


@pytest.mark.parametrize("shown_by", ["another request", "time"])
async def test_a_client_with_one_transaction_id_has_each_write_done(
    serve, port, monkeypatch, shown_by
):
    gateway = await serve(server(f"udp://:{port}"))
    async with RawClient("udp", port) as hmi:
        await ask(hmi, mbap(SET_9))
        with monkeypatch.context() as patch:
            patch.setattr(repeats, "REMEMBERED_S", 0 if shown_by == "time" else 3600)
            await ask(hmi, mbap(SET_9 if shown_by == "time" else SET_5))
        for _ in range(2):
            await gateway.set("AF1", 0)
            await ask(hmi, mbap(SET_9))
            assert gateway.value("AF1") == 9


async def test_a_port_in_use_is_reported_and_taken_when_it_is_free(start, serve, port, tmp_path):
    first = await serve(server(f"udp://:{port}"))
    second = await start(server(f"udp://:{port}"), tmp_path / "other")
    part = second.parts[f"modbus server udp://127.0.0.1:{port}"]
    await until(lambda: "address already in use" in part.last_error)
    await first.stop()
    await until(lambda: part.state == "ok")
