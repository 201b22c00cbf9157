import csv
import io
import json
import re
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaygate.adapters.modbus.maps.questions import as_flag
from relaygate.adapters.modbus.maps.reader import read_map
from relaygate.adapters.modbus.maps.settings import MapSettings
from relaygate.config.fields import check_name
from relaygate.config.problems import ConfigError
from relaygate.gateway.cli import main
from tests.support.sites import problems_of, site_from
from tests.support.waiting import until

SHARED = Path(__file__).parents[4] / "shared" / "register-maps"


@pytest.fixture
def run(tmp_path, capsys):
    """(its entries as text, or None if it is refused; its messages)"""

    def import_map(content, flags=""):
        path = content if isinstance(content, Path) else tmp_path / "map.csv"
        if path is not content:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        status = main(["import-map", str(path), "--json", *flags.split()])
        output, messages = capsys.readouterr()
        assert status == (0 if output else 2)
        entries = json.loads(output) if output else None
        return entries and [" ".join(filter(None, map(str, e.values()))) for e in entries], messages

    return import_map


# file: (the options that it is refused without, its number of points, some of those)
PUBLIC_MAPS = {
    "enocean_em210.mod.csv": (
        "",
        38,
        [
            "V_L1-N holding 0 int32 0.1 CDAB",
            "PF_L1 holding 46 int16 0.001",
            "kWh_minus holding 78 int32 0.1 CDAB",
            "CT_Ratio holding 4099 uint16 1",
        ],
    ),
    "iobroker_sdm630.tsv": (
        "--addressing modicon",
        85,
        ["L1-N_Spannung input 0 float32 1 V ABCD", "Summe_Ströme input 48 float32 1 A ABCD"],
    ),
    "modpoll_sdm120m.csv": (
        "",
        36,
        ["voltage input 0 float32 1 Volts ABCD", "serial_number holding 64512 uint32 1 ABCD"],
    ),
    "ppg_solark.csv": (
        "--table holding --type uint16",
        59,
        [
            "serial_number holding 3 text 1 5",
            "Day_Active_Power_Wh holding 60 int16 0.1 kWh",
            "Total_Active_Power_Wh holding 63 int32 0.1 kWh",
            "Grid_frequency holding 79 uint16 0.01 Hz",
            "Fault_information_word_3 holding 105 uint16 1",
            "Battery_capacity_SOC holding 184 uint16 1 %",
        ],
    ),
    "volttron_catalyst371.csv": (
        "",
        42,
        [
            "ReturnAirCO2 input 1001 float32 1 PPM ABCD",
            "ReturnAirCO2Stpt holding 1011 float32 1 PPM ABCD",
            "ServiceSwitch input 1039 int32 1 Enumeration ABCD",
            "CoolCall1 discrete 1104 bool 1 On / Off",
            "ESMMode coil 1110 bool 1 CATALYST / Standard",
        ],
    ),
    "volttron_ion6200_map.csv": (
        "--addressing modicon",
        19,
        ["vln_a holding 99 uint16 0.1 Volts", "kwh_del holding 137 mod10k 1 kWh CDAB"],
    ),
}


def public(name):
    if not (SHARED / name).exists():
        pytest.skip("the public maps are not beside the checkout")
    return SHARED / name


@pytest.mark.parametrize("name", PUBLIC_MAPS)
def test_a_public_map_is_read_or_refused_with_the_options_that_make_it_so(run, name):
    flags, count, some = PUBLIC_MAPS[name]
    if flags:
        entries, messages = run(public(name))
        assert entries is None
        assert all(flag in messages for flag in re.findall(r"--\S+ \S+", flags))
    entries, messages = run(public(name), flags)
    assert (len(entries), "skipped" in messages) == (count, False)
    assert set(some) <= set(entries)


def resaved(rows):
    def text(rows, separator):
        output = io.StringIO()
        csv.writer(output, delimiter=separator).writerows(rows)
        return output.getvalue()

    commas = [[re.sub(r"(?<=\d)\.(?=\d)", ",", cell) for cell in row] for row in rows]
    titled = [["Register list, rev. 2"], [], ["Type", "EM 3"], *rows]
    yield text(rows, "\t").encode("utf-16")
    yield text(rows, ",").encode("utf-8-sig")
    yield text(commas, ";").encode("cp1252", "replace")
    yield text(commas, ",").encode()
    yield text(titled, ";").encode()
    workbook, data = openpyxl.Workbook(), io.BytesIO()
    for row in titled:
        workbook.active.append([float(c) if re.fullmatch(r"\d+(\.\d+)?", c) else c for c in row])
    workbook.save(data)
    yield data.getvalue()


