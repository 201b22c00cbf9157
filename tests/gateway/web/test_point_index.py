from relaygate.gateway.web.point_index import BATCH, index_points
from relaygate.gateway.web.slices import in_slices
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
