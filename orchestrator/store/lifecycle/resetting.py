"""The events that send jobs back to be run again."""

from collections.abc import Collection

from orchestrator.store.db.conditions import IS_CLAIMED, has_unfinished
from orchestrator.store.db.rows import Transaction, column, listed
from orchestrator.store.lifecycle.advancing import advance
from orchestrator.store.lifecycle.transitions import (
    FIRST_STATUS,
    Case,
    JobEvent,
    WorkflowEvent,
    move_jobs,
    move_workflows,
)
from protocol.status import NOT_FINAL, Cause, JobStatus, Reason, WorkflowState
from protocol.views import JobView, WorkflowView

_CHOSEN = "IN (SELECT value FROM json_each(:ids))"
# A dependant that is not running, and whose status follows from its blockers' alone.
UNRUN = f"""(status = {JobStatus.READY}
    OR status = {JobStatus.CANCELED} AND reason IS NOT '{Reason.CANCELED_BY_USER}')"""
_IS_PREFETCHED = f"status = {JobStatus.BLOCKED} AND {IS_CLAIMED}"


def dependants(db: Transaction, job_ids: Collection[int], condition: str = "1") -> list[int]:
    """Return the jobs that meet the condition and depend on these, directly or through others."""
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
    db: Transaction,
    workflow_id: int,
    job_ids: Collection[int],
    note: str,
    now: float,
    reason: Reason = Reason.RETRY_REQUESTED,
) -> list[int]:
    """Queue the jobs again with fresh retries, and return the dependants that come back too.

    A workflow that was done is left paused.
    """
    others = dependants(db, job_ids, f"({UNRUN} OR {_IS_PREFETCHED})")
    chosen = {
        "ids": listed([*job_ids, *others]),
        "workflow": workflow_id,
        "note": note,
        "reason": reason,
    }
    if job_ids:
        resume(db, workflow_id, WorkflowState.PAUSED, only_if=WorkflowState.DONE)
    # Stop open attempts. `held_by = id` keeps each job from restarting until its attempt has ended.
    is_open = f"ended_at IS NULL AND job_id {_CHOSEN}"
    db.execute(f"UPDATE attempts SET stop = '{Cause.INTERRUPTED}' WHERE {is_open}", chosen)
    db.execute(
        f"UPDATE jobs SET held_by = id WHERE id IN (SELECT job_id FROM attempts WHERE {is_open})",
        chosen,
    )
    move_jobs(
        db,
        JobEvent.RESET,
        FIRST_STATUS,
        f"id {_CHOSEN}",
        chosen,
        also="""reason = :reason, note = :note, not_before = NULL, last_cause = NULL,
            handler_retries_used = 0, own_retries_used = 0, lost_attempts = 0, usage_limit_hits = 0,
            attempt_id = 1 + (
                SELECT coalesce(max(a.attempt_id), 0) FROM attempts a WHERE a.job_id = jobs.id
                AND (a.ended_at IS NULL
                    OR a.run_id = (SELECT run_id FROM workflows WHERE id = :workflow))
            )""",
    )
    db.execute(f"UPDATE tasks SET result = NULL WHERE job_id {_CHOSEN}", chosen)
    db.execute(
        f"""UPDATE barriers SET has_changed = 1
        WHERE id IN (SELECT barrier_id FROM jobs WHERE id {_CHOSEN})""",
        chosen,
    )
    if job_ids:
        _rearm_commands(db, workflow_id)
    advance(db, now)
    return others


def _rearm_commands(db: Transaction, workflow_id: int) -> None:
    """Re-arm the `run_commands` actions that wait for something which is now to happen again."""
    db.execute(
        f"""UPDATE actions SET is_spent = 0
        WHERE workflow_id = :id AND is_spent AND action_type = 'run_commands' AND CASE trigger_type
            WHEN 'on_jobs_ready' THEN (SELECT unready FROM barriers WHERE id = barrier_id)
            WHEN 'on_jobs_complete' THEN (SELECT unfinished FROM barriers WHERE id = barrier_id)
            ELSE trigger_type LIKE '%complete'
                AND (SELECT {has_unfinished("")} FROM workflows w WHERE w.id = :id)
        END""",
        {"id": workflow_id},
    )


