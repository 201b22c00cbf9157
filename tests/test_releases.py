"""What a release stored, and what was written against it, works in every later one.

The files in released/ are never regenerated. A new format version gets a folder of its own.
"""

import sqlite3
from contextlib import closing
from pathlib import Path

from relaygate.adapters.registry import full_catalog
from relaygate.gateway.alarms import board
from relaygate.gateway.block_reference import describe
from relaygate.gateway.cli import main
from relaygate.gateway.history.adapter import history_of
from relaygate.gateway.site import load_site
from relaygate.gateway.web.accounts import Accounts
from relaygate.gateway.web.passwords import is_right
from tests.support.gateways import TESTER, InProcess
from tests.support.processes import free_port
from tests.support.waiting import until

RELEASED = Path(__file__).with_name("released")


async def test_a_data_directory_of_format_1_opens_whole(
    start, tmp_path, monkeypatch, broker, mail_server, modem
):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/format").write_text("1\n")
    for dump in (RELEASED / "format-1").glob("*.sql"):
        with closing(sqlite3.connect(tmp_path / "data" / dump.stem)) as connection:
            connection.executescript(dump.read_text("utf-8"))
    for name, port in (
        ("MAIL", mail_server.port),
        ("BROKER", broker.port),
        ("BACNET", free_port()),
    ):
        monkeypatch.setenv(f"{name}_PORT", str(port))
    await mail_server.start(tls="none")
    seen = await broker.subscribe()
    gateway = await start((RELEASED / "format-1/site.yaml").read_text("utf-8"))

    names = ("start_at", "note", "F1", "F2", "starts.value", "late.t")
    assert [gateway.value(name) for name in names] == [500, "größer", True, True, 1, 7_200_000]
    assert gateway.value("late.ta") >= 500
    await gateway.command(TESTER, gateway.program.namespace.require("start_at"), 8, None)
    assert gateway.value("start_at") == 700

    await until(lambda: mail_server.mails and len(seen.json("relaygate/stored/data")) > 8)
    (alarm,) = board.alarms(gateway)
    assert (alarm.is_open, gateway.health("alarms").counters["raised"]) == (True, 0)
    data = seen.json("relaygate/stored/data")
    assert [message["seq"] for message in data[:9]] == list(range(1, 10))
    assert data[1]["values"] == {"start_at": 700}


async def test_a_backup_of_format_1_brings_back_history_users_and_components(tmp_path):
    folder, data_dir = RELEASED / "format-1", tmp_path / "data"
    assert main(["restore", str(folder / "backup.zip"), "--data-dir", str(data_dir)]) == 0
    async with InProcess(load_site(folder / "backed-up.yaml"), data_dir).running() as gateway:
        assert [gateway.value(f"plc.{name}") for name in ("HD0", "HM5", "FD3")] == [42, True, 7]
        for name, expected in (("level", [0, 1.5, -2]), ("note", ["", "größer"])):
            series = await history_of(gateway.site).series(name, 0, 2**50)
            assert [sample.value for sample in series.samples[: len(expected)]] == expected
    accounts = Accounts(data_dir)
    assert is_right("released", accounts.user("duty").hash)
    assert [(token.name, token.role) for token in accounts.all("token")] == [("scada", "viewer")]


def test_no_block_has_lost_a_key_an_output_or_a_stored_field():
    catalog = full_catalog()
    for line in (RELEASED / "blocks.txt").read_text().splitlines()[1:]:
        name, *promised = line.split()
        block_type = catalog.require(name)
        entry = describe(block_type)
        present = {
            *(word for key in entry["keys"] for word in (key["name"], *key["aliases"])),
            *(f".{output['name']}" for output in entry["outputs"]),
            *(f"={field}" for field in block_type.state),
        }
        assert (name, set(promised) - present) == (name, set())