@pytest.mark.parametrize("name", PUBLIC_MAPS)
def test_a_public_map_reads_the_same_however_it_is_saved(run, name):
    flags = PUBLIC_MAPS[name][0]
    with public(name).open(newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file, delimiter="\t" if name.endswith("tsv") else ","))
    expected, _ = run(public(name), flags)
    for data in resaved(rows):
        assert run(data, flags)[0] == expected


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        (
            "Adresse;Bezeichnung;Datentyp;Faktor;Einheit\n0x0A;Strom;S16;0,01;A",
            "--table input",
            "Strom input 10 int16 0.01 A",
        ),
        ("name,addr (hex),fc,format\na,0010,04,U32", "", "a input 16 uint32 1"),
        ("name,register,type\na,400101,word", "", "a holding 100 uint16 1"),
        ("name,register,type\na,3x0005,word", "", "a input 4 uint16 1"),
        ("name,register,type\na,40.001,word", "--addressing modicon", "a holding 0 uint16 1"),
        ("name,register,type\na,4.0001E+04,word", "--addressing modicon", "a holding 0 uint16 1"),
        ("name,register\na,00017", "--addressing modicon", "a coil 16 bool 1"),
        (
            "name,register,type\na,40500,word",
            "--addressing 0-based --table input",
            "a input 40500 uint16 1",
        ),
        (
            "name,register,type\na,7,word",
            "--addressing 1-based --table input",
            "a input 6 uint16 1",
        ),
        ("name,register,address (hex),type\na,30011,000A,real", "", "a input 10 float32 1"),
        ("name,register,address,fc,type\na,11,10,3/6/16,word", "", "a holding 10 uint16 1"),
        (
            "name,offset,type,format\na,0,Holding Register,float sw",
            "",
            "a holding 0 float32 1 CDAB",
        ),
        ("name,address,type\nInput registers\na,0,int16", "", "a input 0 int16 1"),
        ("name,address,table,type,size\na,0,hr,INT,2", "", "a holding 0 int32 1"),
        ("name,address,table,type,size (bytes)\na,0,hr,string,8", "", "a holding 0 text 1 4"),
        ("name,address,table\na,0.3,holding", "", "a holding 0 bool 1 3"),
        ("name,address,table,type,scale,offset\na,0,ir,i16,/10,-40", "", "a input 0 int16 0.1 -40"),
        ("name,address,table,type,scale\na,0,ir,i16,10^-2", "", "a input 0 int16 0.01"),
        (
            "name,address,table,type,gain\na,0,ir,i16,100",
            "--column divisor=gain",
            "a input 0 int16 0.01",
        ),
        (
            "name;address;table;type;scale\na;0;ir;i16;1,000",
            "--decimal point",
            "a input 0 int16 1000",
        ),
        (
            "what,where,table\n3 phase (A),0,coil",
            "--column address=where --column name=what",
            "_3_phase_A coil 0 bool 1",
        ),
        ("name,address,table\nonline,4,coil", "", "online_4 coil 4 bool 1"),
    ],
)
def test_columns_are_found_by_their_meaning(run, text, flags, expected):
    assert run(text, flags)[0] == [expected]


