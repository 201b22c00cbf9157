"""What is recorded, kept and thinned, on clocks that the tests move."""

import random
import sqlite3
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relaygate.adapters.selection import Deadband, Rule
from relaygate.gateway.history import reading, store
from relaygate.gateway.history.samples import BAD, GAP, GOOD
from tests.support.history import DAY, START, Bench

EVERY_SECOND = Rule(min_interval=1000)


def test_a_change_within_the_deadband_is_not_recorded_but_a_slow_drift_is(tmp_path):
    bench = Bench(tmp_path, rule=Rule(Deadband(1.0)))
    for value in (0.4, 0.8, 1.2, 1.6, 0.9, 2.2):
        bench.step(10, x=value)
    assert bench.values() == [0, 1.2, 2.2]


def test_a_ramp_costs_one_sample_for_each_minimum_interval(tmp_path):
    bench = Bench(tmp_path, rule=EVERY_SECOND)
    for value in range(1, 302):
        bench.step(10, x=value)
    assert bench.values() == [0, 1, 101, 201, 301]


def test_a_spike_and_a_dropout_within_the_minimum_interval_keep_their_own_times(tmp_path):
    bench = Bench(tmp_path, rule=EVERY_SECOND)
    for value in (5, 90, 6, None, 7):
        bench.step(100, x=value)
    bench.step(1000)
    assert bench.rows()[1:] == [
        *((100, 5, GOOD), (200, 90, GOOD), (300, 6, GOOD)),
        *((400, 6, BAD), (500, 7, GOOD)),
    ]


def test_a_range_starts_with_the_value_that_held_then(tmp_path):
    bench = Bench(tmp_path, age=60_000)
    for value in (1, 2, 3):
        bench.step(3000, x=value)
        bench.commit()
    assert bench.rows(start=START + 4000, end=START + 5000) == [(4000, 1, GOOD)]
    assert bench.rows(start=START + 6000, end=START + 7000) == [(6000, 2, GOOD)]
    assert bench.rows(end=START - 1) == []


def test_a_process_that_stood_still_leaves_a_gap(tmp_path):
    bench = Bench(tmp_path)
    bench.step(1000, x=4)
    bench.step(120_000)
    assert bench.rows()[1:] == [(1000, 4, GOOD), (1000, None, GAP), (121_000, 4, GOOD)]
    assert bench.rows(start=START + 50_000, end=START + 60_000) == []


@pytest.mark.parametrize("jump", [3650 * DAY, -3650 * DAY, -START])
def test_a_jump_of_the_clock_erases_nothing(tmp_path, jump):
    bench = Bench(tmp_path, age=600_000)
    for value in range(1, 7):
        bench.wall += jump if value == 4 else 0
        bench.step(25_000, x=value)
        bench.commit()
    rows = bench.rows()
    assert {value for _, value, _ in rows} == {*range(7), None}
    assert [row[0] for row in rows] == sorted(row[0] for row in rows)
    assert (75_000, None, GAP) in rows


def test_an_hour_that_is_lived_twice_shows_both_and_no_gap(tmp_path):
    bench = Bench(tmp_path)
    bench.step(10_000, x=1)
    bench.step(10_000, x=2)
    bench.wall -= 15_000
    bench.step(0, x=3)
    bench.step(20_000, x=4)
    assert bench.values() == [0, 3, 1, 2, 4]


def test_old_samples_go_but_a_point_that_never_changes_stays(tmp_path):
    bench = Bench(tmp_path, ("x", "still"), age=600_000)
    bench.step(0, still=42)
    for value in range(200):
        bench.step(10_000, x=value)
        bench.commit()
    oldest_age = bench.monotonic - bench.rows()[0][0]
    assert 600_000 <= oldest_age <= 640_000
    assert set(bench.values("still")) == {42}


def test_the_files_stay_within_their_size_and_shrink_when_it_is_lowered(tmp_path):
    names = [f"p{n}" for n in range(20)]
    bench, noise, sizes = Bench(tmp_path, [*names, "x"], size=1_000_000), random.Random(1), []
    for number in range(5000):
        bench.step(1000, x=number, **{name: noise.random() for name in names})
        if number % 100 == 0:
            bench.commit()
            sizes.append(bench.bytes_on_disk)
    values = bench.values()
    assert 700_000 < max(sizes) <= 1_000_000
    assert 0 < values[0] < 3500
    assert sorted(set(values)) == list(range(values[0], 5000))

    bench.bounds = bench.bounds._replace(max_bytes=500_000)
    assert bench.values()[-1] == 4999
    assert bench.bytes_on_disk <= 500_000


def test_a_full_queue_counts_what_it_drops_and_leaves_a_gap(tmp_path):
    bench = Bench(tmp_path)
    bench.backlog.limit = 5
    for value in range(1, 11):
        bench.step(100, x=value)
    assert (bench.backlog.weight, bench.counters["dropped"]) == (5, 6)
    bench.commit()
    bench.step(100)
    assert bench.values() == [0, 1, 2, 3, 4, None, 10]


def test_a_full_history_is_thinned_from_outlines_and_shows_a_spike_of_one_sample(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(store, "CHUNK_ROWS", 100)
    bench = Bench(tmp_path, size=2_000_000)
    for number in range(30_000):
        bench.step(100, x={12_345: 999, 23_456: -999, 28_000: None}.get(number, number % 7))
    bench.commit()
    loaded, unpacked = [], reading.unpacked
    monkeypatch.setattr(reading, "unpacked", lambda data: loaded.append(data) or unpacked(data))
    rows = bench.rows(start=START, end=bench.wall, most=100)
    assert len(rows) <= 100
    assert {(1_234_600, 999, GOOD), (2_345_700, -999, GOOD), (2_800_100, 6, BAD)} <= set(rows)
    assert len(loaded) <= 2


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(1, 29_000), st.none() | st.integers(-99, 99)), max_size=300),
    st.integers(10, 60),
    st.integers(0, 100_000),
)
def test_thinning_keeps_the_extremes_and_invents_nothing(tmp_path_factory, changes, most, skipped):
    bench = Bench(tmp_path_factory.mktemp("history"), age=DAY // 8)
    for number, (millis, value) in enumerate(changes):
        bench.step(millis, x=value)
        if number % 50 == 0:
            bench.commit()
    window = {"start": START + skipped, "end": max(bench.wall, START + skipped)}
    every, few = bench.rows(**window), bench.rows(**window, most=most)
    assert len(few) <= most
    assert set(few) <= set(every)
    assert (few[:1], few[-1:]) == (every[:1], every[-1:])
    for pick in (min, max):
        extremes = [pick((v for _, v, q in rows if q == GOOD), default=0) for rows in (few, every)]
        assert extremes[0] == extremes[1]
    assert {row[2] for row in few} == {row[2] for row in every}
    bench.store.close()


def test_a_chunk_with_a_flipped_bit_is_a_gap_and_the_rest_is_read(tmp_path):
    bench = Bench(tmp_path, age=60_000)
    for value in (1, 2, 3):
        bench.step(3000, x=value)
        bench.commit()
    with closing(sqlite3.connect(bench.store.path)) as file, file:
        (data,) = file.execute("SELECT rows FROM bodies WHERE id = 2").fetchone()
        flipped = data[:5] + bytes([data[5] ^ 4]) + data[6:]
        file.execute("UPDATE bodies SET rows = ? WHERE id = 2", (flipped,))
    assert bench.values() == [0, 1, None, 3]
