import asyncio
import socket
from contextlib import suppress
from datetime import UTC, datetime

import pytest
from websockets import ConnectionClosed
from websockets.asyncio.server import serve

from relaygate.adapters.health import Health
from relaygate.adapters.mqtt import uplink
from relaygate.adapters.mqtt.outages import Outages
from relaygate.adapters.mqtt.status import ConnectionFailed
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_broker import HANG_UP
from tests.support.mqtt_site import PREFIX, command, complaints, online
from tests.support.processes import free_port
from tests.support.tcp_link import TcpLink
from tests.support.waiting import until

ANYONE = "allow_anonymous true\n"
both_versions = pytest.mark.parametrize("version", ["3.1.1", "5"])


def site(url, options="", section=""):
    return f"""
        name: well
        points:
          limit: {{initial: 800, writable: true}}
          mode: {{initial: 0, writable: true}}
        blocks:
          cloud: {{type: mqtt_connect, en: not F1, url: {url}, {options}}}
        mqtt: {{allow_write: true, {section}}}
    """


async def refused(gateway, caplog, code):
    """The one line in the log, after a second attempt has failed too."""
    attempts = []
    health = gateway.parts["mqtt broker"]
    fail = health.fail
    health.fail = lambda reason: (attempts.append(reason), fail(reason))
    await until(lambda: len(attempts) >= 2 and gateway.value("cloud.status") == code)
    assert gateway.value("cloud") is False
    (line,) = complaints(caplog)
    assert line.endswith(f"(status {code})")
    return line


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr("relaygate.adapters.backoff.random.uniform", lambda *_: 0.1)


@both_versions
@pytest.mark.parametrize("scheme", ["mqtt", "mqtts", "ws", "wss"])
async def test_every_transport_carries_data_and_survives_any_payload(
    start, stopped_broker, certificates, caplog, scheme, version
):
    broker, is_secure = stopped_broker, scheme in ("mqtts", "wss")
    url, listener = broker.listener(scheme, certificates.for_broker() if is_secure else "")
    await broker.start(ANYONE + listener)
    seen = await broker.subscribe(f"{PREFIX}/+")
    gateway = await start(site(url, f"version: {version}, " + "tls: {ca: ca.pem}" * is_secure))
    await until(lambda: seen.values(PREFIX))
    assert f"relaygate-well (p{5 if version == '5' else 2}," in broker.log
    # mosquitto 2.0.11 sends only 40 kB a second over a quiet WebSocket.
    size = 9000 if scheme.startswith("ws") else 1_000_000
    reply = await command(broker, seen, "limit", b"\xff" * size)
    assert "limit of 8,192 bytes" in reply["reason"]
    # Many packets in one TLS record or one frame: none may wait for bytes that never come.
    await broker.publish(f"{PREFIX}/points/limit/set", "5", "--repeat", 50)
    await until(lambda: len(seen.json(f"{PREFIX}/reply")) == 51)
    await until(lambda: seen.values(PREFIX)["limit"] == 5)
    assert gateway.parts["mqtt broker"].counters["connections"] == 1

    await gateway.stop()
    await until(lambda: "Client relaygate-well disconnected." in broker.log)
    await broker.publish("test/ready", "2")
    await until(lambda: "2" in seen.texts("test/ready"))
    assert seen.texts(f"{PREFIX}/status") == ["online", "offline"]
    assert len(complaints(caplog)) == 1


async def test_a_websocket_may_ping_and_put_a_huge_packet_in_one_frame(start, broker):
    """In front of mosquitto stands the `websockets` package, which sends each burst as a frame."""
    paths, pongs = [], []

    async def carry(websocket):
        paths.append(websocket.request.path)
        reader, writer = await asyncio.open_connection("127.0.0.1", broker.port, limit=2**24)
        pongs.append(await websocket.ping())

        async def down():
            while data := await reader.read(2**24):
                if data.endswith(bytes(10)):
                    data += await reader.readuntil(b"end")
                await websocket.send(data)

        carrying = asyncio.create_task(down())
        with suppress(ConnectionClosed):
            async for data in websocket:
                writer.write(data)
        carrying.cancel()
        writer.close()

    port = free_port()
    async with serve(carry, "127.0.0.1", port, subprotocols=["mqtt"]):
        await start(site(f"'ws://127.0.0.1:{port}/$iothub/websocket?a=b'"))
        seen = await broker.subscribe(f"{PREFIX}/+")
        await until(lambda: seen.texts(f"{PREFIX}/status"))
        huge = bytes(10_000_000) + b"end"
        assert "limit of" in (await command(broker, seen, "limit", huge))["reason"]
        assert (await command(broker, seen, "limit", "1"))["ok"]
        assert pongs[0].done()
        assert paths == ["/$iothub/websocket?a=b"]


