"""The history in a running gateway."""

import csv
import io
import resource
import sqlite3
import threading
from contextlib import closing
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from relaygate.config.problems import Invalid
from relaygate.gateway.history import store
from relaygate.gateway.history.adapter import history_of
from relaygate.gateway.history.queries import NotRecorded
from relaygate.gateway.history.recorder import Unavailable
from tests.support.gateways import TESTER
from tests.support.sites import only_problem
from tests.support.waiting import until

SITE = """
    timezone: Asia/Kolkata
    points:
      level: {type: int, writable: true, unit: cm}
      note: {type: text, writable: true, unit: "=1+1"}
    history: {min_interval: 0s, commit_interval: 20ms}
"""
EVER = (0, 2**50)


async def values(gateway, name="level"):
    series = await history_of(gateway.site).series(name, *EVER)
    return [sample.value if sample.quality != "gap" else "gap" for sample in series.samples]


async def exported(gateway, *names):
    pieces = await history_of(gateway.site).export(names, *EVER)
    text = b"".join([piece async for piece in pieces]).decode("utf-8-sig")
    return list(csv.DictReader(io.StringIO(text)))


async def stored(gateway):
    await until(lambda: gateway.health("history").counters["stored"])


async def test_a_stop_is_a_gap_and_loses_nothing(start):
    gateway = await start(SITE.replace("20ms", "10min"))
    await gateway.set("level", 2**64 - 1)
    assert await values(gateway) == [0, 2**64 - 1]
    await gateway.stop()
    gateway = await start(SITE)
    await stored(gateway)
    assert await values(gateway) == [0, 2**64 - 1, "gap", 0]
    assert [row["quality"] for row in await exported(gateway, "level")] == [
        *("good", "good", "gap", "good")
    ]


async def test_a_kill_keeps_what_was_stored_and_shows_the_gap(installed, start):
    await installed.start(SITE)
    await installed.ask("set", "level", "7")

    def is_stored():
        with closing(sqlite3.connect(installed.data_dir / "history.db")) as file:
            return file.execute("SELECT 1 FROM fresh WHERE rows LIKE '%,7,0]%'").fetchone()

    await until(is_stored)
    await installed.kill()
    gateway = await start(SITE, installed.data_dir)
    await stored(gateway)
    assert await values(gateway) == [0, 7, "gap", 0]


async def test_a_reload_leaves_no_gap_except_for_a_point_that_it_leaves_out(start):
    gateway = await start(SITE)
    await gateway.set("level", 1)
    await gateway.change_to(SITE.replace("20ms", "30ms, include: [le*, F1]"))
    await gateway.set("level", 2)
    await gateway.set("F1", True)
    assert await values(gateway) == [0, 1, 2]
    assert await values(gateway, "F1") == [False, True]
    assert await values(gateway, "note") == ["", "gap"]
    await stored(gateway)
    listed = await history_of(gateway.site).points()
    assert [(point.name, point.is_recording) for point in listed] == [
        *(("F1", True), ("level", True), ("note", False))
    ]


async def test_a_reload_can_take_the_history_away_and_bring_it_back(start):
    gateway = await start(SITE)
    await gateway.set("level", 1)
    old = history_of(gateway.site)
    await gateway.change_to(SITE.partition("history")[0])
    assert history_of(gateway.site) is None
    with pytest.raises(Unavailable, match="stopped"):
        await old.points()
    await gateway.scans(2)
    await gateway.change_to(SITE)
    await stored(gateway)
    assert await values(gateway) == [0, 1, "gap", 1]


async def test_setting_the_sites_clock_years_ahead_erases_nothing(start):
    gateway = await start(SITE)
    await gateway.set("level", 1)
    assert await gateway.write(TESTER, [(gateway.program.clock_offset, 10**12)]) is None
    assert await values(gateway) == [0, 1, "gap", 1]
    await gateway.set("level", 2)
    assert await values(gateway) == [0, 1, "gap", 1, 2]


