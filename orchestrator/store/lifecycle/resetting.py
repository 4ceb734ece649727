"""Sends jobs back to be run again, and changes what they may use."""

from collections.abc import Collection

from orchestrator.store.db.conditions import IS_CLAIMED, NOT_FINAL
from orchestrator.store.db.rows import Transaction, column, listed
from orchestrator.store.lifecycle.advancing import advance
from orchestrator.store.lifecycle.control import CANCELED_BY_HAND, FIRST_STATUS
from protocol.status import Cause, JobStatus, WorkflowState
from protocol.views import JobView

_CHOSEN = "IN (SELECT value FROM json_each(:ids))"
# A dependant that is not running, and whose status follows from its blockers' alone.
UNRUN = f"""(status = {JobStatus.READY}
    OR status = {JobStatus.CANCELED} AND note != '{CANCELED_BY_HAND}')"""
_IS_FOLLOWER = f"status = {JobStatus.BLOCKED} AND {IS_CLAIMED}"


def dependants(db: Transaction, job_ids: Collection[int], condition: str = "1") -> list[int]:
    """Those that depend on these jobs, directly or through others that meet the condition."""
    return column(
        db,
        f"""WITH RECURSIVE reached(is_job, id) AS (
            SELECT 1, value FROM json_each(:ids)
            UNION SELECT 0, barrier_id FROM reached r
                CROSS JOIN barrier_members ON job_id = r.id WHERE is_job
            UNION SELECT 1, jobs.id FROM reached r
                CROSS JOIN jobs ON barrier_id = r.id WHERE NOT is_job AND {condition}
        )
        SELECT id FROM reached WHERE is_job AND id NOT {_CHOSEN} ORDER BY id""",
        {"ids": listed(job_ids)},
    )


def reset_jobs(
    db: Transaction, workflow_id: int, job_ids: Collection[int], note: str, now: float
) -> list[int]:
    """Give the jobs fresh retries. Return the dependants that come back with them.

    A workflow that was done is left paused.
    """
    others = dependants(db, job_ids, f"({UNRUN} OR {_IS_FOLLOWER})")
    chosen = {"ids": listed([*job_ids, *others]), "workflow": workflow_id, "note": note}
    if job_ids:
        resume(db, workflow_id, WorkflowState.PAUSED, only_if=WorkflowState.DONE)
    # An attempt that is open is stopped, and its job holds itself back until then.
    is_open = f"ended_at IS NULL AND job_id {_CHOSEN}"
    db.execute(f"UPDATE attempts SET stop = '{Cause.INTERRUPTED}' WHERE {is_open}", chosen)
    db.execute(
        f"UPDATE jobs SET held_by = id WHERE id IN (SELECT job_id FROM attempts WHERE {is_open})",
        chosen,
    )
    db.execute(
        f"""UPDATE jobs SET note = :note, not_before = NULL, failures = 0, tries = 0, losses = 0,
            limits_met = 0, last_cause = NULL, status = {FIRST_STATUS},
            attempt_id = 1 + (
                SELECT coalesce(max(a.attempt_id), 0) FROM attempts a WHERE a.job_id = jobs.id
                AND (a.ended_at IS NULL
                    OR a.run_id = (SELECT run_id FROM workflows WHERE id = :workflow))
            )
        WHERE id {_CHOSEN}""",
        chosen,
    )
    db.execute(f"UPDATE tasks SET result = NULL WHERE job_id {_CHOSEN}", chosen)
    db.execute(
        f"""UPDATE barriers SET has_changed = 1
        WHERE id IN (SELECT barrier_id FROM jobs WHERE id {_CHOSEN})""",
        chosen,
    )
    advance(db, now)
    return others


def retry_job(
    db: Transaction, job: JobView, note: str, not_before: float | None, now: float
) -> None:
    """Reset one job, and let its workflow go on unless a person has paused it."""
    resume(db, job.workflow_id, WorkflowState.ACTIVE, only_if=WorkflowState.DONE)
    reset_jobs(db, job.workflow_id, [job.id], note, now)
    db.execute("UPDATE jobs SET not_before = ? WHERE id = ?", (not_before, job.id))


def resume(db: Transaction, workflow_id: int, state: WorkflowState, only_if: WorkflowState) -> None:
    sql = "UPDATE workflows SET state = ?, ended_at = NULL WHERE id = ? AND state = ?"
    db.execute(sql, (state, workflow_id, only_if))


def follow_new_barriers(db: Transaction, workflow_id: int) -> list[int]:
    """After dependencies have changed. Return the jobs that were canceled for no reason now."""
    db.execute(
        f"""UPDATE jobs SET status = CASE WHEN (SELECT unfinished OR failed FROM barriers
            WHERE id = barrier_id) THEN {JobStatus.BLOCKED} ELSE {JobStatus.READY} END
        WHERE workflow_id = ? AND hook = ''
            AND status IN ({JobStatus.BLOCKED}, {JobStatus.READY})""",
        (workflow_id,),
    )
    sql = f"""SELECT id FROM jobs WHERE workflow_id = ? AND hook = '' AND {UNRUN}
        AND status = {JobStatus.CANCELED}
        AND NOT EXISTS (SELECT 1 FROM barriers WHERE id = barrier_id AND failed)"""
    return column(db, sql, (workflow_id,))


def give_up(db: Transaction, job_id: int, note: str, now: float) -> None:
    sql = f"UPDATE jobs SET status = {JobStatus.FAILED}, note = ? WHERE id = ?"
    db.execute(sql, (note, job_id))
    advance(db, now)


def begin_run(db: Transaction, workflow_id: int) -> None:
    db.execute("UPDATE workflows SET run_id = run_id + 1 WHERE id = ?", (workflow_id,))


def rearm_actions(db: Transaction, workflow_id: int) -> None:
    """All but those that watch only jobs that will not run again."""
    db.execute("DELETE FROM actions WHERE workflow_id = ? AND is_recovery", (workflow_id,))
    db.execute(
        f"""UPDATE actions SET is_spent = NOT EXISTS (
            SELECT 1 FROM job_counts c
            WHERE c.workflow_id = :id AND hook = '' AND status {NOT_FINAL} AND n > 0
        ) OR coalesce((SELECT unfinished = 0 FROM barriers WHERE id = barrier_id), 0)
        WHERE workflow_id = :id""",
        {"id": workflow_id},
    )
