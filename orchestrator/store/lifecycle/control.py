"""The events that come from outside a planning round: start, pause, cancel, give up, reject."""

import time

from orchestrator.store import results
from orchestrator.store.agents import plans
from orchestrator.store.db.conditions import IS_CLAIMED
from orchestrator.store.db.rows import Transaction, column, scalar
from orchestrator.store.lifecycle.advancing import advance, initialize_workflow
from orchestrator.store.lifecycle.deciding import resolve
from orchestrator.store.lifecycle.transitions import (
    Case,
    JobEvent,
    WorkflowEvent,
    move_jobs,
    move_workflows,
)
from orchestrator.store.queries import events
from protocol.agents import AgentError
from protocol.status import FINAL, NOT_FINAL, Cause, Hold, JobStatus, Reason, WorkflowState

CANCELED_BY_HAND = "canceled on request"  # The note that goes with Reason.CANCELED_BY_USER.


def start_workflow(
    db: Transaction,
    workflow_id: int,
    max_parallel: int | None,
    output_dir: str | None,
    gpus: tuple[str, ...],
    now: float,
) -> None:
    """Start or resume the workflow, unless it is done. A setting that is None stays as it was."""
    since = events.latest_id(db)
    move_workflows(
        db,
        WorkflowEvent.START,
        WorkflowState.ACTIVE,
        "id = ? AND state != 'done'",
        (now, ",".join(gpus), max_parallel, output_dir, workflow_id),
        also="""started_at = coalesce(started_at, ?), gpus = ?,
            max_parallel = coalesce(?, max_parallel), output_dir = coalesce(?, output_dir)""",
    )
    if not scalar(db, "SELECT after_id FROM workflows WHERE id = ?", (workflow_id,)):
        initialize_workflow(db, workflow_id)
    advance(db, now, since, workflow_id)


def pause_workflow(db: Transaction, workflow_id: int, at_once: bool) -> None:
    """Pause the workflow and stop its running jobs, which run again when it resumes."""
    active = "id = ? AND state = 'active'"
    move_workflows(db, WorkflowEvent.PAUSE, WorkflowState.PAUSED, active, (workflow_id,))
    interrupt_attempts(db, workflow_id, at_once)


def interrupt_attempts(db: Transaction, workflow_id: int | None, at_once: bool) -> None:
    """Ask the open attempts of one workflow, or of all, to stop. This spends no retry."""
    db.execute(
        f"""UPDATE attempts SET stop = coalesce(stop, '{Cause.INTERRUPTED}'), stop_at_once = :now
        WHERE ended_at IS NULL
            AND (:id IS NULL OR :id = (SELECT workflow_id FROM jobs WHERE id = job_id))""",
        {"now": at_once, "id": workflow_id},
    )


def cancel(
    db: Transaction, workflow_id: int, job_id: int | None, now: float, force: bool = False
) -> None:
    """Cancel a workflow or one job. A job that runs stays `running` until it has stopped.

    Unless `force` is set, canceling a workflow that has begun leaves its `always` jobs to run.
    """
    chosen = "workflow_id = :workflow"
    parameters = {"workflow": workflow_id, "job": job_id}
    if job_id is not None:
        chosen += " AND (:job IN (id, parent_id) OR added_by = :job AND item IS NOT NULL)"
    elif not force:
        chosen += f""" AND NOT EXISTS (SELECT 1 FROM jobs spared
            WHERE spared.id IN (jobs.id, jobs.parent_id) AND spared.is_always
                AND spared.status != {JobStatus.UNINITIALIZED})"""
    db.execute(
        f"""UPDATE attempts SET stop = '{Cause.CANCELED}' WHERE ended_at IS NULL
        AND EXISTS (SELECT 1 FROM jobs WHERE id = job_id AND {chosen})""",
        parameters,
    )
    cancel_jobs(
        db,
        f"{chosen} AND status {NOT_FINAL} AND NOT {IS_CLAIMED} AND hold IS NOT '{Hold.WITHDRAWN}'",
        parameters,
    )
    if job_id is None:
        db.execute(
            f"""UPDATE allocations SET is_unwanted = 1 WHERE workflow_id = :workflow AND (:force
            OR NOT EXISTS (SELECT 1 FROM jobs
                WHERE workflow_id = :workflow AND is_always AND status {NOT_FINAL}))""",
            {"workflow": workflow_id, "force": force},
        )
        db.execute("UPDATE workflows SET after_id = NULL WHERE id = ?", (workflow_id,))
        db.execute("UPDATE actions SET is_spent = 1 WHERE workflow_id = ?", (workflow_id,))
        is_idle = "state IN ('created', 'paused')"
    else:
        # The job may be a recovery script that has not started, and that holds its parent back.
        db.execute(
            f"""UPDATE jobs SET held_by = NULL WHERE held_by = :job
            AND id = (SELECT parent_id FROM jobs WHERE id = :job AND status {FINAL})""",
            parameters,
        )
        is_idle = "state = 'created' AND is_one_off"  # A queued run, whose only job this is.
    move_workflows(
        db, WorkflowEvent.CANCEL, WorkflowState.ACTIVE, f"id = ? AND {is_idle}", (workflow_id,)
    )
    advance(db, now)


def cancel_jobs(db: Transaction, where: str, parameters: dict[str, int | None]) -> None:
    """Mark the jobs that `where` selects as canceled by a user."""
    why = f"reason = '{Reason.CANCELED_BY_USER}', note = '{CANCELED_BY_HAND}', not_before = NULL"
    move_jobs(db, JobEvent.CANCEL, JobStatus.CANCELED, where, parameters, also=why)


def answer_approval(
    db: Transaction, job_id: int, is_approved: bool, note: str, result: str, now: float
) -> None:
    """End a job that is waiting for a person, with their answer as its result."""
    results.save(db, job_id, result)
    if is_approved:
        resolve(db, job_id, Reason.APPROVED, note)
    else:
        why = f"reason = '{Reason.APPROVAL_REJECTED}', note = ?, hold = NULL"
        move_jobs(db, JobEvent.FAIL_UNSTARTED, JobStatus.FAILED, "id = ?", (note, job_id), also=why)
    advance(db, now)


def give_up(db: Transaction, job_id: int, note: str, now: float) -> None:
    """Fail a `pending_failed` job for good, which cancels what depends on it."""
    why = f"reason = '{Reason.GIVEN_UP}', note = ?"
    move_jobs(db, JobEvent.GIVE_UP, JobStatus.FAILED, "id = ?", (note, job_id), also=why)
    advance(db, now)


def reject_call(
    db: Transaction, workflow_id: int, error: AgentError, now: float | None = None
) -> None:
    """End a direct call whose agent cannot be called.

    A call that never ran is canceled and not failed, so that it does not become a dead letter.
    """
    waiting = f"""SELECT id FROM jobs
        WHERE workflow_id = ? AND status = {JobStatus.READY} AND held_by IS NULL"""
    for job_id in column(db, waiting, (workflow_id,)):
        plans.save_error(db, job_id, error)
        move_jobs(
            db,
            JobEvent.REJECT,
            Case((("attempt_id = 1", JobStatus.CANCELED),), JobStatus.FAILED),
            "id = ?",
            (error.message, job_id),
            also=f"""reason = '{Reason.REJECTED}', note = ?, not_before = NULL,
                attempt_id = max(1, attempt_id - 1)""",
        )
    advance(db, now or time.time())
