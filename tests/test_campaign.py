"""The short form of `python -m campaign.faults`, and a disk that really is read-only."""

import sys
from pathlib import Path

import aiohttp
import pytest

from campaign.mishaps import MISHAPS
from relaygate.gateway.web.accounts import Accounts
from tests.support.processes import RELAYGATE, free_port, is_listening, peer_program, run_program
from tests.support.waiting import until
from tests.support.web import Client

ROOT = Path(__file__).parents[1]


@pytest.mark.timeout(400)
async def test_no_promise_is_broken_by_kills_amid_every_kind_of_fault():
    status, output = await run_program(
        sys.executable, "-m", "campaign.faults", "--kills", 12, cwd=ROOT
    )
    assert (status, output.splitlines()[-1]) == (0, "every promise was kept"), output
    assert [one for one in MISHAPS if one.__name__.replace("_", " ") not in output] == []


async def test_on_a_read_only_disk_the_logic_runs_on_stored_values_and_the_fault_is_shown(
    installed,
):
    port, token = free_port(), Accounts(installed.data_dir).add_token("scada", "viewer")
    await installed.start(f"""
        points: {{x: {{initial: 1, writable: true, retain: true}}, AQ1: {{from: x}}}}
        web: {{listen: {port}}}
    """)
    await installed.ask("set", "x", 5)
    await installed.kill()
    (installed.data_dir / "state.db-shm").unlink()  # Only `read_only` can do without it.
    script = 'mount --bind "$1" "$1" && mount -o remount,bind,ro "$1" && exec "$0" run "$2"'
    namespace = peer_program("unshare"), "--map-root-user", "--mount"
    await installed.spawn(
        *namespace, "sh", "-c", script, RELAYGATE, installed.data_dir, installed.site_file
    )
    await until(installed._answers)
    assert await installed.get("AQ1") == 5
    assert "a restart would lose it" in (await installed.ask("set", "x", 6))[1]
    assert "failed   storage: cannot write" in (await installed.ask("status"))[1]
    await until(lambda: is_listening(port))
    async with aiohttp.ClientSession() as session:
        client = Client(f"http://127.0.0.1:{port}", session, {"Authorization": f"Bearer {token}"})
        assert [entry["value"] for entry in (await client.get("/api/audit"))["entries"]] == ["5"]
    assert (await installed.get("AQ1"), await installed.terminate()) == (6, 0)
