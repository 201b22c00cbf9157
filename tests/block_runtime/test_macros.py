import pytest

from tests.support.sites import only_problem, problems_of, simulate

TWO_HANDS = """
    macros:
      two_hands:
        inputs: [left, right]
        parameters: {hold: 5s, clear: lo}
        outputs: {run: latch, waiting: delay.ta}
        blocks:
          both: {type: and, in: [left, right]}
          delay: {type: on_delay, trg: both, t: hold}
          latch: {type: latching_relay, s: delay, r: clear}
"""


def test_the_manuals_two_button_start_with_a_state_for_each_instance():
    simulator = simulate(f"""{TWO_HANDS}
    blocks:
      a: {{type: two_hands, left: I1, right: I2, clear: I3}}
      b: {{type: two_hands, left: I1, right: not I4, hold: 2s}}
    """)
    simulator.set({"I1": 1, "I2": 1})
    simulator.run(2000)
    assert [simulator.get(n) for n in ("a", "b", "b.run", "a.waiting")] == [False, True, True, 2000]
    simulator.run(3000)
    assert simulator.get("a.latch")
    simulator.set({"I3": 1})
    assert (simulator.get("a"), simulator.get("b")) == (False, True)


def test_an_instance_can_be_retained_and_its_parameters_written():
    simulator = simulate(f"""{TWO_HANDS}
    blocks:
      kept: {{type: two_hands, left: I1, right: hi, retain: true, writable: [hold]}}
      lost: {{type: two_hands, left: I1, right: hi, hold: 1s}}
    """)
    simulator.set({"kept.hold": "1s", "I1": 1})
    simulator.run(1000)
    simulator.set({"I1": 0})
    assert (simulator.get("kept"), simulator.get("lost")) == (True, True)
    simulator.power_cut(1000)
    assert [simulator.get(n) for n in ("kept", "lost", "kept.hold")] == [True, False, 1000]


def test_macros_nest_and_come_from_files_and_inner_names_hide_outer_ones(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/scale.yaml").write_text(
        "inputs: [x]\nparameters: {by: 2}\noutputs: {y: sum}\n"
        "blocks: {sum: {type: expression, expression: x * by + shift}}",
        encoding="utf-16",
    )
    text = """
        macros:
          scale: lib\\scale.yaml
          twice:
            inputs: x
            parameters: {by: 3}
            outputs: {y: second}
            blocks:
              sum: {type: scale, x: x, by: by}
              second: {type: scale, x: sum}
        points: {shift: {initial: 1}, sum: {initial: 1000}}
        blocks: {b: {type: twice, x: sum, by: 10, writable: true}}
    """
    simulator = simulate(text, path=tmp_path / "site.yaml")
    assert simulator.get("b") == (1000 * 10 + 1) * 2 + 1
    simulator.set({"b.by": 0})
    assert simulator.get("b") == 3


def test_a_parameter_can_be_a_setting_or_a_point_with_a_time_base():
    simulator = simulate("""
        macros:
          lamp:
            parameters: {cams: [], minutes: 1}
            outputs: {on: late}
            blocks:
              timer: {type: weekly_timer, cams: cams}
              late: {type: on_delay, trg: timer, t: minutes * 1min}
        blocks:
          a: {type: lamp, cams: [{on: 00:00, off: 01:00}]}
          b: {type: lamp, cams: [{on: 00:00, off: 01:00}], minutes: AI1}
    """)
    assert (simulator.get("a"), simulator.get("b")) == (False, True)
    simulator.run(60_000)
    assert simulator.get("a")


def test_recursion_is_an_error_even_if_the_macro_is_not_used():
    assert "a macro contains itself: a -> b -> a" in only_problem("""
        macros:
          a: {outputs: {q: x}, blocks: {x: {type: b}}}
          b: {outputs: {q: x}, blocks: {x: {type: a}}}
    """)


def chain(levels, width):
    uses = ", ".join(f"x{n}: {{{{type: m{{0}}}}}}" for n in range(width))
    lines = [
        f"  m{n + 1}: {{outputs: {{q: x0}}, blocks: {{{uses.format(n)}}}}}" for n in range(levels)
    ]
    return "\n".join(
        ["macros:", "  m0: {outputs: {q: I1}}", *lines, f"blocks: {{b: {{type: m{levels}}}}}"]
    )


