"""The models' address maps, served and polled."""

import re
from pathlib import Path

import pytest

from relaygate.adapters.modbus.addresses import ADDRESS_MAPS
from relaygate.block_runtime.models import MODELS
from tests.support.modbus_peers import COIL, DISCRETE, HOLDING, Mbpoll
from tests.support.sites import only_problem, simulate, site_from
from tests.support.waiting import until

MANUALS = Path(__file__).parents[4] / "shared" / "manuals"
SERIES = {
    "SR-12": ["sr-12"],
    "PR-12": ["pr-12"],
    "PR-14": ["pr-14"],
    "PR-18": ["pr-18"],
    "PR-24": ["pr-24"],
    "PR-12N": ["pr-12n"],
    "PR-18N": ["pr-18n"],
    "PR-26": ["pr-26"],
    "EXM & ELC-12N": ["exm", "elc-12n"],
    "PR-6 & PR-12E": ["pr-6", "pr-12e"],
}


def addresses(model, name):
    address_map = ADDRESS_MAPS[model]
    register = address_map.parse(name)
    return [
        area.address_of(register.number)
        for area in address_map.areas
        if (area.kind, area.module) == (register.kind, register.module)
        and register.number in area.numbers
    ]


def manual(prefix):
    found = list(MANUALS.glob(f"{prefix}_*.txt"))
    if not found:
        pytest.skip("the manuals are not beside the checkout")
    return re.sub(r"<[^>\n]*>", " ", found[0].read_text())


@pytest.mark.parametrize("model", MODELS)
def test_each_register_of_a_model_has_an_address_and_no_two_share_one(model):
    taken, placed = set(), set()
    for area in ADDRESS_MAPS[model].areas:
        own = {(area.table, address) for address in range(area.address, area.end)}
        assert taken.isdisjoint(own), area
        taken |= own
        placed.update(area.registers())
    kinds = ("I", "Q", "AI", "AQ", "F", "AF", "M", "AM", "C", "REG", "HEG")
    kinds += () if model.startswith("flc") else ("VW",)
    expected = {register for kind in kinds for register in MODELS[model].registers(kind)}
    assert {register for register in placed if register.kind != "RTC"} == expected


@pytest.mark.parametrize("series", SERIES)
def test_the_addresses_are_those_of_the_manuals_lists(series):
    chapter = manual("000").rpartition("10.2. Register Modbus Addresses")[2]
    text = chapter.split(f"{series} Series modbus")[1].split("Series modbus")[0]
    checked = 0
    for line in text.splitlines():
        names = re.findall(r"\b(A?[IQFM]\d\w*|C1|REG0)(?:-|\.\.\.)[A-Z]", line)
        firsts = re.findall(r"(?<![\w.])(\d+) ?\.\.\. ?\d", line)
        if len(names) == 1:
            names *= len(firsts)
        if len(names) != len(firsts):
            continue
        for name, first in zip(names, firsts, strict=True):
            for model in SERIES[series]:
                assert int(first) in addresses(model, name), (model, name)
                checked += 1
    assert checked >= (80 if MODELS[SERIES[series][0]].modules == 16 else 7)


def test_the_xinje_addresses_are_those_of_the_manuals_list():
    text = manual("003").split("### 6-2-3 Modbus communication address")[1].split("6-2-4")[0]
    rows = re.findall(r"([A-Z]+)(\d+)~[A-Z]*(\d+)[^\t]*\t(\d+)\t\w+~\w+\t(\d+)~", text)
    for kind, first, last, count, address in rows:
        assert addresses("xinje-xg", kind + first) == [int(address)]
        assert addresses("xinje-xg", kind + last) == [int(address) + int(count) - 1]
    assert len(rows) > 90


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("pr-26", "I021 1328 24, Q161 4368 130, AI16 1039, AI011 1040, REG1023 26622 1023"),
        ("pr-26", "HEG511 3071, HEG512 19456, HEG1023 19967, year 3328, second 3333"),
        ("pr-26", "VW0 26624, VW1 26625, VW2047 28671"),
        ("pr-18", "I011 1312 12, I01G 1327, Q011 4128 8, AI011 1032, AQ162 1313"),
        ("sr-12", "I1 1280, Q031 4160, AQ021 1284, REG255 25086"),
        ("flc12", "I8 7, Q4 3, M512 767, AM512 2047, REG511 511 25598"),
        ("flc18", "I168 139, Q161 128, AI8 1031, AI161 1152, AQ1 1280, HEG512 19456"),
        ("xinje-xg", "Y10 24584, X10010 20744, ID10100 20836, HD0 41088"),
    ],
)
def test_some_addresses_of_each_family(model, expected):
    for name, *numbers in map(str.split, expected.split(", ")):
        assert addresses(model, name) == list(map(int, numbers))


async def test_a_server_has_the_addresses_of_the_sites_model(serve, port):
    points = "points: {I011: {from: hi}, Q011: {from: hi}, AI011: {from: 9}}"
    await serve(f"model: flc18\n{points}\nmodbus: {{servers: [{{url: 'tcp://:{port}'}}]}}")
    hmi = Mbpoll(port)
    reads = (DISCRETE, 12), (COIL, 8), (HOLDING, 1032)
    assert [await hmi.read(*at) for at in reads] == [[1], [1], [9]]
    assert await hmi.refusal(COIL, 4096) == "Illegal data address"


