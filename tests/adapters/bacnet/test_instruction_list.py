from tests.support.instruction_lists import BLOCK, write_program


async def test_components_are_objects_that_a_bms_commands_and_reads(serve, bms, tmp_path):
    write_program(tmp_path, "LD M0|EMUL HD0 K2 D0")
    objects = "{BV1: plc.M0, AV1: plc.HD0.float32, AI1: plc.D0.float32}"
    gateway = await serve(
        f"{BLOCK}bacnet: {{device: 1234, IP, allow_write: true, objects: {objects}}}"
    )
    await gateway.set("plc.M0", True)
    await bms.write("AV1", 10.25, priority=8)
    await bms.shows("AI1", 20.5)
    await bms.write("AV1", None, priority=8)
    await bms.shows("AI1", 0)
