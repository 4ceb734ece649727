"""The events of a failure for which its host may be to blame: it is held, upheld or given back."""

from orchestrator.store.db.rows import Transaction
from orchestrator.store.lifecycle.attempts import Verdict
from orchestrator.store.lifecycle.transitions import JobEvent, move_jobs
from protocol.status import OUTSTANDING, Hold, JobStatus, Reason

_ITS_JOB = "id = (SELECT job_id FROM attempts WHERE id = :attempt)"


def hold_failure(db: Transaction, job_id: int) -> None:
    """Keep a job that is ready after a failure from starting, until its host has been judged."""
    db.execute(f"UPDATE jobs SET hold = '{Hold.HOST}' WHERE id = ?", (job_id,))


def uphold_failure(db: Transaction, job_id: int, verdict: Verdict) -> None:
    """Give a held job the verdict that it would have had at once."""
    if verdict.status is JobStatus.READY:  # An edit has given it retries meanwhile.
        db.execute("UPDATE jobs SET hold = NULL WHERE id = ?", (job_id,))
        return
    given = (verdict.reason, verdict.note, job_id)
    also = "reason = ?, note = ?, hold = NULL, attempt_id = attempt_id - 1"
    move_jobs(db, JobEvent.UPHOLD, verdict.status, "id = ?", given, also=also)


def give_back(db: Transaction, attempt_row_id: int, note: str, refunds: bool) -> None:
    """Undo what a failed attempt cost its job, unless the job has ended since.

    `refunds` says that the attempt spent a retry. A job's own retries are spent before those of
    its handler, and start afresh with each of those.
    """
    given = {"attempt": attempt_row_id, "note": note, "refunds": refunds}
    has_job = db.execute(
        f"""UPDATE jobs SET own_retries_used = max(0, own_retries_used - :refunds),
            handler_retries_used =
                max(0, handler_retries_used - (:refunds AND NOT own_retries_used))
        WHERE {_ITS_JOB} AND status {OUTSTANDING}""",
        given,
    ).rowcount
    if not has_job:
        return
    db.execute("UPDATE attempts SET is_given_back = 1 WHERE id = :attempt", given)
    db.execute(
        f"""UPDATE jobs SET hold = nullif(hold, '{Hold.HOST}'), not_before = NULL,
            reason = '{Reason.GIVEN_BACK}', note = :note
        WHERE {_ITS_JOB} AND status = {JobStatus.READY}
            AND :attempt = (SELECT max(id) FROM attempts WHERE job_id = jobs.id)""",
        given,
    )