def retry_job(
    db: Transaction, job: JobView, note: str, not_before: float | None, now: float
) -> None:
    """Reset one job, and let its workflow go on unless a person has paused it."""
    resume(db, job.workflow_id, WorkflowState.ACTIVE, only_if=WorkflowState.DONE)
    reset_jobs(db, job.workflow_id, [job.id], note, now)
    db.execute("UPDATE jobs SET not_before = ? WHERE id = ?", (not_before, job.id))


def reinitialize(
    db: Transaction, workflow: WorkflowView, job_ids: Collection[int], now: float
) -> list[int]:
    """Begin a new run in which these jobs run again. Return their dependants, which do too."""
    others = dependants(db, job_ids, "NOT is_disabled")
    begin_run(db, workflow.id)
    # It is paused meanwhile, so that nothing fires or ends before the actions are armed again.
    resume(db, workflow.id, WorkflowState.PAUSED, only_if=WorkflowState.ACTIVE)
    reset_jobs(db, workflow.id, [*job_ids, *others], "reinitialized", now, Reason.REINITIALIZED)
    rearm_actions(db, workflow.id)
    if workflow.state is WorkflowState.ACTIVE:
        resume(db, workflow.id, WorkflowState.ACTIVE, only_if=WorkflowState.PAUSED)
        advance(db, now)
    return others


def resume(db: Transaction, workflow_id: int, state: WorkflowState, only_if: WorkflowState) -> None:
    """Move the workflow to an unfinished state, if it is in the state `only_if`."""
    events = {WorkflowState.DONE: WorkflowEvent.REOPEN, WorkflowState.ACTIVE: WorkflowEvent.PAUSE}
    event, chosen = events.get(only_if, WorkflowEvent.START), (workflow_id, only_if)
    move_workflows(db, event, state, "id = ? AND state = ?", chosen, also="ended_at = NULL")


def follow_new_barriers(db: Transaction, workflow_id: int) -> list[int]:
    """Block or release waiting jobs after an edit of their dependencies.

    Return the jobs that were canceled for a dependency that they no longer have.
    """
    is_held_up = "(SELECT unfinished OR failed FROM barriers WHERE id = barrier_id)"
    move_jobs(
        db,
        JobEvent.RELINK,
        Case(((is_held_up, JobStatus.BLOCKED),), JobStatus.READY),
        f"workflow_id = ? AND hook = '' AND status IN ({JobStatus.BLOCKED}, {JobStatus.READY})",
        (workflow_id,),
    )
    sql = f"""SELECT id FROM jobs WHERE workflow_id = ? AND hook = '' AND {UNRUN}
        AND status = {JobStatus.CANCELED}
        AND NOT EXISTS (SELECT 1 FROM barriers WHERE id = barrier_id AND failed)"""
    return column(db, sql, (workflow_id,))


def begin_run(db: Transaction, workflow_id: int) -> None:
    """Increment the workflow's run id."""
    db.execute("UPDATE workflows SET run_id = run_id + 1 WHERE id = ?", (workflow_id,))


def rearm_actions(db: Transaction, workflow_id: int) -> None:
    """Re-arm the workflow's actions, except those whose jobs are not being rerun."""
    db.execute("DELETE FROM actions WHERE workflow_id = ? AND is_recovery", (workflow_id,))
    db.execute(
        f"""UPDATE actions SET is_spent = NOT EXISTS (
            SELECT 1 FROM job_counts c
            WHERE c.workflow_id = :id AND hook = '' AND status {NOT_FINAL} AND n > 0
        ) OR coalesce((SELECT unfinished = 0 FROM barriers WHERE id = barrier_id), 0)
        WHERE workflow_id = :id""",
        {"id": workflow_id},
    )
