import asyncio
import hashlib
import io
import json
import os
import signal
import sqlite3
import subprocess
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

from relaygate.adapters import records
from relaygate.adapters.database import open_database
from relaygate.config.problems import Invalid
from relaygate.gateway.backup import writing
from relaygate.gateway.backup.manifest import MANIFEST
from relaygate.gateway.backup.unpacking import unpack
from relaygate.gateway.cli import main
from relaygate.gateway.state_store import StateStore
from relaygate.gateway.web.accounts import Accounts
from tests.support.gateways import TESTER
from tests.support.processes import RELAYGATE, free_port, run_program
from tests.support.waiting import until

SITE = """
    name: well
    points:
      a: {type: int, writable: true, retain: true}
      b: {type: int, writable: true, retain: true}
    history: {commit_interval: 20ms}
"""


@pytest.fixture
def command(tmp_path, capsys):
    def run(verb, file="backup.zip", folder="data", flags=()):
        status = main([verb, str(tmp_path / file), "--data-dir", str(tmp_path / folder), *flags])
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture
async def backed_up(start, command, tmp_path):
    """The backup has a = 1. The data directory has a = 2, and its gateway is stopped."""
    gateway = await start(SITE)
    await gateway.set("a", 1)
    (tmp_path / "data/files").mkdir()
    (tmp_path / "data/files/log.csv").write_text("first\n")
    assert command("backup")[0] == 0
    await gateway.set("a", 2)
    (tmp_path / "data/files/log.csv").write_text("first\nsecond\n")
    await gateway.stop()
    return tmp_path / "backup.zip"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stored(folder, name):
    store = StateStore(folder)
    with closing(store):
        return store.load()["point", name]["value"]


