"""The scheduler: the actor that turns due windows into runs.

It reads files and computes windows without locking the database. Then one transaction advances the
checkpoint and stores the runs, provided that the checkpoint, the schedule and the lease have not
changed meanwhile.
"""

import logging
import time

import trio

from config.home import Home
from config.loading import LiveSettings
from config.settings import Settings
from orchestrator.operations.schedules import building
from orchestrator.operations.schedules.failures import record_failure
from orchestrator.operations.workflows import starting
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.schedules.policies import Due, Entrance, due_windows, entrance
from orchestrator.schedules.times import Timetable
from orchestrator.store import lifecycle, schedules
from orchestrator.store.db.database import Store
from orchestrator.store.db.named_tables import SCHEDULES, Entry
from orchestrator.store.db.rows import Transaction, savepoint
from orchestrator.store.graph.creating import Submitter
from orchestrator.store.schedules import Clock
from orchestrator.store.service import lease
from protocol.errors import OrchError
from protocol.messages import WindowDue
from protocol.schedules import Schedule

log = logging.getLogger(__name__)

_MOST_JOBS_AT_ONCE = 20_000  # In one transaction. Further windows go in the next.


async def run_scheduler(
    store: Store, settings: LiveSettings, inbox: trio.MemoryReceiveChannel[WindowDue]
) -> None:
    """Fire every due schedule each time a WindowDue message arrives."""
    async for message in inbox:
        for name in await store.read(schedules.due, time.time()):
            try:
                await fire(store, settings.current(), name, message, time.time())
            except OrchError as error:  # One schedule's error must not block the others.
                log.error("A schedule cannot fire: %s", error, extra={"schedule": name})


async def fire(store: Store, settings: Settings, name: str, term: WindowDue, now: float) -> None:
    """Start or skip each due window of one schedule, and advance its checkpoint."""
    seen = entry, clock, submitter = await store.read(building.snapshot, name)
    times = Timetable(entry.spec, clock.anchor)
    windows = await trio.to_thread.run_sync(
        due_windows, entry.spec, times, clock.checkpoint, term.serving_since, now
    )
    batch = await trio.to_thread.run_sync(_batch, store.home, entry.spec, submitter, windows)

    def settle(db: Transaction) -> None:
        is_current = lease.current(db).epoch == term.epoch and building.snapshot(db, name) == seen
        if entry.spec.paused or not is_current:
            return
        taken = schedules.backfilled_after(db, entry.id, clock.checkpoint)
        errors = {
            due.window: _settle(db, settings, entry, due, made)
            for due, made in batch
            if due.window not in taken
        }
        failed = [(window, error) for window, error in errors.items() if error is not None]
        for window, error in failed:
            note = settings.scrubbed(error)[:2_000]
            if window == failed[-1][0]:  # One report is enough for windows that are replayed.
                log.error("A scheduled run cannot start: %s", note, extra={"schedule": name})
                record_failure(db, store.home, entry, window, note)
            else:
                schedules.record(db, entry.id, window, "failed", None, note)
        last = batch[-1][0].window if batch else clock.checkpoint
        schedules.set_clock(db, entry.id, Clock(clock.anchor, last, next(times.after(last), None)))
        SCHEDULES.announce(db, entry, "fired")

    await store.request(settle)


def _batch(
    home: Home, schedule: Schedule, submitter: Submitter, windows: list[Due]
) -> list[tuple[Due, Submission | str]]:
    """Return the first windows that fit in a transaction, each with its run or why it has none."""
    make, jobs = building.run_maker(home, schedule, submitter), 0
    batch: list[tuple[Due, Submission | str]] = []
    for due in windows:
        made = due.skipped or building.build_or_error(make, schedule, due.window)
        size = len(made.graph.jobs) if isinstance(made, Submission) else 0
        if jobs and size and jobs + size > _MOST_JOBS_AT_ONCE:
            break
        jobs += size
        batch.append((due, made))
    return batch


def _settle(
    db: Transaction,
    settings: Settings,
    entry: Entry[Schedule],
    due: Due,
    made: Submission | str,
) -> str | None:
    """Enqueue or skip one window's run, and record which. If it cannot start, return the error."""
    if due.skipped:
        schedules.record(db, entry.id, due.window, "skipped", None, due.skipped, due.count)
        return None
    if isinstance(made, str):
        return made
    try:
        with savepoint(db):
            run = building.stamped(made, entry.spec.name, due.window, "schedule")
            workflow_id = enqueue(db, settings, entry.spec, run, due.is_replay)
    except OrchError as error:
        return str(error)
    if workflow_id is None:
        schedules.record(db, entry.id, due.window, "skipped", None, "an earlier run was not over")
    else:
        schedules.record(db, entry.id, due.window, "fired", workflow_id)
    return None


def enqueue(
    db: Transaction, settings: Settings, schedule: Schedule, run: Submission, is_owed: bool
) -> int | None:
    """Start or queue a run, and return its workflow id, or None if the overlap policy skips it.

    `is_owed` marks a manual trigger or a replayed window, which is queued instead of skipped.
    """
    backfill = schedules.backfilling(db, schedule.name)
    going = [one for one in schedules.going(db, schedule.name) if one not in backfill]
    in_line = [one for one in schedules.in_line(db, schedule.name) if one not in backfill]
    way = entrance(schedule, len(going), len(in_line), is_owed, bool(backfill))
    if way is Entrance.SKIP:
        return None
    if way is Entrance.START:
        return starting.start_in(db, settings, run, RunOptions())[0].id
    if way is Entrance.REPLACE:
        for workflow_id in (*going, *in_line):
            lifecycle.cancel(db, workflow_id, None, time.time())
            schedules.annotate(db, workflow_id, "replaced by a later window")
    # The planner starts it once the earlier runs have stopped.
    return starting.stored(db, run, settings)
