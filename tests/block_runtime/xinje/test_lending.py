"""Components that are asked for by name while the site runs."""

import pytest

from relaygate.adapters.sms.readings import Readings
from relaygate.block_runtime.succession import Succession
from relaygate.block_runtime.writes import Reason
from relaygate.block_runtime.xinje import points
from relaygate.gateway import write_queue
from tests.support.gateways import TESTER
from tests.support.instruction_lists import BLOCK, write_program
from tests.support.sites import site_from
from tests.support.waiting import until


@pytest.fixture(autouse=True)
def few_loans(monkeypatch):
    monkeypatch.setattr(points, "MAX_LENT", 3)


@pytest.fixture
async def gateway(start, tmp_path):
    write_program(tmp_path, "LD SM0|MOV D0 D1|MOV D2 D3")
    return await start(BLOCK)


def browse(program):
    for number in range(100, 120):
        for name in (f"plc.HD{number}.float32", f"plc.HM{number}", f"plc.DY{number // 10 * 10}"):
            assert program.image.value(program.namespace.require(name)) == 0


def test_any_number_may_be_read_and_they_do_not_fill_the_memory(load):
    plc = load("LD SM0|MOV K7 D0|OUT M0|DMOV H7FC00000 D2")
    program = plc.site.program
    assert plc["D0 M0 D2.float32.good"] == [7, True, False]
    size = len(program.image.points), len(program.namespace.names)
    browse(program)
    assert repr(plc["M1 D1 D4.float32 D0 M0 D1.good"]) == "[False, 0, 0.0, 7, True, True]"
    assert (len(program.image.points), len(program.namespace.names)) == size
    assert len(program.blocks[0].block.installed.points._by_cell) == 3


async def test_reading_keeps_nobody_from_writing_forcing_or_watching(gateway):
    find, seen = gateway.program.namespace.find, []
    found_long_ago = find("plc.D0")
    with gateway.watch([find("plc.D1")], lambda changed: seen.extend(p.name for p in changed)):
        browse(gateway.program)
        assert await gateway.forces.force(TESTER, "plc.D2", 9, 60_000) is None
        answer = gateway.write(TESTER, [(found_long_ago, 5)])
        browse(gateway.program)
        assert await answer is None
        await until(lambda: seen)
    assert (seen, gateway.value("plc.D1"), gateway.value("plc.D3")) == (["plc.D1"], 5, 9)
    assert gateway.program.image.is_forced(find("plc.D2"))
    assert not gateway.program.image.watched_loans


async def test_a_retentive_register_that_was_first_read_is_stored_when_written(gateway, start):
    browse(gateway.program)
    assert [gateway.value("plc.HD0"), gateway.value("plc.HD2.int32")] == [0, 0]
    await gateway.set("plc.HD0", 4)
    await gateway.set("plc.HD2.int32", 65541)
    browse(gateway.program)
    await gateway.stop()
    again = await start(BLOCK)
    browse(again.program)
    assert [again.value(f"plc.HD{number}") for number in range(4)] == [4, 0, 5, 1]


def test_a_text_is_answered_with_its_own_component_however_long_its_writes_take(load):
    program = load("END", "points: {plc.D0.uint16: {initial: 7}}").site.program
    readings = Readings(program, [])
    asked = readings.find("plc.D0")
    browse(program)
    assert readings.show(asked) == "plc.D0=7"


def test_a_reload_takes_along_what_lasts_and_leaves_what_is_lent(load, tmp_path):
    old, new = load("END").site.program, site_from(BLOCK, tmp_path / "site.yaml").program
    browse(old)
    late = old.namespace.find("plc.D0")
    succession = Succession(old, new)
    late.make_lasting()
    succession.carry_over()
    assert [point.name for point in new.image.points if point.share] == ["plc.D0"]
    assert succession.heirs[late] is new.namespace.names["plc.D0"]


async def test_writes_by_name_cannot_fill_the_memory(gateway, monkeypatch):
    monkeypatch.setattr(write_queue, "MAX_MADE_BY_WRITES", 2)
    assert (await gateway.write(TESTER, [("plc.X0", 1)])).reason is Reason.READ_ONLY
    for name in ("D10", "D11", "D10"):
        await gateway.set(f"plc.{name}", 1)
    assert (await gateway.write(TESTER, [("plc.D12", 1)])).reason is Reason.BUSY
    assert gateway.value("plc.D12") == 0