async def test_a_lost_device_shows_as_bad_and_an_unread_one_has_no_value(start, stopped_device):
    device = stopped_device
    gateway = await start(f"""
        modbus:
          devices:
            io:
              url: tcp://127.0.0.1:{device.port}
              poll: 20ms
              points: {{level: {{table: holding, address: 0}}}}
        history: {{min_interval: 0s}}
    """)
    await device.start()
    await until(lambda: gateway.is_good("io.level"))
    await gateway.scans(1)
    await device.stop()
    await until(lambda: not gateway.is_good("io.level"))
    await gateway.scans(1)
    series = await history_of(gateway.site).series("io.level", *EVER)
    assert [one[1:] for one in series.samples] == [(None, "bad"), (0, "good"), (0, "bad")]


async def test_the_export_has_local_times_plain_numbers_and_no_formulas(start):
    gateway = await start(SITE)
    await gateway.set("level", -5)
    for text in ("=cmd|' /C calc'!A0", "a;@SUM(1)", "größer\n+1"):
        await gateway.set("note", text)
    rows = await exported(gateway)
    assert [row["value"] for row in rows] == [
        *("0", "-5", "", "'=cmd|' /C calc'!A0", "a;'@SUM(1)", "größer\n'+1")
    ]
    assert (rows[-1]["unit"], rows[0]["zone"]) == ("'=1+1", "UTC+05:30")
    local = datetime.fromisoformat(rows[1]["time"]).replace(tzinfo=ZoneInfo("Asia/Kolkata"))
    series = await history_of(gateway.site).series("level", *EVER)
    assert round(local.timestamp() * 1000) == series.samples[1].time


async def test_a_unit_that_is_changed_and_changed_back_is_stored_as_it_is_now(start):
    gateway = await start(SITE)
    for value, unit in enumerate(("cm", "mm", "cm"), 1):
        await gateway.change_to(SITE.replace("unit: cm", f"unit: {unit}"))
        await gateway.set("level", value)
        await history_of(gateway.site)._recorder.commit()
    await gateway.change_to(SITE.replace("history: {", "history: {exclude: level, "))
    assert (await history_of(gateway.site).points())[0].unit == "cm"


async def test_an_export_of_many_points_has_what_is_stored_while_it_runs(start):
    points = ", ".join(f"p{n:02}: {{initial: {n}, writable: true}}" for n in range(20))
    gateway = await start(
        f"points: {{{points}}}\nhistory: {{commit_interval: 20ms, min_interval: 0s}}"
    )
    await stored(gateway)
    pieces = await history_of(gateway.site).export([], *EVER)
    begun = [await anext(pieces), await anext(pieces)]
    await gateway.set("p19", 99)
    await until(lambda: gateway.health("history").counters["stored"] > 20)
    lines = b"".join(begun + [piece async for piece in pieces]).splitlines()[1:]
    assert [int(line.split(b",")[3]) for line in lines] == [*range(20), 99]


async def test_a_bad_request_names_its_cause(start):
    history = history_of((await start(SITE)).site)
    await until(history.points)
    with pytest.raises(NotRecorded) as caught:
        await history.export(["levl"], *EVER)
    assert "level" in caught.value.fix
    for request, cause in (((2, 1), "ends before"), ((0, 2**70), "range"), ((0, 1, 1), "1 points")):
        with pytest.raises(Invalid, match=cause):
            await history.series("level", *request)


async def test_a_name_that_is_no_text_is_refused_and_harms_nothing(start):
    gateway = await start(SITE)
    await stored(gateway)
    with pytest.raises(NotRecorded):
        await values(gateway, "\udcff")
    assert await values(gateway) == [0]


async def test_a_row_that_is_found_damaged_while_running_starts_a_new_file(start):
    gateway = await start(SITE)
    await stored(gateway)
    with closing(sqlite3.connect(gateway.data_dir / "history.db")) as file, file:
        file.execute("UPDATE fresh SET rows = CAST(x'5bff' AS TEXT)")
    with pytest.raises(Unavailable, match="malformed"):
        await values(gateway)
    await gateway.set("level", 1)
    await until(lambda: "put aside" in gateway.health("history").last_error)
    assert (await values(gateway))[-1] == 1
    assert await values(gateway, "note") == [""]