async def test_a_websocket_that_is_refused_names_the_http_status(start, caplog):
    def not_found(connection, request):
        return connection.respond(404 if request.path == "/mqtt" else 500, "")

    port = free_port()
    async with serve(None, "127.0.0.1", port, process_request=not_found):
        gateway = await start(site(f"ws://127.0.0.1:{port}"))
        assert "HTTP 404: check the URL's path" in await refused(gateway, caplog, 50)


@pytest.mark.parametrize("scheme", ["mqtts", "wss"])
@pytest.mark.parametrize(
    ("name", "expires", "tls", "expected"),
    [
        ("127.0.0.1", 2999, "{ca: stranger.pem}", "certificate is not trusted"),
        ("127.0.0.1", 2999, "{}", "certificate is not trusted"),
        ("broker.example", 2999, "{ca: ca.pem}", "not for the host name 127.0.0.1"),
        ("127.0.0.1", 2001, "{ca: ca.pem}", "certificate has expired"),
    ],
)
async def test_a_wrong_certificate_or_host_name_gives_one_line_and_status_50(
    start, stopped_broker, certificates, caplog, scheme, name, expires, tls, expected
):
    files = certificates.for_broker(name, not_after=datetime(expires, 1, 1, tzinfo=UTC))
    url, listener = stopped_broker.listener(scheme, files)
    await stopped_broker.start(ANYONE + listener)
    gateway = await start(site(url, f"tls: {tls}"))
    assert expected in await refused(gateway, caplog, 50)


@pytest.mark.parametrize("tls", ["server_name: broker.example", "check_hostname: false"])
async def test_the_host_name_check_can_be_redirected_or_dropped(
    start, stopped_broker, certificates, tls
):
    url, listener = stopped_broker.listener("mqtts", certificates.for_broker("broker.example"))
    await stopped_broker.start(ANYONE + listener)
    await start(site(url, f"tls: {{ca: ca.pem, alpn: mqtt, {tls}}}"))
    await online(stopped_broker)


async def test_a_client_certificate_is_shown_and_a_renewed_one_needs_no_restart(
    start, stopped_broker, certificates, caplog
):
    files = certificates.for_broker() + "require_certificate true"
    url, listener = stopped_broker.listener("mqtts", files)
    await stopped_broker.start(ANYONE + listener)
    certificates.issue("own", "well.example", certificates.stranger)
    gateway = await start(site(url, "tls: {ca: ca.pem, cert: own.crt, key: own.key}"))
    await until(lambda: gateway.value("cloud.status") == 50)
    assert "client certificate" in complaints(caplog)[0]
    certificates.issue("own", "well.example")
    await online(stopped_broker)


@pytest.mark.parametrize(
    ("tls", "expected"),
    [
        ("{ca: absent.pem}", "absent.pem: no such file"),
        ("{ca: broker.key}", "must be a certificate in PEM form"),
        ("{cert: ca.pem, key: broker.key}", "a certificate and its own key"),
    ],
)
async def test_a_file_that_tls_cannot_use_is_named(start, certificates, caplog, tls, expected):
    certificates.for_broker()
    gateway = await start(site(f"mqtts://127.0.0.1:{free_port()}", f"tls: {tls}"))
    assert expected in await refused(gateway, caplog, 50)


@pytest.mark.parametrize("scheme", ["mqtts", "ws"])
async def test_the_wrong_scheme_for_a_port_is_pointed_out(start, broker, caplog, scheme):
    gateway = await start(site(f"{scheme}://127.0.0.1:{broker.port}"))
    assert "the port" in await refused(gateway, caplog, 50)


@both_versions
async def test_a_wrong_password_gives_one_line_and_status_55(
    start, stopped_broker, caplog, version
):
    await stopped_broker.start(await stopped_broker.password_file("me", "right"))
    options = f"version: {version}, username: me, password: hunter2"
    gateway = await start(site(stopped_broker.url, options))
    assert "check the user name and password" in await refused(gateway, caplog, 55)
    assert "hunter2" not in caplog.text + str(gateway.status())


async def test_credentials_come_from_the_environment_and_from_files(
    start, stopped_broker, tmp_path, monkeypatch
):
    await stopped_broker.start(await stopped_broker.password_file("me", "p@ss: #1"))
    monkeypatch.setenv("BROKER_USER", "me")
    (tmp_path / "secret").write_text("p@ss: #1\n")
    options = "username: '${BROKER_USER}', password: '${file:secret}'"
    gateway = await start(site(stopped_broker.url, options))
    await until(lambda: gateway.value("cloud"))


