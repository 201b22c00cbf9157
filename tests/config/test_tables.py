import csv
import datetime
import io
import tracemalloc
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaygate.config import tables, workbooks
from relaygate.config.problems import ConfigError, Report
from relaygate.config.tables import Row, read_sheets
from relaygate.config.text import MAX_FILE_BYTES

CELLS = [["name", "scale", "note"], ["Außen", "0,1", 'a, b; "c"\nd'], ["Süd", "2", "°C"]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read_data(data, report=None, encoding=None):
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_sheets(path, report or Report(), encoding)

    return read_data


def as_csv(rows, separator=","):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    return text.getvalue()


def saved(workbook):
    data = io.BytesIO()
    workbook.save(data)
    return data.getvalue()


def edited(data, old, new, part="xl/worksheets/sheet1.xml"):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(result, "w") as copy:
        assert old in source.read(part)
        for name in source.namelist():
            content = source.read(name)
            copy.writestr(name, content.replace(old, new) if name == part else content)
    return result.getvalue()


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_any_separator_and_encoding_gives_the_same_cells(read, separator, encoding):
    (sheet,) = read(as_csv(CELLS, separator).encode(encoding))
    assert sheet.rows == [Row(1, CELLS[0]), Row(2, CELLS[1]), Row(4, CELLS[2])]


def test_cells_are_trimmed_and_empty_rows_left_out_without_losing_the_place(read):
    (sheet,) = read('sep=;\n\n;;\n a\xa0; "b,c" ;="007";\uff11\u200b;;\n')
    assert sheet.rows == [Row(4, ["a", "b,c", "007", "1"])]
    assert str(sheet.problem(sheet.rows[0], 1, "x")).endswith("table:4:2: error: x")


def test_a_guessed_code_page_is_reported_and_a_named_one_is_used(read):
    report, data = Report(), "a,b\nцинк,1\n".encode("cp1251")
    read(data, report)
    assert "read as Windows-1252" in report.problems[0].message
    assert read(data, encoding="cp1251")[0].rows[1].cells == ["цинк", "1"]


def test_one_stray_byte_does_not_garble_the_rest(read):
    report = Report()
    (sheet,) = read("äöü,ß\n".encode() + b"\xb0C,1\n", report)
    assert (sheet.rows[0].cells, report.problems[0].line) == (["äöü", "ß"], 2)


def test_a_workbook_gives_its_visible_sheets_with_numbers_as_typed(read):
    workbook = openpyxl.Workbook()
    workbook.active.title = "Input"
    workbook.active["B3"], workbook.active["C3"], workbook.active["D3"] = 40001.0, 0.1 + 0.2, True
    workbook.create_sheet("Hidden").sheet_state = "hidden"
    (sheet,) = read(edited(saved(workbook), b'ref="B3:D3"', b'ref="A1"'))
    assert (sheet.name, sheet.rows) == ("Input", [Row(3, ["", "40001", "0.3", "True"])])


def test_a_formula_gives_its_saved_result_or_its_text_and_is_never_evaluated(read):
    workbook = openpyxl.Workbook()
    workbook.active.append(["=1+1", "=2+2"])
    data = edited(saved(workbook), b"<f>1+1</f><v", b"<f>1+1</f><v>7</v><x")
    assert read(data)[0].rows == [Row(1, ["7", "=2+2"])]


def test_a_workbook_with_xml_entities_is_refused(read):
    workbook = openpyxl.Workbook()
    workbook.active.append([1])
    data = edited(saved(workbook), b"<worksheet", b'<!DOCTYPE x [<!ENTITY a "b">]><worksheet')
    with pytest.raises(ConfigError, match="the workbook is damaged"):
        read(data)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b'a,b\n"5 inch,1\nc,2\n', ":2:1: error: a quote is opened"),
        (b'a,b\n"5 inch,1\nc,2\n"6 inch,3\n', ":2:1: error: a quote is opened"),
        (b"a,b\nc\0,1\n", ":2:1: error: this is not text"),
        (bytes.fromhex("d0cf11e0a1b11ae1"), "an .xls file"),
        (b"%PDF-1.7", "a PDF"),
        (b"<!DOCTYPE html><html>", "a web page"),
        (b"PK\3\4 and no more", "the workbook is damaged"),
        (b"x," * 300, "more than 256 columns"),
    ],
)
def test_what_is_no_table_is_refused_with_the_cause(read, data, expected):
    with pytest.raises(ConfigError, match=expected):
        read(data)