def test_expansion_is_limited_before_it_starts():
    assert simulate(chain(15, 1)).get("b") is False
    assert "deeper than the limit of 16" in only_problem(chain(2000, 1))
    assert "limit of 50,000 blocks" in only_problem(chain(12, 10))


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ("type: two_hands, left: I1", "two_hands needs the key 'right'"),
        ("type: two_hands, left: I1, right: I2, hodl: 1s", "did you mean 'hold'"),
        ("type: two_hands, left: I1, right: nothing", "11:41 unknown point 'nothing'"),
        ("type: two_hands, left: I1, right: I2, hold: 5", "11:51 the duration '5' has no unit"),
        ("type: two_hands, left: I1, right: AI1", "needs a digital signal"),
        ("type: two_hand", "did you mean 'two_hands'"),
        ("type: two_hands, left: I1, right: b", "a loop: "),
    ],
)
def test_a_mistake_in_an_instance_is_named_at_the_instance(entry, expected):
    assert expected in problems_of(f"{TWO_HANDS}    blocks:\n      b: {{{entry}}}")[0]


@pytest.mark.parametrize(
    ("macro", "expected"),
    [
        ("missing.yaml", "there is no file"),
        ("{blocks: {}}", "'outputs' is missing"),
        ("{inputs: [x], parameters: {x: 1}, outputs: {q: x}}", "also among the inputs"),
        ("{inputs: [type], outputs: {q: I1}}", "also among the keys of every block"),
    ],
)
def test_a_mistake_in_a_macro_is_named_once(macro, expected):
    assert expected in only_problem(
        f"macros: {{m: {macro}}}\nblocks: {{b: {{type: m}}}}\npoints: {{Q1: {{from: b}}}}"
    )


def test_an_argument_means_what_it_does_where_it_is_written():
    simulator = simulate("""
        macros:
          m:
            inputs: [x]
            parameters: {formula: 0, log: a.txt, label: none}
            outputs: {q: e, ok: x.good}
            blocks:
              level: {type: add, i1: 2, i2: 3}
              e: {type: expression, expression: formula}
              w: {type: memory_write, trg: x, file: log, points: [level]}
              t: {type: message_text, en: x, text: "{label}: {level}"}
        points: {level: {initial: 700}}
        blocks: {north: {type: m, x: not I1, formula: level + 1, log: north.csv, label: North}}
    """)
    found = [simulator.get(name) for name in ("north", "north.ok", "north.t.message")]
    assert (found, list(simulator.folder.files)) == ([701, True, "North: 5"], ["north.csv"])


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ("type: and, in: [I1, k]", "unlike a pin that it feeds"),
        ("type: pump_management, in: I1, pumps: k", "stands for a fixed key"),
    ],
)
def test_a_parameter_whose_writes_would_do_nothing_is_refused(block, expected):
    default = 1 if "and" in block else 2
    assert expected in only_problem(f"""
        macros:
          m: {{parameters: {{k: {default}}}, outputs: {{q: x}}, blocks: {{x: {{{block}}}}}}}
        blocks: {{b: {{type: m, writable: [k]}}}}
    """)


def test_an_instance_can_switch_retention_off():
    simulator = simulate("""
        macros: {m: {outputs: {q: h.ot}, blocks: {h: {type: hours_counter, en: hi}}}}
        blocks: {lost: {type: m, retain: false}, kept: {type: m}}
    """)
    simulator.run(5000)
    simulator.power_cut(1000)
    assert (simulator.get("lost"), simulator.get("kept")) == (0, 5)


def test_an_output_may_have_the_name_of_a_block_inside():
    simulator = simulate("""
        macros:
          motor:
            inputs: [run]
            outputs: {starts: starts.value, worn: worn}
            blocks:
              worn: {type: expression, expression: starts and starts.good}
              starts: {type: up_down_counter, cnt: run, on: 2}
          pair:
            outputs: {first: first.worn, count: first}
            blocks: {first: {type: motor, run: I1}}
        blocks:
          m: {type: motor, run: I1, retain: true}
          p: {type: pair}
    """)
    names = ("m", "m.starts", "m.starts.value", "m.worn", "p.count", "p.first")
    for count in (1, 2, 3):
        simulator.set({"I1": 1})
        simulator.set({"I1": 0})
        worn = count >= 2
        assert [simulator.get(name) for name in names] == [count, count, count, worn, count, worn]
    simulator.power_cut(1000)
    assert simulator.get("m.starts") == 3