async def test_a_wrong_password_is_logged_even_in_the_middle_of_an_outage(
    start, stopped_broker, caplog
):
    gateway = await start(site(stopped_broker.url, "username: me, password: wrong"))
    await until(lambda: gateway.value("cloud.status") == 50)
    await stopped_broker.start(await stopped_broker.password_file("me", "right"))
    await until(lambda: gateway.value("cloud.status") == 55)
    assert [line[-3:-1] for line in complaints(caplog)] == ["50", "55"]


@pytest.mark.parametrize(
    ("version", "answer", "code"),
    [
        *(("3.1.1", bytes([0x20, 2, 0, number]), 50 + number) for number in range(1, 6)),
        ("5", b"\x20\x02\x00\x01", 51),
        ("5", b"\x20\x03\x00\x85\x00", 52),
        ("5", b"\x20\x03\x00\x86\x00", 54),
        ("5", b"\x20\x03\x00\x97\x00", 50),
        ("5", b"\x20\x03\x00\x7b\x00", 50),
        ("5", b"\x20\x05\x00\x00\x02\x21\x00", 50),
        ("3.1.1", b"\x20\x00", 50),
        ("3.1.1", b"SSH-2.0-" + b"x" * 200, 50),
        ("3.1.1", b"\xff" * 6, 50),
    ],
)
async def test_each_refusal_has_the_manuals_code(start, caplog, version, answer, code):
    async def refuse(reader, writer):
        await reader.read(1000)
        writer.write(answer)
        writer.close()

    port = free_port()
    async with await asyncio.start_server(refuse, "127.0.0.1", port):
        gateway = await start(site(f"mqtt://127.0.0.1:{port}", f"version: {version}"))
        await refused(gateway, caplog, code)


