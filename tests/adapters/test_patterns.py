from fnmatch import fnmatchcase

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaygate.adapters import patterns
from relaygate.adapters.patterns import NameIndex
from tests.support.sites import only_problem

NAMES = [f"{a}{b}.{c}{d}" for a in "abc" for b in range(20) for c in "abc" for d in range(12)]


@given(st.lists(st.sampled_from([*"ab1.*?[]!", "1.a", "[ab]", "*"]), max_size=7).map("".join))
def test_the_index_finds_what_trying_every_name_finds(pattern):
    assert NameIndex(NAMES).matching(pattern) == [n for n in NAMES if fnmatchcase(n, pattern)]


@pytest.mark.parametrize("form", ["meter_{}.*", "*_{}.power", "meter*_{}.p*"])
def test_a_narrow_pattern_is_tried_on_few_names(form, monkeypatch):
    monkeypatch.setattr(patterns, "MAX_TRIES", 2000 * 2000 // 20)
    index = NameIndex([f"meter_{n}.power" for n in range(2000)])
    assert all(index.matching(form.format(n)) == [f"meter_{n}.power"] for n in range(2000))


def test_too_many_broad_patterns_are_refused(monkeypatch):
    monkeypatch.setattr(patterns, "MAX_TRIES", 5)
    site = "points: {a: {type: int}, b: {type: int}}\nhistory: {include: ['?', '?*', '*?', '**']}"
    assert "limit of 5 comparisons" in only_problem(site)
