"""A value and its scale factor come from the same moment."""

import pytest

from tests.support.modbus_site import polling
from tests.support.sites import only_problem, site_from
from tests.support.waiting import until

POWER = "blocks: {power: {type: expression, expression: '%s'}}"


def points(factor="k", at=200, value_keys=""):
    value = f"w: {{table: input, address: 0, {value_keys}}}"
    return value, f"{factor}: {{table: input, address: {at}, type: int16}}"


def reads_of(text):
    site = site_from(text)
    lines = site.adapters[0].describe(site.program)
    return [line.split()[2].rstrip(":") for line in lines if line.startswith("  read")]


@pytest.mark.parametrize(
    ("given", "formula", "keys", "reads"),
    [
        (points(at=50), "io.w + io.k", "", ["0", "50"]),
        (points(at=50), "io.w * io.k", "", ["0", "50"]),
        (points(at=50), "io.w * 10 ** io.k", "", ["0-50"]),
        (points("scale", 50), "io.w * io.scale", "", ["0-50"]),
        (points("w_SF", 50), "io.w", "", ["0-50"]),
        (points("w_SF", 50), "io.w", "max_gap: 5", ["0", "50"]),
        (points(at=50, value_keys="read_with: k"), "io.w", "max_gap: 5", ["0-50"]),
        (points(value_keys="read_with: k"), "io.w", "", ["0", "200"]),
    ],
)
def test_a_value_and_its_factor_share_a_request_if_they_can(given, formula, keys, reads):
    text = polling("tcp://x", *given, keys=keys or "retries: 1", rest=POWER % formula)
    assert reads_of(text) == reads


def test_a_request_that_is_full_ends_before_a_pair():
    given = [f"p{n}: {{table: input, address: {n}}}" for n in range(5)]
    text = polling("tcp://x", *given, keys="max_registers: 4", rest=POWER % "io.p3 * io.p4")
    assert reads_of(text) == ["0-2", "3-4"]


def test_a_factor_is_followed_through_formulas():
    blocks = """blocks:
      factor: {type: expression, expression: 10 ** io.k}
      power: {type: analog_math, v1: io.w, operator1: mul, v2: factor}"""
    assert reads_of(polling("tcp://x", *points(at=50), rest=blocks)) == ["0-50"]


@pytest.mark.parametrize(("name", "words"), [("kk", "has no point"), ("w", "names itself")])
def test_a_mistake_in_read_with_is_named(name, words):
    assert words in only_problem(polling("tcp://x", *points(value_keys=f"read_with: {name}")))


async def powers_seen(gateway, device):
    seen = set()

    def note(_):
        if gateway.is_good("power"):
            seen.add(gateway.value("power"))

    note(None)
    with gateway.watch([gateway.program.namespace.require("power")], note):
        await until(lambda: len(device.requests) > 30 and seen)
    return seen


@pytest.mark.parametrize(
    ("formula", "factors"), [("io.w * 10 ** io.k", (0, 1)), ("io.w * io.k", (1, 10))]
)
async def test_a_change_of_scale_between_the_two_requests_gives_no_spike(
    misbehaving, start, formula, factors
):
    device = await misbehaving()

    def change_scale(_):
        step = len(device.requests) // 5 % 2
        device.input.update({0: (500, 50)[step], 200: factors[step]})

    device.fault = change_scale
    keys = "workarounds: {pause: 12ms}"
    gateway = await start(polling(device.url, *points(), keys=keys, rest=POWER % formula))
    assert await powers_seen(gateway, device) == {500}


async def test_a_round_reaches_the_program_in_one_scan(misbehaving, start):
    device = await misbehaving()

    def count_rounds(request):
        if request.address == 0:
            device.input[0] = device.input[200] = len(device.requests)

    device.fault = count_rounds
    keys, rest = "workarounds: {pause: 15ms}", POWER % "io.w - io.k + 1"
    gateway = await start(polling(device.url, *points(), keys=keys, rest=rest))
    assert await powers_seen(gateway, device) == {1}


async def test_a_value_is_bad_while_its_given_factor_never_rests(misbehaving, start):
    device = await misbehaving()
    device.fault = lambda _: device.input.update(dict.fromkeys((0, 200), len(device.requests)))
    gateway = await start(polling(device.url, *points(value_keys="read_with: k")))
    await until(lambda: "both change" in str(gateway.parts["modbus io"].warnings))
    assert (gateway.is_good("io.w"), gateway.is_good("io.k")) == (False, True)
    device.always(None)
    await until(lambda: gateway.is_good("io.w") and not gateway.parts["modbus io"].warnings)


async def test_a_reading_does_not_undo_a_write_that_came_later_in_its_round(misbehaving, start):
    device = await misbehaving()
    given = ["set: {table: holding, address: 0, writable: true}"]
    given += [f"p{n}: {{table: input, address: {50 * n}}}" for n in range(4)]
    gateway = await start(polling(device.url, *given, keys="workarounds: {pause: 15ms}"))
    seen = []
    point = gateway.program.namespace.require("io.set")
    with gateway.watch([point], lambda _: seen.append(gateway.value("io.set"))):
        for value in (1, 2, 3):
            await gateway.set("io.set", value)
            enough = len(device.requests) + 6
            await until(lambda enough=enough: len(device.requests) > enough)
    assert [value for value in seen if value] == [1, 2, 3]
