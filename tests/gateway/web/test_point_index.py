from relaygate.gateway.web.point_index import BATCH, index_points
from relaygate.gateway.web.slices import in_slices
from tests.support.instruction_lists import SimulatedPlc
from tests.support.sites import site_from


async def test_points_that_come_into_being_during_a_pause_do_not_break_the_index(tmp_path):
    (tmp_path / "copy.il").write_text("LD X0\nOUT Y0\n")
    gates = "".join(f"  g{n}: {{type: not, in: I1}}\n" for n in range(3 * BATCH))
    text = f"blocks:\n  plc: {{type: instruction_list, file: copy.il}}\n{gates}"
    program = site_from(text, tmp_path / "site.yaml").program
    work = index_points(program)
    for number in range(2):
        next(work)
        assert program.namespace.find(f"plc.D{number}") and program.namespace.find(
            f"AF{number + 1}"
        )
    batches = (await in_slices(work)).search("", "all", program.image.qualities)
    names = [name for batch in batches for name in batch]
    assert len(names) == len(set(names))
    assert set(program.namespace.names) | {"AF1", "AF2"} <= set(names)


async def test_the_components_that_a_list_names_are_found_and_none_is_made(tmp_path):
    plc = SimulatedPlc(
        tmp_path,
        "LD X0|AND D9.1|OUT Y0|TMR T0 HD0 K100|DCNT C0 K5|EMOV K1 D10[D1]|OUT Y0|P0|LD M0|CJ P0",
        "points: {plc.X0: {from: I1}, plc.HD0: {writable: false}}",
    )
    program = plc.site.program
    before = len(program.image.points)
    index = await in_slices(index_points(program))

    def found(show):
        batches = index.search("plc.", show, program.image.qualities)
        return " ".join(name.removeprefix("plc.") for batch in batches for name in batch)

    assert len(program.image.points) == before
    assert found("all") == "X0 HD0 D9.1 Y0 T0 TD0 C0 CD0 CD0.int32 D1 D10 D10.float32 M0"
    assert found("writable") == "D9.1 TD0 C0 CD0 CD0.int32 D1 D10 D10.float32 M0"
    assert (found("published"), found("bad")) == ("X0 HD0", "")
    plc.set(M0=1)
    assert "stopped" in plc.fault
    assert found("bad") == "D9.1 Y0 T0 TD0 C0 CD0 CD0.int32 D1 D10 D10.float32"
