"""Stores each schedule's progress: its checkpoint, its windows (due times) and its queued runs."""

import json

import msgspec
from msgspec import Struct

from orchestrator.store import lifecycle
from orchestrator.store.db.conditions import awaits_approval, has_failed
from orchestrator.store.db.named_tables import SCHEDULES
from orchestrator.store.db.rows import Transaction, column, insert, scalar, select
from orchestrator.store.graph.creating import Submitter
from protocol.schedules import Window
from protocol.status import ACTIVE, JobStatus

STARTS_AT_ONCE = 50  # For each schedule in one transaction, which must stay short.

_IN_LINE = "state = 'created' AND schedule IS NOT NULL"
_IS_BACKFILL = "EXISTS (SELECT 1 FROM windows WHERE workflow_id = w.id AND outcome = 'backfilled')"
# The window `x` got a run, which may since have been pruned. One canceled in line does not count.
_HAS_RUN = """x.outcome IN ('fired', 'backfilled') AND NOT EXISTS (SELECT 1 FROM workflows
    WHERE id = x.workflow_id AND state = 'done' AND started_at IS NULL)"""


def _has(statuses: str) -> str:
    return f"""EXISTS (SELECT 1 FROM job_counts
        WHERE workflow_id = w.id AND status {statuses} AND n > 0)"""


# A run that is paused, or that waits for a verdict or an approval, does not delay the next run.
_GOING = f"w.state = 'active' AND {_has(str(ACTIVE))}"
_STANDING = f"""CASE
    WHEN w.state = 'created' THEN 'queued'
    WHEN w.is_one_off THEN (SELECT run_status FROM jobs WHERE workflow_id = w.id AND hook = '')
    WHEN w.state = 'paused' THEN 'paused'
    WHEN {_GOING} THEN 'running'
    WHEN {_has(f"= {JobStatus.PENDING_FAILED}")} THEN 'pending_failed'
    WHEN {awaits_approval()} THEN 'awaiting_approval'
    WHEN {has_failed()} THEN 'failed'
    WHEN {_has(f"= {JobStatus.CANCELED}")} THEN 'canceled'
    ELSE 'completed'
END"""


class Clock(Struct, frozen=True):
    """Where a schedule's intervals count from, how far it has got, and when it is next due."""

    anchor: int
    checkpoint: int
    next_at: int | None


def clock(db: Transaction, schedule_id: int) -> Clock:
    sql = "SELECT anchor, checkpoint, next_at FROM schedules WHERE id = ?"
    return select(db, Clock, sql, (schedule_id,))[0]


def set_clock(db: Transaction, schedule_id: int, new: Clock) -> None:
    sql = "UPDATE schedules SET anchor = ?, checkpoint = ?, next_at = ? WHERE id = ?"
    db.execute(sql, (new.anchor, new.checkpoint, new.next_at, schedule_id))


def submitter(db: Transaction, schedule_id: int) -> Submitter:
    """Return the folder and the environment that the schedule's runs use."""
    stored = scalar(db, "SELECT submitter FROM schedules WHERE id = ?", (schedule_id,))
    return Submitter(**json.loads(stored))


def set_submitter(db: Transaction, schedule_id: int, new: Submitter) -> None:
    # The standard encoder, because it keeps bytes of the environment that are not UTF-8.
    kept = {
        key: getattr(new, key)
        for key in ("folder", "output_dir", "environment", "umask", "process_limits")
    }
    db.execute("UPDATE schedules SET submitter = ? WHERE id = ?", (json.dumps(kept), schedule_id))


def next_due(db: Transaction) -> int | None:
    """Return the earliest time at which any schedule is due."""
    due: int | None = scalar(db, "SELECT min(next_at) FROM schedules WHERE next_at IS NOT NULL")
    return due


def due(db: Transaction, now: float) -> list[str]:
    """Return the names of the schedules that are due, most overdue first."""
    return column(db, "SELECT name FROM schedules WHERE next_at <= ? ORDER BY next_at", (now,))


def record(
    db: Transaction,
    schedule_id: int,
    window: int,
    outcome: str,
    workflow_id: int | None = None,
    note: str | None = None,
    count: int = 1,
) -> None:
    """Store what became of a window. Storing the same window twice is an error."""
    about = {"outcome": outcome, "workflow_id": workflow_id, "note": note, "count": count}
    insert(db, "windows", schedule_id=schedule_id, scheduled_for=window, **about)


