"""The files in deploy/ against their own tools' schemas, and against the gateway."""

import asyncio
import configparser
import shlex
import socket
import ssl
import subprocess
import sys
from fnmatch import fnmatchcase
from pathlib import Path

import aiohttp
import kubernetes_validate
import pytest
import trustme
import yaml

from relaygate.gateway import cycle
from relaygate.gateway.site import load_site
from relaygate.gateway.systemd import Notifier
from tests.support.processes import RELAYGATE, free_port, is_listening, peer_program
from tests.support.waiting import until

DEPLOY = Path(__file__).parent.parent / "deploy"
UNIT = DEPLOY / "systemd/relaygate.service"


@pytest.fixture
async def heard(monkeypatch):
    """The first line of each datagram that systemd would get."""
    lines, name, loop = [], f"relaygate-test-notify-{free_port()}", asyncio.get_running_loop()
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    monkeypatch.setenv("WATCHDOG_USEC", "400000")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        loop.add_reader(listener, lambda: lines.append(listener.recv(999).decode().split()[0]))
        yield lines
        loop.remove_reader(listener)


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.returncode, done.stdout + done.stderr


def manifests():
    files = sorted(DEPLOY.glob("kubernetes/*.yaml"))
    return {one["kind"]: one for file in files for one in yaml.safe_load_all(file.read_text())}


def test_the_compose_file_meets_the_compose_specification():
    file = DEPLOY / "compose/compose.yaml"
    schema = "--builtin-schema", "vendor.compose-spec"
    status, output = run(sys.executable, "-m", "check_jsonschema", *schema, file)
    assert status == 0, output
    services = yaml.safe_load(file.read_text())["services"]
    mounted = [one.split(":")[0] for service in services.values() for one in service["volumes"]]
    own = [f"{services['relaygate']['build']}/Dockerfile", *(m for m in mounted if m[0] == ".")]
    assert [path for path in own if not (file.parent / path).exists()] == []


def test_the_compose_site_loads_without_a_warning():
    assert load_site(DEPLOY / "compose/site/site.yaml").warnings == []


async def test_mosquitto_takes_the_compose_settings(stopped_broker, tmp_path):
    settings = (DEPLOY / "compose/mosquitto.conf").read_text()
    settings = settings.replace("listener 1883 127.0.0.1\n", "")
    await stopped_broker.start(settings.replace("/mosquitto/data/", f"{tmp_path}/"))
    await stopped_broker.publish("kept", "1", "-r")
    await stopped_broker.terminate()
    assert b"kept" in (tmp_path / "mosquitto.db").read_bytes()


def test_systemd_finds_nothing_wrong_with_the_unit_and_rates_it_well(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/relaygate/bin/relaygate", RELAYGATE))
    analyze = peer_program("systemd-analyze")
    # It only warns of a key that it doesn't know.
    assert run(analyze, "verify", "--recursive-errors=no", unit) == (0, "")
    status, output = run(analyze, "security", "--offline=true", "--threshold=25", unit)
    assert status == 0, output


@pytest.mark.parametrize(
    ("major", "driver", "is_allowed"),
    [
        (188, None, True),  # Not loaded yet, so it is not in /proc/devices.
        (166, None, True),
        (4, "ttyS", True),
        (204, "ttyAMA", True),
        (207, "ttymxc", True),
        (236, "ttySC", True),
        (243, "ttyLP", True),
        (1, "mem", False),
        (10, "misc", False),
        (89, "i2c", False),
    ],
)
def test_the_unit_allows_serial_ports_and_no_other_devices(major, driver, is_allowed):
    """systemd takes a number, or a pattern for the names in /proc/devices."""
    lines = [line for line in UNIT.read_text().splitlines() if line.startswith("DeviceAllow=")]
    rules = [line.removeprefix("DeviceAllow=char-").removesuffix(" rw") for line in lines]
    assert (
        any(rule == str(major) or fnmatchcase(driver or "", rule) for rule in rules) == is_allowed
    )


async def test_the_units_commands_run_and_reload_a_gateway_that_keeps_systemd_told(
    installed, heard, monkeypatch
):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(UNIT)
    start, reload = (shlex.split(unit["Service"][key])[1:] for key in ("ExecStart", "ExecReload"))
    monkeypatch.setenv("RELAYGATE_SITE", str(installed.site_file))
    installed.site_file.write_text("name: well")
    await installed.spawn(RELAYGATE, *start)
    await until(lambda: heard.count("WATCHDOG=1") > 1)
    for text, is_sound in (("name: [", False), ("name: other", True)):
        installed.site_file.write_text(text)
        assert ((await installed.ask(*reload))[0] == 0) == is_sound
    assert await installed.terminate() == 0
    await until(lambda: "STOPPING=1" in heard)
    states = [state for state in heard if state != "WATCHDOG=1"]
    assert states == ["READY=1", *["RELOADING=1", "READY=1"] * 2, "STOPPING=1"]


async def test_the_watchdog_is_not_fed_once_the_scan_has_stopped(start, heard, monkeypatch):
    gateway, notifier, checks = await start("name: well"), Notifier(), []

    def is_stalled():
        checks.append(gateway.cycle.is_stalled)
        return checks[-1]

    feeding = asyncio.create_task(notifier.feed_watchdog(is_stalled))
    await until(lambda: heard)
    gateway.cycle.stop()
    monkeypatch.setattr(cycle, "STALL_S", 0)
    await until(lambda: checks.count(True) > 2)
    feeding.cancel()
    notifier.stopping()
    await until(lambda: "STOPPING=1" in heard)
    assert heard.count("WATCHDOG=1") == checks.count(False)


@pytest.mark.parametrize("kind", ["ConfigMap", "StatefulSet", "Service"])
def test_a_manifest_meets_the_schema_of_kubernetes(kind):
    manifest = manifests()[kind]
    kubernetes_validate.validate(manifest, "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate({**manifest, "metadata": {"nmae": "x"}}, "1.33", strict=True)


async def test_the_kubernetes_site_loads_and_answers_its_probe(start, tmp_path):
    (container,) = manifests()["StatefulSet"]["spec"]["template"]["spec"]["containers"]
    probe, (port,) = container["livenessProbe"]["httpGet"], container["ports"]
    authority, site = trustme.CA(), manifests()["ConfigMap"]["data"]["site.yaml"]
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "tls.crt")
    certificate.private_key_pem.write_to_path(tmp_path / "tls.key")
    (tmp_path / "mqtt-password").write_text("secret\n")
    (tmp_path / "site.yaml").write_text(site)
    assert load_site(tmp_path / "site.yaml").warnings == []

    web, own_port = yaml.safe_load(site)["web"], free_port()
    assert (web["listen"], probe["port"]) == (f"0.0.0.0:{port['containerPort']}", port["name"])
    await start(yaml.safe_dump({"web": {**web, "listen": own_port}}))
    await until(lambda: is_listening(own_port))
    authority.configure_trust(context := ssl.create_default_context())
    url = f"{probe['scheme'].lower()}://127.0.0.1:{own_port}{probe['path']}"
    async with aiohttp.ClientSession() as session, session.get(url, ssl=context) as response:
        assert response.status == 200
