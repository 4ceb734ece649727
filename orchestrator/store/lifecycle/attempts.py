"""An attempt from its claim to its end, and the job's status along with it."""

from collections.abc import Iterable

from msgspec import Struct

from orchestrator.store.db.rows import Transaction
from orchestrator.store.lifecycle.advancing import open_barriers
from orchestrator.store.lifecycle.control import CANCELED_BY_HAND
from orchestrator.store.queries.attempts import OpenAttempt
from protocol.messages import Outcome
from protocol.status import Cause, JobStatus

_TAIL = 4_000
# Not so for a follower whose turn has not come. It must not become ready, or seem to run.
_IS_UNDER_WAY = f"status IN ({JobStatus.PENDING}, {JobStatus.RUNNING})"


class Verdict(Struct, frozen=True):
    """What becomes of a job after an attempt. `READY` is a retry."""

    status: JobStatus
    note: str | None = None
    spends_retry: bool = False
    not_before: float | None = None
    spends_try: bool = False  # It is an agent's own retry, and not a handler's.


class Closed(Struct, frozen=True):
    attempt: OpenAttempt
    outcome: Outcome
    verdict: Verdict


def note_starts(db: Transaction, times: Iterable[tuple[float, int]]) -> None:
    """Each with its ticket. `close` does this for an attempt that has ended."""
    db.executemany("UPDATE attempts SET started_at = ? WHERE id = ?", times)


def mark_running(db: Transaction, attempt: OpenAttempt) -> None:
    if attempt.is_follower:
        open_barriers(db)
    sql = f"UPDATE jobs SET status = {JobStatus.RUNNING} WHERE id = ? AND {_IS_UNDER_WAY}"
    db.execute(sql, (attempt.job_id,))


def hand_back(db: Transaction, attempts: Iterable[OpenAttempt]) -> None:
    """Undo claims whose commands never started."""
    for attempt in attempts:
        db.execute("DELETE FROM attempts WHERE id = ?", (attempt.ticket,))
        if _make_way(db, attempt):
            continue
        sql = "UPDATE jobs SET status = ?, note = ? WHERE id = ?"
        if attempt.stop is Cause.CANCELED:
            db.execute(sql, (JobStatus.CANCELED, CANCELED_BY_HAND, attempt.job_id))
            _release_parent(db, attempt)
        else:
            db.execute(f"{sql} AND {_IS_UNDER_WAY}", (JobStatus.READY, None, attempt.job_id))


def end_attempt(db: Transaction, attempt: OpenAttempt, outcome: Outcome, verdict: Verdict) -> None:
    db.execute(
        """UPDATE attempts SET started_at = ?, ended_at = ?, exit_code = ?, cause = ?, error = ?,
            cpu_secs = ?, peak_memory = ?, stderr_tail = ?
        WHERE id = ?""",
        (
            outcome.started_at,
            outcome.ended_at,
            outcome.exit_code,
            outcome.cause,
            outcome.error,
            outcome.cpu_secs,
            outcome.peak_memory,
            outcome.stderr_tail[-_TAIL:] if attempt.runner_id and outcome.cause else None,
            attempt.ticket,
        ),
    )
    if _make_way(db, attempt):
        return
    is_retry = verdict.status is JobStatus.READY
    db.execute(
        f"""UPDATE jobs SET status = iif(? AND NOT {_IS_UNDER_WAY}, status, ?),
            note = ?, not_before = ?, last_cause = ?,
            attempt_id = attempt_id + ?, failures = failures + ?, losses = losses + ?, tries = ?,
            limits_met = limits_met + ?
        WHERE id = ?""",
        (
            is_retry,
            verdict.status,
            verdict.note,
            verdict.not_before,
            outcome.cause,
            is_retry,
            verdict.spends_retry,
            outcome.cause is Cause.LOST,
            0 if verdict.spends_retry else attempt.tries + verdict.spends_try,
            outcome.met_usage_limit,
            attempt.job_id,
        ),
    )
    if not is_retry:
        _release_parent(db, attempt)


def hold(db: Transaction, job_id: int, until_job_id: int) -> None:
    db.execute("UPDATE jobs SET held_by = ? WHERE id = ?", (until_job_id, job_id))


def _make_way(db: Transaction, attempt: OpenAttempt) -> bool:
    """If the attempt has been replaced, let its job go on, with no say in its status."""
    if attempt.is_replaced:
        db.execute("UPDATE jobs SET held_by = NULL WHERE id = ?", (attempt.job_id,))
    return attempt.is_replaced


def _release_parent(db: Transaction, attempt: OpenAttempt) -> None:
    if attempt.parent_id is not None:
        db.execute(
            "UPDATE jobs SET held_by = NULL WHERE id = ? AND held_by = ?",
            (attempt.parent_id, attempt.job_id),
        )