@pytest.mark.parametrize(
    ("text", "option"),
    [
        (
            "name,address,table,type\na,40500,holding,word",
            "--addressing modicon if it is holding 499",
        ),
        ("name,address,type\na,0,word", "--table holding"),
        ("name,address,table\na,0,input", "--type uint16"),
        ("name,address,table,type\na,0,input,INT", "--type int32 for two"),
        ("name,address,table,type,gain\na,0,input,word,10", "--column 'divisor=gain'"),
        ("name;address;table;type;scale\na;0;input;word;1.000", "--decimal comma"),
        ("name,address,register,table\na,0,7,coil", "--column 'address=register'"),
        ("name,address,table,slave id\na,0,coil,1\na,0,coil,2", "--unit-id 2"),
        ("a,b\n1,2", "--column 'address=HEADING'"),
        (b"name,address,table\n\x81\x40,0,coil", "--encoding"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(run, text, option):
    entries, messages = run(text)
    assert entries is None
    assert option in messages


def test_every_row_that_is_skipped_is_listed_with_its_reason(run):
    reasons = {
        "Energies": "no address",
        "b,abc,input,word": "'abc' is not an address",
        "c,70000,input,word": "out of range",
        "d,1,memory,word": "neither a table nor a function code",
        "e,2,input,bcd": "the type 'bcd'",
        "f,=A1+1,input,word": "a formula, which is never evaluated",
        "g,3,input,word,=1/10": "a formula, which is never evaluated",
        "h,4,input,word,A_SF": "not a plain factor",
        "i,5,input,word,0": "its scale is 0",
        "j,6-8,input,float": "3 registers",
        "k,65535,input,float": "ends past",
        "Total,44489": "a row of totals",
        "Reserved,9,input,word": "it is reserved",
        "l,10,coil,float": "a coil is one bit",
        "m,11,holding,word,,W": "it cannot be read",
    }
    good = "a,0,input,word\n" * 2
    entries, messages = run("name,address,table,type,scale,access\n" + good + "\n".join(reasons))
    assert entries == ["a input 0 uint16 1", "a_0 input 0 uint16 1"]
    lines = zip(messages.splitlines(), reasons.values(), strict=True)
    for number, (line, reason) in enumerate(lines, start=4):
        assert f"map.csv:{number}:" in line
        assert reason in line


def test_a_workbook_with_two_lists_needs_its_sheet_named(run, tmp_path):
    workbook = openpyxl.Workbook()
    for table in ("coil", "discrete"):
        sheet = workbook.create_sheet(table)
        sheet.append(["name", "address", "table"])
        sheet.append(["a", 0, table])
    workbook.save(path := tmp_path / "map.xlsx")
    assert "--sheet coil, or --sheet discrete" in run(path)[1]
    assert run(path, "--sheet discrete")[0] == ["a discrete 0 bool 1"]


HEADINGS = "name,address,table,type,scale,offset,unit,length,bit,order,divisor,nativevalue1"
WORDS = [
    "",
    "0",
    "1",
    "2",
    "-1",
    "0,5",
    "1e99",
    "1e-99",
    "/0",
    "3~7",
    "9-1",
    "40001",
    "4x0",
    "0x1F",
]
WORDS += ["1.16", "coil", "input", "float", "INT", "string", "bool", "=1", "2V", "big", "²", "not"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("maps")


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 11), st.sampled_from(WORDS)), max_size=8)
)
def test_a_damaged_map_is_refused_or_accounts_for_each_row_and_loads(folder, changes):
    rows = [[f"p{n}", str(n), "input", "word", *[""] * 8] for n in range(3)]
    for row, column, word in changes:
        rows[row][column] = word
    (folder / "m.csv").write_text("\n".join(map(";".join, [HEADINGS.split(","), *rows])), "utf-8")
    try:
        result = read_map(folder / "m.csv", MapSettings(file="m.csv"), as_flag, None, False)
    except ConfigError as error:
        assert all(problem.fix for problem in error.problems if problem.is_error)
        return
    assert len(result.entries) + len(result.skipped) == sum(map(any, rows))
    site = site_from("modbus: {devices: {a: {url: 'tcp://x', map: m.csv}}}", folder / "site.yaml")
    assert all(
        f"a.{check_name(e.name)}" in site.program.namespace.published for e in result.entries
    )


METER = """Name;Register;Type;Scale;Unit;Access
Voltage L1;30001;int16;0,1;V;R
Energy;30002;uint32;;Wh;R
Limit;40001;uint16;;A;RW
Date;30010;bcd;;;R
"""


def meter(url, options, points=""):
    device = f"url: '{url}', timeout: 5s, order: CDAB, map: {options}, points: {{{points}}}"
    return f"modbus: {{devices: {{meter: {{{device}}}}}}}"


async def test_a_device_is_polled_from_its_map_and_points_add_to_it(start, device, tmp_path):
    (tmp_path / "m.csv").write_text(METER)
    device.input.update({0: 2305, 1: 2, 2: 1})
    points = (
        "Limit: {from: 16}, kwh: {register: Energy, scale: 0.001}, x: {table: coil, address: 0}"
    )
    gateway = await start(meter(device.url, "{file: m.csv, addressing: modicon}", points))
    await until(lambda: gateway.is_good("meter.kwh"))
    assert [gateway.value(f"meter.{name}") for name in ("Voltage_L1", "kwh")] == [230.5, 65.538]
    assert device.writes == [("holding", 0, [16])]
    assert gateway.program.namespace.require("meter.Voltage_L1").unit == "V"
    assert [(w.line, w.message[:14]) for w in gateway.site.warnings] == [(5, "skipped 'Date'")]


def test_a_site_names_the_key_that_its_map_needs(tmp_path):
    (tmp_path / "m.csv").write_text(METER)
    site, uses = tmp_path / "site.yaml", "points: {AF1: {from: meter.Limit}}\n"
    found = problems_of(uses + meter("tcp://x", "m.csv"), site)
    assert ("the map's 'addressing: modicon'" in found[0], len(found)) == (True, 2)
    assert "there is no file" in problems_of(meter("tcp://x", "n.csv"), site)[0]
    misspelt = meter("tcp://x", "{file: m.csv, addressing: modicon}", "Limt: {from: 1}")
    assert "did you mean 'Limit'" in problems_of(misspelt, site)[-1]


def test_a_modpoll_file_with_no_usable_row_is_refused_at_a_line_that_it_has(run):
    entries, messages = run(
        "device,a,1\npoll,coil,0,8\nref,relay,0,bool,rw\n", "--addressing modicon"
    )
    assert entries is None
    assert "map.csv:1:1: error: no row gives" in messages


def test_a_unit_is_known_by_its_number_however_it_is_written(run):
    text = "name,address,table,type,unit id\na,1,input,uint16,01\nb,2,input,uint16,002\n"
    assert [entry.split()[0] for entry in run(text, "--unit-id 2")[0]] == ["b"]
    assert len(run(text.replace("002", "9" * 5000))[1]) < 500
