import json

import pytest

from relaygate.adapters.mqtt import payloads
from relaygate.adapters.mqtt.throttle import Throttle
from tests.support.gateways import TESTER
from tests.support.mqtt_site import PREFIX
from tests.support.sites import only_problem, problems_of, site_from
from tests.support.waiting import until

DATA = f"{PREFIX}/data"


def site(options, url="mqtt://127.0.0.1:1"):
    return f"""
        name: well
        points:
          level: {{initial: 100, writable: true}}
          t_in: {{initial: 0.2, writable: true}}
          t_out: {{initial: 0.2, writable: true}}
          pump: {{register: F1}}
        blocks:
          high: {{type: analog_threshold, ax: level, on: 800, off: 600}}
        mqtt: {{url: "{url}", {options}}}
    """


class Bench:
    """A throttle on a clock that the test moves."""

    def __init__(self, publish, unread=()):
        loaded = site_from(site(f"publish: {publish}"))
        selection = loaded.adapters[0].plan.selection
        self.image, self.find = loaded.program.image, loaded.program.namespace.require
        for name in unread:
            self.image.qualities[self.find(name).slot] = 3
        self.throttle = Throttle(selection.rules, self.image)
        self.throttle.passed(list(selection.names))

    def change(self, now=0, **values):
        """What is published. None turns a point bad."""
        self.image.feed((self.find(name).slot, value) for name, value in values.items())
        due = self.throttle.due([self.find(name) for name in values], now)
        self.throttle.passed(due)
        return {point.name: self.image.value(point) for point in due}


@pytest.mark.parametrize(
    ("publish", "names"),
    [
        ("{}", "level t_in t_out pump"),
        ("{include: [t_*, F1]}", "t_in t_out pump"),
        ("{exclude: [t_*, pump]}", "level"),
        ("{include: ['*', high, high.on, q01], exclude: t_in}", "level t_out pump high high.on Q1"),
    ],
)
def test_points_are_chosen_by_name_or_pattern(publish, names):
    chosen = site_from(site(f"publish: {publish}")).adapters[0].plan.selection.names
    assert [name for (name,) in chosen.values()] == names.split()


def test_a_deadband_counts_from_the_last_published_value():
    bench = Bench("{deadband: 5, points: {t_*: {deadband: 0.1}, t_out: {deadband: 0}}}")
    published = [bench.change(level=value).get("level") for value in (103, 104, 105, 101, 100)]
    assert published == [None, None, 105, None, 100]
    assert bench.change(t_in=0.25, t_out=0.25, pump=True) == {"t_out": 0.25, "pump": True}
    assert bench.change(t_in=0.3) == {"t_in": 0.3}


def test_a_deadband_may_be_a_share_of_the_value():
    bench = Bench("{deadband: 10%}")
    published = [bench.change(level=value).get("level") for value in (109, 110, 120, 0, 1)]
    assert published == [None, 110, None, 0, 1]


def test_a_change_of_quality_passes_any_deadband():
    bench = Bench("{deadband: 50}")
    assert bench.change(level=None) == {"level": 100}
    assert bench.change(level=101) == {"level": 101}


def test_changes_within_the_minimum_interval_go_out_together_at_its_end():
    bench = Bench("{min_interval: 10s, points: {pump: {min_interval: 0s}}}")
    assert bench.change(0, level=1) == {"level": 1}
    assert bench.change(1000, level=2, t_in=1.0, t_out=1.0, pump=True) == {"pump": True}
    assert bench.change(9999, level=3, t_out=0.2) == {}
    assert bench.throttle.next_release == 10_000
    assert bench.change(10_000) == {"level": 3, "t_in": 1.0}
    assert bench.throttle.next_release is None
    assert bench.change(20_000, level=4) == {"level": 4}


def test_a_first_reading_does_not_wait_for_the_interval():
    bench = Bench("{min_interval: 1h}", unread=["t_in"])
    bench.change(0, level=1)
    assert bench.change(1, t_in=0.2) == {"t_in": 0.2}


async def test_the_limits_hold_on_data_and_on_the_point_topics(start, broker):
    seen = await broker.subscribe()
    publish = "{include: [level, t_in], deadband: 5, points: {t_in: {min_interval: 1h}}}"
    gateway = await start(site(f"publish: {publish}", broker.url))
    await until(lambda: seen.texts(f"{PREFIX}/quality/t_in"))
    for name, value in [("level", 101), ("pump", 1), ("t_in", 10), ("t_in", 20), ("level", 110)]:
        await gateway.set(name, value)
    await gateway.stop()
    await until(lambda: "offline" in seen.texts(f"{PREFIX}/status"))
    assert [data["values"] for data in seen.json(DATA)] == [
        {"level": 100, "t_in": 0.2},
        {"t_in": 10},
        {"level": 110},
        {"t_in": 20},
    ]
    assert seen.json(f"{PREFIX}/points/level") == [100, 110]
    assert f"{PREFIX}/points/pump" not in seen.topics()


