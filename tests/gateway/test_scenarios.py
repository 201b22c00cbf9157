import csv
import json
import re
from pathlib import Path
from textwrap import dedent
from xml.etree import ElementTree

import pytest

from relaygate.gateway.cli import main
from relaygate.gateway.commands import test as test_command
from relaygate.gateway.site import adapter_class

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*/scenario.yaml"))
SITE = """
    timezone: Europe/London
    points:
      level: {register: AI1, from: io.level}
      note: {type: text}
      x: {type: float}
      Q1: {from: late}
    blocks:
      high: {type: analog_threshold, ax: level, on: 800}
      late: {type: on_delay, trg: high, t: 5s}
      inverse: {type: div, i1: 1, i2: x}
    modbus:
      devices:
        io:
          url: tcp://127.0.0.1
          points:
            level: {table: input, address: 0}
            relay: {table: coil, address: 0, from: Q1}
    mqtt: {url: "mqtt://127.0.0.1", password: ${NOT_SET_HERE}}
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """(exit status, output, errors) of a scenario with these steps."""
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(dedent(SITE))

    def run_steps(*steps, flags=(), head="start: 2026-03-29 00:30:00"):
        lines = ["site: site.yaml", head, "steps:", *(f"  - {step}" for step in steps)]
        Path("s.yaml").write_text("\n".join(lines))
        return main(["test", "s.yaml", *flags]), *capsys.readouterr()

    return run_steps


@pytest.mark.parametrize("scenario", EXAMPLES, ids=lambda path: path.parent.name)
def test_an_example(scenario, capsys):
    assert main(["test", str(scenario)]) == 0
    output = capsys.readouterr()
    assert re.match(r"ok .*: ([1-9]\d*) of \1 expectations met", output.out)
    assert "warning" not in output.err


def test_a_failure_gives_the_step_the_time_and_what_was_wanted_and_found(run):
    status, output, _ = run("set: {AI1: 850, x: 1}", "run: 4.9s", "expect: {Q1: 1, high: 1}")
    assert status == 1
    assert output.splitlines() == [
        "s.yaml:6:18: step 3, after 4.9s, at 2026-03-29 00:30:04: Q1: wanted 1, found 0",
        "FAIL s.yaml: 1 of 2 expectations met in 4.9s",
        "0 passed, 1 failed",
    ]


@pytest.mark.parametrize(
    ("wanted", "status"),
    [
        ("x: 0.3", 0),
        ("x: 0.31", 1),
        ("x: 0.2..0.3", 0),
        ("x: 0.31..", 1),
        ("x: ..-1", 1),
        ("x: 0.2 +- 0.1", 0),
        ("x: 0.2 ± 0.09", 1),
        ("late.t: 5s", 0),
        ("note: 1..2", 0),
        ("note: ''", 1),
    ],
)
def test_ranges_and_tolerances(run, wanted, status):
    assert run(f"set: {{x: {0.1 + 0.2}, note: 1..2}}", f"expect: {{{wanted}}}")[0] == status


def test_devices_follow_their_outputs_can_be_lost_and_outlast_a_power_cut(run):
    status, output, _ = run(
        "{set: {level: 850, F1: 1}, run: 5s, expect: {io.relay: 1, io.online: 1}}",
        "{set: {io.online: 0}, expect: {level: 850, Q1.good: 0}}",
        "{set: {io.online: 1}, power_cut: 1h, expect: {level: 850, Q1: 0, F1: 0, Q1.good: 1}}",
        "{set: {io.level.good: 0}, expect: {high.good: 0, io.online: 1}}",
    )
    assert status == 0
    assert "note: inverse failed on the way: division by zero" in output


def test_every_mistake_is_listed_before_anything_runs(run):
    status, output, errors = run(
        "expect: {Q1: 1}",
        "set: {levle: 1, Q1: 1, AI2: 1.5, late.t: 1s}",
        "expect: {hihg: 1, x: 2..1}",
        "run: 5",
        "jump: 2026-03-29 01:30:00",
        "wait: 1s",
        "run: 99d",
    )
    assert (status, output) == (2, "0 passed, 1 failed\n")
    assert re.findall("error: (.*)", errors) == [
        "it would take more than the limit of 100,000,000 scans",
        "unknown point 'levle'",
        "Q1 is driven by late",
        "AI2 takes a whole number, not '1.5'",
        "late.t is a constant",
        "unknown point 'hihg'",
        "the range '2..1' is empty",
        "the duration '5' has no unit",
        "the clocks in Europe/London skip 2026-03-29 01:30:00",
        "unknown key 'wait'",
    ]


def test_a_trace_has_a_row_for_each_change_and_no_formula(run):
    steps = "set: {AI1: 850, note: '=1+1'}", "run: 1h"
    run(*steps, flags=["--trace", "t.csv"], head="watch: [level, Q1, note]")
    assert list(csv.reader(Path("t.csv").read_text().splitlines())) == [
        ["seconds", "time", "level", "Q1", "note"],
        ["0.000", "2024-01-01 00:00:00.000+00:00", "850", "0", "'=1+1"],
        ["5.000", "2024-01-01 00:00:05.000+00:00", "850", "1", "'=1+1"],
    ]


def test_a_plot_draws_an_edge_at_its_time_and_keeps_text_as_text(run):
    steps = "set: {AI1: 850, note: '<script>&'}", "run: 10s"
    run(*steps, flags=["--plot", "p.svg"], head="watch: [Q1, note]")
    root = ElementTree.parse("p.svg").getroot()
    labels = {element.text: element.get("x") for element in root if element.tag.endswith("text")}
    assert {"Q1", "<script>&"} <= labels.keys()
    line = next(element.get("d") for element in root if element.get("fill") == "none")
    assert f"H{labels['5s']}V" in line


def test_a_long_run_shows_its_progress(run, monkeypatch):
    monkeypatch.setattr(test_command, "PROGRESS_INTERVAL_S", 0)
    assert "s.yaml: 100%, 10min of 10min" in run("run: 10min")[2]


def test_a_flag_without_its_file_does_not_overwrite_a_scenario(run):
    assert run("run: 1s", flags=["--trace", "s.yaml"])[0] == 2
    assert "steps" in Path("s.yaml").read_text()


def test_files_are_given_to_the_file_blocks_and_none_is_written(run):
    Path("site.yaml").write_text(
        "blocks: {r: {type: memory_read, trg: hi, file: IN.TXT, start: AF1},"
        "w: {type: memory_write, trg: r, file: OUT.TXT, start: AF1}}"
    )
    Path("IN.TXT").write_text("42;")
    assert run("run: 1s", "expect: {AF1: 42, w: 1}", head="files: IN.TXT")[0] == 0
    assert sorted(path.name for path in Path().iterdir()) == ["IN.TXT", "s.yaml", "site.yaml"]


def test_blocks_lists_and_describes_the_types(capsys):
    assert main(["blocks", "--json"]) == 0
    listed = {entry["type"]: entry for entry in json.loads(capsys.readouterr().out)}
    assert [key["name"] for key in listed["off_delay"]["keys"]] == ["trg", "t", "r"]
    assert main(["blocks", "off_delay"]) == 0
    assert "t (duration; required)" in capsys.readouterr().out
    assert main(["blocks"]) == 0
    assert "\nTimers\n  on_delay " in capsys.readouterr().out
    assert main(["blocks", "sound_play"]) == 2
    assert "the hardware itself" in capsys.readouterr().err


def test_a_longer_cycle_makes_a_month_quick(run):
    steps = "set: {level: 850}", "run: 59s", "run: 30d", "expect: {Q1: 1}"
    assert "more than the limit" in run(*steps)[2]
    assert run(*steps, head="cycle: 10min")[0] == 0


def test_a_site_in_place_of_a_scenario_is_one_error(run, capsys, monkeypatch):
    monkeypatch.setenv("NOT_SET_HERE", "now it is")
    assert main(["test", "site.yaml"]) == 2
    assert re.findall("error: (.*)", capsys.readouterr().err) == ["this is a site, not a scenario"]


def test_a_devices_output_stays_within_its_range(run):
    Path("site.yaml").write_text(
        dedent("""
        points: {x: {type: float}, io.valve: {min: 10, max: 100}}
        modbus:
          devices:
            io:
              url: tcp://127.0.0.1
              points: {valve: {table: holding, address: 0, scale: 0.1, from: x}}
    """)
    )
    cases = (0, 10), (55.5, 55.5), (400, 100)
    assert run(*(f"{{set: {{x: {x}}}, expect: {{io.valve: {y}}}}}" for x, y in cases))[0] == 0


@pytest.mark.parametrize("lost", ["io.level.good", "level.good", "io.online"])
def test_a_point_that_is_lost_across_a_power_cut_is_unread(run, lost):
    status, output, _ = run(
        "{set: {level: 850, x: 1}, run: 5s, expect: {Q1: 1}}",
        f"{{set: {{{lost}: 0}}, expect: {{Q1: 1, Q1.unread: 0, gateway.waiting: 0}}}}",
        "{power_cut: 1s, run: 1min, expect: {Q1: 0, Q1.unread: 1, gateway.waiting: 1}}",
        "{power_cut: 1s, expect: {io.level.unread: 1}}",
        f"{{set: {{{lost}: 1}}, run: 5s, expect: {{level: 850, Q1: 1, gateway.waiting: 0}}}}",
        "{power_cut: 1s, expect: {level: 850, level.good: 1}}",
    )
    assert status == 0, output


def test_a_failure_says_that_the_point_is_unread(run):
    status, output, _ = run(
        "set: {level: 850, io.level.good: 0}", "power_cut: 1s", "expect: {high: 1}"
    )
    assert status == 1
    assert "high: wanted 1, found 0 (unread; logic waits for io.level)" in output


def test_a_point_with_a_fallback_takes_it_after_a_power_cut(run):
    Path("site.yaml").write_text(dedent(SITE).replace("input,", "input, fallback: 900,"))
    status, output, _ = run(
        "set: {level: 5, io.online: 0}",
        "{power_cut: 1s, expect: {level: 900, high: 1, high.good: 0, gateway.waiting: 0}}",
        "{set: {io.online: 1}, expect: {level: 5, high.good: 1}}",
    )
    assert status == 0, output


def test_a_value_ends_the_wait_for_a_point_that_starts_unread(run):
    status, output, _ = run(
        "expect: {high.unread: 1, io.online: 1, gateway.waiting: 1}",
        "{set: {level: 850}, expect: {high: 1, high.good: 1, gateway.waiting: 0}}",
        head="unread: [io.level]",
    )
    assert status == 0, output


def test_a_device_that_starts_unread_gives_nothing_until_it_is_online(run):
    status, output, _ = run(
        "{set: {level: 850}, expect: {high.unread: 1, io.online: 0}}",
        "{set: {io.online: 1}, expect: {high: 1, high.good: 1}}",
        head="unread: io",
    )
    assert status == 0, output


def test_only_what_can_be_unread_on_a_site_starts_unread(run):
    status, _, errors = run("set: {gateway.waiting: 1}", head="unread: [x, io.levle]")
    assert status == 2
    assert re.findall("error: (.*)", errors) == [
        "x is never unread on a site",
        "unknown point 'io.levle'",
        "gateway.waiting is counted",
    ]


@pytest.mark.parametrize("point", ["gateway.ok", "gateway.storage_ok", "mqtt.online"])
def test_a_health_point_starts_on_and_can_be_set(run, point, monkeypatch):
    monkeypatch.setattr(adapter_class("mqtt"), "online_parts", ("mqtt",))
    Path("site.yaml").write_text(dedent(SITE).replace("{type: text}", f"{{from: not {point}}}"))
    status, output, _ = run(
        "expect: {note: 0, note.good: 1}",
        f"{{set: {{{point}: 0}}, expect: {{note: 1, note.good: 1}}}}",
        "{power_cut: 1s, expect: {note: 1, note.good: 1}}",
    )
    assert status == 0, output


def test_an_output_whose_logic_waits_again_does_not_stay_on(run):
    either = "{type: expression, expression: high or F1}"
    Path("site.yaml").write_text(dedent(SITE).replace("{type: on_delay, trg: high, t: 5s}", either))
    status, output, _ = run(
        "{set: {F1: 1}, expect: {io.relay: 1}}",
        "{set: {F1: 0}, expect: {late.unread: 1, io.relay: 0}}",
        head="unread: [io.level]",
    )
    assert status == 0, output


def test_an_output_whose_logic_waits_again_gets_its_safe_value(run):
    Path("site.yaml").write_text(
        dedent("""
        blocks: {both: {type: expression, expression: io.level > 5 and F1}}
        modbus:
          devices:
            io:
              url: tcp://127.0.0.1:5020
              points:
                level: {table: input, address: 0}
                valve: {table: coil, address: 0, from: both, safe: true}
    """)
    )
    status, output, _ = run(
        "{run: 1s, expect: {both.unread: 0, io.valve: 0}}",
        "{set: {F1: 1}, expect: {both.unread: 1, io.valve: 1}}",
        head="unread: [io.level]",
    )
    assert status == 0, output
