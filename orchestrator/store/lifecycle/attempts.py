"""The events of an attempt after its claim: it starts, is handed back, or ends."""

from collections.abc import Iterable
from functools import partial

from msgspec import Struct

from orchestrator.spec.graph import Graph
from orchestrator.store import results
from orchestrator.store.db import authors
from orchestrator.store.db.rows import Transaction, savepoint
from orchestrator.store.graph import fallbacks, spawning
from orchestrator.store.lifecycle.barriers import initialize, open_barriers
from orchestrator.store.lifecycle.control import cancel_jobs
from orchestrator.store.lifecycle.resetting import dependants
from orchestrator.store.lifecycle.transitions import JobEvent, move_jobs
from orchestrator.store.queries.attempts import OpenAttempt
from protocol.errors import InvalidInput
from protocol.messages import Outcome
from protocol.records import Renamable
from protocol.status import NOT_FINAL, UNDER_WAY, Cause, JobStatus, Reason

_TAIL = 4_000
# These leave out a prefetched dependant whose turn has not come. It must stay blocked.
_IF_PENDING = f"id = ? AND status = {JobStatus.PENDING}"
_IF_UNDER_WAY = f"id = ? AND status {UNDER_WAY}"
_EVENTS = {
    JobStatus.COMPLETED: JobEvent.SUCCEED,
    JobStatus.READY: JobEvent.RETRY,
    JobStatus.CANCELED: JobEvent.CANCEL,
}
_COUNTS = """last_cause = ?, attempt_id = attempt_id + ?, own_retries_used = ?,
    handler_retries_used = handler_retries_used + ?, lost_attempts = lost_attempts + ?,
    usage_limit_hits = usage_limit_hits + ?"""
_VERDICT = f"reason = ?, note = ?, not_before = ?, {_COUNTS}"


class Verdict(Renamable, frozen=True):
    """What becomes of a job after an attempt. The status `READY` means a retry."""

    status: JobStatus
    note: str | None = None
    spends_handler_retry: bool = False
    not_before: float | None = None
    spends_own_retry: bool = False  # The retry is the job's, its agent's or its profile's.
    reason: Reason | None = None
    falls_back_to: str | None = None  # The agent that gets the retry, if it is another.


class Closed(Struct, frozen=True):
    """An attempt that has ended, with its outcome and the verdict on it."""

    attempt: OpenAttempt
    outcome: Outcome
    verdict: Verdict
    error: str | None = None  # How it failed, in words.


def note_starts(db: Transaction, times: Iterable[tuple[float, int]]) -> None:
    """Store when attempts started, given pairs of a time and an attempt's row id."""
    db.executemany("UPDATE attempts SET started_at = ? WHERE id = ?", times)


def mark_running(db: Transaction, attempt: OpenAttempt) -> None:
    """Record that the attempt's command has started."""
    if attempt.is_prefetched_dependant:
        open_barriers(db)
    move_jobs(db, JobEvent.START, JobStatus.RUNNING, _IF_PENDING, (attempt.job_id,))


def hand_back(db: Transaction, attempts: Iterable[OpenAttempt]) -> None:
    """Undo claims whose commands never started."""
    for attempt in attempts:
        stopped_by = attempt.stop and authors.who_stopped(db, attempt.attempt_row_id)
        db.execute("DELETE FROM attempts WHERE id = ?", (attempt.attempt_row_id,))
        if attempt.is_replaced:
            _release(db, attempt.job_id)
        elif attempt.stop is Cause.CANCELED:
            cancel_jobs(db, "id = :id", {"id": attempt.job_id})
            authors.sign_latest(db, attempt.job_id, stopped_by)
            _release_parent(db, attempt)
        else:
            move_jobs(db, JobEvent.HAND_BACK, JobStatus.READY, _IF_UNDER_WAY, (attempt.job_id,))


