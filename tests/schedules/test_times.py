from collections import Counter
from datetime import datetime
from itertools import islice

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.schedules.policies import due_windows
from orchestrator.schedules.times import Timetable
from protocol.errors import InvalidInput
from protocol.schedules import Schedule

DAY = 86_400


def table(anchor=0, **keys):
    return Timetable(Schedule(name="s", **keys), anchor)


def at(text):
    return int(datetime.fromisoformat(text).timestamp())


@pytest.mark.parametrize(
    ("cron", "expected"),
    [
        ("@daily", ["Sat 02 00:00", "Sun 03 00:00"]),
        ("*/20 9-17 * * MON-fri", ["Fri 01 09:00", "Fri 01 09:20"]),
        ("0 0 * * 0", ["Sun 03 00:00", "Sun 10 00:00"]),
        ("0 0 * * 7", ["Sun 03 00:00", "Sun 10 00:00"]),
        ("5 4 * January sat-Sunday", ["Sat 02 04:05", "Sun 03 04:05"]),
        ("0 0 5 * mon", ["Mon 04 00:00", "Tue 05 00:00"]),  # Either will do.
        ("0 0 */2 * mon", ["Mon 11 00:00", "Mon 25 00:00"]),  # After a star, both must hold.
        ("0 0 30 2 mon", ["Mon 01 00:00", "Mon 08 00:00"]),
        ("0 0 29 feb *", ["Tue 29 00:00", "Sun 29 00:00"]),
    ],
)
def test_cron_is_read_as_debian_reads_it(cron, expected):
    times = table(cron=cron)
    coming = islice(times.after(at("2027-01-01T00:00Z")), 2)
    assert [f"{datetime.fromtimestamp(t, times.zone):%a %d %H:%M}" for t in coming] == expected


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"cron": "0 0 30 2 *"}, "can never fire"),
        ({"cron": "0 0 31 4,6 *"}, "can never fire"),
        ({"cron": "0 24 * * *"}, "bad hour"),
        ({"cron": "*/0 * * * *"}, "bad minute"),
        ({"cron": "* * * * * *"}, "6 fields"),
        ({"cron": "@reboot"}, "is not one of"),
        ({"every": "0.5s"}, "whole number"),
        ({"every": "1s", "cron": "@daily"}, "either"),
        ({"cron": "@daily", "timezone": "Europe/Pariss"}, "Europe/Paris"),
        ({"cron": "@daily", "timezone": "../../etc/passwd"}, "not a known zone"),
    ],
)
def test_a_time_that_makes_no_sense_is_refused(keys, cause):
    with pytest.raises(InvalidInput, match=cause):
        table(**keys)


@pytest.mark.parametrize(
    "zone", ["America/New_York", "Europe/Berlin", "Australia/Lord_Howe", "America/Santiago"]
)
@pytest.mark.parametrize("cron", ["0 0 * * *", "30 1 * * *", "15 2 * * *", "30 23 * * *"])
def test_a_fixed_time_fires_once_each_day_through_daylight_saving(zone, cron):
    times, checkpoint, days = table(cron=cron, timezone=zone), at("2026-12-30T00:00Z"), Counter()
    for now in range(checkpoint, at("2028-01-03T00:00Z"), DAY // 2):
        for window in times.between(checkpoint, now, 9)[0]:
            days[datetime.fromtimestamp(checkpoint := window, times.zone).date()] += 1
    assert [n for day, n in days.items() if day.year == 2027] == [1] * 365


def test_a_repeated_hour_repeats_only_what_runs_every_hour():
    second_time = at("2027-11-07T01:10-05:00")
    zone = {"timezone": "America/New_York"}
    assert next(table(cron="30 1 * * *", **zone).after(second_time)) == at("2027-11-08T01:30-05:00")
    assert next(table(cron="30 * * * *", **zone).after(second_time)) == second_time + 1200


@given(st.integers(1, 99), st.integers(0, 999), st.lists(st.integers(-500, 500), max_size=30))
def test_no_window_comes_twice_or_is_lost_however_the_clock_steps(gap, anchor, steps):
    times, checkpoint, now, latest, seen = (
        table(anchor, every=f"{gap}s"),
        anchor,
        anchor,
        anchor,
        [],
    )
    for step in steps:
        latest = max(latest, now := now + step)
        seen += times.between(checkpoint, now, 10**6)[0]
        checkpoint = max([checkpoint, *seen])
    assert seen == list(range(anchor + gap, latest + 1, gap))


@pytest.mark.parametrize("when", [{"every": "1m"}, {"cron": "* * * * *"}])
@pytest.mark.parametrize(("policy", "runs"), [("none", 0), ("latest", 1), ("all", 100)])
def test_after_a_week_away_catch_up_follows_its_policy_and_has_a_cap(when, policy, runs):
    schedule, now = Schedule(name="s", catch_up=policy, **when), 7 * DAY + 30
    due = due_windows(schedule, Timetable(schedule, 0), 0, now, now)
    fired = [one.window for one in due if not one.skipped]
    assert fired == list(range(7 * DAY - 60 * (runs - 1), now, 60))
    assert sum(one.count for one in due) == 7 * 24 * 60 and len(due) <= 1100


def test_a_window_that_is_a_little_late_was_not_missed():
    schedule = Schedule(name="s", every="10s", catch_up="none")
    due = due_windows(schedule, Timetable(schedule, 0), 0, 15, 35)
    assert [(one.window, bool(one.skipped)) for one in due] == [
        (10, True),
        (20, False),
        (30, False),
    ]
