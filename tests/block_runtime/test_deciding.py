"""A block waits only for the inputs that decide its result."""

import copy
import itertools
import json
import random

import pytest

from relaygate.adapters import registry
from relaygate.block_runtime.block import Kind
from relaygate.block_runtime.formula import Formula
from relaygate.block_runtime.points import BAD, GOOD, UNREAD
from tests.block_runtime.blocks.test_cases import CASES, TYPES
from tests.block_runtime.test_random_programs import random_blocks, random_inputs
from tests.support.logic import Rig


@pytest.mark.parametrize(
    ("formula", "result"),
    [
        ("io.level > 5 or I1", True),
        ("I1 or io.level > 5", True),
        ("io.full and I2", False),
        ("I2 and io.full", False),
        ("not (io.full and I2) and (io.level > 5 or (io.full or I1))", True),
        ("io.level if I2 else 4", 4),
        ("4 if I1 else io.level", 4),
        ("1 + (3 if io.full or I1 else io.level)", 4),
        ("io.level.good and io.level > 5", False),
        ("io.level < AI1 < 0", False),
        ("100 / io.level > 2 or I1", True),
        ("sqrt(io.level - 1) > 2 and I2", False),
    ],
)
def test_a_formula_is_good_if_the_side_that_decides_it_is(formula, result):
    rig = Rig(f"blocks: {{b: {{type: expression, expression: '{formula}'}}}}", I1=True)
    assert rig["b"] == (result, "good")
    assert rig.held() == {}
    rig.image.feed([(rig.point("io.level").slot, 0), (rig.point("io.full").slot, False)])
    rig.image.feed([(rig.point("io.level").slot, None), (rig.point("io.full").slot, None)])
    rig.scan()
    assert rig["b"] == (result, "good")
    assert not rig.program.failures


@pytest.mark.parametrize(
    "formula", ["io.full or I2", "I1 and io.full", "1 if io.full else 2", "io.level if I1 else 2"]
)
def test_a_formula_waits_for_a_side_that_it_needs(formula):
    rig = Rig(f"blocks: {{b: {{type: expression, expression: '{formula}'}}}}", I1=True)
    assert rig["b"] == "unread"


@pytest.mark.parametrize(
    "block", ["type: or, in: [io.full, io.float]", "type: expression, expr: io.full or io.float"]
)
def test_a_bad_input_can_decide_and_the_result_is_then_bad(block):
    rig = Rig(f"blocks: {{b: {{{block}}}}}")
    rig.feed("io.float", True)
    assert rig["b"] == (True, "good")
    rig.feed("io.float", None)
    assert rig["b"] == (True, "bad")


def test_a_formula_that_keeps_the_last_value_of_a_lost_sensor_is_bad():
    rig = Rig("blocks: {b: {type: expression, expr: io.level if io.level.good else previous b}}")
    rig.feed("io.level", 9)
    rig.feed("io.level", None)
    assert rig["b"] == (9, "bad")


def test_a_formula_still_fails_on_an_error_in_the_side_that_decides():
    rig = Rig("blocks: {b: {type: expression, expr: 1 / AI1 if I1 else io.level}}", I1=True)
    assert rig["b"] == (0, "bad")
    assert list(rig.program.faults.values()) == ["no result: division by zero"]


@pytest.mark.parametrize(
    ("block", "result"),
    [
        ("type: nand, in: [io.full, I2]", 1),
        ("type: nor, in: [io.full, I1]", 0),
        ("type: and, in: [io.level, AI1]", 0),
        ("type: and_edge, in: [io.full, I2]", 0),
        ("type: nand_edge, in: [io.full, I2]", 0),
        ("type: boolean, in: [io.full, I1], table: [0, 1, 1, 1]", 1),
        ("type: select, sel: io.level.good, a: 7, b: io.level", 7),
        ("type: sel, i1: I1, i2: io.level, i3: 7", 7),
        ("type: analog_multiplexer, s1: I1, v1: io.level, v3: 7", 7),
        ("type: analog_multiplexer, en: I2, s1: io.full, v1: 7", 0),
        ("type: multiplexer, en: I1, address: 1, in: [io.level, 7]", 7),
        ("type: latching_relay, s: io.full, r: I1", 0),
        ("type: sr, s: I1, r: io.full", 1),
        ("type: on_delay, trg: I2, t: io.level", 0),
        ("type: off_delay, trg: I1, t: io.level", 1),
        ("type: up_down_counter, cnt: io.full, r: I1, on: 0", 0),
        ("type: compare, en: I2, v1: io.level, operator: eq", 0),
        ("type: pi, pv: io.level, sp: 1, kc: 1, auto: io.level.good, mq: 300", 300),
        ("type: pid, pv: io.level, sp: 1, kc: 1, auto: io.level.good, mq: 300", 300),
    ],
)
def test_a_block_does_not_wait_for_an_input_that_cannot_matter(block, result):
    rig = Rig(f"blocks: {{b: {{{block}}}}}", I1=True)
    assert rig["b"] == (result, "good")
    assert rig.held() == {}


