from datetime import datetime, timedelta

import pytest

from tests.support.sites import problems_of, simulate

DAY_MS = 86_400_000


def site(block, zone="Europe/Berlin", cycle="1min"):
    return f"timezone: {zone}\ncycle: {cycle}\nblocks: {{b: {{{block}}}}}"


def switchings(simulator, millis, form="%a %H:%M"):
    """When the output changes, in local time."""
    found, last = [], simulator.get("b")

    def note():
        nonlocal last
        if (value := simulator.get("b")) != last:
            found.append(f"{'on' if value else 'off'} {simulator.program.tick.local:{form}}")
            last = value

    simulator.after_scan = note
    simulator.run(millis)
    return found


def jump(simulator, moment):
    local = datetime.fromisoformat(moment).replace(tzinfo=simulator.program.tick.zone)
    simulator.jump(int(local.timestamp() * 1000))
    return simulator.get("b")


def test_the_manuals_three_cams():
    cams = (
        "{on: 06:30, off: 08:00}, {days: tue, on: 03:10, off: 04:15},"
        "{days: [sat, sun], on: 16:30, off: 23:10}"
    )
    found = switchings(simulate(site(f"type: weekly_timer, cams: [{cams}]")), 7 * DAY_MS)
    assert found[2:6] == ["on Tue 03:10", "off Tue 04:15", "on Tue 06:30", "off Tue 08:00"]
    assert found[-4:] == ["on Sun 06:30", "off Sun 08:00", "on Sun 16:30", "off Sun 23:10"]
    assert len(found) == 2 * (7 + 1 + 2)


@pytest.mark.parametrize(
    ("cams", "expected"),
    [
        ("{days: mon, on: 7:00}, {days: wed, off: 13:07}", ["on Mon 07:00", "off Wed 13:07"]),
        ("{days: fri, on: 22:00, off: 06:00}", ["on Fri 22:00", "off Sat 06:00"]),
        ("{days: tue-thu, on: 00:00, off: 24:00}", ["on Tue 00:00", "off Fri 00:00"]),
        (
            "{days: mon, on: 7:00, off: 8:00}, {days: mon, on: 8:00, off: 9:00}",
            ["on Mon 07:00", "off Mon 09:00"],
        ),
        (
            "{days: mon, on: 8:00, off: 9:00}, {days: mon, on: 7:00, off: 8:00}",
            ["on Mon 07:00", "off Mon 08:00"],
        ),
    ],
)
def test_cams_across_days_and_against_each_other(cams, expected):
    assert switchings(simulate(site(f"type: weekly_timer, cams: [{cams}]")), 6 * DAY_MS) == expected


def test_the_manuals_cam_from_registers():
    simulator = simulate(site("type: weekly_timer, cams: {days: AF1, on: AF2, off: AF3}"))
    simulator.set({"AF1": 0b0000_0101, "AF2": 800, "AF3": 1023})
    assert switchings(simulator, 7 * DAY_MS) == [
        *("on Tue 08:00", "off Tue 10:23", "on Sun 08:00", "off Sun 10:23")
    ]
    simulator.set({"AF2": 2105, "AF3": 2359})
    assert jump(simulator, "2026-01-13 21:05")
    for invalid in (2360, 2400, -1):
        simulator.set({"AF3": invalid})
        assert not simulator.get("b")


