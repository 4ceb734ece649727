import time
from datetime import UTC, date, datetime, timedelta

import pytest

from config.home import Home
from config.settings import Settings
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.schedules import backfilling, schedules
from orchestrator.schedules.times import Timetable
from orchestrator.store import lifecycle
from orchestrator.store.db.database import open_store
from orchestrator.store.schedules import Clock, set_clock, start_next_in_line
from protocol.errors import InvalidInput
from protocol.schedules import BackfillRequest, Schedule
from tests.schedules.support import add, all_done, daily_file, fire
from tests.support.specs import job, sweep

MARCH = "--from", "2025-03-29", "--to", "2025-03-31"


@pytest.fixture
async def store(orch, monkeypatch):
    """A store on which nothing runs, so that the test moves each run along."""

    async def no_supervisor(_):
        pass

    monkeypatch.setattr(supervisor, "ensure_supervisor", no_supervisor)
    async with open_store(Home(orch.home)) as store:
        yield store


async def backfill(store, first, last=None):
    days = (date.fromisoformat(str(day)) for day in (first, last or first))
    return await backfilling.backfill(store, Settings(), "s", BackfillRequest(*days))


def active(orch):
    return [one for (one,) in orch.sql("SELECT id FROM workflows WHERE state = 'active'")]


async def end(store, workflow_id):
    await store.write(lifecycle.cancel, workflow_id, None, 0)
    await store.write(start_next_in_line, (), 0)


def add_daily(orch, *more):
    when = "--cron", "30 0 * * *", "--timezone", "Europe/Paris", "--paused"
    work = "--workflow", daily_file(orch), "-i", "day={scheduled_date}"
    orch("schedule", "add", "s", *when, *work, *more)


def test_each_day_runs_once_oldest_first_with_its_own_date(orch):
    add_daily(orch, "-i", "tag={scheduled_for}")
    listed = orch("schedule", "backfill", "s", *MARCH, "--dry-run").stdout
    assert "2025-03-31T00:30:00+02:00\nWould queue 3 runs" in listed
    assert orch.sql("SELECT id FROM workflows") == orch.sql("SELECT 1 FROM windows") == []
    assert "Queued 3 runs" in orch("schedule", "backfill", "s", *MARCH).stdout
    all_done(orch)
    assert orch.words("ran") == [
        "2025-03-29,2025-03-28T23:30:00Z",
        "2025-03-30,2025-03-29T23:30:00Z",
        "2025-03-31,2025-03-30T22:30:00Z",
    ]
    wider = orch.json("schedule", "backfill", "s", "--from", "2025-03-28", "--to", "2025-03-31")
    assert (len(wider["runs"]), wider["already_run"]) == (1, 3)


def test_backfills_that_race_or_are_killed_run_each_window_once(orch):
    add_daily(orch, "--overlap", "allow")
    command = "schedule", "backfill", "s", "--from", "2025-03-01", "--to", "2025-03-20"
    killed, *others = (orch.start(*command) for _ in range(3))
    orch.finish(others[0])
    killed.kill()
    orch.finish(others[1])
    all_done(orch)
    assert sorted(orch.words("ran")) == [f"2025-03-{day:02},plain" for day in range(1, 21)]


async def test_repeating_a_backfill_that_died_after_storing_starts_a_supervisor(orch, store):
    await add(store, cron="@daily", paused=True)
    await backfill(store, "2025-03-29", "2025-03-31")
    assert orch.json("schedule", "backfill", "s", *MARCH)["runs"] == []
    all_done(orch)
    assert [one["status"] for one in orch.json("schedule", "windows", "s")] == ["completed"] * 3


def test_a_window_whose_run_was_pruned_has_run(orch):
    add_daily(orch)
    orch("schedule", "backfill", "s", *MARCH)
    all_done(orch)
    orch("prune", "--older-than", "0s")
    assert orch.sql("SELECT id FROM workflows") == []
    assert orch.json("schedule", "backfill", "s", *MARCH)["runs"] == []
    assert [one["status"] for one in orch.json("schedule", "windows", "s")] == ["pruned"] * 3


@pytest.mark.parametrize("overlap", ["skip", "queue", "replace"])
async def test_a_regular_window_neither_drops_a_backfill_nor_is_dropped(orch, store, overlap):
    added = await add(store, every="1d", overlap=overlap, max_catch_up=1)
    await backfill(store, "2025-03-10", "2025-03-12")
    await backfill(store, "2025-03-01")
    await fire(store, added.next_at.timestamp())
    for expected in (1, 5, 4, 2, 3):
        assert active(orch) == [expected]
        await end(store, expected)


async def test_skipped_failed_and_unstarted_windows_have_not_run(orch, store):
    file = orch.folder / orch.write([job("a")])
    await add(store, cron="@daily", command=None, workflow=str(file))
    start = int(datetime(2025, 3, 1, tzinfo=UTC).timestamp())
    await store.write(set_clock, 1, Clock(0, start - 1, start))
    await fire(store, start)
    await fire(store, start + 86_400)
    file.unlink()
    await fire(store, start + 2 * 86_400)
    orch.write([job("a")])
    before = await schedules.list_windows(store, "s", 9)
    assert [one.status for one in before] == ["failed", "skipped", "running"]
    first = await backfill(store, "2025-03-01", "2025-03-03")
    assert [run.scheduled_for.day for run in first.runs] == [2, 3]
    await end(store, first.runs[1].workflow_id)
    again = await backfill(store, "2025-03-01", "2025-03-03")
    assert [run.scheduled_for.day for run in again.runs] == [3]