def rewrite(path, files=None, **changes):
    """Change a backup, and keep its list of files right."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | (files or {})
    manifest = json.loads(members.pop(MANIFEST))
    manifest["files"] = {
        name: {"size": len(data), "sha256": hashlib.sha256(data).hexdigest()}
        for name, data in members.items()
    }
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in {**members, MANIFEST: json.dumps(manifest | changes)}.items():
            archive.writestr(name, data)


async def test_a_restore_brings_back_the_backup_and_keeps_what_it_replaces(
    backed_up, start, command, tmp_path
):
    (tmp_path / "data/notes.txt").write_text("not ours")
    status, output = command("restore")
    (replaced,) = (tmp_path / "data").glob("replaced-*")
    assert (status, str(replaced) in output, backed_up.stat().st_mode & 0o777) == (0, True, 0o600)
    assert (await start(SITE)).value("a") == 1
    assert (tmp_path / "data/files/log.csv").read_text() == "first\n"
    assert (tmp_path / "data/notes.txt").exists()
    assert (stored(replaced, "a"), (replaced / "files/log.csv").read_text()) == (
        *(2, "first\nsecond\n"),
    )


async def test_a_restore_is_undone_from_the_folder_that_it_keeps(backed_up, command, tmp_path):
    command("restore")
    (replaced,) = (tmp_path / "data").glob("replaced-*")
    assert (command("backup", "undo.zip", replaced)[0], command("restore", "undo.zip")[0]) == (0, 0)
    assert stored(tmp_path / "data", "a") == 2


async def test_a_backup_amid_writes_has_all_that_was_answered_and_no_half_commit(start, tmp_path):
    gateway, answered = await start(SITE + "    cycle: 1ms"), [0]

    async def write():
        while True:
            value = answered[0] + 1
            assert await gateway.write(TESTER, [("a", value), ("b", -value)]) is None
            answered[0] = value

    writer = asyncio.create_task(write())
    await until(lambda: answered[0])
    for number in range(5):
        before, file, folder = answered[0], io.BytesIO(), tmp_path / str(number)
        await asyncio.to_thread(writing.write_backup, gateway.data_dir, file, tmp_path)
        folder.mkdir()
        unpack(io.BytesIO(file.getvalue()), folder)
        assert before <= stored(folder, "a") == -stored(folder, "b")
    assert not writer.done()
    writer.cancel()


async def test_the_log_of_a_killed_gateway_goes_through_a_pipe_to_a_new_machine(
    installed, tmp_path
):
    await installed.start(SITE)
    await installed.ask("set", "a", "7")
    await installed.kill()
    pipe = '"$0" backup - --data-dir "$1" | "$0" restore - --data-dir "$2"'
    status, output = await run_program(
        "sh", "-c", pipe, RELAYGATE, installed.data_dir, tmp_path / "new"
    )
    assert (status, stored(tmp_path / "new", "a")) == (0, 7), output


async def test_restore_refuses_a_running_gateway(backed_up, start, command):
    gateway = await start(SITE)
    status, output = command("restore")
    assert (status, "in use by another gateway: stop it first" in output) == (1, True)
    assert stored(gateway.data_dir, "a") == 2


def database(version):
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute(f"PRAGMA user_version = {version}")
        return connection.serialize()


async def test_a_backup_that_cannot_be_used_is_refused_with_nothing_changed(
    backed_up, command, tmp_path
):
    good, foreign, outside = backed_up.read_bytes(), io.BytesIO(), str(tmp_path / "escaped.db")
    with zipfile.ZipFile(foreign, "w") as archive:
        archive.writestr("state.db", database(1))
    paths = ("../escaped.db", outside, "files/../../escaped.db", "files/..", "control.sock")
    for spoil, cause in (
        (b"", "not a backup"),
        (foreign.getvalue(), "not a backup"),
        (good[:-30], "cut short"),
        ({"product": "other"}, "not a backup"),
        ({"format": 2}, "later release"),
        ({"data_format": 2}, "later release"),
        ({"created": "noon"}, "list of files is unreadable"),
        ({"files": {"state.db": database(2)}}, "its state.db has format 2"),
        ({"files": {"state.db": b"junk" * 2000}}, "no sound database"),
        *(({"files": {path: b"x"}}, "no file of a data directory") for path in paths),
    ):
        backed_up.write_bytes(spoil if isinstance(spoil, bytes) else good)
        if isinstance(spoil, dict):
            rewrite(backed_up, **spoil)
        before = contents(tmp_path)
        status, output = command("restore")
        assert (status, cause in output) == (2, True), output
        assert contents(tmp_path) == before


async def test_no_changed_byte_gives_other_files(backed_up, tmp_path):
    good, refused = backed_up.read_bytes(), 0

    def unpacked(data, name):
        (tmp_path / name).mkdir()
        unpack(io.BytesIO(data), tmp_path / name)
        return sorted(contents(tmp_path / name).values())

    expected = unpacked(good, "good")
    for at in {*range(0, len(good), 61), *range(len(good) - 300, len(good), 5)}:
        changed = good[:at] + bytes([good[at] ^ 0x81]) + good[at + 1 :]
        try:
            assert unpacked(changed, str(at)) == expected
        except Invalid:
            refused += 1
    assert refused > 30


@pytest.mark.parametrize("renames", [0, 2, 4])
async def test_a_restore_that_breaks_off_stops_a_start_and_can_be_run_again(
    backed_up, start, command, monkeypatch, tmp_path, renames
):
    left, rename = iter(range(renames)), Path.rename

    def failing(path, target):
        if next(left, None) is None:
            raise OSError(5, "")
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", failing)
        assert command("restore")[0] == 1
    with pytest.raises(Invalid, match="is not finished"):
        await start(SITE)
    assert command("restore")[0] == 0
    assert (await start(SITE)).value("a") == 1
    assert 2 in [stored(db.parent, "a") for db in tmp_path.glob("data/replaced-*/state.db")]


@pytest.mark.parametrize("folder", ["data", "new disk"])
async def test_after_a_restore_no_seq_stands_for_other_content(
    start, command, broker, tmp_path, folder
):
    site, topic = SITE + f"    mqtt: {{url: '{broker.url}'}}", "relaygate/well/data"
    seen, gateway = await broker.subscribe(topic), await start(site)

    async def publish(value):
        await gateway.set("a", value)
        await until(lambda: seen.values("relaygate/well").get("a") == value)

    await publish(1)
    command("backup")
    await publish(2)
    await gateway.stop()
    offline = await start(site.replace(str(broker.port), str(free_port())))
    await offline.set("a", 3)
    await offline.stop()
    assert command("restore", folder=folder)[0] == 0
    gateway = await start(site, tmp_path / folder)
    await publish(4)
    by_seq = {}
    for message in seen.json(topic):
        assert by_seq.setdefault(message["seq"], message) == message
    values = [by_seq[seq]["values"]["a"] for seq in sorted(by_seq)]
    assert values == ([0, 1, 2, 2, 3, 1, 4] if folder == "data" else [0, 1, 2, 1, 4])


async def test_a_restore_forgets_no_text_that_was_run_and_no_mail_that_was_sent(command, tmp_path):
    def put(name, *rows):
        with closing(open_database(tmp_path / "data" / name, records.MIGRATIONS)[0]) as file, file:
            file.executemany("INSERT OR REPLACE INTO records VALUES (?, ?, '{}')", rows)

    (tmp_path / "data").mkdir()
    put("sms.db", ("seen", "old"))
    put("email.db", ("mail", "sent since"), ("mail", "waiting"))
    command("backup")
    put("sms.db", ("seen", "new"), ("refused pin", "1234"), ("setting", "changed since"))
    put("email.db", ("finished", "sent since"))
    command("restore")
    sms, email = (records.peek(tmp_path / "data" / name) for name in ("sms.db", "email.db"))
    assert {kind: list(keys) for kind, keys in sms.items()} == {
        "seen": ["old", "new"],
        "refused pin": ["1234"],
    }
    assert list(email["mail"]) == ["waiting"]


def test_a_revoked_token_comes_back_only_when_asked_for_or_on_a_new_disk(command, tmp_path):
    def names(folder):
        return [account.name for account in Accounts(tmp_path / folder).all("token")]

    accounts = Accounts(tmp_path / "data")
    accounts.add_token("leaked", "admin")
    command("backup")
    accounts.remove("token", "leaked")
    assert "stay as they are" in command("restore")[1]
    assert (names("data"), accounts.path.stat().st_mode & 0o777) == ([], 0o600)
    assert "those of the backup: remove" in command("restore", flags=["--with-users"])[1]
    command("restore", folder="new")
    assert names("data") == names("new") == ["leaked"]


async def test_the_numbers_that_a_restore_skips_do_not_count_as_waiting(start, command):
    site = SITE + f"    mqtt: {{url: 'mqtt://127.0.0.1:{free_port()}'}}"
    await (await start(site)).stop()
    command("backup")
    command("restore")
    gateway = await start(site)
    await until(lambda: gateway.health("mqtt outbox").counters["waiting"] == 2)


async def test_a_damaged_database_fails_the_backup_but_the_rest_is_saved(
    backed_up, command, tmp_path
):
    (tmp_path / "data/history.db").write_bytes(b"junk" * 2000)
    status, output = command("backup", "second.zip")
    assert (status, "without the damaged history.db" in output) == (1, True)
    assert command("restore", "second.zip", "new")[0] == 0
    assert stored(tmp_path / "new", "a") == 2


async def test_backup_replaces_no_file_and_saves_no_empty_folder(backed_up, command):
    before = backed_up.read_bytes()
    assert "is there already" in command("backup")[1]
    assert "there is no data" in command("backup", "other.zip", "nowhere")[1]
    assert "no such file" in command("backup", "nowhere/other.zip")[1]
    assert backed_up.read_bytes() == before


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
async def test_a_backup_that_is_ended_halfway_leaves_no_part(backed_up, command, tmp_path, ending):
    with (tmp_path / "data/files/large").open("wb") as file:
        file.truncate(1 << 35)
    (out := tmp_path / "out").mkdir()
    words = [RELAYGATE, "backup", out / "b.zip", "--data-dir", tmp_path / "data"]
    process = await asyncio.create_subprocess_exec(*words, stderr=subprocess.PIPE)
    try:
        await until(lambda: any(part.stat().st_size for part in out.glob("*/backup.zip")))
    finally:
        os.kill(process.pid, ending)
    _, error = await process.communicate()
    assert bool(list(out.iterdir())) == (ending == signal.SIGKILL), error
    (tmp_path / "data/files/large").unlink()
    assert command("backup", "out/b.zip")[0] == 0
    assert [file.name for file in out.iterdir()] == ["b.zip"]


async def test_a_backup_that_fills_the_disk_leaves_no_part(backed_up, tmp_path):
    (tmp_path / "data/files/noise").write_bytes(os.urandom(500_000))
    (out := tmp_path / "out").mkdir()
    words = [RELAYGATE, "backup", out / "b.zip", "--data-dir", tmp_path / "data"]
    status, output = await run_program("prlimit", "--fsize=200000", *words)
    assert (status, "file too large" in output, list(out.iterdir())) == (1, True, [])