def test_the_limits_hold(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 3)
    monkeypatch.setattr(workbooks, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ConfigError, match="over the limit"):
        read("a,b\n" * 4)
    with pytest.raises(ConfigError, match="unpacks to more"):
        read(saved(openpyxl.Workbook()))


cell = st.text('ab1,;\t"\n ', min_size=1, max_size=6).map(lambda text: f"x{text}x")


@given(st.lists(st.lists(cell, min_size=3, max_size=3), max_size=5), st.sampled_from(",;\t"))
def test_what_the_csv_module_writes_is_read_back(read, rows, separator):
    (sheet,) = read(f"sep={separator}\n" + as_csv(rows, separator))
    assert [row.cells for row in sheet.rows] == rows


@given(st.binary(max_size=200) | st.text('a,;"\n\r=sep', max_size=30).map(str.encode))
def test_any_bytes_are_read_or_refused_with_a_fix(read, data):
    try:
        assert all(row.cells[-1] for row in read(data)[0].rows)
    except ConfigError as error:
        assert all(problem.fix for problem in error.problems)


def test_the_empty_rows_above_a_stray_cell_cost_no_work_of_ours(read, monkeypatch):
    workbook, file, looked_at, collect = openpyxl.Workbook(), io.BytesIO(), [], tables._collect
    workbook.active["A1"], workbook.active["A50000"] = "name", "stray"
    workbook.save(file)

    def counting(records):
        looked_at.extend(records)
        return collect(looked_at)

    monkeypatch.setattr(tables, "_collect", counting)
    (sheet,) = read(file.getvalue())
    assert (sheet.rows, len(looked_at)) == ([Row(1, ["name"]), Row(50_000, ["stray"])], 2)


@pytest.mark.parametrize(
    ("part", "mark", "clutter"),
    [
        ("xl/styles.xml", b"</cellXfs>", b'<xf numFmtId="0" fontId="0"/>'),
        ("xl/styles.xml", b"</fonts>", b'<font><sz val="9"/></font>'),
        ("xl/styles.xml", b"</cellStyles>", b'<cellStyle name="Normal 2" xfId="0"/>'),
        ("xl/workbook.xml", b"</definedNames>", b'<definedName name="a">#REF!</definedName>'),
        ("xl/worksheets/sheet1.xml", b"<pageMargins", b'<conditionalFormatting sqref="A1"/>'),
    ],
)
def test_clutter_beside_the_cells_is_not_built_and_a_date_stays_a_date(read, part, mark, clutter):
    workbook = openpyxl.Workbook()
    workbook.active.append([40001, datetime.date(2026, 1, 2), datetime.timedelta(hours=30)])
    workbook.active.print_area = "A1:C1"
    plain = read(saved(workbook))
    assert plain[0].rows == [Row(1, ["40001", "2026-01-02 00:00:00", "1 day, 6:00:00"])]
    data = edited(saved(workbook), mark, clutter * 50_000 + mark, part)
    tracemalloc.start()
    try:
        assert read(data) == plain
        assert tracemalloc.get_traced_memory()[1] < MAX_FILE_BYTES + 5 * len(data)
    finally:
        tracemalloc.stop()


def test_a_workbook_of_too_many_elements_is_refused_before_it_is_parsed(read, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_ELEMENTS", 1000)
    workbook = openpyxl.Workbook()
    workbook.active.append([1])
    with pytest.raises(ConfigError, match="limit of 1,000 XML elements"):
        read(edited(saved(workbook), b"<sheetData>", b"<sheetData>" + b"<not xml " * 1000))


def test_a_sheet_that_is_formatted_far_below_its_values_costs_nothing(read, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_ELEMENTS", 1000)
    workbook = openpyxl.Workbook()
    workbook.active.append(["name", 1])
    workbook.active.append(["=1+1"])
    empty = b"".join(b'<row r="%d"><c r="A%d" s="0"/></row>' % (n, n) for n in range(3, 2000))
    (sheet,) = read(edited(saved(workbook), b"</sheetData>", empty + b"</sheetData>"))
    assert sheet.rows == [Row(1, ["name", "1"]), Row(2, ["=1+1"])]