@pytest.mark.parametrize(
    ("day", "cam", "expected"),
    [
        ("03-29", "on: 02:30, off: 04:00", ["on 03:00+0200", "off 04:00+0200"]),
        ("03-29", "on: 01:30, off: 02:30", ["on 01:30+0100", "off 03:00+0200"]),
        ("03-29", "on: 02:30, off: 02:45", ["on 03:00+0200", "off 03:15+0200"]),
        ("10-25", "on: 02:30, off: 02:45", ["on 02:30+0200", "off 02:45+0200"]),
        ("10-25", "on: 02:30, off: 04:00", ["on 02:30+0200", "off 04:00+0100"]),
    ],
)
def test_a_schedule_runs_once_when_the_clocks_change(day, cam, expected):
    simulator = simulate(site(f"type: weekly_timer, cams: {{{cam}}}"), f"2026-{day} 00:00")
    assert switchings(simulator, DAY_MS // 2, "%H:%M%z") == expected


@pytest.mark.parametrize(("day", "expected"), [("03-29", "03:00:00"), ("10-25", "02:30:00")])
def test_a_pulse_comes_once_when_the_clocks_change(day, expected):
    block = "type: weekly_timer, cams: {on: 02:30}, pulse: true"
    simulator = simulate(site(block, cycle="1s"), f"2026-{day} 01:00")
    assert switchings(simulator, 4 * 3_600_000, "%T") == [f"on {expected}", f"off {expected[:-1]}1"]


def test_a_pulse_is_not_repeated_by_a_restart_or_a_small_step_back_nor_made_up_after_a_jump():
    text = site("type: weekly_timer, cams: {on: 06:00}, pulse: true", cycle="1s")
    simulator = simulate(text, "2026-01-05 06:00:20")
    assert simulator.get("b")
    simulator.power_cut(5000)
    assert not simulator.get("b")
    jump(simulator, "2026-01-05 05:59:58")
    assert switchings(simulator, 10_000) == []
    assert not jump(simulator, "2026-01-06 07:00")


@pytest.mark.parametrize(
    "block",
    [
        "type: weekly_timer, cams: {days: mon-fri, on: 22:00, off: 06:00}",
        "type: clock, th: 22:00:00, tl: 06:00:30",
        "type: clockw, weekday: mon, th: 22:00, tl: 06:00",
        "type: yearly_timer, on: 01-06, off: 01-07",
    ],
)
def test_the_state_is_right_at_a_start_in_mid_interval_and_after_a_jump_from_1970(block):
    assert simulate(site(block), "2026-01-06 03:00").get("b")
    simulator = simulate(site(block), "1970-01-01 12:00")
    assert [simulator.get("b"), jump(simulator, "2026-01-06 03:00")] == [False, True]
    simulator.power_cut(60_000)
    assert simulator.get("b")
    assert not jump(simulator, "2026-01-05 12:00")


def test_a_jump_leaves_timers_alone():
    simulator = simulate("blocks: {b: {type: on_delay, trg: hi, t: 5s}}", "1970-01-01 00:00")
    simulator.run(4990)
    assert not jump(simulator, "2026-01-01 00:00")
    simulator.run(10)
    assert simulator.get("b")


def yearly_switchings(block, years=range(2007, 2013)):
    """Looks at every midnight, and at the scan after it."""
    simulator, found, last = simulate(site(f"type: yearly_timer, {block}"), "2000-01-01"), [], False
    day = datetime(years.start, 1, 1)
    while day.year in years:
        first = jump(simulator, day.isoformat())
        simulator.run(60_000)
        if first != last:
            kind = "off" if last else "on" if simulator.get("b") else "pulse"
            found.append(f"{kind} {day:%F}")
        last = simulator.get("b")
        day += timedelta(1)
    return found


def each(years, *events):
    return [event.format(year, year + 1) for year in years for event in events]


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (
            "yearly: true, on: 2000-06-01, off: 2099-08-31",
            each(range(2007, 2013), "on {}-06-01", "off {}-08-31"),
        ),
        (
            "yearly: true, pulse: true, on: 2000-03-15, off: 2099-**-**",
            each(range(2007, 2013), "pulse {}-03-15"),
        ),
        (
            "yearly: true, on: 2008-06-01, off: 2010-08-31",
            each((2008, 2009, 2010), "on {}-06-01", "off {}-08-31"),
        ),
        (
            "yearly: true, pulse: true, on: 2008-03-15, off: 2010",
            each((2008, 2009, 2010), "pulse {}-03-15"),
        ),
        ("on: 2008-06-01, off: 2010-08-31", ["on 2008-06-01", "off 2010-08-31"]),
        ("pulse: true, on: 2008-03-15", ["pulse 2008-03-15"]),
        (
            "yearly: true, on: 2008-12-15, off: 2010-01-07",
            each((2008, 2009), "on {0}-12-15", "off {1}-01-07"),
        ),
        (
            "yearly: true, monthly: true, on: 2008-**-01, off: 2010-**-05",
            each(
                (2008, 2009, 2010),
                *(e for m in range(1, 13) for e in (f"on {{}}-{m:02}-01", f"off {{}}-{m:02}-05")),
            ),
        ),
    ],
    ids=[f"example {n}" for n in range(1, 9)],
)
def test_the_manuals_yearly_timers(block, expected):
    assert yearly_switchings(block) == expected


