"""Measures how long a workflow has run, and reads what is needed to estimate the rest.

All of it comes from the attempts' own times, so nothing is recorded for it while jobs run.
"""

from collections.abc import Collection
from typing import NamedTuple

from orchestrator.store.db.conditions import IS_LISTED
from orchestrator.store.db.rows import Transaction, listed, scalar
from protocol.status import NOT_FINAL, Cause, JobStatus, WorkKind

_LONGEST_GAP_SECS = 1  # A shorter gap is only the step from one job to the next, so it counts.
_MEASURED = 500
_EARLIER_RUNS = 5

# How long any job of the workflow `w` has run by the time `:now`. `reach` is the latest end among
# the attempts that began earlier. A lost attempt counts until its last heartbeat, because its loss
# may have been noticed only days later.
DURATION = f"""CASE WHEN w.started_at IS NOT NULL THEN (
    SELECT round(total(max(0, finish - iif(start - reach > {_LONGEST_GAP_SECS}, start, reach))), 6)
    FROM (
        SELECT start, finish, coalesce(max(finish) OVER (
            ORDER BY start ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
        ), w.started_at) AS reach
        FROM (
            SELECT a.started_at AS start, iif(a.cause = '{Cause.LOST}',
                coalesce((SELECT max(time) FROM samples WHERE attempt_row_id = a.id), a.started_at),
                coalesce(a.ended_at, :now)) AS finish
            FROM jobs j CROSS JOIN attempts a ON a.job_id = j.id
            WHERE j.workflow_id = w.id AND a.started_at IS NOT NULL
        )
    )
) END"""

# The copies of one sweep or one for_each are a family, and are expected to take equally long.
_FAMILY = "coalesce(j.sweep, j.added_by)"


def _took(job: str) -> str:
    return f"""(SELECT max(0, ended_at - started_at) FROM attempts
        WHERE job_id = {job}.id AND cause IS NULL AND ended_at IS NOT NULL
        ORDER BY id DESC LIMIT 1)"""


class Unfinished(NamedTuple):
    """A job that has yet to end."""

    id: int
    family: str | int | None
    barrier_id: int | None
    has_process: bool  # An approval has none, and neither has a job that waits for its copies.
    not_before: float | None
    running_since: float | None
    took_before: float | None  # How long it took in a recent workflow of the same name.


def duration(db: Transaction, workflow_id: int, now: float) -> float | None:
    """Return how long the workflow's jobs have kept it busy, or None if it has not started."""
    sql = f"SELECT {DURATION} FROM workflows w WHERE id = :id"
    seconds: float | None = scalar(db, sql, {"id": workflow_id, "now": now})
    return seconds


def unfinished(db: Transaction, workflow_id: int, name: str, limit: int) -> list[Unfinished]:
    """Return the first `limit` of the workflow's jobs that are running or have yet to run."""
    rows = db.execute(
        f"""SELECT j.id, {_FAMILY}, j.barrier_id,
            j.kind != '{WorkKind.APPROVAL}' AND NOT j.is_expanded, j.not_before,
            (SELECT started_at FROM attempts WHERE job_id = j.id AND ended_at IS NULL),
            (SELECT {_took("old")} AS took FROM jobs old
                WHERE old.name = j.name AND old.hook = '' AND took IS NOT NULL
                    AND old.workflow_id IN (SELECT id FROM workflows
                        WHERE name = :name AND id < :id AND {IS_LISTED}
                        ORDER BY id DESC LIMIT {_EARLIER_RUNS})
                ORDER BY old.workflow_id DESC LIMIT 1)
        FROM jobs j WHERE j.workflow_id = :id AND j.hook = ''
            AND j.status {NOT_FINAL} AND j.status != {JobStatus.PENDING_FAILED} LIMIT :limit""",
        {"id": workflow_id, "name": name, "limit": limit},
    )
    return [Unfinished(*row) for row in rows]


def completed(db: Transaction, workflow_id: int) -> list[tuple[str | int | None, float]]:
    """Return the family and the duration of the last few jobs that ran and succeeded."""
    sql = f"""SELECT {_FAMILY}, {_took("j")} AS took FROM jobs j
        WHERE j.workflow_id = ? AND j.hook = '' AND j.status = {JobStatus.COMPLETED}
            AND took IS NOT NULL ORDER BY j.id DESC LIMIT {_MEASURED}"""
    return db.execute(sql, (workflow_id,)).fetchall()


def memberships(db: Transaction, job_ids: Collection[int]) -> list[tuple[int, int]]:
    """Return (barrier, job) for each barrier that one of these jobs is part of."""
    sql = """SELECT barrier_id, job_id FROM barrier_members
        WHERE job_id IN (SELECT value FROM json_each(?))"""
    return db.execute(sql, (listed(job_ids),)).fetchall()
