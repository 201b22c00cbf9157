import asyncio
import json
import re
from dataclasses import asdict
from pathlib import Path

import pytest

from relaygate.adapters.contract import Origin
from relaygate.block_runtime.writes import Reason
from relaygate.gateway import write_queue
from relaygate.gateway.panel import keys as panel_keys
from relaygate.gateway.panel.model import Panel
from tests.support.gateways import TESTER
from tests.support.sites import only_problem, site_from
from tests.support.waiting import until

VIEWER = Origin("web", "viewer")
SITE = """
    model: pr-24
    points:
      level: {type: float, initial: 12.345, unit: cm, description: Tank level}
      start_at: {initial: 800, min: 0, max: 1000, writable: true}
      mode: {type: int, writable: true}
    blocks:
      delay: {type: on_delay, trg: I1, t: 5s, writable: [t]}
      page: {type: message_text, priority: 99, text: "Delay {delay.t} at {level:.1f}"}
      low: {type: message_text, en: F1, priority: 1, text: Low}
      high: {type: message_text, en: F2, priority: 9, ack: true, text: High}
      push: {type: softkey, writable: [status]}
      lamp: {type: softkey, mode: switch, writable: [status], description: Yard lamp}
      fixed: {type: softkey}
      ups: {type: up_down_counter, cnt: C1, on: 9}
      pushes: {type: up_down_counter, cnt: push, on: 9}
    panel:
      forms:
        main:
          show_when: F3
          rows:
            - Tank
            - {point: level, decimals: 1}
            - {label: Start, point: start_at, edit: true, min: 100, max: 900}
            - {point: mode, edit: true, texts: {0: Off, 2: Auto}}
            - {point: F1, texts: {off: Stopped, on: Running}}
"""


@pytest.fixture
async def gateway(start):
    return await start(SITE)


@pytest.fixture
def panel(gateway):
    return Panel(gateway)


def view(panel):
    work = panel.viewing()
    try:
        while True:
            next(work)
    except StopIteration as finished:
        return finished.value


def shown(panel):
    return [message.name for message in view(panel).messages]


def rows(panel):
    return view(panel).forms[0].rows


async def test_messages_come_by_priority_and_pages_last(gateway, panel):
    await gateway.set("F1", True)
    assert shown(panel) == ["low", "page"]
    await gateway.set("F2", True)
    assert shown(panel) == ["high", "low", "page"]
    assert json.loads(json.dumps(asdict(view(panel))))["messages"][0]["priority"] == 9


async def test_a_message_is_acknowledged_only_after_its_cause_and_each_time_anew(gateway, panel):
    for _ in range(2):
        await gateway.set("F2", True)
        assert "still there" in (await panel.acknowledge(TESTER, "high")).message
        await gateway.set("high.confirm", True)
        await gateway.set("F2", False)
        assert (await panel.acknowledge(VIEWER, "high")).reason is Reason.NOT_ALLOWED
        assert shown(panel) == ["high", "page"]
        assert await panel.acknowledge(TESTER, "high") is None
        assert shown(panel) == ["page"]


async def test_a_writable_value_in_a_message_is_edited_and_others_are_not(gateway, panel):
    _, delay, _, level = parts = view(panel).messages[0].parts
    assert "".join(part.text for part in parts) == gateway.value("page.message")
    assert await panel.edit(TESTER, delay.field.id, "2min") is None
    assert gateway.value("delay.t") == 120_000
    assert (await panel.edit(TESTER, level.field.id, 1)).reason is Reason.READ_ONLY


async def test_a_form_shows_labels_decimals_and_texts(gateway, panel):
    assert [(row.label, row.text) for row in rows(panel)] == [
        *(("Tank", ""), ("Tank level", "12.3"), ("Start", "800")),
        *(("mode", "Off"), ("F1", "Stopped")),
    ]
    await gateway.set("mode", 7)
    gateway.program.image.spoil(gateway.program.namespace.require("level"))
    assert (rows(panel)[1].text, rows(panel)[3].text) == ("12.3?", "7")


async def test_an_entry_is_held_to_the_rows_limits_and_list_and_is_audited(gateway, panel, caplog):
    start_at, mode, flag = (row.field.id for row in rows(panel)[2:])
    for field, raw, reason in (
        (start_at, "901", Reason.OUT_OF_RANGE),
        (start_at, 99, Reason.OUT_OF_RANGE),
        (start_at, "1.5", Reason.WRONG_TYPE),
        (start_at, [1], Reason.WRONG_TYPE),
        (mode, 1, Reason.OUT_OF_RANGE),
        (flag, True, Reason.READ_ONLY),
        ("form/main/2/mode", 2, Reason.UNKNOWN_POINT),
    ):
        assert (await panel.edit(TESTER, field, raw)).reason is reason
    assert (await panel.edit(VIEWER, start_at, 500)).reason is Reason.NOT_ALLOWED
    assert gateway.value("start_at") == 800
    assert 'start_at = "901" from test refused: 901 is above the maximum of 900' in caplog.text
    assert await panel.edit(TESTER, start_at, "900") is None
    assert await panel.edit(TESTER, mode, 2) is None
    assert [row.text for row in rows(panel)[2:4]] == ["900", "Auto"]


async def test_a_pulse_of_one_scan_calls_its_form(gateway, panel):
    await gateway.scans(1)
    assert view(panel).call is None
    await asyncio.gather(gateway.set("F3", True), gateway.set("F3", False))
    assert view(panel).call.form == "main"


