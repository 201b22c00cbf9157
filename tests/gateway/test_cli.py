import json
import signal
from pathlib import Path

import jsonschema
import pytest
import yaml

from relaygate.gateway.cli import main
from relaygate.gateway.site_schema import site_schema
from tests.support.gateways import TESTER
from tests.support.processes import RELAYGATE, run_program
from tests.support.waiting import until

ROOT = Path(__file__).parents[2]
SITES = sorted([*ROOT.glob("src/**/*.yaml"), *ROOT.glob("examples/*/site.yaml")])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_init_writes_a_site_that_check_describes(folder, capsys):
    assert main(["init"]) == 0
    capsys.readouterr()
    assert main(["check", "site.yaml"]) == 0
    assert capsys.readouterr().out.splitlines()[:7] == [
        "my-site is valid: 6 points, 2 blocks, a scan every 10ms, time zone UTC, model pr-26",
        "writable: start_at",
        "retained: start_at",
        "modbus device io: tcp://127.0.0.1:5020, unit 1, every 200ms",
        "  read  coil 0: io.relay",
        "  read  input 0: io.level",
        "  write coil 0: io.relay from Q1",
    ]


def test_init_overwrites_nothing(folder):
    (folder / "site.yaml").write_text("mine")
    assert main(["init"]) == 2
    assert (folder / "site.yaml").read_text() == "mine"


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_bad_or_missing_site_is_exit_status_2(folder, capsys, command):
    assert main([command, "site.yaml"]) == 2
    assert "cannot read site.yaml" in capsys.readouterr().err
    (folder / "site.yaml").write_text("cycle: 10")
    assert main([command, "site.yaml"]) == 2
    assert capsys.readouterr().err.startswith("site.yaml:1:8: error: ")


def test_check_shows_no_password(folder, capsys):
    (folder / "site.yaml").write_text(
        "mqtt: {url: 'mqtt://me:hunter2@127.0.0.1', password: hunter2}"
    )
    assert main(["check"]) == 0
    assert "hunter2" not in str(capsys.readouterr())


def test_status_fails_without_a_gateway(folder, capsys):
    assert main(["status"]) == 1
    assert "no gateway answers" in capsys.readouterr().err


class Yaml12(yaml.SafeLoader):
    """As editors read YAML: `on` and `off` are text."""

    yaml_implicit_resolvers = {
        first: found
        for first, found in yaml.SafeLoader.yaml_implicit_resolvers.items()
        if first not in set("oOyYnN")
    }


@pytest.mark.parametrize("file", SITES, ids=lambda file: f"{file.parent.name}/{file.name}")
def test_the_schema_accepts_our_own_sites(file, capsys):
    assert main(["schema"]) == 0
    site = yaml.load(file.read_text("utf-8"), Yaml12)
    jsonschema.Draft202012Validator(json.loads(capsys.readouterr().out)).validate(site)


def test_the_schema_is_a_valid_one():
    jsonschema.Draft202012Validator.check_schema(site_schema())


@pytest.mark.parametrize(
    "text",
    [
        "pionts: {}",
        "points: {a: {writeable: true}}",
        "blocks: {a: {type: on_delay, trg: I1}}",
        "blocks: {a: {type: on_delay, trg: I1, t: 1s, x: 1}}",
        "modbus: {devices: {io: {url: 'tcp://x', unit_id: 256}}}",
    ],
)
def test_the_schema_rejects_mistakes(text):
    assert not jsonschema.Draft202012Validator(site_schema()).is_valid(yaml.load(text, Yaml12))


async def test_a_running_gateway_answers_status_get_and_set(installed):
    await installed.start("points: {limit: {initial: 5, max: 9, unit: cm, writable: true}}")
    assert await installed.ask("set", "limit", "7") == (0, "")
    assert await installed.ask("get") == (0, "limit = 7 cm\n")
    assert await installed.ask("get", "limit.good") == (0, "limit.good = true\n")
    status, output = await installed.ask("set", "limit", "10")
    assert (status, "above its maximum of 9" in output) == (2, True)
    assert "site is running" in (await installed.ask("status"))[1]
    assert (installed.data_dir / "control.sock").stat().st_mode & 0o077 == 0


async def test_the_control_socket_works_at_a_long_path(start, tmp_path):
    gateway = await start("", tmp_path / ("long" * 40))
    await until((gateway.data_dir / "control.sock").exists, "the socket")
    assert (await run_program(RELAYGATE, "status", "--data-dir", gateway.data_dir))[0] == 0


async def test_a_second_gateway_on_the_same_data_directory_is_refused(installed):
    await installed.start("name: first")
    status, output = await run_program(RELAYGATE, "run", installed.site_file)
    assert (status, "in use by another gateway" in output) == (1, True)
    assert (await installed.ask("status"))[0] == 0


async def test_logs_are_json_on_request_and_sighup_does_not_end_the_run(installed, monkeypatch):
    monkeypatch.setenv("RELAYGATE_LOG_FORMAT", "json")
    await installed.start("name: first")
    installed.process.send_signal(signal.SIGHUP)
    await installed.ask("set", "F1", "on")
    assert await installed.terminate() == 0
    lines = [json.loads(line) for line in installed.log.splitlines()]
    assert [line["point"] for line in lines if line["part"] == "write"] == ["(site)", "F1"]
    assert lines[-1]["message"] == "stopped"


async def test_set_suggests_a_spelling_and_says_how_it_takes_a_bare_duration(installed):
    await installed.start("blocks: {late: {type: on_delay, trg: F1, t: 5s, writable: [t]}}")
    assert "did you mean 'late.t'?" in (await installed.ask("set", "laet.t", "1s"))[1]
    assert (await installed.ask("set", "late.t", "60"))[1].startswith("taken as 60 ms")


async def test_get_shows_the_priority_that_holds_a_point(start):
    gateway = await start("points: {Q1: {}}")
    point = gateway.program.namespace.require("Q1")
    gateway.prioritise([point], lambda point: None)
    await gateway.command(TESTER, point, 8, True)
    found = await run_program(RELAYGATE, "get", "--data-dir", gateway.data_dir)
    assert found == (0, "Q1 = true (held at priority 8)\n")
