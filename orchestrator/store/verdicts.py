"""Stores what was decided about `pending_failed` jobs, and reads how it turned out."""

from orchestrator.store.db.rows import Transaction, insert, scalar, select
from protocol.recovery import Classification, VerdictView


def add(
    db: Transaction,
    job_id: int,
    group: str,
    action: str,
    given: Classification,
    changes: list[str],
    *,
    by: str,
    is_unattended: bool,
    now: float,
) -> None:
    """Record a verdict on the job's latest attempt."""
    insert(
        db,
        "verdicts",
        job_id=job_id,
        attempt_row_id=scalar(db, "SELECT max(id) FROM attempts WHERE job_id = ?", (job_id,)),
        error_group=group,
        action=action,
        given_by=by,
        is_unattended=is_unattended,
        reason=given.reason,
        confidence=given.confidence,
        changes=", ".join(changes),
        time=now,
    )


def unattended_retries(db: Transaction, job_id: int) -> int:
    """Count the job's retries that were granted without a person's review."""
    sql = "SELECT count(*) FROM verdicts WHERE job_id = ? AND action = 'retry' AND is_unattended"
    return int(scalar(db, sql, (job_id,)))


def standing(db: Transaction, job_id: int) -> str | None:
    """Return the action of the last verdict on the job's latest attempt, if there is one."""
    sql = """SELECT action FROM verdicts WHERE job_id = :id
        AND attempt_row_id = (SELECT max(id) FROM attempts WHERE job_id = :id) ORDER BY id DESC"""
    action: str | None = scalar(db, sql, {"id": job_id})
    return action


def history(db: Transaction, workflow_id: int) -> list[VerdictView]:
    """Return the workflow's verdicts, oldest first, with the outcome of each retry."""
    return select(
        db,
        VerdictView,
        """SELECT v.job_id, j.name, a.attempt_id, v.error_group AS "group", v.action,
            v.given_by AS "by", v.reason, v.confidence, v.changes, v.time,
            CASE v.action WHEN 'retry' THEN coalesce((
                SELECT CASE WHEN cause IS NULL THEN 'completed'
                    WHEN cause = 'unknown' THEN 'failed' ELSE cause END
                FROM attempts WHERE job_id = v.job_id AND id > v.attempt_row_id
                    AND ended_at IS NOT NULL AND cause IS NOT 'interrupted'
                ORDER BY id LIMIT 1
            ), 'pending') END AS outcome
        FROM jobs j JOIN verdicts v ON v.job_id = j.id JOIN attempts a ON a.id = v.attempt_row_id
        WHERE j.workflow_id = ? ORDER BY v.id""",
        (workflow_id,),
    )
