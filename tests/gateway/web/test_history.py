import csv
import io

from tests.support.web import PANEL, SITE


async def test_a_series_and_its_export_have_what_was_written(unstarted):
    web = await unstarted.start(SITE + PANEL)
    viewer = web.client("viewer")
    for name, value in (("level", 510), ("level", -3), ("note", "=1+1")):
        await web.gateway.set(name, value)
    listed = await viewer.get("/api/history", q="LEV")
    assert listed["points"] == [{"name": "level", "type": "int", "unit": "cm", "recording": True}]
    samples = (await viewer.get("/api/history/level", start="-5min"))["samples"]
    assert [sample["value"] for sample in samples] == [500, 510, -3]
    # An unescaped + reaches the server as a space.
    since = samples[1]["time"].replace("Z", "+00:00")
    later = (await viewer.ask("GET", f"/api/history/level?start={since}")).body["samples"]
    assert later == samples[1:]
    exported = await viewer.get("/api/history.csv")
    rows = csv.DictReader(io.StringIO(exported.removeprefix("\ufeff")))
    assert [row["value"] for row in rows] == ["500", "510", "-3", "", "'=1+1"]


async def test_a_point_is_found_under_each_of_its_names(unstarted):
    viewer = (await unstarted.start(SITE + "history: {include: Q1}")).client("viewer")
    for name in ("pump", "Q1", "q001"):
        series = await viewer.get(f"/api/history/{name}")
        assert (series["name"], len(series["samples"])) == ("pump", 1)
    exported = await viewer.ask("GET", "/api/history.csv?point=Q1&point=pump")
    assert exported.body.count(",pump,") == 1


async def test_a_bad_question_is_refused_with_its_cause(unstarted):
    viewer = (await unstarted.start(SITE + PANEL)).client("viewer")
    for path, status, cause in (
        ("/pump", 404, "'pump' is not recorded"),
        (".csv?point=pump", 404, "'pump' is not recorded"),
        ("/level?start=yesterday", 400, "start: give a time with its offset"),
        ("/level?start=2026-03-01T12:00", 400, "start: give a time with its offset"),
        ("/level?start=-5", 400, "start: give a time with its offset"),
        ("/level?start=now&end=-1h", 400, "ends before it starts"),
        ("/level?max_points=2001", 400, "max_points"),
    ):
        reply = await viewer.ask("GET", f"/api/history{path}")
        assert (reply.status, cause in reply.body["error"]) == (status, True), reply.body


async def test_without_the_section_nothing_is_recorded(web):
    viewer = web.client("viewer")
    assert await viewer.get("/api/history") == {"total": 0, "points": []}
    assert "keeps no history" in (await viewer.ask("GET", "/api/history/level")).body["error"]
