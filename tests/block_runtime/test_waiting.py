"""Which unread point holds what."""

import json

from relaygate.block_runtime import waiting
from relaygate.block_runtime.forcing import Forcing
from tests.support.logic import Rig

PUMP = """
points: {Q1: {from: call}}
blocks:
  high: {type: analog_threshold, ax: io.level, on: 800}
  call: {type: expression, expression: high or I1}
modbus:
  devices:
    io:
      url: tcp://127.0.0.1
      points:
        level: {table: input, address: 0}
        unused: {table: input, address: 1}
        pump: {table: coil, address: 0, from: Q1}
"""


def test_an_unread_point_holds_blocks_points_and_outputs_but_not_what_is_decided():
    rig = Rig(PUMP)
    assert rig.held() == {"io.level": ["high", "call", "Q1", "io.pump"]}
    rig.set(I1=True)
    assert rig.held() == {"io.level": ["high"]}
    rig.set(I1=False)
    assert rig.held() == {"io.level": ["high", "call", "Q1", "io.pump"]}
    rig.feed("io.level", 0)
    assert rig.held() == {}


def test_a_selector_is_held_by_the_input_that_it_has_chosen():
    rig = Rig("blocks: {b: {type: select, sel: I1, a: io.level, b: io.flow}}")
    assert rig.held() == {"io.level": ["b"]}
    rig.set(I1=True)
    assert rig.held() == {"io.flow": ["b"]}


def test_a_formula_is_not_held_by_a_point_in_a_part_that_is_decided():
    rig = Rig("blocks: {b: {type: expression, expr: (io.full and I1) or io.float}}")
    assert rig.held() == {"io.float": ["b"]}
    rig.set(I1=True)
    assert rig.held() == {"io.full": ["b"], "io.float": ["b"]}


def test_a_wait_is_followed_through_shared_memory_and_round_a_loop():
    rig = Rig("""
points: {VW0: {from: io.level}, F1: {from: toggle}}
blocks:
  low: {type: gt, i1: 10, i2: VB1}
  toggle: {type: xor, in: [F1, low]}""")
    assert rig.held() == {"io.level": ["VW0", "low", "toggle", "F1"]}


def test_a_point_with_a_fallback_holds_nothing_once_its_device_has_failed():
    rig = Rig("points: {copy: {from: io.flow}}")
    assert rig.held() == {"io.flow": ["copy"]}
    rig.feed("io.flow", None)
    assert rig.held() == {}


def test_a_force_ends_a_wait_and_its_release_brings_it_back():
    rig = Rig(PUMP)
    forcing, before = Forcing(rig.program), rig.held()
    for name, value, held in (("io.level", 5, {}), ("high", True, {"io.level": ["high"]})):
        forcing.force(rig.point(name), value)
        rig.scan()
        assert rig.held() == held
        forcing.release(rig.point(name))
        rig.scan()
        assert rig.held() == before


def test_a_device_that_waits_for_its_enable_is_named_by_that_key():
    spare = """
    spare:
      url: tcp://127.0.0.2
      enable: not high
      points: {a: {table: coil, address: 0}}"""
    assert "modbus.devices.spare.enable" in Rig(PUMP + spare).held()["io.level"]


def test_nothing_is_searched_again_while_only_other_values_change():
    rig = Rig(PUMP)
    rig.held()
    rig.set(I2=True, AI1=5)
    rig.feed("io.unused", 3)
    assert not rig.program.waiting.is_outdated


def test_only_the_nearest_are_listed_where_there_would_be_too_many_names(monkeypatch):
    monkeypatch.setattr(waiting, "MAX_NAMES", 60)
    chain = {f"b{n}": {"type": "not", "in": f"b{n - 1}"} for n in range(1, 100)}
    rig = Rig(
        json.dumps({"blocks": {"b0": {"type": "or", "in": ["io.full", "io.float"]}, **chain}})
    )
    nearest = [f"b{n}" for n in range(30)]
    assert rig.held() == {"io.full": nearest, "io.float": nearest}
