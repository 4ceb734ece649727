"""The changes that a person asks for: start, interrupt, cancel."""

from orchestrator.store.agents.plans import save_error
from orchestrator.store.db.conditions import FINAL, IS_CLAIMED, NOT_FINAL
from orchestrator.store.db.rows import Transaction
from orchestrator.store.lifecycle.advancing import advance
from protocol.agents import AgentError
from protocol.status import Cause, JobStatus

CANCELED_BY_HAND = "canceled on request"
FIRST_STATUS = f"""CASE
    WHEN is_disabled THEN {JobStatus.DISABLED}
    WHEN barrier_id IS NULL THEN {JobStatus.READY}
    ELSE {JobStatus.BLOCKED}
END"""


def start_workflow(
    db: Transaction,
    workflow_id: int,
    max_parallel: int | None,
    output_dir: str | None,
    gpus: tuple[str, ...],
    now: float,
) -> None:
    """Start or resume. A setting that is not given stays as it was."""
    db.execute(
        """UPDATE workflows SET state = 'active', started_at = coalesce(started_at, ?), gpus = ?,
            max_parallel = coalesce(?, max_parallel), output_dir = coalesce(?, output_dir)
        WHERE id = ? AND state != 'done'""",
        (now, ",".join(gpus), max_parallel, output_dir, workflow_id),
    )
    db.execute(
        f"""UPDATE jobs SET status = {FIRST_STATUS}
        WHERE workflow_id = ? AND status = {JobStatus.UNINITIALIZED}""",
        (workflow_id,),
    )
    db.execute("UPDATE barriers SET has_changed = 1 WHERE workflow_id = ?", (workflow_id,))
    advance(db, now)


def pause_workflow(db: Transaction, workflow_id: int, at_once: bool) -> None:
    """Stop the running jobs, to be run again when the workflow resumes."""
    db.execute(
        "UPDATE workflows SET state = 'paused' WHERE id = ? AND state = 'active'", (workflow_id,)
    )
    interrupt_attempts(db, workflow_id, at_once)


def interrupt_attempts(db: Transaction, workflow_id: int | None, at_once: bool) -> None:
    """Those of one workflow, or of all."""
    db.execute(
        f"""UPDATE attempts SET stop = coalesce(stop, '{Cause.INTERRUPTED}'), stop_at_once = :now
        WHERE ended_at IS NULL
            AND (:id IS NULL OR :id = (SELECT workflow_id FROM jobs WHERE id = job_id))""",
        {"now": at_once, "id": workflow_id},
    )


def cancel(db: Transaction, workflow_id: int, job_id: int | None, now: float) -> None:
    """Cancel a workflow or one job. A job that runs stays `running` until it has stopped."""
    chosen = "workflow_id = :workflow AND (:job IS NULL OR :job IN (id, parent_id))"
    parameters = {"workflow": workflow_id, "job": job_id, "note": CANCELED_BY_HAND}
    db.execute(
        f"""UPDATE attempts SET stop = '{Cause.CANCELED}' WHERE ended_at IS NULL
        AND EXISTS (SELECT 1 FROM jobs WHERE id = job_id AND {chosen})""",
        parameters,
    )
    db.execute(
        f"""UPDATE jobs SET status = {JobStatus.CANCELED}, note = :note, not_before = NULL
        WHERE {chosen} AND status {NOT_FINAL} AND NOT {IS_CLAIMED}""",
        parameters,
    )
    if job_id is None:
        db.execute("UPDATE allocations SET is_unwanted = 1 WHERE workflow_id = ?", (workflow_id,))
        db.execute("UPDATE actions SET is_spent = 1 WHERE workflow_id = ?", (workflow_id,))
        db.execute(
            "UPDATE workflows SET state = 'active' WHERE id = ? AND state != 'done'", (workflow_id,)
        )
    else:
        db.execute(  # A run that waited in line has nothing left to start.
            """UPDATE workflows SET state = 'active'
            WHERE id = ? AND state = 'created' AND is_one_off""",
            (workflow_id,),
        )
        # It may be a recovery script that has not started.
        db.execute(
            f"""UPDATE jobs SET held_by = NULL WHERE held_by = :job
            AND id = (SELECT parent_id FROM jobs WHERE id = :job AND status {FINAL})""",
            parameters,
        )
    advance(db, now)


def reject_call(db: Transaction, workflow_id: int, error: AgentError) -> None:
    """Fail a direct request that cannot be let through. One that never ran is no dead letter."""
    waiting = f"SELECT id FROM jobs WHERE workflow_id = ? AND status = {JobStatus.READY}"
    for (job_id,) in db.execute(waiting, (workflow_id,)).fetchall():
        save_error(db, job_id, error)
        db.execute(
            """UPDATE jobs SET note = ?, not_before = NULL, attempt_id = max(1, attempt_id - 1),
                status = CASE attempt_id WHEN 1 THEN ? ELSE ? END
            WHERE id = ?""",
            (error.message, JobStatus.CANCELED, JobStatus.FAILED, job_id),
        )