async def test_samples_wait_out_a_disk_that_takes_no_more(installed, start):
    await installed.start(SITE)
    limits = resource.prlimit(installed.process.pid, resource.RLIMIT_FSIZE)

    async def shows(text):
        return text in (await installed.ask("status"))[1]

    resource.prlimit(installed.process.pid, resource.RLIMIT_FSIZE, (0, limits[1]))
    await installed.ask("set", "level", "5")
    await until(lambda: shows(f"cannot write {installed.data_dir}/history.db"))
    resource.prlimit(installed.process.pid, resource.RLIMIT_FSIZE, limits)
    await installed.terminate()
    assert (await values(await start(SITE, installed.data_dir)))[:2] == [0, 5]


async def test_a_disk_that_hangs_holds_up_no_scan_and_no_write(start, monkeypatch):
    is_hanging, is_over, write = threading.Event(), threading.Event(), store.HistoryStore.write

    def hang(*arguments):
        is_hanging.set()
        is_over.wait()
        write(*arguments)

    monkeypatch.setattr(store.HistoryStore, "write", hang)
    gateway = await start(SITE)
    try:
        await until(is_hanging.is_set)
        await gateway.set("level", 1)
        await gateway.set("level", 2)
    finally:
        is_over.set()
    assert await values(gateway) == [0, 1, 2]


@pytest.mark.parametrize("kept", [0, 0.5])
async def test_a_damaged_file_is_put_aside_and_recording_goes_on(start, tmp_path, kept):
    gateway = await start(SITE)
    await stored(gateway)
    await gateway.stop()
    file = tmp_path / "data/history.db"
    damaged = file.read_bytes()[: int(file.stat().st_size * kept)]
    file.write_bytes(damaged)
    gateway = await start(SITE)
    await gateway.set("level", 3)
    await until(lambda: "put aside" in gateway.health("history").last_error)
    assert [aside.read_bytes() for aside in file.parent.glob("history.db.damaged-*")] == [damaged]
    assert (await values(gateway))[-1] == 3


async def test_a_file_of_a_later_release_is_left_alone(start, tmp_path):
    (tmp_path / "data").mkdir()
    with closing(sqlite3.connect(tmp_path / "data/history.db")) as file:
        file.execute("PRAGMA user_version = 9")
    before = (tmp_path / "data/history.db").read_bytes()
    gateway = await start(SITE)
    await until(lambda: "has format 9" in gateway.health("history").last_error)
    with pytest.raises(Unavailable, match="has format 9"):
        await values(gateway)
    assert (tmp_path / "data/history.db").read_bytes() == before


@pytest.mark.parametrize(
    ("section", "problem"),
    [
        ("max_size: 10kB", "the history is too small [give at least 1MB]"),
        ("max_size: 100", "'100' is not a size"),
        ("max_age: 5s", "the history is too short"),
        ("commit_interval: 1h", "give at most 10min"),
        ("include: [levl]", "unknown point 'levl'"),
    ],
)
def test_a_mistake_in_the_section_is_reported_at_its_place(section, problem):
    found = only_problem(f"points: {{level: {{type: int}}}}\nhistory:\n  {section}")
    assert found.startswith("3:")
    assert problem in found


async def test_a_forced_value_is_not_recorded_as_a_measured_one(start):
    gateway = await start(SITE)
    await stored(gateway)
    for value in (0, 7):
        await gateway.forces.force(TESTER, "level", value, 60_000)
        await gateway.scans(2)
    await gateway.forces.release(TESTER, "level")
    await gateway.scans(2)
    rows = [(row["value"], row["quality"]) for row in await exported(gateway, "level")]
    assert rows == [("0", "good"), ("0", "forced"), ("7", "forced"), ("0", "good")]