async def test_the_scheduler_passes_over_a_due_window_that_a_backfill_took(orch, store):
    await add(store, cron="@daily", catch_up="all", overlap="allow")
    start = int(datetime(2025, 3, 1, tzinfo=UTC).timestamp())
    await store.write(set_clock, 1, Clock(0, start - 1, start))
    await backfill(store, "2025-03-02")
    await fire(store, start + 2 * 86_400)
    days = orch.sql("SELECT (scheduled_for - ?) / 86400 FROM workflows", start)
    assert sorted(days) == [(0,), (1,), (2,)]


async def test_with_overlaps_allowed_no_run_of_a_long_backfill_waits_for_another(orch, store):
    await add(store, cron="@hourly", overlap="allow")
    await backfill(store, "2025-03-01", "2025-03-03")
    await store.write(start_next_in_line, (), 0)
    assert len(active(orch)) == 72


async def test_no_future_window_runs(store):
    await add(store, every="1h")
    done = await backfill(store, datetime.now(UTC).date() - timedelta(days=1), date.max)
    assert time.time() - 7200 < done.runs[-1].scheduled_for.timestamp() <= time.time()


async def test_one_window_that_cannot_run_stores_nothing(orch, store):
    file = orch.folder / orch.write(
        [job("a", input_files=["data"])],
        inputs={"day": {"type": "date"}},
        files=[{"name": "data", "path": str(orch.folder / "{day}")}],
    )
    inputs = {"day": "{scheduled_date}"}
    await add(
        store, cron="@daily", command=None, workflow=str(file), inputs=inputs, overlap="allow"
    )
    orch.touch("2025-03-01")
    with pytest.raises(InvalidInput, match="window 2025-03-02T"):
        await backfill(store, "2025-03-01", "2025-03-02")
    assert orch.sql("SELECT id FROM workflows") == orch.sql("SELECT 1 FROM windows") == []


async def test_too_many_jobs_are_refused(orch, store):
    file = orch.folder / orch.write([sweep("a", 200)])
    await add(store, cron="@daily", command=None, workflow=str(file))
    with pytest.raises(InvalidInput, match="at most 50,000 jobs"):
        await backfill(store, "2024-01-01", "2024-12-31")


@pytest.mark.parametrize(
    ("zone", "day", "timing", "count"),
    [
        ("Europe/Paris", "2025-03-30", {"cron": "@hourly"}, 23),
        ("Europe/Paris", "2025-10-26", {"cron": "@hourly"}, 25),
        ("Europe/Paris", "2025-10-26", {"every": "1h"}, 25),
        ("Europe/Paris", "2025-03-30", {"cron": "30 2 * * *"}, 1),
        ("Europe/Paris", "2025-10-26", {"cron": "30 2 * * *"}, 1),
        ("America/Sao_Paulo", "2018-11-04", {"cron": "@daily"}, 1),  # It had no midnight.
        ("America/Sao_Paulo", "2018-11-03", {"cron": "@daily"}, 1),
        ("America/Havana", "2024-11-03", {"cron": "@daily"}, 1),  # It had two.
    ],
)
def test_a_day_has_its_own_windows_when_the_clocks_change(zone, day, timing, count):
    times, day = (
        Timetable(Schedule(name="s", timezone=zone, **timing), 2**31),
        date.fromisoformat(day),
    )
    windows = times.within(*times.span(day, day, 2**31))
    assert [datetime.fromtimestamp(one, times.zone).date() for one in windows] == [day] * count


def test_backfill_over_http(server):
    server.post("/schedules", json={"name": "s", "every": "1s", "command": "true", "paused": True})
    for first, last, said in (
        ("1971-01-01", "9999-12-31", "at most 2,000 runs"),
        ("2025-03-02", "2025-03-01", "Swap them"),
        ("0001-01-01", "2025-03-01", "cannot be backfilled"),
        ("9999-01-01", "9999-01-02", "cannot be backfilled"),
        ("yesterday", "2025-03-01", "date"),
    ):
        refused = server.post("/schedules/s/backfill", json={"from": first, "to": last})
        assert refused.status_code == 400 and said in refused.text
    days = {"from": "2025-03-01", "to": "2025-03-02"}
    assert server.post("/schedules/other/backfill", json=days).status_code == 404
    server.patch("/schedules/s", json={"cron": "@daily"})
    planned = server.post("/schedules/s/backfill", json=days | {"dry_run": True}).json()
    assert [run["workflow_id"] for run in planned["runs"]] == [None, None]
    done = server.post("/schedules/s/backfill", json=days).json()
    assert [run["job_id"] for run in done["runs"]] == [1, 2]
    all_done(server.orch)
    assert [one["status"] for one in server.get("/schedules/s/windows").json()] == ["completed"] * 2
