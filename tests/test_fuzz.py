"""The short form of `python -m campaign.fuzz`."""

import pytest

from campaign.fuzz.__main__ import TARGETS
from campaign.fuzz.trial import Tally, Target

CASES = {"site": 120, "map": 100, "workbook": 15, "instruction-list": 60, "at-reply": 150}


@pytest.mark.parametrize("name", TARGETS)
def test_a_changed_input_gives_a_result_or_a_clear_error(name, tmp_path):
    target, tally = TARGETS[name], Tally()
    for number in range(CASES.get(name, 300)):
        tally.attempt(target, target.case(1, number), tmp_path)
    assert tally.findings == {}
    assert tally.counts["taken"] > 0 < tally.counts["refused"]


def test_the_fuzzer_notices_a_crash_and_a_hang(tmp_path):
    def parse(data, folder):
        while data == b"hang":
            pass
        return data[10]

    target, tally = Target("faulty", list, parse, 0.05), Tally()
    for data in (b"hang", b"short"):
        tally.attempt(target, data, tmp_path)
    assert [key.split()[0] for key in tally.findings] == ["TooSlow", "IndexError"]
