import copy
import json
import subprocess
import sys
from importlib.resources import files

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from relaygate.config.problems import ConfigError
from tests.support.sites import only_problem, problems_of, simulate, site_from

STARTER = (files("relaygate.gateway") / "starter.yaml").read_text()


def test_all_errors_come_at_once_each_with_its_place_and_a_fix():
    assert problems_of("""
        cycle: 10
        timezone: Europe/Lundon
        pionts: {}
        points:
          level: {from: io.levle}
          limit: {type: int, initial: 1200, max: 1000}
        blocks:
          high: {type: analog_treshold, ax: level}
          late: {type: on_delay, trg: high, t: 5, retian: true}
          both: {type: and, in: [late, Q11]}
        modbus:
          devices:
            io:
              url: tcp://127.0.0.1
              points:
                level: {table: input, address: 0}
                flow: {table: holdng, adress: 1}
        mqtt: {url: 127.0.0.1}
    """) == [
        "1:8 the duration '10' has no unit [add ms, s, min, h or d]",
        "2:11 unknown time zone 'Europe/Lundon' [did you mean 'Europe/London'?]",
        "3:1 unknown key 'pionts' [did you mean 'points'?]",
        "5:17 unknown point 'io.levle' [did you mean 'io.level'?]",
        "6:31 out of range for limit: 1200 is above its maximum of 1000"
        " [give a value within the range]",
        "8:16 unknown block type 'analog_treshold' [did you mean 'analog_threshold'?]",
        "9:40 the duration '5' has no unit [add ms, s, min, h or d]",
        "9:43 unknown key 'retian' [did you mean 'retain'?]",
        "10:32 there is no register 'Q11' [pr-26 has Q1 to Q10, and Q011 to Q16G on expansions]",
        "17:23 'holdng' is not a choice here [did you mean 'holding'?]",
        "17:31 unknown key 'adress' [did you mean 'address'?]",
        "18:13 the URL has no scheme [write it like mqtt://127.0.0.1:1883]",
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("format: 2", "reads format 1, not 2"),
        ("name: a/b", "cannot be a site's name"),
        ("cycle: 0ms", "cannot be zero"),
        ("- a", "expected sections"),
        ("points: {x: }", "has no type"),
        ("points: {x: {type: float, initial: 0,5}}", "use a decimal point"),
        ("points: {x: {register: Q1}, y: {register: q01}}", "Q1 is already declared as 'x'"),
        ("points: {AI1: {type: float}}", "AI1 is of type int"),
        ("points: {x: {register: level}}", "not a register"),
        ("points: {Q1: {from: I1, writable: true}}", "Q1 is driven by I1"),
        ("points: {Q1: {from: AI1}}", "needs a digital signal"),
        ("points: {AF1: {from: AI1}, VW1: {from: AI2}}", "driven by AI1, through AF1"),
        ("points: {x: {type: int, min: 5, max: 1, initial: 5}}", "is empty"),
        ("blocks: {m1: {type: not, in: I1}}", "that of the register M1"),
        ("blocks: {a b: {type: not, in: I1}}", "is not a name"),
        ("blocks: {a: {type: on_delay, trg: I1}}", "on_delay needs the key 't'"),
        ("blocks: {a: {type: on_delay, trg: I1 and I2, t: 1s}}", "neither a point nor a constant"),
        ("blocks: {a: {type: analog_amplifier, ax: not AI1}}", "digital inputs only"),
        ("blocks: {a: {type: and, in: []}}", "0 inputs are given"),
        ("blocks: {a: {type: and, in: [I1, AI1]}}", "needs a digital signal"),
        ("blocks: {a: {type: interrupt}}", "it is the hardware itself"),
        ("blocks: {a: {type: not, in: I1, writable: [t]}}", "not a constant parameter"),
        ("blocks: {a: {type: not, in: I1}}\npoints: {a: {type: bool}}", "already taken"),
        ("model: pr-6\npoints: {x: {from: I5}}", "pr-6 has I1 to I4"),
    ],
)
def test_a_mistake_is_named(text, expected):
    assert expected in problems_of(text)[0]


def test_a_reference_to_a_broken_entry_is_not_a_second_error():
    assert "'int17' is not a choice" in only_problem("""
        points:
          a: {type: int17}
          Q1: {from: a}
    """)


def test_two_shift_registers_on_the_same_bits_are_one_error():
    block = "{type: shift_register, in: I1, trg: I2}"
    assert "another 'index'" in only_problem(f"blocks: {{a: {block}, b: {block}}}")


def test_an_empty_site_is_valid():
    site = site_from("# nothing yet\npoints:\nblocks:\nmodbus:\n")
    assert (site.name, site.cycle_ms, site.program.steps) == ("site", 10, [])


def test_rounding_a_float_into_a_register_is_a_warning():
    site = site_from("points: {t: {type: float}, AF1: {from: t}}")
    assert "rounded" in site.warnings[0].message