def end_attempt(db: Transaction, attempt: OpenAttempt, outcome: Outcome, verdict: Verdict) -> None:
    """Store how the attempt ended, and give its job the verdict's status.

    An attempt that a reset has replaced has no say in the status. Its end only frees the job.
    """
    _save_outcome(db, attempt, outcome)
    if attempt.is_replaced:
        return _release(db, attempt.job_id)
    if outcome.result_json is not None and verdict.status is JobStatus.COMPLETED:
        results.save(db, attempt.job_id, outcome.result_json)
    is_retry = verdict.status is JobStatus.READY
    own_retries = attempt.own_retries_used + verdict.spends_own_retry
    counts = (
        outcome.cause,
        is_retry,
        0 if verdict.spends_handler_retry else own_retries,  # A handler's retry starts afresh.
        verdict.spends_handler_retry,
        outcome.cause is Cause.LOST,
        outcome.met_usage_limit,
    )
    has_moved = move_jobs(
        db,
        _EVENTS.get(verdict.status, JobEvent.FAIL),
        verdict.status,
        _IF_UNDER_WAY if is_retry else "id = ?",
        (verdict.reason, verdict.note, verdict.not_before, *counts, attempt.job_id),
        also=_VERDICT,
    )
    if not has_moved:
        db.execute(f"UPDATE jobs SET {_COUNTS} WHERE id = ?", (*counts, attempt.job_id))
    elif attempt.stop and outcome.cause is attempt.stop:
        authors.sign_latest(db, attempt.job_id, authors.who_stopped(db, attempt.attempt_row_id))
    if verdict.falls_back_to:
        fallbacks.send_to(db, attempt.job_id, verdict.falls_back_to)
    elif verdict.spends_handler_retry and attempt.fallback_from:
        fallbacks.send_back(db, [attempt.job_id])
    if not is_retry:
        _release_parent(db, attempt)


def add_spawned(db: Transaction, attempt: OpenAttempt, graphs: list[Graph], now: float) -> None:
    """Add the jobs that a successful attempt spawned: all of them, or none and raise ValueError."""
    job = {"id": attempt.job_id}
    try:
        with savepoint(db):
            for graph in (one for one in graphs if one.jobs):
                waiting = partial(dependants, db, [attempt.job_id])
                spawning.add_spawned(db, attempt.job_id, graph, waiting, now)
    except InvalidInput as error:
        raise ValueError(str(error)) from None
    initialize(db, "added_by = :id", job)
    if attempt.stop is Cause.CANCELED:
        cancel_jobs(db, f"added_by = :id AND status {NOT_FINAL} AND NOT is_always", {**job})


def hold(db: Transaction, job_id: int, until_job_id: int) -> None:
    """Keep a ready job from starting until another job, its recovery script, has ended."""
    db.execute("UPDATE jobs SET held_by = ? WHERE id = ?", (until_job_id, job_id))


def _save_outcome(db: Transaction, attempt: OpenAttempt, outcome: Outcome) -> None:
    db.execute(
        """UPDATE attempts SET started_at = ?, ended_at = ?, exit_code = ?, cause = ?, error = ?,
            cpu_secs = ?, peak_memory = ?, stderr_tail = ?, report = ?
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
            outcome.report_json,
            attempt.attempt_row_id,
        ),
    )
    if outcome.logs:
        sql = "UPDATE attempts SET stdout = ?, stderr = ? WHERE id = ?"
        db.execute(sql, (*outcome.logs, attempt.attempt_row_id))


def _release(db: Transaction, job_id: int) -> None:
    db.execute("UPDATE jobs SET held_by = NULL WHERE id = ?", (job_id,))


def _release_parent(db: Transaction, attempt: OpenAttempt) -> None:
    if attempt.parent_id is not None:
        db.execute(
            "UPDATE jobs SET held_by = NULL WHERE id = ? AND held_by = ?",
            (attempt.parent_id, attempt.job_id),
        )