def test_an_unread_input_gives_no_edge_and_leaves_none_behind():
    rig = Rig("blocks: {b: {type: up_down_counter, cnt: not io.full, r: I1}}", I1=True)
    rig.set(I1=False)
    rig.feed("io.full", False)
    assert rig["b.value"] == (1, "good")


def test_an_unread_button_does_not_count_as_pressed_during_a_reset():
    block = "type: multifunction_switch, trg: not io.full, r: I1, t: 1s, tl: 1s"
    rig = Rig(f"blocks: {{b: {{{block}}}}}", I1=True)
    rig.set(I1=False)
    rig.feed("io.full", False)
    assert rig["b"] == (True, "good")


def test_a_block_in_a_macro_is_decided_like_any_other():
    rig = Rig(
        """
macros:
  call: {inputs: [a, b], outputs: {q: either}, blocks: {either: {type: expression, expr: a or b}}}
blocks: {pump: {type: call, a: io.full, b: I1}}""",
        I1=True,
    )
    assert rig["pump"] == (True, "good")


def test_what_reads_a_decided_flag_does_not_miss_the_first_scan():
    rig = Rig("""
points: {F1: {from: shut}}
blocks:
  shut: {type: and, in: [io.full, I2]}
  started: {type: latching_relay, s: F8, r: F1}""")
    rig.scan()
    assert rig["started"] == (True, "good")


def test_a_stopped_instruction_list_does_not_wait(tmp_path):
    (tmp_path / "p.il").write_text("LDI X0\nOUT Y0\n")
    text = "blocks: {plc: {type: instruction_list, file: p.il, en: I1, inputs: {X0: io.full}}}\n"
    rig = Rig(text + "points: {Q1: {from: plc.Y0}}", tmp_path / "site.yaml")
    assert rig["Q1"] == (False, "good")
    rig.set(I1=True)
    assert rig.held() == {"io.full": ["plc.X0", "plc", "Q1"]}


@pytest.mark.parametrize("kind", ["mqtt_publish, payload: x", "mqtt_subscribe"])
def test_an_mqtt_block_that_is_off_does_not_wait_for_its_interval(kind):
    rig = Rig(f"""blocks:
  cloud: {{type: mqtt_connect, url: "mqtt://127.0.0.1"}}
  b: {{type: {kind}, topic: t, en: I1, interval: io.level * 1s}}""")
    assert rig["b"] == (False, "good")
    rig.set(I1=True)
    assert "b" in rig.held()["io.level"]


def test_each_case_names_what_its_block_has():
    for block_type in registry.full_catalog().all():
        pins = {pin.name for pin in block_type.pins}
        levels = {pin.name for pin in block_type.pins if pin.kind in (Kind.DIGITAL, Kind.LOGIC)}
        for case in block_type.cls.decided_by:
            assert set(case.needs) <= pins
            assert all(name in levels or hasattr(block_type.cls, name) for name in case.tests)


SAMPLES = {case["b"]["type"]: case for case in reversed(CASES)}
# These follow an input even during a reset, for an edge or a time in the next scan.
LAST_INPUTS = {"pressed", "was_lap", "counting"}