def test_a_secret_in_the_wrong_place_is_not_shown(monkeypatch):
    monkeypatch.setenv("SECRET", "hunter2\\" + "x" * 80)
    problems = problems_of("cycle: ${SECRET}\npoints: {Q1: {from: ${SECRET}}}")
    assert len(problems) == 2
    assert all("${SECRET}" in problem and "hunter2" not in problem for problem in problems)


@pytest.mark.parametrize(
    "text",
    [
        "blocks: {a: {type: pi, pv: 1, sp: 1, kc: 1, dir: ${SECRET}}}",
        "blocks: {a: {type: expression, expression: ${SECRET}}}",
        "macros: {m: {parameters: {d: up}, outputs: {q: a},"
        " blocks: {a: {type: pi, pv: 1, sp: 1, kc: 1, dir: d}}}}\n"
        "blocks: {b: {type: m, d: ${SECRET}}}",
    ],
)
def test_a_secret_is_not_shown_in_another_case_in_pieces_or_through_a_macro(monkeypatch, text):
    monkeypatch.setenv("SECRET", "Hunter2-Staple")
    shown = " ".join(problems_of(text)).lower()
    assert "hunter2" not in shown and "staple" not in shown


def test_errors_after_a_duplicate_entry_keep_their_places():
    assert [
        problem.split()[0]
        for problem in problems_of("""
        blocks:
          a: {type: on_delay, trg: I1, t: 1s}
          a: {type: on_delay, trg: I2, t: 1s}
          b: {type: not, in: I1}
          c: {type: on_delay, trg: I3}
    """)
    ] == ["3:3", "5:3"]


def test_a_flood_of_errors_is_cut_short():
    problems = problems_of("points:\n" + "".join(f"  p{n}: {{type: x}}\n" for n in range(500)))
    assert len(problems) == 201
    assert "stopped at 200 errors" in problems[-1]


def test_an_adapter_that_the_site_does_not_use_is_not_imported(tmp_path):
    (tmp_path / "site.yaml").write_text("points: {Q1: {from: I1}}")
    code = (
        "import sys; from relaygate.gateway.cli import main; import relaygate.gateway.runtime;"
        "main(['check']); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert "relaygate.block_runtime.compiler" in modules
    assert not [name for name in modules.split() if "modbus" in name or "mqtt" in name]


def _places(node, keys=()):
    if isinstance(node, dict):
        for key, value in node.items():
            yield (*keys, key)
            yield from _places(value, (*keys, key))


TREE = yaml.load(STARTER, yaml.BaseLoader)
WORDS = ["", "0", "-1", "1.5", "1e300", "Q1", "not Q1", "io.level", "high", "text", "1s", "x y"]


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(list(_places(TREE))),
            st.sampled_from([*WORDS, [], ["a", "b"], {}, {"from": "Q1"}, None]),
        ),
        min_size=1,
        max_size=3,
    )
)
def test_a_damaged_site_loads_and_scans_or_gives_clear_errors(changes):
    tree = copy.deepcopy(TREE)
    for keys, value in sorted(dict(changes).items(), key=lambda change: -len(change[0])):
        parent = tree
        for key in keys[:-1]:
            parent = parent[key]
        parent[keys[-1]] = value
        if value is None:
            del parent[keys[-1]]
    try:
        program = site_from(json.dumps(tree, indent=1)).program
    except ConfigError as error:
        assert all(problem.fix for problem in error.problems)
    else:
        program.scan(0, 0)
        assert not program.tick.first


def test_a_long_file_name_does_not_fill_the_screen():
    (warning,) = site_from(f"web: {{tls: {{cert: {'a' * 30_000}}}}}").warnings
    assert len(warning.message) < 1100


def test_a_text_that_names_a_point_of_a_broken_map_is_no_further_error():
    problem = only_problem("""
        blocks: {show: {type: message_text, text: "Level {io.level}"}}
        modbus: {devices: {io: {url: "tcp://127.0.0.1", map: missing.csv}}}
    """)
    assert "missing.csv" in str(problem)


def test_a_block_is_published_and_given_a_unit_under_points():
    block = "blocks: {heat: {type: analog_amplifier, ax: AI1}}"
    published = site_from("points: {heat: {unit: '%'}}\n" + block).program.namespace.published
    assert (published["heat"].unit, published["heat"].driver) == ("%", "the block heat")
    assert "already" in only_problem("points: {heat: {type: int}}\n" + block)


def test_a_bad_constant_is_no_second_error_under_writable():
    text = "blocks: {late: {type: on_delay, trg: I1, t: 30, writable: [t]}}"
    assert "has no unit" in only_problem(text)


def test_an_unquoted_placeholder_is_explained():
    assert "quote text that starts with {" in only_problem("name: {level} is low\n")


def test_rounding_does_not_take_a_devices_output_out_of_its_range():
    site = simulate("""
        points: {AF1: {initial: 400}, io.valve: {max: 99.5}}
        modbus:
          devices:
            io: {url: "tcp://127.0.0.1", points: {valve: {table: holding, address: 0, from: AF1}}}
    """)
    site.run(50)
    assert site.get("io.valve") == 99


def test_a_time_zone_of_a_thousand_parts_is_one_error():
    assert "time zone" in only_problem(f"timezone: Europe{'/B' * 1000}")
