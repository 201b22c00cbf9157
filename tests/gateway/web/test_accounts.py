"""`relaygate user` and `relaygate token`."""

import io
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from relaygate.gateway.cli import main
from relaygate.gateway.web.accounts import Accounts
from relaygate.gateway.web.passwords import hash_password, is_right


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    (tmp_path / "site.yaml").write_text("web:")
    monkeypatch.chdir(tmp_path)

    def run_command(line, typed=""):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        status = main(line.split())
        return status, "".join(capsys.readouterr())

    return run_command


def test_a_user_is_added_changed_and_removed_while_no_gateway_runs(run, tmp_path):
    accounts = Accounts(tmp_path / "site.data")
    assert run("user add duty --role operator", "first password\n")[0] == 0
    assert accounts.user("duty").hash.startswith("scrypt$16384$8$5$")
    assert accounts.path.stat().st_mode & 0o077 == 0
    assert run("user password duty", "caf\u00e9 au lait\r\n")[0] == 0
    assert is_right("cafe\u0301 au lait", accounts.user("duty").hash)
    assert run("user role duty admin")[0] == 0
    assert run("user list")[1].split()[:2] == ["duty", "admin"]
    assert run("user remove duty")[0] == 0
    assert "there are no users" in run("user list")[1]


def test_a_token_is_printed_once_and_is_a_viewer_unless_told_otherwise(run, tmp_path):
    token = run("token add scraper")[1].strip()
    assert Accounts(tmp_path / "site.data").with_token(token).role == "viewer"
    assert token not in run("token list")[1]


@pytest.mark.parametrize(
    ("line", "typed", "message"),
    [
        ("user add duty", "short\n", "the password is too short"),
        ("user add duty", "", "the password is too short"),
        ("user add duty", "x" * 5000, "the password is too long"),
        ("user add a/b", "long enough\n", "cannot be a user's name"),
        ("token add Scraper", "", "there is a token Scraper already"),
        ("token remove scrapr", "", "did you mean 'scraper'?"),
        ("user password nobody", "long enough\n", "there is no user 'nobody'"),
        ("token add other --site elsewhere.yaml", "", "there is no site file elsewhere.yaml"),
    ],
)
def test_bad_input_is_refused_with_its_cause(run, line, typed, message):
    run("token add scraper")
    status, output = run(line, typed)
    assert (status, message in output) == (2, True), output


def test_a_file_of_a_later_release_is_left_alone(run, tmp_path):
    run("token add scraper")
    file = tmp_path / "site.data" / "users.db"
    with closing(sqlite3.connect(file)) as connection:
        connection.execute("PRAGMA user_version = 99")
    before = file.read_bytes()
    status, output = run("token add other")
    assert (status, "a later release" in output, file.read_bytes()) == (1, True, before)


def test_equal_passwords_get_different_hashes():
    assert hash_password("the same one") != hash_password("the same one")


def test_a_removal_is_synced_after_its_journal_has_gone(tmp_path, monkeypatch):
    """Or a power cut brings the journal back, and the account with it."""
    accounts, synced = Accounts(tmp_path), []
    accounts.add_token("leaked", "admin")

    def note(descriptor):
        path = Path(f"/proc/self/fd/{descriptor}").readlink()
        synced.append((path, list(tmp_path.glob("*-journal"))))

    monkeypatch.setattr(os, "fsync", note)
    accounts.remove("token", "leaked")
    assert synced[-1] == (tmp_path, [])