async def test_the_last_value_arrives_without_a_further_change(start, broker):
    seen = await broker.subscribe()
    gateway = await start(site("publish: {min_interval: 300ms}", broker.url))
    for value in range(10):
        await gateway.set("level", value)
    await until(lambda: seen.values(PREFIX).get("level") == 9)


async def test_a_snapshot_has_every_point_also_within_its_deadband(start, broker):
    seen = await broker.subscribe()
    gateway = await start(site("publish: {deadband: 50, snapshot: 100ms}", broker.url))
    await gateway.set("level", 101)
    await until(lambda: seen.latest(f"{PREFIX}/points/level") == 101 and seen.json(DATA)[3:])
    assert {len(data["values"]) for data in seen.json(DATA)} == {4}
    assert len(seen.json(f"{PREFIX}/points/t_in")) == 1


def test_a_large_change_is_split_into_messages_that_a_cloud_takes():
    image = site_from("name: well").program.image
    names = {image.add(f"p{n}", "text", "x" * 200): (f"p{n}",) for n in range(2500)}
    bodies = list(payloads.data_bodies(0, list(names), names, image))
    assert max(map(len, bodies)) <= payloads.MAX_MESSAGE_BYTES
    assert sum(len(json.loads(body)["values"]) for body in bodies) == 2500


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("version: 4", "not a version of MQTT [write 3.1.1 or 5]"),
        ("keepalive: 1d", "too long"),
        ("client_id: 'a\tb'", "cannot carry"),
        ("prefix: a/#", "not a topic"),
        ("topics: {commands: set}", "with one +"),
        ("topics: {data: a/+}", "not a topic"),
        ("outbox: {max_size: 100}", "not a size"),
        ("outbox: {max_size: 1kB}", "at least 64kB"),
        ("publish: {deadband: -1}", "not a deadband"),
        ("publish: {include: levle}", "did you mean 'level'"),
        ("publish: {points: {level: {deadbnd: 1}}}", "did you mean 'deadband'"),
        ("retained_commands: [nothing]", "unknown point"),
        ("tls: {check_hostname: false}", "does not use TLS"),
        ("home_assistant: true, point_topics: false", "needs the status and point topics"),
        ("home_assistant: {prefx: a}", "did you mean 'prefix'"),
        ("home_assistant: perhaps", "neither true nor false"),
    ],
)
def test_a_wrong_setting_is_reported_at_its_line(options, expected):
    problem = only_problem(site(options))
    assert problem.startswith("9:")
    assert expected in problem


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("mqtt: {allow_write: true}", "1:1 the key 'url' is missing"),
        ("mqtt:", "the key 'url' is missing"),
        ("mqtt: {url: []}", "1:13 the list is too short"),
        ("mqtt: {url: [mqtt://a, b]}", "1:24 the URL has no scheme"),
        ("mqtt: {url: [b]}", "1:14 the URL has no scheme"),
    ],
)
def test_a_missing_or_wrong_url_is_one_error(text, expected):
    assert expected in only_problem(text)


def test_a_key_pasted_in_place_of_its_path_is_not_repeated():
    text = 'mqtt: {url: "mqtts://a", tls: {cert: "-----BEGIN hunter2"}}'
    assert problems_of(text) == ["1:38 this is not the name of a file [give the file's path]"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("publish: {exclude: x*}", "no point matches"),
        ("publish: {points: {high: {deadband: 1}}}", "high is not published"),
        ("password: x", "without a user name"),
    ],
)
def test_a_setting_without_effect_is_warned_of(options, expected):
    (warning,) = site_from(site(options)).warnings
    assert expected in warning.message


async def test_data_names_a_forced_point_whatever_its_deadband(start, broker):
    seen = await broker.subscribe()
    gateway = await start(site("publish: {deadband: 50}", broker.url))
    await until(lambda: seen.json(DATA))
    await gateway.forces.force(TESTER, "level", 100, 60_000)
    await until(lambda: seen.json(DATA)[1:])
    await gateway.forces.release(TESTER, "level")
    await until(lambda: seen.json(DATA)[2:])
    shown = [(message["values"]["level"], message.get("forced")) for message in seen.json(DATA)]
    assert shown == [(100, None), (100, ["level"]), (100, None)]