def record_backfill(db: Transaction, schedule_id: int, window: int, workflow_id: int) -> None:
    """Store a backfill's run of a window, in place of a row that says that it did not run."""
    db.execute(
        f"""DELETE FROM windows AS x
        WHERE schedule_id = ? AND scheduled_for = ? AND NOT ({_HAS_RUN})""",
        (schedule_id, window),
    )
    record(db, schedule_id, window, "backfilled", workflow_id, "backfill")


def have_run(db: Transaction, schedule_id: int, first: int, last: int) -> set[int]:
    """Return the windows from `first` to `last` that have run, are running or are queued."""
    sql = f"""SELECT scheduled_for FROM windows x
        WHERE schedule_id = ? AND scheduled_for BETWEEN ? AND ? AND {_HAS_RUN}"""
    return set(column(db, sql, (schedule_id, first, last)))


def backfilled_after(db: Transaction, schedule_id: int, checkpoint: int) -> set[int]:
    """Return the windows that a backfill took before the scheduler had reached them."""
    sql = """SELECT scheduled_for FROM windows
        WHERE schedule_id = ? AND scheduled_for > ? AND outcome = 'backfilled'"""
    return set(column(db, sql, (schedule_id, checkpoint)))


def annotate(db: Transaction, workflow_id: int, note: str) -> None:
    """Set the note of the window that created this workflow."""
    db.execute("UPDATE windows SET note = ? WHERE workflow_id = ?", (note, workflow_id))


def windows(db: Transaction, schedule_id: int, limit: int) -> list[Window]:
    """Return the schedule's windows with the status of their runs, newest first."""
    return select(
        db,
        Window,
        f"""SELECT x.*,
            iif(w.id IS NULL, iif({_HAS_RUN}, 'pruned', x.outcome), {_STANDING}) AS status,
            (SELECT id FROM jobs WHERE workflow_id = w.id AND w.is_one_off AND hook = '') AS job_id
        FROM windows x LEFT JOIN workflows w ON w.id = x.workflow_id
        WHERE x.schedule_id = ? ORDER BY x.scheduled_for DESC LIMIT ?""",
        (schedule_id, limit),
    )


def standing(db: Transaction, workflow_id: int) -> str:
    """Return a scheduled workflow's status as one word, such as `queued` or `failed`."""
    return str(scalar(db, f"SELECT {_STANDING} FROM workflows w WHERE id = ?", (workflow_id,)))


def going(db: Transaction, name: str) -> list[int]:
    """Return the ids of the schedule's workflows that are running. A rerun is not one of them."""
    sql = f"SELECT id FROM workflows w WHERE {_GOING} AND schedule = ? AND rerun_of IS NULL"
    return column(db, sql, (name,))


def in_line(db: Transaction, name: str) -> list[int]:
    """Return the ids of the schedule's workflows that are queued."""
    return column(db, f"SELECT id FROM workflows WHERE {_IN_LINE} AND schedule = ?", (name,))


def backfilling(db: Transaction, name: str) -> set[int]:
    """Return the ids of the schedule's running and queued workflows that a backfill made."""
    sql = f"""SELECT id FROM workflows w
        WHERE id IN (SELECT value FROM json_each(?)) AND {_IS_BACKFILL}"""
    return set(column(db, sql, (json.dumps(going(db, name) + in_line(db, name)),)))


def start_next_in_line(db: Transaction, gpus: tuple[str, ...], now: float) -> None:
    """Start the next queued workflow of each schedule that has none running, or allows overlaps.

    A backfill's runs go last, oldest window first, so that a long one delays no regular window.
    """
    first = f"""SELECT id FROM workflows w WHERE {_IN_LINE} AND schedule = ?
        ORDER BY iif({_IS_BACKFILL}, scheduled_for, 0), id LIMIT ?"""
    for name in column(db, f"SELECT DISTINCT schedule FROM workflows WHERE {_IN_LINE}"):
        entry = SCHEDULES.look_up(db, name)
        if entry and entry.spec.overlap == "allow":
            most = STARTS_AT_ONCE
        elif going(db, name):
            continue
        else:
            most = 1
        for workflow_id in column(db, first, (name, most)):
            lifecycle.start_workflow(db, workflow_id, None, None, gpus, now)


def users_of(db: Transaction, key: str, name: str) -> list[str]:
    """Return the names of the schedules that use this prompt or profile."""
    rows = db.execute("SELECT name, spec FROM schedules ORDER BY name")
    return [user for user, spec in rows if msgspec.json.decode(spec).get(key) == name]