@pytest.mark.parametrize("model", ["pr-18", "flc18"])
async def test_a_relay_is_read_and_written_by_register_name(start, serve, port, tmp_path, model):
    relay = await serve(f"""
        model: {model}
        points: {{I3: {{from: hi}}, AI2: {{from: -20}}, AF7: {{from: 7}}}}
        blocks:
          a: {{type: up_down_counter, cnt: F1, start: 100000, number: 2}}
          b: {{type: up_down_counter, cnt: F1, start: 3, number: 3}}
        modbus: {{servers: [{{url: 'tcp://:{port}', allow_write: true}}]}}
    """)
    gateway = await start(
        f"""
        points: {{AF1: {{from: plc.af007}}, VD100: {{from: plc.REG1}}, AF2: {{from: plc.REG2}}}}
        modbus:
          devices:
            plc:
              url: tcp://127.0.0.1:{port}
              model: {model}
              timeout: 5s
              points:
                Q2: {{from: plc.I3}}
                level: {{register: AI2, scale: 0.5}}
                year:
        """,
        tmp_path / "other",
    )
    await until(lambda: relay.value("Q2") and gateway.value("AF2") and gateway.is_good("plc.year"))
    await gateway.scans(2)
    assert [gateway.value(n) for n in ("AF1", "VD100", "AF2", "plc.level")] == [7, 100000, 3, -10]
    assert gateway.value("plc.year") == relay.program.tick.local.year


async def test_vw_is_served_from_0x6800_and_polled_by_name(start, serve, port, tmp_path):
    servers = f"modbus: {{servers: [{{url: 'tcp://:{port}', allow_write: true}}]}}"
    relay, hmi = await serve(f"points: {{AF1: {{initial: 0x0102}}}}\n{servers}"), Mbpoll(port)
    assert await hmi.read(HOLDING, 0x6800, 3) == [0x0201, 0x0100, 0]
    assert await hmi.write(HOLDING, 0x6FFF, -2) is None
    assert await hmi.write(HOLDING, 0x680A, 0x0102, 0x0203) is None
    assert await hmi.write(HOLDING, 0x680A, 7, 8) == "Illegal data value"
    assert [relay.value(name) for name in ("VW2047", "VB10", "VB11", "VB12")] == [-2, 1, 2, 3]
    plc = f"{{url: 'tcp://:{port}', model: pr-26, timeout: 5s}}"
    site = f"points: {{AF1: {{from: plc.VW11}}}}\nmodbus: {{devices: {{plc: {plc}}}}}"
    gateway = await start(site, tmp_path / "other")
    await until(lambda: gateway.value("AF1") == 0x0203)


async def test_named_points_among_the_vw_addresses_keep_the_zeros_between_them(serve, port):
    places = "a: {table: holding, address: 0x6801}, b: {table: holding, address: 0x6803}"
    await serve(f"""
        points: {{a: {{initial: 7}}, b: {{initial: 8}}, VD0: {{initial: -1}}, VD4: {{initial: -1}}}}
        modbus: {{servers: [{{url: 'tcp://:{port}', allow_write: true, points: {{{places}}}}}]}}
    """)
    assert await Mbpoll(port).read(HOLDING, 0x6800, 5) == [-1, 7, 0, 8, -1]
    assert await Mbpoll(port).write(HOLDING, 0x6802, 1) == "Illegal data address"


def device(model, points="", rest=""):
    keys = f"url: 'tcp://x', model: {model}, points: {{{points}}}"
    return f"{rest}\nmodbus: {{devices: {{plc: {{{keys}}}}}}}"


def test_only_the_terminals_and_what_the_site_names_are_polled():
    site = site_from(
        device("xinje-xg", "total: {register: HD0, type: int32}", "points: {F1: {from: plc.M70}}")
    )
    assert [line.partition(":")[0] for line in site.adapters[0].describe(site.program)][1:] == [
        "  read  coil 70",
        "  read  coil 20480-20495",
        "  read  coil 24576-24591",
        "  read  holding 41088-41089",
    ]
    assert site.adapters[0].plan.devices[0].fields[0].codec.order == "CDAB"


def test_a_register_by_name_can_be_set_in_a_simulation():
    relay = simulate(device("pr-18", rest="points: {AF1: {from: plc.AF200}}"))
    relay.set({"plc.AF200": 5})
    assert relay.get("AF1") == 5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (device("pr-6", "Q3: {}"), "a pr-6 has no register 'Q3'"),
        (device("pr-18", "AI1: {from: AF1}"), "AI1 of a pr-18 cannot be written"),
        (device("xinje-xg", rest="points: {F1: {from: plc.X8}}"), "unknown point 'plc.X8'"),
        (device("pr-62"), "did you mean"),
        (
            "modbus: {devices: {a: {url: 'tcp://x', points: {b: {register: I1}}}}}",
            "no registers by name",
        ),
        (
            "modbus: {devices: {a: {url: 'tcp://x', points: {b: {table: coil}}}}}",
            "'address' is missing",
        ),
    ],
)
def test_a_mistake_is_named(text, expected):
    assert expected in only_problem(text)
