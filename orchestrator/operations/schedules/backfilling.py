"""Runs the past windows of a schedule that have not run.

The runs are built without locking the database. Then one transaction stores those whose windows
still have not run, so backfills that race, or that are killed, never run a window twice.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, tzinfo
from itertools import islice

import trio

from config.home import Home
from config.settings import Settings
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.schedules import building
from orchestrator.operations.workflows import starting
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.schedules.times import Timetable, zone_of
from orchestrator.store import schedules
from orchestrator.store.db.database import Store
from orchestrator.store.db.named_tables import SCHEDULES
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.creating import Submitter
from orchestrator.store.queries import runs
from protocol.errors import Conflict, InvalidInput, quoted
from protocol.schedules import Backfill, BackfillRequest, BackfillRun, Schedule

MOST_RUNS = 2_000
MOST_JOBS = 50_000  # Over all runs, unless there is only one.


async def backfill(
    store: Store, settings: Settings, key: str, request: BackfillRequest
) -> Backfill:
    """Store a run for each window of these days that has not run, and ensure a supervisor.

    Raises InvalidInput, and stores nothing, if there are too many or one of them cannot be made.
    """
    entry, clock, submitter = await store.read(building.snapshot, key)
    name, times = entry.spec.name, Timetable(entry.spec, clock.anchor)
    first, last = times.span(request.first_day, request.last_day, time.time())
    ran = await store.read(schedules.have_run, entry.id, first, last)
    missing = (window for window in times.within(first, last) if window not in ran)
    made = await trio.to_thread.run_sync(_build, store.home, entry.spec, submitter, missing)

    def keep(db: Transaction) -> Backfill:
        if SCHEDULES.get(db, key) != entry:
            raise Conflict(f"The schedule {quoted(name)} has just been changed. Try again.")
        have_run = schedules.have_run(db, entry.id, first, last)
        is_idle = not (schedules.going(db, name) or schedules.in_line(db, name))
        at_once = schedules.STARTS_AT_ONCE if entry.spec.overlap == "allow" else int(is_idle)
        stored: list[BackfillRun] = []
        for window, run in made.items():
            if window in have_run:
                continue
            with _errors_about(window, times.zone):
                if len(stored) < at_once:
                    workflow_id = starting.start_in(db, settings, run, RunOptions())[0].id
                else:  # The planner starts it when its turn comes.
                    workflow_id = starting.stored(db, run, settings)
            schedules.record_backfill(db, entry.id, window, workflow_id)
            ids = (None, None) if request.dry_run else (workflow_id, runs.only_job(db, workflow_id))
            stored.append(BackfillRun(datetime.fromtimestamp(window, times.zone), *ids))
        if stored:
            SCHEDULES.announce(db, entry, "fired")
        return Backfill(name, request.dry_run, stored, len(have_run))

    if request.dry_run:
        return await store.dry_run(keep)
    done = await store.request(keep)
    # Also if nothing is new, as an earlier backfill may have been killed just before this step.
    if await store.read(schedules.backfilling, name):
        await supervisor.ensure_supervisor(store)
    return done


def _build(
    home: Home, schedule: Schedule, submitter: Submitter, missing: Iterator[int]
) -> dict[int, Submission]:
    """Build each window's run. Raises InvalidInput as soon as a limit is passed."""
    windows = list(islice(missing, MOST_RUNS + 1))
    if len(windows) > MOST_RUNS:
        raise _too_many(f"{MOST_RUNS:,} runs")
    make, made, jobs = building.run_maker(home, schedule, submitter), {}, 0
    for window in windows:
        with _errors_about(window, zone_of(schedule)):
            made[window] = building.stamped(make(window), schedule.name, window, "schedule")
        jobs += len(made[window].graph.jobs)
        if jobs > MOST_JOBS and len(made) > 1:
            raise _too_many(f"{MOST_JOBS:,} jobs")
    return made


def _too_many(limit: str) -> InvalidInput:
    return InvalidInput(f"A backfill makes at most {limit}, and these days need more. Give fewer.")


@contextmanager
def _errors_about(window: int, zone: tzinfo) -> Iterator[None]:
    """Say which window an InvalidInput in the block is about."""
    try:
        yield
    except InvalidInput as error:
        when = datetime.fromtimestamp(window, zone).isoformat()
        heading = f"The window {when} cannot run, so none was queued."
        raise InvalidInput(heading, *error.problems) from None
