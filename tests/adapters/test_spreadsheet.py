import csv
import io
from zoneinfo import ZoneInfo

from hypothesis import given
from hypothesis import strategies as st

from relaygate.adapters.spreadsheet import csv_lines, time_cells


@given(st.text('=+-@,;\t\r\n "a1'), st.sampled_from(",;\t"))
def test_no_cell_starts_a_formula_whichever_separator_the_spreadsheet_expects(text, separator):
    lines = io.StringIO(csv_lines([["first", text, "last"]]), newline="")
    cells = [cell for row in csv.reader(lines, delimiter=separator) for cell in row]
    assert [cell for cell in cells if cell.lstrip()[:1] in tuple("=+-@")] == []


def test_numbers_stay_numbers():
    assert csv_lines([[-5, -0.25, True, None, "a-b"]]) == "-5,-0.25,1,,a-b\r\n"


def test_the_hour_that_comes_twice_is_told_apart():
    first, london = 1_792_888_200_120, ZoneInfo("Europe/London")
    assert time_cells(first, london) == ("2026-10-25 01:30:00.120", "UTC+01:00")
    assert time_cells(first + 3_600_000, london) == ("2026-10-25 01:30:00.120", "UTC+00:00")