def test_the_manuals_two_seasons():
    simulator = simulate("""
        blocks:
          spring: {type: yearly_timer, on: 03-01, off: 04-04}
          summer: {type: yearly_timer, on: 07-07, off: 11-19}
          b: {type: or, in: [spring, summer]}
    """)
    days = ["02-28", "03-01", "04-03", "04-04", "07-06", "07-07", "11-18", "11-19"]
    assert [int(jump(simulator, f"2026-{day} 12:00")) for day in days] == [0, 1, 1, 0, 0, 1, 1, 0]


def test_a_day_that_a_month_lacks_is_its_last():
    found = yearly_switchings("monthly: true, on: 31, off: 2", range(2026, 2027))
    assert found[2:6] == ["on 2026-01-31", "off 2026-02-02", "on 2026-02-28", "off 2026-03-02"]


@pytest.mark.parametrize(
    ("place", "zone", "day", "sunrise", "sunset"),
    [
        ("51.507, longitude: -0.128", "Europe/London", "06-21", "04:43", "21:21"),
        ("51.507, longitude: -0.128", "Europe/London", "12-21", "08:04", "15:53"),
        ("-33.868, longitude: 151.209", "Australia/Sydney", "12-21", "05:41", "20:05"),
    ],
)
def test_sunrise_and_sunset_at_the_solstices(place, zone, day, sunrise, sunset):
    simulator = simulate(site(f"type: astronomical_clock, latitude: {place}", zone), f"2026-{day}")
    found = [text.split()[1] for text in switchings(simulator, DAY_MS, "%H:%M")]
    for seen, known in zip(found, (sunrise, sunset), strict=True):
        difference = datetime.strptime(seen, "%H:%M") - datetime.strptime(known, "%H:%M")
        assert abs(difference) <= timedelta(minutes=2)


@pytest.mark.parametrize(("day", "is_day"), [("06-21", True), ("12-21", False)])
def test_polar_day_and_night(day, is_day):
    text = site("type: astronomical_clock, latitude: 78.2, longitude: 15.6", "Europe/Oslo")
    simulator = simulate(text, f"2026-{day}")
    assert (switchings(simulator, 2 * DAY_MS), simulator.get("b")) == ([], is_day)


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ("type: weekly_timer, cams: {days: [mun], on: 06:00}", "'mun' is not a day"),
        ("type: weekly_timer, cams: {on: 25:00}", "not a time of day"),
        ("type: weekly_timer, cams: {days: mon}", "has no time"),
        ("type: weekly_timer, cams: {on: 06:00, of: 07:00}", "did you mean 'off'"),
        ("type: weekly_timer, cams: []", "too short"),
        ("type: yearly_timer, on: 02-30, off: 03-01", "not a date"),
        ("type: yearly_timer, on: 2026-06-01", "'off' is not a whole date"),
        ("type: yearly_timer, on: 2026-06-01, off: 2026-05-01", "not after"),
        ("type: astronomical_clock, latitude: 91, longitude: 0", "out of range"),
    ],
)
def test_a_mistake_is_named(block, expected):
    assert expected in problems_of(site(block))[0]


@pytest.mark.parametrize(
    ("point", "value", "reason"),
    [
        ("AF2", 875, "AF2 is 875, which is not a time"),
        ("AF3", 2400, "AF3 is 2400, which is not a time"),
        ("AF3", -5, "AF3 is -5, which is not a time"),
        ("AF1", 128, "AF1 is 128, which names no day"),
    ],
)
def test_a_bad_value_in_one_cam_leaves_only_that_cam_out(point, value, reason):
    cams = "[{on: 06:00, off: 07:00}, {days: AF1, on: AF2, off: AF3}]"
    simulator = simulate(site(f"type: weekly_timer, cams: {cams}"))
    valid = {"AF1": 127, "AF2": 800, "AF3": 900}
    simulator.set({**valid, point: value})
    assert switchings(simulator, DAY_MS) == ["on Mon 06:00", "off Mon 07:00"]
    (warning,) = simulator.program.warnings.values()
    assert warning.startswith(f"cam 2 is left out: {reason}")
    simulator.set(valid)
    assert switchings(simulator, DAY_MS)[2:] == ["on Tue 08:00", "off Tue 09:00"]
    assert not simulator.program.warnings