async def test_a_name_that_is_not_found_gives_status_22(start, caplog, monkeypatch):
    def not_found(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", not_found)
    gateway = await start(site("mqtt://broker.invalid"))
    assert "host name is not found" in await refused(gateway, caplog, 22)


async def test_a_broker_that_is_down_at_start_or_restarts_is_subscribed_to_again(
    start, stopped_broker
):
    gateway = await start(site(stopped_broker.url))
    await gateway.set("limit", 1)
    for value in (2, 3):
        await stopped_broker.start()
        seen = await online(stopped_broker)
        await until(lambda: seen.latest(f"{PREFIX}/points/limit") == value - 1)  # noqa: B023
        assert (await command(stopped_broker, seen, "limit", str(value)))["ok"]
        await stopped_broker.close()


@both_versions
async def test_online_is_retained_again_after_the_will_has_fired(start, broker, link, version):
    seen = await broker.subscribe()
    gateway = await start(site(link.url, f"version: {version}, keepalive: 1s, timeout: 1s"))
    await until(lambda: seen.texts(f"{PREFIX}/status"))
    link.black_hole()
    await until(lambda: gateway.value("cloud.status") == 3 and gateway.value("cloud"))
    await until(lambda: "went silent" in gateway.parts["mqtt broker"].last_error)
    link.black_hole(False)
    await until(lambda: seen.texts(f"{PREFIX}/status")[-2:] == ["offline", "online"])
    late = await online(broker)
    assert late.messages(f"{PREFIX}/status")[0].retained


@pytest.mark.parametrize(("needs_person", "longest_s"), [(False, 10), (True, 60)])
def test_the_wait_grows_to_a_limit_with_jitter(monkeypatch, needs_person, longest_s):
    monkeypatch.undo()
    outages, delays = Outages(Health("mqtt")), []
    for _ in range(20):
        outages.not_reached("a", ConnectionFailed("no", needs_person=needs_person))
        delays.append(outages.next_delay())
    assert delays[0] <= 1
    assert all(longest_s / 2 < delay <= longest_s for delay in delays[10:])
    assert len(set(delays)) == 20


async def test_an_idle_connection_is_kept_alive(start, broker, link):
    gateway = await start(site(link.url, "keepalive: 1s"))
    await until(lambda: link.sent_up.endswith(b"\xc0\x00" * 2))
    await until(lambda: gateway.value("cloud.status") == 255)


@both_versions
async def test_a_shared_client_id_is_named_in_the_log(start, broker, tmp_path, caplog, version):
    for folder in ("one", "other"):
        await start(site(broker.url, f"version: {version}"), tmp_path / folder)
    await until(lambda: "another client has the client id 'relaygate-well'" in caplog.text)


async def test_it_is_online_soon_after_a_few_hang_ups(start, faulty, monkeypatch):
    monkeypatch.setattr(uplink, "STEADY_S", 3600)
    monkeypatch.setattr("relaygate.adapters.mqtt.outages.SHORTEST_TRIAL_S", 0.1)
    gateway = await start(site(faulty.url))
    broker = gateway.parts["mqtt broker"]
    for count in (1, 2, 3):
        await until(lambda count=count: broker.counters["connections"] == count)
        faulty.hang_up()
    await until(lambda: "keeps ending the connection" in broker.last_error)
    await until(lambda: broker.state == "ok")


async def test_hang_ups_at_one_message_do_not_lengthen_the_wait(start, faulty, monkeypatch):
    delays, next_delay = [], Outages.next_delay
    monkeypatch.setattr(Outages, "next_delay", lambda self: delays.append(next_delay(self)) or 0)
    faulty.judge = lambda message: HANG_UP if message.topic.endswith("/data") else None
    await start(site(faulty.url))
    await until(lambda: len(delays) >= 6)
    assert delays[5] < 2 * delays[0]


def test_connections_that_keep_ending_after_the_same_time_are_no_recovery():
    outages = Outages(Health("mqtt broker"))
    for lasted_s in (3600, 8, 1):
        outages.lost("broker", ConnectionFailed("closed"), "well", "", lasted_s)
    assert 10 < outages.trial_s < 20


async def test_it_fails_over_and_prefers_the_first_broker_after_a_loss(
    start, stopped_broker, tmp_path, monkeypatch
):
    monkeypatch.setattr(uplink, "STEADY_S", 1e-6)
    first, second = stopped_broker, Mosquitto(tmp_path)
    try:
        await second.start()
        async with TcpLink(second.port) as dead:
            dead.black_hole()
            urls = f"[{first.url}, mqtt://127.0.0.1:{dead.port}, {second.url}]"
            on_second = await second.subscribe()
            gateway = await start(site(urls, "timeout: 1s"))
            await until(lambda: on_second.values(PREFIX))
            await first.start()
            on_first = await first.subscribe()
            await second.close()
            await gateway.set("limit", 1)
            await until(lambda: on_first.values(PREFIX).get("limit") == 1)
            assert on_first.json(f"{PREFIX}/data")[-1]["seq"] == 2
    finally:
        await second.close()


async def test_en_disconnects_cleanly_and_the_outbox_bridges_the_pause(start, broker, caplog):
    seen = await broker.subscribe()
    gateway = await start(site(broker.url))
    await until(lambda: gateway.value("cloud") and gateway.value("cloud.status") == 255)
    await gateway.set("F1", 1)
    await until(lambda: gateway.value("cloud.status") == 5)
    await gateway.set("limit", 1)
    await gateway.set("limit", 2)
    await gateway.set("F1", 0)
    await until(lambda: seen.values(PREFIX).get("limit") == 2)
    assert [data["values"]["limit"] for data in seen.json(f"{PREFIX}/data")] == [800, 1, 2]
    assert seen.texts(f"{PREFIX}/status") == ["online", "offline", "online"]
    assert complaints(caplog) == []


@both_versions
async def test_a_retained_command_is_ignored_and_logged_unless_the_point_opts_in(
    start, broker, caplog, version
):
    for name in ("limit", "mode"):
        await broker.publish(f"{PREFIX}/points/{name}/set", "1", "-r")
    gateway = await start(site(broker.url, f"version: {version}", "retained_commands: mode"))
    await until(lambda: "ignored a retained command for 'limit'" in caplog.text)
    await until(lambda: gateway.value("mode") == 1)
    assert gateway.value("limit") == 800


@pytest.mark.parametrize(("version", "limit"), [("3.1.1", 1), ("5", 800)])
async def test_only_mqtt_5_can_tell_that_a_live_command_is_retained(start, broker, version, limit):
    gateway = await start(site(broker.url, f"version: {version}"))
    seen = await online(broker)
    await broker.publish(f"{PREFIX}/points/limit/set", "1", "-r")
    await broker.publish(f"{PREFIX}/points/mode/set", "1")
    await until(lambda: {"point": "mode", "ok": True} in seen.json(f"{PREFIX}/reply"))
    assert gateway.value("limit") == limit


async def test_no_property_of_a_message_stops_reception(start, broker):
    gateway = await start(site(broker.url, "version: 5"))
    seen = await online(broker)
    odd = ("-V", 5, "-D", "publish", "user-property", "\ufeff", "x" * 60_000)
    assert (await command(broker, seen, "limit", "7", *odd))["ok"]
    assert gateway.parts["mqtt broker"].counters["connections"] == 1