@pytest.mark.parametrize("name", sorted(n for n in SAMPLES if TYPES[n].cls.decided_by))
def test_a_result_despite_unread_inputs_is_that_for_any_of_their_values(name, fault_seed):
    chance, sample = random.Random(f"{name} {fault_seed}"), SAMPLES[name]
    entry = {key: value for key, value in sample["b"].items() if key != "writable"}
    points = {name: {"type": "float"} for name in "xyznm"}

    def source(pin):
        is_digital = pin.kind in (Kind.DIGITAL, Kind.EDGE, Kind.LOGIC)
        points[new := f"p{len(points)}"] = {"type": "bool" if is_digital else "int"}
        return f"{new} * 1s" if pin.kind is Kind.DURATION else new

    for pin in TYPES[name].pins:
        if not pin.linked:
            count = len(entry["in"]) if pin.is_list else 1
            entry[pin.name] = [source(pin) for _ in range(count)] if pin.is_list else source(pin)
    if name == "expression":
        points.update({name: {"type": "int"} for name in "uvw"})
        entry = {"type": name, "expression": "u if v > 1 or w < 1 else w"}
    rig = Rig(json.dumps({"points": points, "blocks": {"b": entry, **sample.get("others", {})}}))
    step = next(step for step in rig.program.blocks if step.name == "b")
    inputs = list({o.point: None for o in step.operands() if o.has_quality and not o.point.driver})
    kept = [name for name in step.type.state if name[:4] != "was_" and name not in LAST_INPUTS]

    def draw(points):
        return {
            p: chance.random() < 0.5 if p.type == "bool" else chance.randint(1, 3) for p in points
        }

    def result(state, values, unread=()):
        vars(step.block).update(copy.copy(state))
        for point, value in values.items():
            rig.image.put(point.slot, value)
            rig.image.qualify(point.slot, UNREAD if point in unread else GOOD)
        rig.program.scan(1000, 0)
        return [rig[p.name] for p in step.outputs], [getattr(step.block, name) for name in kept]

    decided = 0
    for _ in range(150):
        state, values = dict(vars(step.block)), draw(inputs)
        unread = chance.sample(inputs, chance.choice([1, 1, chance.randint(1, len(inputs))]))
        if (given := result(state, values, unread))[0][0] != "unread":
            decided += 1
            for _ in range(4):
                assert result(state, {**values, **draw(unread)}) == given
        assert result(state, values)[0][0] != "unread"
    assert decided


def random_formula(chance, depth):
    if not depth:
        return chance.choice(["a", "b", "c", "d", "1", "0"])
    shapes = ["{} and {}", "{} or {}", "{} if {} else {}", "not {}", "{} < {} <= {}", "{} / {}"]
    shape = chance.choice([*shapes, "{} - {}", "max({}, {})"])
    return shape.format(*(f"({random_formula(chance, chance.randrange(depth))})" for _ in range(3)))


def test_a_formula_that_is_decided_is_so_for_any_values_of_the_points_it_does_not_need(fault_seed):
    chance, spared = random.Random(fault_seed), 0
    for _ in range(300):
        formula = Formula(random_formula(chance, 4))
        values = [chance.randint(0, 2) for _ in formula.operands]
        qualities = [chance.choice([GOOD, GOOD, BAD, UNREAD]) for _ in values]
        decision = formula.decide(values, qualities)
        assert decision.quality == max([GOOD, *(qualities[n] for n in decision.needs)])
        if decision.value is None:
            assert decision.quality == UNREAD or decision.error
            continue
        spared += decision.quality < max([GOOD, *qualities])
        ranges = [[value] if n in decision.needs else range(3) for n, value in enumerate(values)]
        for other in itertools.product(*ranges):
            try:
                assert formula.evaluate(other) == decision.value
            except ZeroDivisionError:
                assert any(qualities) or list(other) != values
    assert spared


def test_all_that_waits_is_reported_and_nothing_waits_once_all_is_read(fault_seed):
    chance = random.Random(fault_seed)
    for _ in range(8):
        sources = {"I1": "io.full", "I2": "io.float", "AI1": "io.level", "n": "io.flow"}
        points = {"x": {"type": "float"}, **{name: {"from": s} for name, s in sources.items()}}
        rig = Rig(json.dumps({"points": points, "blocks": random_blocks(chance)}))
        unread = chance.sample(sorted(sources.values()), len(sources))
        while True:
            for _ in range(3):
                rig.set(**{k: v for k, v in random_inputs(chance).items() if k in ("I3", "I4")})
                rig.scan(len(rig.program.steps))
                before = list(rig.image.qualities)
                rig.scan()
                waiting = {s.name for s in rig.program.steps if rig.image.is_unread(s.outputs[0])}
                reported = {name for names in rig.held().values() for name in names}
                # A delayed read waits for one scan longer than what it reads.
                assert reported == waiting or before != rig.image.qualities
                assert unread or not waiting
                assert set(rig.held()) == set(unread)
            if not unread:
                break
            point = rig.point(unread.pop())
            rig.feed(point.name, type(point.initial)(chance.randint(0, 1)))