async def test_a_reload_does_not_call_a_form_again(gateway, panel):
    await gateway.set("F3", True)
    call = view(panel).call
    await gateway.change_to(SITE)
    await gateway.scans(2)
    assert view(panel).call == call
    await asyncio.gather(gateway.set("F3", False), gateway.set("F3", True))
    assert view(panel).call.time > call.time


async def test_a_large_panel_can_be_paused_after_each_row(start):
    many = ", ".join(["{point: AF1}"] * 200)
    gateway = await start(f"panel: {{forms: {{all: {{rows: [{many}]}}}}}}")
    assert len(list(Panel(gateway).viewing())) >= 200


async def test_a_quick_press_is_seen_and_only_the_panel_can_make_it(gateway, panel):
    assert await asyncio.gather(panel.press(TESTER, "C1"), panel.release(TESTER, "C1")) == [
        *(None, None)
    ]
    assert (await panel.press(VIEWER, "C1")).reason is Reason.NOT_ALLOWED
    assert (await gateway.write(TESTER, [("C1", True)])).reason is Reason.READ_ONLY
    assert (await panel.press(TESTER, "Q1")).reason is Reason.UNKNOWN_POINT
    assert (gateway.value("ups.value"), gateway.value("C1")) == (1, False)


async def test_a_key_comes_up_when_its_holder_is_lost_even_across_a_reload(gateway, panel):
    assert await panel.press(TESTER, "C1") is None
    assert gateway.value("ups.value") == 1
    await gateway.change_to(SITE + "    cycle: 5ms")
    await until(lambda: not gateway.value("C1"))


async def test_a_press_that_waits_for_a_reload_is_seen_by_the_new_site(gateway, panel):
    async with gateway.host.writes.paused(0):
        moves = asyncio.gather(panel.press(TESTER, "C1"), panel.release(TESTER, "C1"))
        await until(lambda: len(gateway.host.writes.waiting) == 2)
        await gateway.change_to(SITE)
    assert await moves == [None, None]
    assert (gateway.value("ups.value"), gateway.value("C1")) == (1, False)


async def test_a_key_comes_up_though_the_queue_was_full_at_its_release(gateway, panel, monkeypatch):
    monkeypatch.setattr(panel_keys, "HOLD_S", 600)
    await panel.press(TESTER, "C2")
    with monkeypatch.context() as patch:
        patch.setattr(write_queue, "MAX_WAITING_WRITES", 0)
        assert (await panel.release(TESTER, "C2")).reason is Reason.BUSY
    await until(lambda: not gateway.value("C2"))


async def test_one_function_key_is_down_at_a_time_on_models_that_have_them(
    gateway, panel, monkeypatch
):
    monkeypatch.setattr(panel_keys, "HOLD_S", 600)
    assert await panel.press(TESTER, "FK1") is None
    assert (await panel.press(TESTER, "FK2")).reason is Reason.BUSY
    assert [key.name for key in view(panel).keys if key.is_down] == ["FK1"]
    await panel.release(TESTER, "FK1")
    assert await panel.press(TESTER, "FK2") is None
    await gateway.change_to("model: pr-26")
    assert [key.label for key in view(panel).keys] == ["up", "down", "left", "right"]


async def test_a_momentary_softkey_comes_back_and_a_switch_stays(gateway, panel):
    for _ in range(2):
        assert await panel.softkey(TESTER, "push") is None
    assert await panel.softkey(TESTER, "lamp") is None
    assert "writable: [status]" in (await panel.softkey(TESTER, "fixed")).fix
    assert gateway.value("pushes.value") == 2
    assert {key.label: key.status for key in view(panel).softkeys} == {
        "push": False,
        "Yard lamp": True,
        "fixed": False,
    }


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("{point: levl}", "unknown point 'levl' [did you mean"),
        ("{point: level, edit: true}", "not writable [add 'writable: true' to the point]"),
        ("{point: delay.t, edit: true}", "[add 'writable: [t]' to its block]"),
        ("{point: delay, edit: true}", "is driven by the block delay"),
        ("{point: mode, edit: true, max: 10}", "10 is above its maximum of 9"),
        ("{point: mode, edit: true, min: 5, max: 4}", "the range 5 to 4 is empty"),
        ("{point: mode, min: 1}", "add 'edit: true'"),
        ("{point: mode, texts: {auto: Auto}}", "takes a number, not 'auto'"),
        ("{point: F1, texts: {1: A, on: B}}", "has a text already"),
        ("{point: level, texts: {1: A}}", "is a float"),
        ("{point: F1, decimals: 1}", "'decimals' is for numbers"),
        ("{label: A, edit: true}", "'edit' needs a point"),
        ("{point: F1, lable: A}", "did you mean"),
    ],
)
def test_a_mistake_in_a_row_is_reported_at_its_place(row, problem):
    found = only_problem(f"""
        points: {{level: {{type: float}}, mode: {{type: int, max: 9, writable: true}}}}
        blocks: {{delay: {{type: on_delay, trg: I1, t: 5s}}}}
        panel:
          forms:
            main:
              rows:
                - {row}
    """)
    assert found.startswith("7:")
    assert problem in found


@pytest.mark.parametrize("page", ["front-panel.md", "history.md"])
def test_the_examples_in_the_docs_load_without_a_warning(page):
    text = (Path(__file__).parents[2] / "docs" / page).read_text("utf-8")
    examples = re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)
    assert [site_from(example).warnings for example in examples] == [[]] * max(len(examples), 1)
